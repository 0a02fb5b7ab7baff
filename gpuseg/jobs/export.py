"""What `gpuseg export` does: meshes, NIfTI masks, a DICOM-SEG or a structure set."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.api import label_maps, meshing
from gpuseg.api.files import background_warning
from gpuseg.base import memory
from gpuseg.base.arrays import enclosing, extent, shifted, whole
from gpuseg.base.errors import InputError, warn
from gpuseg.imaging.scene import Grid
from gpuseg.io import atomic, marks, reading, writing
from gpuseg.io.formats import meshes
from gpuseg.io.geometry import units
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.segments import Contours, Entry, Layer, Segments
from gpuseg.jobs.label_maps import LabelFile, protected
from gpuseg.morphometry import objects
from gpuseg.reports import report

_MOST_FILES = 1000
_MOST_SEGMENTS = 65535
_NIFTI = ".nii.gz", ".nii"
_LONGEST_NAME = 100  # bytes of a structure's name in that of its file


class Structure(NamedTuple):
    mask: Layer
    row: dict[str, Any]
    """Its `index`, `name` and `color`, and its `type` in a structure set."""


@dataclass(frozen=True)
class Export:
    files: Sequence[LabelFile]
    output: Path
    source: Path | None = None
    """The image on whose grid the result lies."""
    rtstruct: bool = False
    merge: bool = False
    largest: bool = False
    fill_cavities: bool = False
    names: Sequence[str] | None = None
    types: Sequence[str] | None = None
    force: bool = False

    def run(self) -> list[dict[str, Any]]:
        """Write all files or none. Returns each structure's label, name, size and file."""
        ending, inputs = self._check()
        with units.size_given(self.files[0].spacing):
            target = (
                None if self.source is None else reading.read(self.source, channels=True).geometry
            )
            if ending == ".dcm" and not (target and target.dicom):
                raise InputError(
                    f"--source must be a DICOM series, as {self.output} refers to its slices"
                )
            geometry, structures = self._structures(target, ending in meshes.ENDINGS)
        grid = Grid.of(geometry, self.files[0].spacing, np)
        if ending == ".dcm":
            paths = [self.output] * len(structures)
            writers = {self.output: self._dicom(structures, geometry)}
        else:
            paths = self._paths(structures, ending)
            write = meshing.writer if ending in meshes.ENDINGS else _mask_writer
            writers = {
                path: write(path, mask, grid)
                for path, (mask, _) in zip(paths, structures, strict=True)
            }
        atomic.check(writers, inputs, self.force)
        atomic.write_all(writers, self.force)
        counts = [int(np.count_nonzero(mask.values)) for mask, _ in structures]
        return [
            row
            | {"voxels": count, "volume_ml": grid.voxel_ml and count * grid.voxel_ml, "file": path}
            for (_, row), count, path in zip(structures, counts, paths, strict=True)
        ]

    def _check(self) -> tuple[str, list[Path]]:
        """Return the output's ending, and the files that it must not replace."""
        output, endings = (
            self.output,
            (".dcm",) if self.rtstruct else (*meshes.ENDINGS, *_NIFTI, ".dcm"),
        )
        if (ending := next(filter(output.name.lower().endswith, endings), None)) is None:
            raise InputError(
                f"{output} must end in {', '.join(endings)}{' for --rtstruct' * self.rtstruct}"
            )
        if ending == ".dcm" and self.source is None:
            raise InputError(
                f"{output} must refer to the DICOM series of the labels; give --source"
            )
        if self.types is not None and not self.rtstruct:
            raise InputError("--types needs --rtstruct")
        if len(self.files) > 1 and self.files[0].labels:
            raise InputError(
                "--label needs a single label map; choose among several with --structure"
            )
        inputs = protected([*(file.path for file in self.files), self.source])
        if ending == ".dcm":
            if not self.rtstruct:
                writing.ending_of(output)
            atomic.check([output], inputs, self.force)
        return ending, inputs

    def _structures(
        self, target: Geometry | None, is_mesh: bool
    ) -> tuple[Geometry, list[Structure]]:
        masks: list[Layer] = []
        labels, legend = list[int](), dict[int, Entry]()
        for file, segments, wanted in self._read(is_mesh or self.rtstruct):
            marked = file.objects
            keeps_grid = is_mesh and isinstance(segments, Segments) and not file.resample
            placed = _placed(segments, None if keeps_grid and not masks else target, file.resample)
            target, present = placed.geometry, [k for k in wanted or placed.labels if k in placed]
            if not present and len(self.files) == 1:
                raise InputError(f"{file.path} is zero everywhere, so it has no label")
            if empty := [
                placed.title(k)
                for k in placed.names
                if k not in placed and not wanted and isinstance(segments, Segments)
            ] or [str(file.path)] * (not present):
                warn(f"these have no voxel, and are left out: {', '.join(empty)}")
            if self.names and not self.merge and (len(present) < len(wanted) or not present):
                raise InputError(
                    "one of the structures is empty, so --names would not fit; leave it out"
                )
            for label in present:
                name, colour = placed.legend.get(label, Entry(None, None))
                if len(self.files) > 1 and label not in placed.names:
                    name = writing.stem_of(file.path) + f"_{label}" * (len(present) > 1)
                number = label if len(self.files) == 1 else len(labels) + 1
                labels.append(number)
                masks.append(placed.mask(label))
                _warn_of_background(file.path, marked, segments, placed, label, masks[-1])
                legend[number] = Entry(name, colour)
        if not masks or target is None:
            raise InputError("every label map is zero everywhere")
        if self.merge:
            box = enclosing(mask.box for mask in masks)
            union = np.zeros(extent(box), bool)
            for mask in masks:
                union[shifted(mask.box, box)] |= mask.values
            masks, labels, legend = [Layer(box, union)], [1], {}
        rows = report.named(labels, report.check_names(self.names, len(labels)), legend)
        if self.types is not None:
            from gpuseg.io.formats.dicom.structure_export import check_types

            rows = [
                row | {"type": kind}
                for row, kind in zip(rows, check_types(self.types, len(rows)), strict=True)
            ]
        return target, [
            Structure(self._cleaned(mask), row) for mask, row in zip(masks, rows, strict=True)
        ]

    def _read(
        self, takes_objects: bool
    ) -> Iterator[tuple[LabelFile, Segments | Contours, list[int]]]:
        """Yield each file's segments, without those that are not wanted."""
        if len(self.files) == 1:
            file, marked = self.files[0], self.files[0].objects
            fits = all(len(given) == len(marked) for given in (self.names, self.types) if given)
            if takes_objects and marked and fits and not (file.labels or file.structures):
                file = replace(file, labels=marked)
            segments, wanted = file.read()
            yield self.files[0], segments.chosen(wanted) if wanted else segments, wanted
            return
        volumes = marks.read([file.path for file in self.files], self.files[0].structures)
        for file, volume in zip(self.files, volumes, strict=True):
            yield file, label_maps.read(volume, str(file.path)), []

    def _cleaned(self, mask: Layer) -> Layer:
        values = objects.largest(mask.values) if self.largest else mask.values
        return Layer(mask.box, objects.without_cavities(values) if self.fill_cavities else values)

    def _paths(self, structures: list[Structure], ending: str) -> list[Path]:
        output, rows = self.output, [row for _, row in structures]
        if self.merge or (len(rows) == 1 and ending in meshes.ENDINGS):
            return [output]
        if len(rows) > _MOST_FILES:
            raise InputError(f"{len(rows)} labels would each get a file; give --label or --merge")
        words = [f"label-{row['index']}" for row in rows]
        if ending in _NIFTI:
            names = [re.sub(r'[\x00-\x1f\s/\\:*?"<>|]', "_", row["name"]) for row in rows]
            names = [
                name.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore")
                for name in names
            ]
            counts = Counter(name.casefold() for name in names)
            words = [
                word
                if name == f"class_{row['index']}"
                else name
                if counts[name.casefold()] == 1
                else f"{name}_{word}"
                for name, word, row in zip(names, words, rows, strict=True)
            ]
        stem, ending = output.name[: -len(ending)], output.name[-len(ending) :]
        return [output.with_name(f"{stem}_{word}{ending}") for word in words]

    def _dicom(self, structures: list[Structure], geometry: Geometry) -> atomic.Writer:
        assert geometry.dicom
        if not all(0 < row["index"] <= _MOST_SEGMENTS for _, row in structures):
            raise InputError(
                f"DICOM holds labels from 1 to {_MOST_SEGMENTS}; give --label or --merge"
            )
        structures = sorted(structures, key=lambda structure: structure.row["index"])
        masks, rows = (
            [mask for mask, _ in structures],
            [row | {"assisted": True} for _, row in structures],
        )
        if self.rtstruct:
            from gpuseg.io.formats.dicom import structure_export

            return partial(structure_export.write, masks=masks, source=geometry.dicom, classes=rows)
        layers = (Layer.of_mask(row["index"], mask.values, mask.box) for mask, row in structures)
        labels, shared = Segments(geometry, tuple(layers), {}, str(self.output)).flattened()
        if not shared:
            return writing.writer(self.output, labels, geometry, None, rows)
        from gpuseg.io.formats.dicom import export

        for number, (_, row) in enumerate(structures, 1):  # only a binary SEG can hold overlaps
            row["index"] = rows[number - 1]["index"] = number
        memory.require(2 * labels.size * len(masks), "writing a DICOM-SEG of segments that overlap")
        stack = np.zeros((len(masks), *geometry.shape), bool)
        for plane, mask in zip(stack, masks, strict=True):
            plane[mask.box] = mask.values
        return partial(export.write, labels=stack, source=geometry.dicom, classes=rows)


def _warn_of_background(
    path: Path,
    marked: list[int],
    source: Segments | Contours,
    placed: Segments,
    label: int,
    mask: Layer,
) -> None:
    shape = placed.geometry.shape
    is_whole = isinstance(source, Segments) and mask.box == whole(shape)
    if (marked and label not in marked) or (
        is_whole and objects.looks_like_background(mask.values)
    ):
        fraction = np.count_nonzero(mask.values) / math.prod(shape)
        warn(background_warning(f"label {label} of {path}", fraction, "--label"))


def _placed(segments: Segments | Contours, target: Geometry | None, resample: bool) -> Segments:
    """Without --resample, nothing of a label map may be cut off."""
    if not isinstance(segments, Segments) or target is None:
        return marks.placed(segments, target)
    geometry = segments.geometry
    if geometry.affine is None and not geometry.is_picture and len(geometry.shape) == 3:
        warn("the labels do not say where they lie, so their axes are taken as column, row, slice")
    placed = marks.placed(segments, target, resample, is_cut_silently=not resample)
    before, after = (
        sum(np.count_nonzero(values) for _, values in s.layers) for s in (segments, placed)
    )
    if not resample and before > after:
        raise InputError(
            f"{before - after} labelled voxels lie beyond the image; check that they match"
        )
    return placed


def _mask_writer(path: Path, mask: Layer, grid: Grid) -> atomic.Writer:
    """The whole array is made only as it is written."""

    def write(temporary: Path) -> None:
        values = mask.within(whole(grid.geometry.shape)).view(np.uint8)
        writing.writer(path, values, grid.geometry, grid.spacing)(temporary)

    return write
