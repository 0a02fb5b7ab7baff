"""What a TIFF says of its voxel size, its place and its channels."""

import json
import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from gpuseg.base.channels import COLOURS
from gpuseg.io.formats import pictures
from gpuseg.io.geometry import units
from gpuseg.io.geometry.affines import Assumed, Geometry, usable_affine

_GEOMETRY = 65117  # a private tag, which other programs drop as they save a file
_USUAL_DPI = (72, 96, 144, 150, 300, 600)


def geometry_of(path: Path, file: Any, series: Any, shape: tuple[int, ...]) -> Geometry:
    """`shape` is that of the upright image."""
    if (kept := _kept_geometry(series.keyframe, shape)) is not None:
        return kept
    spacing = _spacing(path, file, series, len(shape))
    if spacing and series.keyframe.tags.valueof(pictures.ORIENTATION, 1) in (5, 6, 7, 8):
        spacing = (*spacing[:-2], spacing[-1], spacing[-2])
    return Geometry(shape, spacing, is_picture=True)


def channel_names(file: Any, series: Any, axes: str) -> tuple[str, ...]:
    if "C" not in axes:
        return COLOURS if series.keyframe.photometric != tifffile.PHOTOMETRIC.MINISBLACK else ()
    if (pixels := _ome_pixels(file, series)) is not None:
        return tuple(c.get("Name") or c.get("Fluor") or "" for c in pixels.findall("{*}Channel"))
    labels = (file.imagej_metadata or {}).get("Labels") if file.is_imagej else None
    if not isinstance(labels, list):
        return ()
    count = series.shape[series.axes.index("C")]  # ImageJ labels each plane, channels first
    names = [str(label).partition("\n")[0] for label in labels]
    return tuple(names[:count]) if names[count:] == names[:-count] else ()


def _ome_pixels(file: Any, series: Any) -> ElementTree.Element | None:
    if not file.is_ome:
        return None
    images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")
    return images[place] if (place := file.series.index(series)) < len(images) else None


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


def geometry_tag(geometry: Geometry, spacing: tuple[float, ...] | None) -> list[Any]:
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
    if (pixels := _ome_pixels(file, series)) is not None:
        return [
            (float(pixels.get(key) or 0) or None, pixels.get(f"{key}Unit", "um"))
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
