"""The tables of `measure`: a row for each label or object, or for each label in each slice."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuseg.api import maps
from gpuseg.api.images import Image, as_volume
from gpuseg.base import checks
from gpuseg.base.arrays import Array, Booleans, Box, Floats, Integers, along, to_host, whole
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid
from gpuseg.io import marks
from gpuseg.io.geometry import placement, units
from gpuseg.io.geometry.affines import LPS, stated
from gpuseg.io.segments import Contours, Layer, Segments
from gpuseg.morphometry import diameters, intensities, properties

Row = dict[str, Any]
Columns = dict[str, Any]
_UNITS = {"mm": 1.0, "um": 1e3}


def as_rows(columns: Columns) -> list[Row]:
    lists = (
        [None if v != v else v for v in np.asarray(cells, object).tolist()]
        for cells in columns.values()
    )
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*lists, strict=True)]


@dataclass(frozen=True, eq=False)
class Table:
    """Segments with their image and mask, all on one grid."""

    segments: Segments
    grid: Grid
    channels: Array
    """(channels, *grid). Without an image there are none."""
    inside: Booleans | None
    """The caller's mask."""
    is_whole: bool
    """Whether label 0 is a class, and so a part of what the fractions are of."""
    percentiles: tuple[float, ...]
    unit: str

    @classmethod
    def of(
        cls,
        segments: Segments | Contours,
        image: Image | None,
        mask: Any,
        spacing: Any,
        is_whole: bool,
        percentiles: Sequence[float] = (),
        unit: str = "mm",
        resample: bool = False,
    ) -> "Table":
        unit = checks.choice({"µm": "um", "μm": "um"}.get(unit, unit), "unit", tuple(_UNITS))
        ranks = tuple(
            checks.number(rank, "a percentile") for rank in np.atleast_1d(percentiles).tolist()
        )
        if ranks and (image is None or max(ranks) > 100):
            raise InputError("percentiles are from 0 to 100, and need an image")
        with units.size_given(spacing):
            segments, channels = _with_image(segments, image, resample)
            grid = Grid.of(segments.geometry, spacing, np)
            if (
                volume := as_volume(mask, "mask") if not isinstance(mask, str) else None
            ) is not None:
                mask = marks.onto(volume, grid.geometry, "mask", resample, "mask")
        inside = maps.mask(mask, grid, channels if len(channels) else None)
        return cls(segments, grid, channels, inside, is_whole, ranks, unit)

    @cached_property
    def whole(self) -> Booleans | None:
        """The voxels that the fractions are of. None stands for the image."""
        layers = self.segments.layers
        has_several = len(layers) > 1 or any(properties.has_several(v) for _, v in layers)
        if self.inside is None and has_several and not self.is_whole:
            return self.segments.union()
        return self.inside

    def _layers(self, layers: Iterable[Layer]) -> Iterator[tuple[Box, Integers, list[int]]]:
        """Yield each one's box, its voxels in the mask as small indices, and their labels."""
        for box, values in layers:
            yield (
                box,
                *properties.ranked(values if self.inside is None else values * self.inside[box]),
            )

    def by_label(self, layers: Sequence[Layer] | None = None) -> Columns:
        """Measure the segments, or other `layers` that number their objects."""
        shape, parts = self.grid.geometry.shape, []
        names = self.segments.names if layers is None else {}
        layers = self.segments.layers if layers is None else layers
        total = self._size if self.whole is None else int(np.count_nonzero(self.whole))
        nothing = Layer(whole((1,) * len(shape)), np.zeros((1,) * len(shape), np.uint8))
        for box, index, labels in self._layers(layers or [nothing]):
            columns = {"index": np.array(labels)} | self._of_shapes(box, index, len(labels), total)
            columns |= self._of_image(index, len(labels), self.channels[:, *box])
            parts.append({key: cells[columns["voxels"] > 0] for key, cells in columns.items()})
        return self._joined(parts, ["index"], names)

    def by_slice(self, axis: int) -> Columns:
        shape, parts = self.grid.geometry.shape, []
        axis = checks.integer(axis, "slices", -len(shape), len(shape) - 1) % len(shape)
        others = tuple(k for k in range(len(shape)) if k != axis)
        totals = (
            np.full(shape[axis], self._size / shape[axis])
            if self.whole is None
            else self.whole.sum(axis=others)
        )
        vectors = self._affine[:3, others]
        nothing = Layer(whole((1,) * len(shape)), np.zeros((1,) * len(shape), np.uint8))
        for box, index, labels in self._layers(self.segments.layers or [nothing]):
            count, present = len(labels), np.setdiff1d(index, 0).astype(np.intp)
            for place in range(shape[axis]):
                at = place - box[axis].start
                rows = along(axis, slice(at, at + 1) if at >= 0 else slice(0))
                plane, image = index[rows], self.channels[:, *box][:, *rows]
                voxels = np.bincount(plane.ravel().astype(np.intp), minlength=count)
                columns = {
                    "slice": np.full(count, place),
                    "index": np.array(labels),
                    "voxels": voxels,
                }
                columns["fraction"] = voxels / (totals[place] or np.nan)
                if len(shape) == 3:
                    lengths = (
                        diameters.longest(plane.squeeze(axis), count, vectors)
                        if plane.size
                        else np.zeros(count)
                    )
                    area = math.sqrt(np.linalg.det(vectors.T @ vectors))
                    columns |= self._in_unit(
                        {"area_mm2": voxels * area}, {"longest_diameter_mm": lengths}, others
                    )
                columns |= self._of_image(plane, count, image)
                parts.append({key: cells[present] for key, cells in columns.items()})
        return self._joined(parts, ["slice", "index"], self.segments.names)

    @staticmethod
    def _joined(parts: list[Columns], keys: list[str], names: Mapping[int, str]) -> Columns:
        """Sort the rows by `keys`, and put any names after those."""
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        order = np.lexsort([columns[key] for key in reversed(keys)])
        first: Columns = {key: columns.pop(key)[order] for key in keys}
        if names:
            first["name"] = [names.get(label) for label in first["index"].tolist()]
        return first | {key: cells[order] for key, cells in columns.items()}

    @property
    def _size(self) -> float:
        """The voxels of the image, which a file that is cropped to its segments does not tell."""
        return math.nan if self.segments.is_cropped else math.prod(self.grid.geometry.shape)

    def _is_known(self, axes: Iterable[int]) -> bool:
        spacing = self.grid.spacing
        return spacing is not None and all(stated(spacing)[axis] is not None for axis in axes)

    @cached_property
    def _affine(self) -> Floats:
        geometry, affine = self.grid.geometry, self.grid.world
        if not geometry.is_oriented and (geometry.is_picture or geometry.is_itk):
            return LPS @ affine  # x along the columns and y along the rows, as viewers have them
        return affine

    def _in_unit(self, sizes: Columns, lengths: Columns, axes: Iterable[int]) -> Columns:
        """Without a voxel size these are NaN, and the `lengths` are given in voxels too."""
        factor, columns = _UNITS[self.unit] if self._is_known(axes) else np.nan, {}
        for key, cells in (sizes | lengths).items():
            name, _, power = key.rpartition("_mm")
            columns[f"{name}_{self.unit}{power}"] = cells * factor ** int(power or 1)
        if not self._is_known(axes):
            columns |= {f"{key.rpartition('_')[0]}_voxels": cells for key, cells in lengths.items()}
        return columns

    def _of_shapes(self, box: Box, index: Integers, count: int, total: float) -> Columns:
        geometry, affine = self.grid.geometry, self._affine
        axes = [axis for axis in range(index.ndim) if axis in self.grid.layout.order]
        if index.flags.f_contiguous:  # rows are cut along the slowest axis
            axes.reverse()
        order = [*axes, *(axis for axis in range(index.ndim) if axis not in axes)]
        index = index.transpose(order).reshape([index.shape[axis] for axis in axes])
        vectors, origin = affine[:3, axes], affine[:3, 3:]
        if not self._is_known(axes):
            vectors, origin = abs(vectors) / np.linalg.norm(vectors, axis=0), np.zeros((3, 1))
        sums, corner = properties.sums(index, count, vectors), [[box[axis].start] for axis in axes]
        with np.errstate(invalid="ignore", divide="ignore"):
            sizes = sums.voxels * math.sqrt(np.linalg.det(vectors.T @ vectors))
            widths = np.cbrt(6 / np.pi * sizes) if len(axes) == 3 else np.sqrt(4 / np.pi * sizes)
            centroids = vectors @ (sums.places / sums.voxels + corner) + origin
            sphericity = (np.pi * widths ** (len(axes) - 1) / sums.surfaces).clip(0, 1)
        size, surface = (
            ("volume_mm3", "surface_mm2") if len(axes) == 3 else ("area_mm2", "perimeter_mm")
        )
        lengths = {surface: sums.surfaces, "diameter_mm": widths}
        lengths["longest_diameter_mm"] = diameters.longest(index, count, vectors)
        letters = "xyz" if len(axes) == 3 or geometry.is_oriented else "xy"
        lengths |= {f"centroid_{k}_mm": line for k, line in zip(letters, centroids, strict=False)}
        touches = np.zeros(count, bool)
        for place, axis in enumerate(axes):
            ends = [0] * (box[axis].start == 0) + [-1] * (box[axis].stop == geometry.shape[axis])
            touches[index.take(np.array(ends, int), place)] = True
        return {
            "voxels": sums.voxels.astype(np.int64),
            "fraction": sums.voxels / (total or 1),
            "fraction_of_image": sums.voxels / self._size,
            **self._in_unit({size: sizes}, lengths, axes),
            "sphericity": sphericity,
            "touches_border": np.full(count, np.nan) if self.segments.is_cropped else touches,
        }

    def _of_image(self, index: Integers, count: int, image: Array) -> Columns:
        names = (*intensities.NAMES, *(f"p{rank:g}" for rank in self.percentiles))
        columns: Columns = {}
        if index.flags.f_contiguous:  # voxels are picked along the last axis
            index, image = index.T, image.transpose(0, *range(index.ndim, 0, -1))
        for number, channel in enumerate(image, 1):
            cells = intensities.statistics(index, count, channel, self.percentiles)
            columns |= {
                name + f"_{number}" * (number > 1): c for name, c in zip(names, cells, strict=True)
            }
        return columns


def _with_image(
    segments: Segments | Contours, image: Image | None, resample: bool
) -> tuple[Segments, Array]:
    """Return both on the labels' grid if the image covers that, and otherwise on the image's."""
    if image is None:
        segments = marks.placed(segments, None)
        return segments, np.zeros((0, *segments.geometry.shape))
    values = to_host(image.values)
    if isinstance(segments, Segments) and segments.geometry.spacing and not segments.is_cropped:
        place = placement.find(image.geometry, segments.geometry)
        if place and not place.covers and not resample:
            raise placement.another_grid(image.geometry, segments.geometry, image.name)
        if (
            place
            and place.covers
            and not placement.differ_in_size(image.geometry, segments.geometry, place)
        ):
            if image.geometry.affine is None or segments.geometry.affine is None:
                placement.require(
                    segments.geometry, image.geometry, segments.name
                )  # for its warnings
            return segments, place.apply(values)
    return marks.placed(segments, image.geometry, resample), values
