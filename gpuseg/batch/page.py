"""A cohort's QC page: one HTML file that needs no network, with suspect subjects at the top."""

import math
import os
import statistics
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any, TypeAlias
from urllib.parse import quote

from gpuseg.reports import units

NAME = "index.html"
PICTURES = "index_files"

Row: TypeAlias = Mapping[str, Any]

_MARK = b'<meta name="generator" content="gpuseg">'
_OUTLYING = 3.5  # robust standard deviations from the cohort's median
_FEWEST = 4
_UNITS = {"fraction_volume_ml_": "mL", "volume_ml_": "mL", "voxels_": "voxels"}
_LEAST_SPREAD = 0.02  # of the median, or in a uniform cohort any difference would stand out


def is_foreign(folder: Path) -> bool:
    """Tell whether the folder has a page that gpuseg did not write."""
    path = folder / NAME
    return path.exists() and not (path.is_file() and _MARK in path.read_bytes()[:1000])


def outliers(rows: Sequence[Row]) -> list[bool]:
    """Tell for each row of cohort.tsv whether any of its volumes is far from the cohort's."""
    return [deviation > _OUTLYING for deviation in _deviations(rows)]


def _deviations(rows: Sequence[Row]) -> list[float]:
    scores = [_scores(values) for values in _volumes(rows).values()]
    return [max((abs(column[k]) for column in scores), default=0) for k in range(len(rows))]


def _volumes(rows: Sequence[Row]) -> dict[str, list[float | None]]:
    """Return the figures to show: the partial-volume estimates where there are any."""
    known = dict.fromkeys(key for row in rows for key in row if row[key] is not None)
    for prefix, unit in _UNITS.items():  # noqa: B007
        if names := [key.removeprefix(prefix) for key in known if key.startswith(prefix)]:
            break
    columns = {f"{name} ({unit})": [row.get(prefix + name) for row in rows] for name in names}
    if (
        unit == "mL"
        and (fitting := units.fitting(v for c in columns.values() for v in c)).size != 1
    ):
        columns = {
            title.removesuffix("(mL)") + f"({fitting.name})": [
                v and v / fitting.size for v in values
            ]
            for title, values in columns.items()
        }
    if "objects" in known:
        columns["objects"] = [row.get("objects") for row in rows]
    if "icv_ml" in known:
        columns["ICV (mL)"] = sizes = [row.get("icv_ml") for row in rows]
        for name in names:
            pairs = zip([row.get(prefix + name) for row in rows], sizes, strict=True)
            columns[f"{name} (% of ICV)"] = [
                100 * volume / size if size and volume is not None else None
                for volume, size in pairs
            ]
    return columns


def render(rows: Sequence[Row], pictures: Sequence[Path | None]) -> str:
    """Return the page for the rows of cohort.tsv, and each one's picture in `PICTURES`."""
    columns = _volumes(rows)
    scores = {title: _scores(values) for title, values in columns.items()}
    worst, sure = _deviations(rows), [row.get("confidence") for row in rows]
    if any(value is not None for value in sure):
        columns["confidence"], scores["confidence"] = sure, [0.0] * len(rows)

    def urgency(k: int) -> tuple[Any, ...]:
        is_done = rows[k]["status"] in ("done", "skipped")
        return (
            rows[k]["status"] != "failed",
            math.inf if sure[k] is None else sure[k],  # these are the ones to label next
            worst[k] <= _OUTLYING,
            not rows[k]["message"],
            not is_done,
            -worst[k],
        )

    lines = []
    for k in sorted(range(len(rows)), key=urgency):
        row, failed = rows[k], rows[k]["status"] == "failed"
        cells = [_cell(row["subject"]), _cell(row["status"], "bad" * failed)]
        cells += [_number(columns[title][k], scores[title][k]) for title in columns]
        cells += [_number(worst[k] if row["output"] else None, worst[k])]
        cells += [_cell(row["message"] or "", "bad" if failed else "note")]
        lines.append(
            f'<tr id="s{k}">{"".join(cells)}{_picture(pictures[k] if row["output"] else None)}</tr>'
        )

    statuses = [row["status"] for row in rows]
    counts = {
        "subjects": len(rows),
        "failed": statuses.count("failed"),
        "pending": statuses.count("pending"),
        **({"without an image": statuses.count("missing")} if "missing" in statuses else {}),
        "outliers": sum(score > _OUTLYING for score in worst),
        "with warnings": sum(bool(row["message"] and row["output"]) for row in rows),
    }
    titles = ["subject", "status", *columns, "deviation", "warnings and failures"]
    return Template(Path(__file__).with_suffix(".html").read_text("utf-8")).substitute(
        summary=" · ".join(f"{name}: {count}" for name, count in counts.items()),
        limit=_OUTLYING,
        spreads="\n".join(_spread(title, columns[title], scores[title], rows) for title in columns),
        titles="".join(f"<th><button>{escape(title)}</button></th>" for title in titles),
        rows="\n".join(lines),
    )


def _scores(values: list[float | None]) -> list[float]:
    """Return each value's distance from the median, in robust standard deviations."""
    known = [value for value in values if value is not None]
    if len(known) < _FEWEST:
        return [0.0] * len(values)
    median = statistics.median(known)
    spread = 1.4826 * statistics.median(abs(value - median) for value in known)
    spread = max(spread, _LEAST_SPREAD * median) or math.fsum(known) / len(known) or 1
    return [0.0 if value is None else (value - median) / spread for value in values]


def _cell(text: str, style: str = "") -> str:
    return f'<td class="{style}">{escape(text)}</td>'


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _number(value: float | None, score: float) -> str:
    if value is None:
        return '<td data-value=""></td>'
    style = "number bad" if abs(score) > _OUTLYING else "number"
    return f'<td class="{style}" data-value="{value}">{_figure(value)}</td>'


def _picture(path: Path | None) -> str:
    if path is None:
        return "<td></td>"
    link = f"{PICTURES}/{quote(os.fsencode(path.name))}"
    return f'<td><a href="{link}"><img loading="lazy" alt="slices" src="{link}"></a></td>'


def _spread(
    title: str, values: list[float | None], scores: list[float], rows: Sequence[Row]
) -> str:
    """Return a strip with a dot for each subject, which links to its row."""
    known = {k: value for k, value in enumerate(values) if value is not None}
    if not known:
        return ""
    low, high, median = (ask(known.values()) for ask in (min, max, statistics.median))

    def place(value: float) -> str:
        return f"{10 + 380 * ((value - low) / (high - low) if high > low else 0.5):.1f}"

    dots = "".join(
        f'<a href="#s{k}" tabindex="-1">'
        f'<circle cx="{place(value)}" cy="{8 + k * 0.618 % 1 * 44:.0f}" r="3.5" '
        f'class="{"bad" if abs(scores[k]) > _OUTLYING else ""}">'
        f"<title>{escape(rows[k]['subject'])}: {_figure(value)}</title></circle></a>"
        for k, value in known.items()
    )
    return (
        f"<figure><figcaption><b>{escape(title)}</b>: median {_figure(median)}, from "
        f'{_figure(low)} to {_figure(high)}</figcaption><svg width="400" height="60">'
        f'<path d="M{place(median)} 0v60"/>{dots}</svg></figure>'
    )
