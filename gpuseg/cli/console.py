"""All that the commands print. Results go to standard output, and the rest to standard error."""

import contextlib
import json
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from gpuseg.base import progress
from gpuseg.reports import units

_MOST_ROWS = 40
_LEFT_OUT = (
    "The Dice is on each image's strokes, with that image left out of the training. Whole images "
    "score less."
)
_NO_SCORES = "With each class marked in two or more images, train also says what Dice to expect."
_SECONDS_BETWEEN_LINES = 30


class Console(logging.Handler):
    """While it is entered, it shows the package's warnings and notes as single lines."""

    def __init__(self, quiet: bool, as_json: bool, on_stdout: bool = False) -> None:
        """`on_stdout` is for FSL's callers: nipype takes any text on stderr for a failure."""
        super().__init__()
        self.quiet, self.as_json, self.on_stdout = quiet, as_json, on_stdout
        self.began = self._last_step = time.perf_counter()
        self.bar: Any = None
        self.exits = contextlib.ExitStack()

    def __enter__(self) -> "Console":
        logger = logging.getLogger("gpuseg")
        self.exits.callback(logger.setLevel, logger.level)
        self.exits.callback(logger.removeHandler, self)
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        self.exits.enter_context(progress.reported_to(self._step))
        self.exits.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: self.say(f"warning: {message}")
        return self

    def __exit__(self, *_: object) -> None:
        self._close_bar()
        self.exits.close()

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def say(self, text: str, always: bool = False) -> None:
        line = f"gpuseg: {' '.join(text.splitlines())}"
        if self.bar is not None:
            self.bar.write(line, file=sys.stderr)
        elif always or not self.quiet:
            click.echo(line, err=not self.on_stdout)

    def _show_bar(self, **options: Any) -> bool:
        if self.bar is None and not self.quiet and sys.stderr.isatty():
            from tqdm import tqdm

            self.bar = tqdm(file=sys.stderr, leave=False, **options)
        return self.bar is not None

    def _close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def _status(self, text: str) -> bool:
        if is_shown := self._show_bar(bar_format="{desc} [{elapsed}]"):
            self.bar.set_description_str(text)
        return is_shown

    def progress(self, state: Any) -> None:
        self._status(f"iteration {state.iteration}, gap {state.gap:.2e}")

    def _step(self, task: str, done: int, total: int) -> None:
        """Without a terminal, as in a job's log, a long task gets a line now and then."""
        text, now = progress.described(task, done, total), time.perf_counter()
        if not self._status(text) and now - self._last_step > _SECONDS_BETWEEN_LINES:
            self._last_step = now
            self.say(text)

    def counter(self, total: int) -> Callable[[dict[str, Any]], None]:
        """Return what to call with each subject's row."""
        done = 0

        def count(row: dict[str, Any]) -> None:
            nonlocal done
            done += 1
            if row["status"] == "failed":
                self.say(f"error: {row['subject']}: {row['message']}", always=True)
            elif row["message"]:
                self.say(f"warning: {row['subject']}: {row['message']}")
            if self.bar is not None:
                self.bar.update()
            elif row["status"] != "failed":
                self.say(f"[{done}/{total}] {row['subject']}: {row['status']}")

        self._show_bar(total=total, unit="subject")
        return count

    def summary(self, details: dict[str, Any], output: Path) -> None:
        self._close_bar()
        if self.as_json:
            click.echo(json.dumps(details, indent=2))
        elif not self.quiet:
            click.echo(_table(details["classes"]))
            if details["classes"][0].get("fraction_volume_ml") is not None:
                click.echo("Report the volumes by fractions. The others count only whole voxels.")
            if meaning := _interpretation(details):
                click.echo(meaning)
            if "channel" in details:
                click.echo(f"Segmented by the channel {details['channel']} (--channel).")
            if "objects" in details:
                click.echo(f"{details['objects']:,} objects")
            if "mesh_label" in details:
                click.echo(f"The mesh is that of label {details['mesh_label']} (--mesh-label).")
            if "corrected_voxels" in details:
                click.echo(f"{details['corrected_voxels']:,} voxels changed; wrote {output}")
                return
            blocks = f", {details['blocks']} blocks" if "blocks" in details else ""
            click.echo(
                f"{details['iterations']} iterations, gap {details['gap']:.1e}{blocks}, back end "
                f"{details['backend']}, {time.perf_counter() - self.began:.1f} s; wrote {output}"
            )

    def model_summary(self, classes: dict[int, str], scores: list[Any], output: Path) -> None:
        """`scores` has the Dice of each class in each image that was left out, or NaN."""
        self._close_bar()
        if not self.quiet:
            rows: list[tuple[str, ...]] = [
                (str(k), " ".join(name.split())) for k, name in classes.items()
            ]
            known = [[s for s in each if not math.isnan(s)] for each in zip(*scores, strict=True)]
            if any(known):
                cells = [
                    (f"{sum(k) / len(k):.2f}", f"{min(k):.2f}") if k else ("-", "-") for k in known
                ]
                rows = [(*row, *more) for row, more in zip(rows, cells, strict=True)]
            titles = ("label", "name", "mean Dice", "worst")[: len(rows[0])]
            click.echo(_aligned([titles, *rows], "><>>"))
            click.echo(_LEFT_OUT if any(known) else _NO_SCORES)
            click.echo(f"trained in {time.perf_counter() - self.began:.1f} s; wrote {output}")

    def comparison(self, rows: list[dict[str, Any]]) -> None:
        if self.as_json:
            plain = [{k: None if v == math.inf else v for k, v in row.items()} for row in rows]
            click.echo(json.dumps(plain, indent=2))
            return
        size, unit = (
            ("volume_ml", "mL") if rows and rows[0]["volume_ml"] is not None else ("voxels",) * 2
        )
        scale = 1.0
        if size == "volume_ml":
            unit, scale = units.fitting(
                row[key] for row in rows for key in (size, f"reference_{size}")
            )
        lines: list[tuple[str, ...]] = [
            ("label", "Dice", unit, f"reference {unit}", "HD95 mm", "mean distance mm")
        ]
        optional = {"surface_dice": "surface Dice", "name": "name"}
        if any(row["reference_label"] not in (None, row["label"]) for row in rows):
            optional = {"reference_label": "reference label"} | optional
        more = [key for key in optional if any(row.get(key) is not None for row in rows)]
        lines[0] += tuple(optional[key] for key in more)
        for row in rows:
            sizes = (
                _volume(row[key] if scale == 1 else row[key] / scale)
                for key in (size, f"reference_{size}")
            )
            distances = (
                f"{row[key]:.4g}" for key in ("hausdorff95_mm", "mean_surface_distance_mm")
            )
            lines.append((str(row["label"]), f"{row['dice']:.4f}", *sizes, *distances))
            lines[-1] += tuple(_plain(row[key]) for key in more)
        click.echo(_aligned(lines, ">" * len(lines[0])))

    def measurements(self, rows: list[dict[str, Any]], output: Path | None) -> None:
        if self.as_json:
            click.echo(json.dumps(rows, indent=2))
        elif not self.quiet:
            click.echo(_measured(rows[:_MOST_ROWS]) if rows else "There is no label.")
            if output is not None:
                click.echo(f"{len(rows):,} rows; wrote {output}")
            elif len(rows) > _MOST_ROWS:
                click.echo(f"These are {_MOST_ROWS} of {len(rows):,} rows; -o writes them all.")

    def exported(self, rows: list[dict[str, Any]]) -> None:
        if self.quiet:
            return
        unit = units.fitting(row["volume_ml"] for row in rows)
        lines = [("label", "name", "voxels", unit.name, "file")]
        for row in rows:
            volume = _volume(row["volume_ml"] and row["volume_ml"] / unit.size)
            lines.append(
                (
                    str(row["index"]),
                    _plain(row["name"]),
                    f"{row['voxels']:,}",
                    volume,
                    str(row["file"]),
                )
            )
        click.echo(_aligned(lines, "><>><"))

    def cohort_summary(self, rows: list[dict[str, Any]], table: Path) -> int:
        """Print the outcome of a batch, and return its exit status."""
        self._close_bar()
        statuses = [row["status"] for row in rows]
        if self.as_json:
            click.echo(json.dumps(rows, indent=2))
        elif not self.quiet:
            shown = ("done", "skipped", "failed", *{"missing"}.intersection(statuses))
            counts = ", ".join(f"{statuses.count(status)} {status}" for status in shown)
            if channels := dict.fromkeys(row["channel"] for row in rows if "channel" in row):
                click.echo(f"Segmented by the channel {' or '.join(channels)} (--channel).")
            others = ", objects.tsv" * table.with_name("objects.tsv").exists() + " and index.html"
            click.echo(f"{counts}, {time.perf_counter() - self.began:.1f} s; wrote {table}{others}")
        return int("failed" in statuses or set(statuses) == {"missing"})


def _interpretation(details: dict[str, Any]) -> str | None:
    """Say what the strokes were taken to mark, if the model came from strokes."""
    if "reading" not in details["model"]:
        return None
    objects = details["parameters"]["connected"]
    if details["model"]["reason"] in ("box", "outlines"):
        return f"The object is label {objects[0]}."
    if objects:
        return f"The strokes were taken as objects (--connected {','.join(map(str, objects))})."
    return "The strokes were taken as samples of classes that recur (--connected none)."


def _table(classes: list[dict[str, Any]]) -> str:
    is_flat = classes[0]["volume_ml"] is None and classes[0].get("area_mm2") is not None
    key = "area_mm2" if is_flat else "volume_ml"
    unit = units.fitting((row[key] for row in classes), 3 - is_flat)
    volumes = {key: unit.name}
    if classes[0].get("fraction_volume_ml") is not None:
        volumes["fraction_volume_ml"] = f"{unit.name} by fractions"
    rows = [("label", "name", "mean", "voxels", *volumes.values())]
    for row in classes:
        means = [value for key, value in row.items() if key.startswith("mean")]
        rows.append(
            (
                str(row["index"]),
                " ".join(row["name"].split()),
                " ".join("-" if mean is None else f"{mean:.5g}" for mean in means),
                f"{row['voxels']:,}",
                *(_volume(row[key] and row[key] / unit.size) for key in volumes),
            )
        )
    return _aligned(rows, "><>>>>")


def _measured(rows: list[dict[str, Any]]) -> str:
    """Leave out the centroids and the columns that have no value, and choose fitting units."""
    columns = []
    for key in rows[0]:
        values, (title, _, ending) = [row[key] for row in rows], key.rpartition("_")
        if key.startswith("centroid") or all(value is None for value in values):
            continue
        if dimensions := {"mm": 1, "mm2": 2, "mm3": 3}.get(ending):
            values = [value / 1000 if dimensions == 3 else value for value in values]
            unit = units.fitting(values, dimensions)
            key, values = f"{title} {unit.name}", [value / unit.size for value in values]
        columns.append((key.replace("_", " "), *map(_plain, values)))
    return _aligned(list(zip(*columns, strict=True)), ">" * len(columns))


def _aligned(rows: Sequence[tuple[str, ...]], sides: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=False)
        )
        for row in rows
    )


def _plain(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return "-" if value is None else " ".join(str(value).split())


def _volume(volume: float | None) -> str:
    if isinstance(volume, int):
        return f"{volume:,}"
    return "-" if volume is None else f"{volume:.1f}" if volume >= 10 else f"{volume:.3g}"
