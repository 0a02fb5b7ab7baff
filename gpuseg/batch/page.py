"""A cohort's QC page: one HTML file that needs no network, with suspect subjects at the top."""

import math
import os
import statistics
from collections.abc import Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

from gpuseg.batch.figures import Column, Figures

NAME = "index.html"
PICTURES = "index_files"

_MARK = b'<meta name="generator" content="gpuseg">'


def is_foreign(folder: Path) -> bool:
    """Tell whether the folder has a page that gpuseg did not write."""
    path = folder / NAME
    return path.exists() and not (path.is_file() and _MARK in path.read_bytes()[:1000])


def render(figures: Figures, pictures: Sequence[Path | None]) -> str:
    """Return the page for a cohort, with each subject's picture in `PICTURES`."""
    rows, worst, limit = figures.rows, figures.deviations, figures.limit
    columns, shown = dict(figures.columns), list(figures.plotted)
    flags = {title: [abs(s) > limit for s in scores] for title, scores in figures.scores.items()}
    others, sure = [t for t in columns if t not in shown], [row.get("confidence") for row in rows]
    if any(value is not None for value in sure):
        columns["confidence"], flags["confidence"] = sure, [False] * len(rows)
        shown.append("confidence")

    def urgency(k: int) -> tuple[Any, ...]:
        is_done = rows[k]["status"] in ("done", "skipped")
        return (
            rows[k]["status"] != "failed",
            math.inf if sure[k] is None else sure[k],  # these are the ones to label next
            worst[k] <= limit,
            not rows[k]["message"],
            not is_done,
            -worst[k],
        )

    lines = []
    for k in sorted(range(len(rows)), key=urgency):
        row, failed = rows[k], rows[k]["status"] == "failed"
        cells = [_cell(row["subject"]), _cell(row["status"], "bad" * failed)]
        cells += [_number(columns[title][k], flags[title][k]) for title in shown]
        cells += [_number(worst[k] if row["output"] else None, worst[k] > limit)]
        cells += [_cell(row["message"] or "", "bad" if failed else "note")]
        cells += [_picture(pictures[k] if row["output"] else None)]
        cells += [_number(columns[title][k], flags[title][k]) for title in others]
        lines.append(f'<tr id="s{k}">{"".join(cells)}</tr>')

    statuses = [row["status"] for row in rows]
    counts = {
        "subjects": len(rows),
        "failed": statuses.count("failed"),
        "pending": statuses.count("pending"),
        **({"without an image": statuses.count("missing")} if "missing" in statuses else {}),
        "outliers": sum(figures.outliers),
        "with warnings": sum(bool(row["message"] and row["output"]) for row in rows),
    }
    titles = ["subject", "status", *shown, "deviation", "warnings and failures"]
    return Template(Path(__file__).with_suffix(".html").read_text("utf-8")).substitute(
        summary=" · ".join(f"{name}: {count}" for name, count in counts.items()),
        limit=limit,
        spreads="\n".join(_plot(title, columns[title], flags[title], figures) for title in shown),
        titles="".join(map(_heading, titles)),
        others="".join(map(_heading, others)),
        rows="\n".join(lines),
    )


def _heading(title: str) -> str:
    return f"<th><button>{escape(title)}</button></th>"


def _cell(text: str, style: str = "") -> str:
    return f'<td class="{style}">{escape(text)}</td>'


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _number(value: float | None, is_outlier: bool) -> str:
    if value is None:
        return '<td data-value=""></td>'
    style = "number bad" if is_outlier else "number"
    return f'<td class="{style}" data-value="{value}">{_figure(value)}</td>'


def _picture(path: Path | None) -> str:
    if path is None:
        return "<td></td>"
    link = f"{PICTURES}/{quote(os.fsencode(path.name))}"
    return f'<td><a href="{link}"><img loading="lazy" alt="slices" src="{link}"></a></td>'


def _plot(title: str, values: Column, flags: list[bool], figures: Figures) -> str:
    """Return a dot for each subject, which links to its row: against age, or else in a strip."""
    known = {k: value for k, value in enumerate(values) if value is not None}
    if not known:
        return ""
    low, high, median = (ask(known.values()) for ask in (min, max, statistics.median))
    ages = {k: age for k in known if (age := figures.ages[k]) is not None}

    def along(value: float, least: float, most: float) -> float:
        return (value - least) / (most - least) if most > least else 0.5

    if len(set(ages.values())) > 1:
        youngest, oldest, height = min(ages.values()), max(ages.values()), 200
        xs = {k: 40 + 350 * along(ages[k], youngest, oldest) if k in ages else 12 for k in known}
        ys = {k: 170 - 160 * along(value, low, high) for k, value in known.items()}
        frame = (
            f'<path d="M0 {170 - 160 * along(median, low, high):.1f}h400"/>'
            + '<text x="12" y="194">n/a</text>' * (len(ages) < len(known))
            + f'<text x="40" y="194">{youngest:g}</text><text x="215" y="194">age</text>'
            f'<text x="385" y="194">{oldest:g}</text>'
        )
    else:
        xs = {k: 10 + 380 * along(value, low, high) for k, value in known.items()}
        ys, height = {k: 8 + k * 0.618 % 1 * 44 for k in known}, 60
        frame = f'<path d="M{10 + 380 * along(median, low, high):.1f} 0v60"/>'
    dots = "".join(
        f'<a href="#s{k}" tabindex="-1">'
        f'<circle cx="{xs[k]:.1f}" cy="{ys[k]:.1f}" r="3.5" class="{"bad" * flags[k]}">'
        f"<title>{escape(figures.rows[k]['subject'])}: {_figure(value)}</title></circle></a>"
        for k, value in known.items()
    )
    return (
        f"<figure><figcaption><b>{escape(title)}</b>: median {_figure(median)}, from "
        f'{_figure(low)} to {_figure(high)}</figcaption><svg width="400" height="{height}">'
        f"{frame}{dots}</svg></figure>"
    )
