"""TIFF, with the metadata of ImageJ, OME and Zeiss. Stored values are the data."""

import json
import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from gpuseg.base import limits
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError, warn
from gpuseg.io import volume
from gpuseg.io.formats import pictures
from gpuseg.io.geometry import units
from gpuseg.io.geometry.affines import Assumed, Geometry, usable_affine
from gpuseg.io.volume import Part, Volume

_CHANNELS = "CS"
_DEPTHS = "ZIQ"  # a depth, or else pages of no stated meaning; all other axes are a series
_GEOMETRY = 65117  # a private tag, which other programs drop as they save a file
_FEW_CHANNELS = 4
_USUAL_DPI = (72, 96, 144, 150, 300, 600)
_SIDE_PICTURES = ("thumbnail", "label", "macro", "overview")
_LOSSES = re.compile(r"page offset|corrupt|missing \d+ frames|failed to read", re.IGNORECASE)
_OPACITY = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)


def read(path: Path, indices: bool, maps: bool, index: int | None, together: bool) -> Volume:
    with _complete(), tifffile.TiffFile(path) as file:
        if not file.series:
            raise InputError(f"{path} is truncated or damaged: it holds no picture")
        parts = []
        for stack in _stacks(file):
            first = stack[0]
            axes, shape = "I" * (len(stack) > 1) + first.axes, (len(stack), *first.shape)
            shape = shape[-len(axes) :]
            if axes == "CYX" and shape[0] > _FEW_CHANNELS and file.is_imagej and not together:
                axes = _slices_or_channels(path, file.imagej_metadata or {}, shape[0])
            frames = math.prod(shape[axis] for axis in _roles(axes)[0])
            described = f"{first.name or ''} {' x '.join(map(str, shape))}".strip()
            load = partial(_load, path, file, stack, axes, indices, maps)
            parts.append(Part(frames, 2 * len(stack) * first.nbytes, described, load))
        return volume.choose(parts, str(path), index, together)


def _slices_or_channels(path: Path, metadata: dict[str, Any], count: int) -> str:
    """tifffile tags the planes of a stack as ImageJ's channels, unless it is given the axes."""
    if metadata.get("mode") == "composite" or {"LUTs", "Ranges"} & set(metadata):
        return "CYX"
    if "spacing" in metadata:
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


def _stacks(file: Any) -> list[list[Any]]:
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


def _load(path: Path, file: Any, stack: list[Any], axes: str, indices: bool, maps: bool) -> Volume:
    first, page = stack[0], stack[0].keyframe
    data = np.empty((len(stack), *first.shape), first.dtype)
    for series, out in zip(stack, data, strict=True):
        out[...] = series.asarray(maxworkers=limits.threads())
    data = data if len(stack) > 1 else data[0]
    is_measured = file.is_ome or file.is_imagej or page.bitspersample > 8
    is_indexed = page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None
    if is_indexed and not (indices or maps or is_measured):
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        if not _is_ramp(table):
            data, axes = table[data.view(np.uint8)], axes + "S"

    frames, channels, grid = _roles(axes)
    data = data.transpose(*frames, *channels, *grid)
    data = data.reshape(math.prod(data.shape[: len(frames)]), -1, *data.shape[-len(grid) :])
    orientation = page.tags.valueof(pictures.ORIENTATION, 1)
    data = pictures.upright(data, orientation)
    is_tagged = page.extrasamples and page.extrasamples[-1] in _OPACITY and "C" not in axes
    if is_tagged and (indices or _is_opacity(data, maps, is_measured, path)):
        data = pictures.without_opacity(data, indices)
    if (geometry := _kept_geometry(page, data.shape[2:])) is not None:
        return replace(pictures.as_volume(data, None, path), geometry=geometry)
    spacing = _spacing(path, file, first, len(grid))
    if spacing is not None and orientation in (5, 6, 7, 8):
        spacing = (*spacing[:-2], spacing[-1], spacing[-2])
    return pictures.as_volume(data, spacing, path)


def _kept_geometry(page: Any, shape: tuple[int, ...]) -> Geometry | None:
    """Return that of the scan which gpuseg has written the file for, unless its shape is new."""
    try:
        kept = json.loads(page.tags.valueof(_GEOMETRY))["gpuseg"]
        spacing = kept["spacing"] and tuple(Assumed(-s) if s < 0 else s for s in kept["spacing"])
        affine = kept["affine"] and usable_affine(np.array(kept["affine"], float), len(shape))
        is_same = tuple(kept["shape"]) == shape
        return Geometry(shape, spacing, affine, is_itk=kept["is_itk"]) if is_same else None
    except (TypeError, ValueError, LookupError):
        return None


def _geometry_tag(geometry: Geometry, spacing: tuple[float, ...] | None) -> list[Any]:
    """TIFF has no field for the axes of a scan. A negative side stands for an assumed one."""
    if geometry.is_picture:
        return []
    affine = None if geometry.affine is None else geometry.affine.copy()
    if affine is not None and spacing is not None:
        affine[:3, : len(spacing)] *= spacing / np.linalg.norm(affine[:3, : len(spacing)], axis=0)
    kept = {
        "shape": list(map(int, geometry.shape)),
        "spacing": spacing and [-s if isinstance(s, Assumed) else float(s) for s in spacing],
        "affine": None if affine is None else affine.tolist(),
        "is_itk": geometry.is_itk,
    }
    return [(_GEOMETRY, "s", 0, json.dumps({"gpuseg": kept}), True)]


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


def _spacing(path: Path, file: Any, series: Any, ndim: int) -> tuple[float, ...] | None:
    """Return the voxel's size in mm, with 0 for a side that is stated but of no use."""
    stated = _stated(file, series)[-ndim:]
    sizes = [size for size, _ in stated if size is not None]
    if not sizes or (not any(units.is_stated(unit) for _, unit in stated) and len(set(sizes)) == 1):
        return None
    if not all(units.is_stated(unit) for _, unit in stated):
        units.ask_for_size(
            f"{path} gives its voxel size without a unit, so it counts as mm; or give --spacing"
        )
    mm = {unit: units.millimetres(unit, path) for _, unit in stated}
    known = [abs(size) * mm[unit] for size, unit in stated if size is not None]
    dpi = 25.4 / (known[-1] or math.inf)
    is_on_screen = any(math.isclose(dpi, usual, rel_tol=3e-4) for usual in _USUAL_DPI)
    if is_on_screen or (mm[stated[-1][1]] == 25.4 and dpi > 0.9 * min(_USUAL_DPI)):
        units.ask_for_size(
            f"{path} has a scale of {dpi:.4g} dots per inch, which is that of a screen or printer, "
            "so its voxel size is unknown; give it with --spacing (in Python, spacing=)"
        )
        return None
    if len(known) < ndim:
        units.ask_for_size(
            f"{path} does not give its voxel's size along every axis, so it is segmented as if the "
            f"missing side were {known[-1]:g} mm too, and volumes are unknown; give --spacing"
        )
    missing = Assumed(known[-1])
    return tuple(missing if size is None else abs(size) * mm[unit] for size, unit in stated)


def _stated(file: Any, series: Any) -> list[tuple[float | None, Any]]:
    """Return the size and the unit along z, y and x."""
    if file.is_ome:
        images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")
        if len(images) > (place := file.series.index(series)):
            ask = images[place].get
            return [
                (float(ask(key) or 0) or None, ask(f"{key}Unit", "um"))
                for key in ("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX")
            ]
    if file.is_lsm:
        return [(file.lsm_metadata[f"VoxelSize{axis}"] or None, "m") for axis in "ZYX"]
    x, y = (1 / count if count else 0.0 for count in series.keyframe.resolution)
    if file.is_imagej:  # it leaves out a spacing of 1
        ask = (file.imagej_metadata or {}).get
        sizes = {"zunit": float(ask("spacing", 1)), "yunit": y, "unit": x}
        return [(size, ask(key, ask("unit"))) for key, size in sizes.items()]
    if series.keyframe.resolutionunit == tifffile.RESUNIT.CENTIMETER and x and y:
        return [(None, "cm"), (y, "cm"), (x, "cm")]
    return [(None, None)] * 3  # dots to the inch are for printers


def write(
    path: Path, data: Array, geometry: Geometry, spacing: tuple[float, ...] | None, ome: bool
) -> None:
    """Write (*grid) or (*grid, n), with OME's metadata or else ImageJ's."""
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
    metadata["axes"], options["extratags"] = axes, _geometry_tag(geometry, spacing)
    tifffile.imwrite(
        path, data, photometric="minisblack", compression="zlib", metadata=metadata, **options
    )
