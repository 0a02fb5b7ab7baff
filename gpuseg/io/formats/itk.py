"""NRRD and MetaImage through SimpleITK, and the images of SimpleITK and ANTs. All are LPS+."""

import math
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.errors import InputError
from gpuseg.io.formats import itk_files, slicer
from gpuseg.io.geometry import units
from gpuseg.io.geometry.affines import LPS, Geometry, usable_affine
from gpuseg.io.volume import Volume

_ORIENTATIONS = (
    "space directions",
    "TransformMatrix",
    "Orientation",
    "Rotation",
    "Offset",
    "Position",
    "Origin",
)
_SPACINGS = ("spacings", "ElementSpacing", "ElementSize")


def library(path: Path) -> Any:
    try:
        import SimpleITK
    except ImportError as error:
        raise InputError(
            f"{path} needs SimpleITK, which reads and writes NRRD and MetaImage; install "
            "the itk extra, or run: pip install SimpleITK"
        ) from error
    return SimpleITK


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide what the C++ readers print. Their exceptions say the same."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("w") as sink:
            os.dup2(sink.fileno(), 2)
            yield
    except RuntimeError as error:
        raise ValueError(str(error).strip().splitlines()[-1].split("): ")[-1]) from error
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def read(path: Path, kind: str, indices: bool) -> Volume:
    """Read one file with the ImageIO of this name."""
    sitk = library(path)
    with itk_files.readable(path) as file, _quietly():
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(file))
        reader.SetImageIO(kind)
        reader.ReadImageInformation()
        voxels = math.prod(reader.GetSize()) * reader.GetNumberOfComponents()
        width = sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
        size = " x ".join(map(str, reader.GetSize()))
        memory.require(2 * width * voxels, f"reading {path}, of {size},")
        image = reader.Execute()
    fields = itk_files.fields(path)
    stated = re.findall(r'"(.*?)"', fields.get("space units") or fields.get("units", ""))
    stated = [unit for unit in stated if unit not in ("", "s", "ms", "sec")]
    mm = np.array([*(units.millimetres(unit, path) for unit in stated), 1, 1, 1][:3])
    volume = from_image(image, str(path), mm)
    if fields.keys().isdisjoint(_ORIENTATIONS):  # ITK has filled one in
        spacing = None if fields.keys().isdisjoint(_SPACINGS) else volume.geometry.spacing
        volume = replace(volume, geometry=replace(volume.geometry, spacing=spacing, affine=None))
    if "time" in fields.get("kinds", "") or any(key.endswith("index type") for key in fields):
        volume = replace(volume, data=volume.data.reshape(-1, 1, *volume.geometry.shape))
    return slicer.with_segments(volume, fields, indices)


def from_image(image: Any, name: str, mm: Array | None = None) -> Volume:
    """Convert a SimpleITK image. `mm` is the length of each axis's unit."""
    sitk = library(Path(name))
    if image.GetPixelIDTypeAsString().startswith("label"):
        image = sitk.LabelMapToLabel(image)
    data = as_real_array(sitk.GetArrayFromImage(image), name)
    data = data.reshape(*image.GetSize()[::-1], -1).T
    return _volume(data, image.GetSpacing(), image.GetOrigin(), image.GetDirection(), name, mm)


def from_ants(image: Any, name: str) -> Volume:
    data = np.moveaxis(as_real_array(image.numpy(), name).reshape(*image.shape, -1), -1, 0)
    return _volume(data, image.spacing, image.origin, image.direction, name, None)


def _volume(
    data: Array, sides: Any, origin: Any, direction: Any, name: str, mm: Array | None
) -> Volume:
    """`data` is (components, x, y), with z and then time if it has them."""
    full = data.ndim - 1
    ndim = min(3, full)
    spacing, shape, affine = np.array(sides[:ndim]), data.shape[1 : 1 + ndim], np.eye(4)
    affine[:ndim, :ndim] = np.reshape(direction, (full, full))[:ndim, :ndim] * spacing
    affine[:ndim, 3] = origin[:ndim]
    if mm is not None and (mm != 1).any():
        affine[:3] *= mm[:, None]
        spacing = np.linalg.norm(affine[:3, :ndim], axis=0)
    geometry = Geometry(
        shape, tuple(spacing.tolist()), usable_affine(LPS @ affine, ndim), is_itk=True
    )
    return Volume(np.moveaxis(data.reshape(len(data), *shape, -1), -1, 0), geometry, name)


def write(
    path: Path, ending: str, data: Array, ndim: int, affine: Array, fields: Mapping[str, str]
) -> None:
    """Write (*grid) or (*grid, n), as .nrrd or .mha, with these further lines in its header."""
    sitk, affine = library(path), LPS @ affine
    # Only a volume can lie outside the plane z = 0, or be one of Slicer's segmentations.
    if ndim == 2 and (fields or affine[2, [0, 1, 3]].any()):
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2], data, ndim = normal / np.linalg.norm(normal), data[:, :, None], 3
    data = data.transpose(*range(ndim - 1, -1, -1), *range(ndim, data.ndim))
    image = sitk.GetImageFromArray(np.ascontiguousarray(data), isVector=data.ndim > ndim)
    spacing = np.linalg.norm(affine[:3, :ndim], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:ndim, :ndim] / spacing).ravel().tolist())
    image.SetOrigin(affine[:ndim, 3].tolist())
    for key, value in fields.items():
        image.SetMetaData(key, value)
    with itk_files.writable(path, ending) as named:  # ITK goes by the ending
        try:
            with _quietly():
                sitk.WriteImage(image, str(named), useCompression=True, compressionLevel=1)
                back = sitk.ReadImage(str(named))  # it does not notice every failed write
            if not np.array_equal(sitk.GetArrayViewFromImage(back), data, equal_nan=True):
                raise ValueError("it reads back wrong")
        except ValueError as error:
            cause = str(error).replace(str(named), "it")
            raise OSError(f"the disk may be full ({cause})") from error
