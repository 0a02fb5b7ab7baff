"""A label map's file with the labels that are wanted of it, and what `gpuseg measure` does."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api import label_maps, measurement
from gpuseg.api.images import Image
from gpuseg.api.tables import Columns, Row, Table, as_rows
from gpuseg.base.errors import InputError, warn
from gpuseg.io import atomic, legends, marks, reading
from gpuseg.io.geometry import units
from gpuseg.io.segments import Contours, Layer, Segments, chosen_labels
from gpuseg.io.volume import Volume
from gpuseg.reports import report, tables


@dataclass(frozen=True)
class LabelFile:
    path: Path
    labels: Sequence[int] = ()
    structures: Sequence[str] = ()
    spacing: tuple[float, ...] | None = None
    resample: bool = False

    def read(self) -> tuple[Segments | Contours, list[int]]:
        """Also returns the labels that were asked for, in their order. Without any, it is empty."""
        (volume,) = marks.read([self.path])
        segments = label_maps.read(volume, "labels")
        named = chosen_labels(segments.legend, self.structures, str(self.path))
        wanted = list(dict.fromkeys([*self.labels, *named]))
        present = (
            segments.labels
            if isinstance(segments, Segments) and wanted
            else sorted(segments.legend)
        )
        if empty := [label for label in wanted if label not in present]:
            listed = ", ".join(map(str, present[:20])) + ", ..." * (len(present) > 20)
            raise InputError(
                f"label {empty[0]} has no voxel in {self.path}, which has {listed or 'none'}"
            )
        if wanted and not isinstance(segments, Segments):  # only these are drawn
            segments = segments.chosen(wanted)
        return segments, wanted

    @property
    def has_background_class(self) -> bool:
        """Whether it is a result of `refine`, whose label 0 is a class."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            details = json.loads(report.sidecars_of(self.path)[1].read_bytes())
            return details["classes"][0]["index"] == 0
        return False

    @property
    def objects(self) -> list[int]:
        """The labels that its report names as objects, in front of a background."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            details = json.loads(report.sidecars_of(self.path)[1].read_bytes())
            if details["model"]["kind"] in ("strokes", "correction"):
                return report.objects_of(details)
        return []


def protected(paths: Iterable[Path | str | None]) -> list[Path]:
    """Return the files of these inputs with their sidecars, but no table that `measure` wrote."""
    inputs = [path for path in paths if isinstance(path, Path)]
    sidecars = (file for path in inputs for file in legends.sidecars_of(path))
    files = [file for path in inputs for file in reading.files_behind(path)]
    return files + [file for file in sidecars if not _is_measurement(file)]


def _is_measurement(path: Path) -> bool:
    with reading.reporting(path), path.open("rb") as file:
        titles = set(file.readline(1 << 16).split())
    return {b"index", b"voxels", b"fraction"} <= titles and b"color" not in titles


def measure(
    source: LabelFile,
    output: Path | None,
    force: bool,
    *,
    image: Path | None,
    mask: Path | str | None,
    objects: bool,
    split: bool,
    slices: int | None,
    **options: Any,
) -> list[Row]:
    """The other `options` are those of `Table.of`."""
    if output is not None:
        if output.suffix.lower() != ".tsv":
            raise InputError(f"{output} must end in .tsv")
        atomic.check([output], protected([source.path, image, mask]), force)
    if (objects or split) and slices is not None:
        raise InputError("--slices gives the fractions of labels; leave out --objects and --split")
    if isinstance(mask, str) and image is None:
        raise InputError("--mask nonzero needs --image")
    with units.size_given(source.spacing):
        guide = None if image is None else Image.read(reading.read(image, channels=True))
        inside: Any = mask
        if isinstance(mask, Path):
            inside, source = _mask_and_source(mask, source)
        segments, wanted = source.read()
    is_whole = source.has_background_class
    table = Table.of(
        segments, guide, inside, source.spacing, is_whole, resample=source.resample, **options
    )
    if objects or split:
        columns = _of_objects(table, wanted, split)
    else:
        columns = table.by_label() if slices is None else table.by_slice(slices)
    rows = as_rows(columns)
    if wanted and "label" not in columns:
        rows = [row for row in rows if row["index"] in wanted]
    _warn_of_gaps(table, wanted, rows, mask)
    if rows and any(key.endswith("_voxels") for key in columns):
        warn("the voxel size is unknown, so sizes are in voxels; give it with --spacing")
    if output is not None:
        atomic.write_all({output: lambda path: tables.write_tsv(path, rows, [*columns])}, force)
    return rows


def _mask_and_source(mask: Path, source: LabelFile) -> tuple[Volume, LabelFile]:
    """A structure that the label map lacks is one of the mask's, as in every other command."""
    (volume,) = marks.read([mask])
    if not source.structures or not legends.of(volume):
        return volume, source
    legend = legends.of(marks.read([source.path])[0])
    known = {(entry.name or "").casefold() for entry in legend.values()}
    ours = [name for name in source.structures if name.strip().casefold() in known]
    (volume,) = marks.chosen([volume], [name for name in source.structures if name not in ours])
    return volume, replace(source, structures=ours)


def _warn_of_gaps(
    table: Table, wanted: list[int], rows: list[Row], mask: Path | str | None
) -> None:
    segments = table.segments
    if not any(values.any() for _, values in segments.layers):
        warn(f"{segments.name} is zero everywhere, so the table has no rows")
    elif not rows:
        raise InputError(f"{mask or 'the image'} holds no voxel of these labels")
    elif mask is not None and segments.names:
        measured = {row.get("label", row["index"]) for row in rows}
        if lost := [
            k for k in wanted or segments.labels if k in segments.names and k not in measured
        ]:
            warn(
                f"these lie outside the mask, and have no row: "
                f"{', '.join(map(segments.title, lost))}"
            )


def _of_objects(table: Table, wanted: list[int], split: bool) -> Columns:
    """Each row also has its object's label. Its fraction is of what that label's would be."""
    layers, owners = [], [0]
    for box, values in (table.segments.chosen(wanted) if wanted else table.segments).layers:
        numbers = measurement.objects_of(values, table.grid, split)
        labels = np.zeros(int(numbers.max(initial=0)) + 1, values.dtype)
        labels[numbers] = values
        if len(owners) > 1:
            numbers = np.where(numbers, numbers + np.uint32(len(owners) - 1), 0)
        layers.append(Layer(box, numbers))
        owners += labels[1:].tolist()
    columns = table.by_label(layers)
    first = {"index": columns["index"], "label": np.array(owners)[columns["index"]]}
    if names := table.segments.names:
        first["name"] = [names.get(label) for label in first["label"].tolist()]
    return first | columns
