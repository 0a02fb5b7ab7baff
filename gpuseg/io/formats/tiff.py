"""TIFF, with the metadata of ImageJ, OME and Zeiss. Stored values are the data."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpuseg.base import limits
from gpuseg.base.arrays import Array, Box
from gpuseg.base.errors import InputError, warn
from gpuseg.io import volume
from gpuseg.io.formats import pictures, tiff_metadata
from gpuseg.io.geometry.affines import Assumed, Geometry
from gpuseg.io.volume import Part, Planes, Volume

_CHANNELS = "CS"
_DEPTHS = "ZIQ"  # a depth, or else pages of no stated meaning; all other axes are a series
_FEW_CHANNELS = 4
_SIDE_PICTURES = ("thumbnail", "label", "macro", "overview")
_LOSSES = re.compile(r"page offset|corrupt|missing \d+ frames|failed to read", re.IGNORECASE)
_OPACITY = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)


def read(
    path: Path, indices: bool, maps: bool, index: int | None, together: bool, movie: bool = False
) -> Volume:
    """In a `movie`, pages of no stated meaning are frames. One frame is read without the others."""
    with _opened(path, together, movie) as stacks:
        parts = []
        for stack in stacks:
            for frame in [None] if index is None else range(stack.frames):
                count = stack.frames if frame is None else 1
                size = 2 * len(stack.series) * stack.series[0].nbytes * count // stack.frames
                load = partial(stack.load, indices, maps, frame)
                parts.append(Part(count, size, stack.description, load))
        return volume.choose(parts, str(path), index, together)


def count_frames(path: Path) -> int:
    with _opened(path, False, True) as stacks:
        return sum(stack.frames for stack in stacks)


@contextmanager
def planes(path: Path, indices: bool, index: int | None, together: bool) -> Iterator[Planes]:
    """Open one image, to be read a plane at a time."""
    with _opened(path, together, False) as stacks:
        if together and len(stacks) > 1:
            raise InputError(f"--block-size takes one scene of {path}; pick it with --volume N")
        frames = [(stack, frame) for stack in stacks for frame in range(stack.frames)]
        volume.check_single(str(path), len(frames), index, together)
        stack, frame = frames[index or 0]
        yield stack.planes(indices, None if together else frame)


@contextmanager
def _opened(path: Path, together: bool, movie: bool) -> Iterator[list["_Stack"]]:
    with _complete(), tifffile.TiffFile(path) as file:
        if not file.series:
            raise InputError(f"{path} is truncated or damaged: it holds no picture")
        stacks = []
        for series in _scenes(file):
            first = series[0]
            axes = "I" * (len(series) > 1) + first.axes
            is_described = file.is_imagej or file.is_ome
            if axes == "CYX" and first.shape[0] > _FEW_CHANNELS and is_described and not together:
                axes = _slices_or_channels(path, file, first)
            if movie and "T" not in axes:
                axes = re.sub("[IQ]", "T", axes, count=1)
            stacks.append(_Stack(path, file, series, axes))
        yield stacks


def _slices_or_channels(path: Path, file: Any, series: Any) -> str:
    """tifffile tags the planes of a stack as channels, unless it is given the axes."""
    metadata, count = file.imagej_metadata or {}, series.shape[0]
    if metadata.get("mode") == "composite" or {"LUTs", "Ranges"} & set(metadata):
        return "CYX"
    if file.is_ome and any(tiff_metadata.channel_names(file, series, "CYX")):
        return "CYX"
    if "spacing" in metadata or (file.is_ome and "PhysicalSizeZ=" in file.ome_metadata):
        warn(
            f"{path} calls its {count} planes channels but gives a distance between them, so they "
            "are taken as slices; if they are channels, give --channels"
        )
        return "ZYX"
    warn(
        f"{path} is taken as one picture with {count} channels, as it says; confirm that with "
        "--channels, or if they are slices, save it with the axes ZYX"
    )
    return "CYX"


@contextmanager
def _complete() -> Iterator[None]:
    """Where pages are lost, tifffile only logs it, and gives fewer planes or zeros."""
    losses, reader = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == reader and _LOSSES.search(record.getMessage()):
            losses.append(re.sub(r"<.*?> ", "", record.getMessage()))
        return record.thread != reader

    logging.getLogger("tifffile").addFilter(note)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(note)
    if losses:
        raise ValueError(losses[0])


def _scenes(file: Any) -> list[list[Any]]:
    """Return each scene as its series. Some writers make a series of each page of a stack."""
    first, *others = file.series
    if file.is_ome:
        return [[series] for series in file.series]
    scenes = [first] + [
        series
        for series in others
        if not series.keyframe.is_reduced and (series.name or "").lower() not in _SIDE_PICTURES
    ]
    is_alike = all((each.shape, each.dtype) == (first.shape, first.dtype) for each in scenes)
    is_flat = set(first.axes) <= set("YX" + _CHANNELS)
    return [scenes] if is_alike and is_flat else [[series] for series in scenes]


def _roles(axes: str) -> tuple[list[int], list[int], list[int]]:
    """Return the axes of the frames, of the channels and of the grid."""
    depth = [axes.rindex(letter) for letter in _DEPTHS if letter in axes][:1]
    grid = [*depth, axes.index("Y"), axes.index("X")]
    channels = [axis for axis, letter in enumerate(axes) if letter in _CHANNELS]
    return [axis for axis in range(len(axes)) if axis not in grid + channels], channels, grid


@dataclass(frozen=True)
class _Stack:
    """One scene of an open file."""

    path: Path
    file: Any
    series: list[Any]
    """If there are several, they lie along the first axis."""
    axes: str

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.series), *self.series[0].shape)[-len(self.axes) :]

    @property
    def frames(self) -> int:
        return math.prod(self.shape[axis] for axis in _roles(self.axes)[0])

    @property
    def description(self) -> str:
        return f"{self.series[0].name or ''} {' x '.join(map(str, self.shape))}".strip()

    def load(self, indices: bool, maps: bool, frame: int | None) -> Volume:
        loaded = pictures.as_volume(self._voxels(indices, maps, self._at(frame)), None, self.path)
        geometry, names = self._described(loaded.geometry.shape)
        return replace(loaded, geometry=geometry, channel_names=names)

    def planes(self, indices: bool, frame: int | None) -> Planes:
        grid, at = _roles(self.axes)[2], self._at(frame)
        count = self.shape[grid[0]] if len(grid) == 3 else 1

        def plane(number: int) -> Array:
            data = self._voxels(indices, False, at | {grid[0]: number} if len(grid) == 3 else at)
            data = pictures.as_volume(data, None, self.path).data
            return data.reshape(-1, *data.shape[-2:])

        shape = (count, *plane(0).shape[1:])[-len(grid) :]
        return Planes(*self._described(shape), count, plane)

    def _described(self, shape: tuple[int, ...]) -> tuple[Geometry, tuple[str, ...]]:
        geometry = tiff_metadata.geometry_of(self.path, self.file, self.series[0], shape)
        return geometry, tiff_metadata.channel_names(self.file, self.series[0], self.axes)

    def _at(self, frame: int | None) -> dict[int, int]:
        """Return the place of a frame along each of the series' axes."""
        if frame is None or self.frames == 1:
            return {}
        axes = _roles(self.axes)[0]
        places = np.unravel_index(frame, [self.shape[axis] for axis in axes])
        return dict(zip(axes, map(int, places), strict=True))

    def _stored(self, at: dict[int, int]) -> Array:
        """Read the part that lies `at` these places, with all its axes."""
        box = [slice(at[k], at[k] + 1) if k in at else slice(None) for k in range(len(self.axes))]
        if len(self.series) == 1:
            return _part_of(self.file, self.series[0], tuple(box))
        first, *others = self.series[box[0]]
        part = _part_of(self.file, first, tuple(box[1:]))
        data = np.empty((1 + len(others), *part.shape), part.dtype)
        data[0] = part
        for series, out in zip(others, data[1:], strict=True):
            out[...] = _part_of(self.file, series, tuple(box[1:]))
        return data

    def _voxels(self, indices: bool, maps: bool, at: dict[int, int]) -> Array:
        """Return (frames, channels, *grid), upright and without opacity."""
        data, axes, page = self._stored(at), self.axes, self.series[0].keyframe
        is_measured = self.file.is_ome or self.file.is_imagej or page.bitspersample > 8
        is_indexed = page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None
        if is_indexed and not (indices or maps or is_measured):
            table = page.colormap.T
            table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
            if not _is_ramp(table):
                data, axes = table[data.view(np.uint8)], axes + "S"

        frames, channels, grid = _roles(axes)
        data = data.transpose(*frames, *channels, *grid)
        data = data.reshape(math.prod(data.shape[: len(frames)]), -1, *data.shape[-len(grid) :])
        data = pictures.upright(data, page.tags.valueof(pictures.ORIENTATION, 1))
        is_tagged = page.extrasamples and page.extrasamples[-1] in _OPACITY and "C" not in axes
        if is_tagged and (indices or _is_opacity(data, maps, is_measured, self.path)):
            data = pictures.without_opacity(data, indices)
        return data


def _part_of(file: Any, series: Any, box: Box) -> Array:
    """Read only the bytes or the pages that hold a box."""
    if all(part == slice(None) for part in box):
        return series.asarray(maxworkers=limits.threads()).reshape(series.shape)
    if series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        mapped = np.memmap(
            series.parent.filehandle.path, dtype, "r", series.dataoffset, series.shape
        )
        return np.array(mapped[box], series.dtype)
    for outer in range(series.ndim + 1):  # the axes along which the pages lie
        if math.prod(series.shape[:outer]) == len(series):
            pages = np.arange(len(series)).reshape(series.shape[:outer])[box[:outer]]
            data = file.asarray(np.ravel(pages).tolist(), series=series)
            return data.reshape(np.shape(pages) + series.shape[outer:])[..., *box[outer:]]
    return series.asarray()[box]


def _is_ramp(table: Array) -> bool:
    """Tell a display's look-up table from the palette of a picture with few colours."""
    steps = abs(np.diff(table.astype(int), axis=0)).max(axis=1)
    return bool(np.quantile(steps, 0.9) <= 16 and np.mean(steps > 0) > 0.5)


def _is_opacity(data: Array, maps: bool, is_measured: bool, path: Path) -> bool:
    """Several writers tag any second or fourth sample as the opacity, whatever it holds."""
    if pictures.are_probabilities(data):
        return False
    last = data[:, -1]
    if ((last == last.max()) | (last == 0)).all():
        return True
    if maps or is_measured:
        return False
    warn(
        f"the last sample of {path} is tagged as opacity, and is left out; if it is a channel, "
        "save the file with a channel axis, as ImageJ does"
    )
    return True


def write(
    path: Path, data: Array, geometry: Geometry, spacing: tuple[float, ...] | None, ome: bool
) -> None:
    """Write (*grid) or (*grid, n), with OME's metadata or else ImageJ's.

    A Zarr array is read a few planes at a time.
    """
    ndim = len(geometry.shape)
    axes, options = "ZYX"[-ndim:], dict[str, Any](ome=ome)
    metadata: dict[str, Any] = {}
    if spacing is not None and ome:
        for axis, size in zip(axes, spacing, strict=True):
            if not isinstance(size, Assumed):
                metadata |= {f"PhysicalSize{axis}": 1000 * size, f"PhysicalSize{axis}Unit": "µm"}
    elif spacing is not None and ndim == 3 and isinstance(spacing[0], Assumed):
        # In ImageJ's metadata, a missing depth would count as 1.
        options = {"resolution": (10 / spacing[2], 10 / spacing[1]), "resolutionunit": "CENTIMETER"}
    elif spacing is not None and data.dtype in (np.uint8, np.uint16, np.float32):
        unit, mm = ("micron", 1e-3) if min(spacing) < 0.01 else ("mm", 1)  # ImageJ keeps 6 decimals
        options = {"imagej": True, "resolution": (mm / spacing[-1], mm / spacing[-2])}
        metadata |= {"unit": unit, "spacing": spacing[0] / mm}
    if data.ndim > ndim:
        data, axes = np.moveaxis(data, -1, -3), axes[:-2] + "CYX"
    metadata["axes"], options["extratags"] = axes, tiff_metadata.geometry_tag(geometry, spacing)
    if not isinstance(data, np.ndarray):
        options |= {"shape": data.shape, "dtype": data.dtype, "bigtiff": ome and data.size >> 32}
        data = _planes_of(data) if ndim == 3 else data[...]
    tifffile.imwrite(
        path, data, photometric="minisblack", compression="zlib", metadata=metadata, **options
    )


def _planes_of(array: Any) -> Iterator[Array]:
    for start in range(0, array.shape[0], array.chunks[0]):
        yield from array[start : start + array.chunks[0]]
