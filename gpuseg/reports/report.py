"""The table and the JSON report that go beside a label map."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.base.version import __version__
from gpuseg.io import atomic, writing
from gpuseg.io.atomic import Writer
from gpuseg.io.colours import colour
from gpuseg.io.geometry.affines import Geometry, Layout, stated
from gpuseg.io.segments import Entry
from gpuseg.reports import tables, units

FORMAT_VERSION = 1
REGIONAL = "gm_volume_ml_"
_IN_TABLE = ("icv_ml", "lesion_ml", "lesion_count")
_CERTIFICATE = (
    "iterations",
    "gap",
    "converged",
    "backend",
    "energy",
    "label_energy",
    "lower_bound",
)
STANDARD_LABELS = {"GM": 1, "WM": 2, "CSF": 3, "Lesion": 7}
"""The indices that BIDS gives to the tissues. Ours rise with the intensity in a T1 scan."""


@dataclass(frozen=True, eq=False)
class Record:
    """What is known of a result beyond its arrays and its certificate."""

    geometry: Geometry
    spacing: tuple[float, ...] | None
    """In mm, along the stored axes. None if it is unknown."""
    parameters: dict[str, Any]
    values: list[int]
    """The label of each class."""
    voxels: list[int]
    means: Array | None = None
    """(classes, channels): of the image as given, over each class. NaN for an empty one."""
    model: dict[str, Any] | None = None
    inputs: tuple[Path, ...] = field(default=())
    fraction_voxels: list[float] | None = None
    """The sum of each class's partial-volume fractions."""
    names: Sequence[str] | None = None
    """Those of a preset, which the caller's replace."""
    changes: list[list[int]] | None = None
    """The voxels that each class has gained and lost against a network's argmax."""
    legend: Mapping[int, Entry] = field(default_factory=dict)
    """The names and colours that came with the strokes."""
    measurements: Mapping[str, Any] = field(default_factory=dict)
    """Those of a preset, such as the intracranial volume."""
    is_relative: bool = False
    """Whether the table also has each volume as a percentage of that."""

    def classes(self, names: Sequence[str] | None) -> list[dict[str, Any]]:
        rows = named(self.values, check_names(names, len(self.values)) or self.names, self.legend)
        millilitres = self.geometry.voxel_ml(self.spacing)
        axes = Layout.canonical(self.geometry).order
        sides = [stated(self.spacing)[axis] if self.spacing else None for axis in axes]
        for index, (row, voxels) in enumerate(zip(rows, self.voxels, strict=True)):
            row |= {"voxels": voxels, "volume_ml": millilitres and voxels * millilitres}
            for channel, mean in enumerate([math.nan] if self.means is None else self.means[index]):
                key = f"mean_{channel + 1}" if channel else "mean"
                row[key] = float(mean) if math.isfinite(mean) else None
            if self.fraction_voxels is not None:
                row["fraction_voxels"] = part = self.fraction_voxels[index]
                row["fraction_volume_ml"] = millilitres and part * millilitres
            row |= {key: self.measurements[key] for key in _IN_TABLE if key in self.measurements}
            if self.is_relative:
                row["percent_of_icv"] = row["icv_ml"] and 100 * row["volume_ml"] / row["icv_ml"]
            if self.changes is not None:
                row["voxels_gained"], row["voxels_lost"] = self.changes[index]
            row["fraction"] = voxels / max(sum(self.voxels), 1)
            if len(axes) == 2:
                row["area_mm2"] = None if None in sides else voxels * math.prod(sides)  # type: ignore[arg-type]
        return rows

    def report(self, certified: object, names: Sequence[str] | None) -> dict[str, Any]:
        """Return the content of the JSON file. `certified` has the attributes of a `Solution`."""
        return {
            "format_version": FORMAT_VERSION,
            "gpuseg_version": __version__,
            "parameters": self.parameters,
            "shape": list(self.geometry.shape),
            "spacing_mm": self.spacing and stated(self.spacing),
            "model": self.model,
            "classes": self.classes(names),
            **self.measurements,
            **{key: getattr(certified, key) for key in _CERTIFICATE},
        }


def named(
    values: Sequence[int], names: Sequence[str] | None, legend: Mapping[int, Entry]
) -> list[dict[str, Any]]:
    """Return the first columns of the table."""
    entries = [legend.get(value, Entry(None, None)) for value in values]
    if not names:
        given = [entry.name or f"class_{k}" for k, entry in zip(values, entries, strict=True)]
        names = [
            name if given.count(name) == 1 else f"{name}_{value}"
            for value, name in zip(values, given, strict=True)
        ]
    return [
        {"index": value, "name": name, "color": entry.colour or colour(value)}
        for value, name, entry in zip(values, names, entries, strict=True)
    ]


def objects_of(details: Mapping[str, Any]) -> list[int]:
    """Return the labels that a report's strokes or box marked as objects, unless that is all."""
    objects = [int(label) for label in details["parameters"].get("connected", ())]
    return objects if len(objects) < len(details["classes"]) else []


def regional_columns(regions: Iterable[Mapping[str, Any]]) -> dict[str, float]:
    return {f"{REGIONAL}{region['name']}": region["gm_volume_ml"] for region in regions}


def size_of(row: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]) -> str:
    """Return a class's size in words, in a unit that suits all `rows`."""
    key, dimensions = ("area_mm2", 2) if row["volume_ml"] is None else ("volume_ml", 3)
    if row.get(key) is None:
        return f"{row['voxels']:,}"
    unit = units.fitting((row[key] for row in rows), dimensions)
    size = row[key] / unit.size
    return f"{size:,.0f} {unit.name}" if size >= 1e4 else f"{size:.4g} {unit.name}"


def check_names(names: Any, count: int | None = None) -> tuple[str, ...] | None:
    if names is None:
        return None
    is_list = isinstance(names, Iterable) and not isinstance(names, str)
    listed = list(names) if is_list else [None]
    if not all(isinstance(name, str) and name for name in listed):
        raise InputError(f"names must be a list of non-empty strings, not {names!r}")
    names = list(map(str, listed))
    if count is not None and len(names) != count:
        raise InputError(f"names has {len(names)} entries for {count} classes; give one for each")
    if len(set(names)) != len(names):
        raise InputError(f"names must differ from each other, but they are {names}")
    return tuple(names)


def sidecars_of(output: Path) -> tuple[Path, Path]:
    stem = output.name[: -len(writing.ending_of(output))]
    stem = stem[:-4] if stem.lower().endswith(".ome") else stem
    return output.with_name(f"{stem}.tsv"), output.with_name(f"{stem}.json")


def check_sidecars(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output whose table or report would replace a file that describes an input."""
    from gpuseg.io import legends

    table, details = sidecars_of(output)
    with suppress(OSError, ValueError, TypeError):
        if output.exists() and "gpuseg_version" in json.loads(details.read_bytes()):
            return  # they belong to an earlier result of this name
    ours = [path for path in (table, details) if path.exists()]
    for path in inputs if ours else ():
        for sidecar in legends.sidecars_of(path):
            if any(map(sidecar.samefile, ours)):
                raise InputError(
                    f"{sidecar} describes the input {path}, and the output {output} would replace "
                    "it with its own; choose another name for the output"
                )


def to_json(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=2, allow_nan=False) + "\n"


def write(
    path: Path,
    labels: Array | Writer,
    record: Record,
    details: dict[str, Any],
    overwrite: bool,
    further: Mapping[Path, Writer] | None = None,
    on_staged: atomic.OnStaged | None = None,
) -> None:
    """Write a label map with its table, its report `details` and any further files, or nothing.

    The report comes last, so that its presence says that the rest is complete.
    """
    if not callable(labels):
        assisted = bool(record.parameters.get("seeds"))
        rows = [row | {"assisted": assisted} for row in details["classes"]]
        labels = writing.writer(path, labels, record.geometry, record.spacing, rows)
    table, json_file = sidecars_of(path)
    sidecars: dict[Path, Writer] = {
        table: lambda temporary: tables.write_tsv(temporary, details["classes"]),
        json_file: lambda temporary: temporary.write_text(to_json(details), "utf-8"),
    }
    writers = {path: labels, **(further or {}), **sidecars}
    atomic.check(writers, record.inputs, overwrite)
    check_sidecars(path, record.inputs)
    atomic.write_all(writers, overwrite, on_staged)
