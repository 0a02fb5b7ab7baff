"""Write an array in the format that a file's name asks for."""

import importlib.util
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from gpuseg.base.arrays import Array, contiguous
from gpuseg.base.errors import InputError
from gpuseg.io.atomic import Writer
from gpuseg.io.compression import open_output
from gpuseg.io.formats import itk, meshes, nifti, slicer
from gpuseg.io.geometry.affines import Geometry

ENDINGS = (
    ".nii.gz",
    ".nii",
    ".mgz",
    ".mgh",
    ".npy",
    ".png",
    ".tif",
    ".tiff",
    ".nrrd",
    ".mha",
    ".zarr",
    ".dcm",
)


def stem_of(path: Path) -> str:
    """Return a file's name without its image extension."""
    name = path.name or path.resolve().name
    match = re.search(r"(\.ome)?\.[a-z][a-z0-9]{1,3}(\.gz)?$", name, re.IGNORECASE)
    return name[: match.start()] if match and match.start() else name


def subject_of(source: Path) -> str:
    """Return a file's stem without a BIDS suffix such as T1w, which dseg replaces."""
    stem = stem_of(source)
    is_bids = re.fullmatch(r"sub-[^_]+(_[a-z]+-[^_]+)*_[A-Za-z0-9]+", stem)
    return stem.rpartition("_")[0] if is_bids else stem


def default_ending(kind: str) -> str:
    """Return the format of the labels for an input that `reading.kind_of` calls `kind`."""
    endings = {"picture": ".png", "tiff": ".tif", "slices": ".tif", "zarr": ".zarr"}
    return endings.get(kind, ".nii.gz")


def default_name(source: Path, kind: str) -> Path:
    """Return the BIDS name of a label map beside `source`."""
    folder = source.parent if source.name not in ("", "..") else source.resolve().parent
    return folder / f"{subject_of(source)}_dseg{default_ending(kind)}"


def ending_of(path: Path, ndim: int | None = None, labels: bool = True) -> str:
    """Return the format of an output, or refuse one that cannot hold it."""
    ending = next((end for end in ENDINGS if path.name.lower().endswith(end)), None)
    if labels and meshes.is_mesh(path):
        if ndim == 2:
            raise InputError(f"{path}: a mesh needs a volume, and this is a 2-D image")
        return path.suffix.lower()
    if ending is None:
        raise InputError(
            f"{path} must end in one of {', '.join(ENDINGS + meshes.ENDINGS * labels)}"
        )
    if ending == ".png" and (ndim == 3 or not labels):
        what = "a volume" if labels else "real numbers"
        raise InputError(f"{path}: a PNG cannot hold {what}; use .nii.gz, .tif or .npy")
    if ending == ".dcm" and not labels:
        raise InputError(f"{path}: a DICOM-SEG holds only labels; use .nii.gz for real numbers")
    if ending in (".nrrd", ".mha"):
        itk.library(path)
    if ending == ".zarr":
        from gpuseg.io.formats import zarrs

        zarrs.library()
    if ending == ".dcm":
        _require_highdicom(path)
    return ending


def _require_highdicom(path: Path) -> None:
    if importlib.util.find_spec("highdicom") is None:
        raise InputError(
            f"{path} needs highdicom, which writes DICOM-SEG; install the dicom-seg extra, which "
            "needs a C++ compiler on this platform, or write .nii.gz, .seg.nrrd or an RTSTRUCT"
        )


def check_source(path: Path, geometry: Geometry) -> None:
    """Refuse a DICOM-SEG of an image that it could not refer to."""
    if ending_of(path) == ".dcm" and not geometry.dicom:
        raise InputError(
            f"{path}: a DICOM-SEG refers to the slices of its source, and this image was not read "
            "from a DICOM series; segment the series itself, or write .nii.gz or .seg.nrrd"
        )


def check_preview(path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"the preview {path} must end in .png")


def is_ome(path: Path) -> bool:
    return path.name.lower().removesuffix(ending_of(path)).endswith(".ome")


def writer(
    path: Path,
    data: Array,
    geometry: Geometry,
    spacing: tuple[float, ...] | None,
    classes: Sequence[Mapping[str, Any]] | None = None,
) -> Writer:
    """Return what writes labels, (*grid), or real numbers, (*grid) or (n, *grid), for `path`.

    `classes` are the rows of the table, whose names and colours some formats hold.
    """
    ending_of(path, len(geometry.shape), data.dtype.kind != "f")
    check_source(path, geometry)
    if meshes.is_mesh(path):
        raise InputError(f"{path}: a mesh cannot hold this; use gpuseg export on the label map")
    return lambda temporary: _write(temporary, path, data, geometry, spacing, classes or ())


def _write(
    path: Path,
    name: Path,
    data: Array,
    geometry: Geometry,
    spacing: tuple[float, ...] | None,
    classes: Sequence[Mapping[str, Any]],
) -> None:
    ndim, steps = len(geometry.shape), spacing or (1.0,) * len(geometry.shape)
    ending, last = ending_of(name), np.moveaxis(data, 0, -1) if data.ndim > ndim else data
    if ending == ".npy":
        with path.open("wb") as file:
            np.save(file, data)
    elif ending == ".zarr":
        from gpuseg.io.formats import zarrs

        zarrs.create(path, data.shape, data.dtype, geometry, spacing, is_ome(name), classes)[
            ...
        ] = data
    elif ending == ".dcm":
        from gpuseg.io.formats.dicom import export

        export.write(path, data, geometry.dicom or (), classes)
    elif ending == ".png":
        from gpuseg.io.formats import pictures

        pictures.write_png(path, data, {row["index"]: row["color"] for row in classes})
    elif ending in (".tif", ".tiff"):
        from gpuseg.io.formats import tiff

        tiff.write(path, last, geometry, spacing, is_ome(name))
    elif ending in (".nrrd", ".mha"):
        is_slicers = classes and name.name.lower().endswith(".seg.nrrd")
        fields = slicer.fields(classes, geometry.shape) if is_slicers else {}
        itk.write(path, ending, last, ndim, geometry.placement(steps), fields)
    else:
        last = contiguous(last.T).T if last.itemsize < 4 else last  # nibabel's way is slower
        image = nifti.to_image(last, geometry, steps, "none" if data.dtype.kind == "f" else "label")
        if ending in (".mgz", ".mgh"):
            stored = np.asarray(
                image.dataobj, np.int32 if data.dtype in (np.uint16, np.uint32) else None
            )
            image = nib.MGHImage(stored, geometry.placement(steps))
        with open_output(path, ending.endswith("z")) as stream:
            image.to_file_map(image.make_file_map({"image": stream}))


def stream_labels(
    path: Path,
    ending: str,
    labels: Any,
    depth: int,
    geometry: Geometry,
    spacing: tuple[float, ...] | None,
) -> None:
    """Write a NIfTI from a Zarr or NumPy array, `depth` planes at a time."""
    nothing = np.broadcast_to(np.zeros((), labels.dtype), labels.shape)
    header = nifti.to_image(nothing, geometry, spacing or (1.0,) * labels.ndim, "label").header
    header.set_slope_inter(1, 0)
    with open_output(path, ending.endswith("z")) as stream:
        header.write_to(stream)
        for start in range(0, labels.shape[-1], depth):
            stream.write(labels[..., start : start + depth].T.tobytes())
