"""What `gpuseg measure` and `gpuseg export` do with a label map's file."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api import label_maps, measurement, meshing
from gpuseg.api.images import Image
from gpuseg.api.label_maps import Labels
from gpuseg.base.errors import InputError, warn
from gpuseg.imaging.scene import Grid
from gpuseg.io import atomic, legends, reading, writing
from gpuseg.io.formats import meshes
from gpuseg.io.geometry import placement, resampling
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import chosen_labels
from gpuseg.morphometry import properties
from gpuseg.reports import report, tables

_MOST_FILES = 1000
_MOST_SEGMENTS = 65535


@dataclass(frozen=True)
class LabelFile:
    """A label map's file, and the labels that are wanted of it."""

    path: Path
    labels: Sequence[int] = ()
    structures: Sequence[str] = ()
    spacing: tuple[float, ...] | None = None
    resample: bool = False

    def files(self) -> list[Path]:
        return [*reading.files_behind(self.path), *filter(None, [legends.table_beside(self.path)])]

    def read(self, target: Geometry | None) -> Labels:
        volume = reading.read(self.path, indices=True, structures=self.structures)
        label_map = label_maps.read(volume := volume.drawn_on(target), "labels")
        if self.resample and target and placement.find(label_map.geometry, target) is None:
            label_map = label_maps.read(resampling.resample(volume, target, nearest=True), "labels")
        if not label_map.values.any():
            raise InputError(f"{self.path} is zero everywhere, so it has no label")
        return label_map

    def chosen(self, label_map: Labels) -> list[int]:
        """Return the labels that were asked for, or else all that have a voxel."""
        present = [label for label in np.unique(label_map.values).tolist() if label]
        wanted = [*self.labels, *chosen_labels(label_map.legend, self.structures, str(self.path))]
        if empty := sorted(set(wanted) - set(present)):
            listed = ", ".join(map(str, present[:20])) + ", ..." * (len(present) > 20)
            raise InputError(f"label {empty[0]} has no voxel in {self.path}, which has {listed}")
        return sorted(set(wanted)) or present

    @property
    def has_background_class(self) -> bool:
        """Whether it is a result of `refine`, whose label 0 is a class."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            details = json.loads(report.sidecars_of(self.path)[1].read_bytes())
            return details["classes"][0]["index"] == 0
        return False


def measure(
    source: LabelFile,
    image: Path | None,
    mask: Path | None,
    by_object: bool,
    split: bool,
    slices: int | None,
    output: Path | None,
    force: bool,
) -> list[dict[str, Any]]:
    if output is not None:
        if output.suffix.lower() != ".tsv":
            raise InputError(f"{output} must end in .tsv")
        others = [
            file for path in filter(None, (image, mask)) for file in reading.files_behind(path)
        ]
        atomic.check([output], [*source.files(), *others], force)
    if by_object and slices is not None:
        raise InputError("--slices gives the fractions of labels; leave out --objects and --split")
    guide = None if image is None else Image.read(reading.read(image, channels=True))
    label_map = source.read(None if guide is None else guide.geometry)
    inside = None if mask is None else reading.read(mask, indices=True)
    wanted, is_whole = source.chosen(label_map), source.has_background_class
    if by_object:
        rows = _of_objects(label_map, wanted, source, split, guide, inside)
    else:
        rows = measurement.measured(label_map, guide, source.spacing, inside, slices, is_whole)
        rows = (
            [row for row in rows if row["index"] in set(wanted)]
            if source.labels or source.structures
            else rows
        )
    if not rows:
        raise InputError(f"{mask} holds no voxel of these labels")
    if rows[0].get("diameter_mm", 0) is None:
        warn("the voxel size is unknown, so sizes are in voxels; give it with --spacing")
    if output is not None:
        atomic.write_all({output: lambda path: tables.write_tsv(path, rows)}, force)
    return rows


def _of_objects(
    label_map: Labels,
    wanted: list[int],
    source: LabelFile,
    split: bool,
    guide: Image | None,
    mask: Any,
) -> list[dict[str, Any]]:
    """Each row also has its object's label. Its fraction is of what that label's would be."""
    values = label_map.values * np.isin(label_map.values, wanted)
    objects = measurement.objects_of(label_map._replace(values=values), source.spacing, split)
    owners = np.zeros(int(objects.max()) + 1, values.dtype)
    owners[objects] = values
    is_whole = source.has_background_class or not properties.has_several(label_map.values)
    numbered = Labels(objects, label_map.geometry, {})
    rows = measurement.measured(numbered, guide, source.spacing, mask, None, True)
    labels, total = owners.tolist(), int(np.count_nonzero(label_map.values))
    for row in rows if mask is None and not is_whole else ():
        row["fraction"] = row["voxels"] / total
    return [{"index": row["index"], "label": labels[row["index"]]} | row for row in rows]


def export(
    source: LabelFile,
    output: Path,
    series: Path | None,
    rtstruct: bool,
    merge: bool,
    names: Sequence[str] | None,
    force: bool,
) -> list[Path]:
    """Write meshes or a DICOM file, all or none. Returns their paths."""
    if output.suffix.lower() == ".dcm" and series is None:
        raise InputError(f"{output} must refer to the DICOM series of the labels; give --source")
    if output.suffix.lower() != ".dcm" and (rtstruct or not meshes.is_mesh(output)):
        endings = ".dcm for --rtstruct" if rtstruct else ".stl, .ply, .obj or .dcm"
        raise InputError(f"{output} must end in {endings}")
    inputs = [*source.files(), *(reading.files_behind(series) if series else ())]
    if not meshes.is_mesh(output):
        if not rtstruct:
            writing.ending_of(output)
        atomic.check([output], inputs, force)
    target = None if series is None else reading.read(series).geometry
    label_map = source.read(target)
    wanted = source.chosen(label_map)
    if merge:
        label_map = Labels(np.isin(label_map.values, wanted).view(np.uint8), label_map.geometry, {})
        wanted = [1]
    rows = report.named(wanted, report.check_names(names, len(wanted)), label_map.legend)
    if target is None or meshes.is_mesh(output):
        writers = _meshes(
            label_map, wanted, Grid.of(label_map.geometry, source.spacing, np), output
        )
    else:
        writers = {output: _dicom(label_map, rows, target, output, rtstruct)}
    atomic.check(writers, inputs, force)
    atomic.write_all(writers, force)
    return list(writers)


def _meshes(
    label_map: Labels, wanted: list[int], grid: Grid, output: Path
) -> dict[Path, atomic.Writer]:
    from scipy import ndimage

    if len(wanted) == 1:
        return {output: meshing.writer(output, label_map.values, wanted, grid)}
    if len(wanted) > _MOST_FILES:
        raise InputError(f"{len(wanted)} labels would each get a file; give --label or --merge")
    index, numbers = properties.ranked(label_map.values)
    boxes = dict(zip(numbers[1:], ndimage.find_objects(index), strict=True))
    paths = {label: output.with_stem(f"{output.stem}_label-{label}") for label in wanted}
    return {
        path: meshing.writer(path, label_map.values, [label], grid, box=boxes[label])
        for label, path in paths.items()
    }


def _dicom(
    label_map: Labels, rows: list[dict[str, Any]], target: Geometry, output: Path, rtstruct: bool
) -> atomic.Writer:
    if not target.dicom:
        raise InputError(f"--source must be a DICOM series, as {output} refers to its slices")
    wanted = [row["index"] for row in rows]
    if not 0 < wanted[0] <= wanted[-1] <= _MOST_SEGMENTS:
        raise InputError(f"DICOM holds labels from 1 to {_MOST_SEGMENTS}; give --label or --merge")
    if label_map.geometry.affine is None and len(label_map.geometry.shape) == 3:
        warn("the labels do not say where they lie, so their axes are taken as column, row, slice")
    values = (label_map.values * np.isin(label_map.values, wanted)).astype(
        np.min_scalar_type(wanted[-1])
    )
    values = label_maps.placed_on(label_map._replace(values=values), target).values
    if not rtstruct:
        return writing.writer(
            output, values, target, None, [row | {"assisted": True} for row in rows]
        )
    from gpuseg.io.formats.dicom import structure_export

    return partial(structure_export.write, labels=values, source=target.dicom, classes=rows)
