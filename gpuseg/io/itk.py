"""NRRD, MetaImage and DICOM, through SimpleITK, whose world is LPS+."""

import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.errors import InputError
from gpuseg.io.geometry import Geometry, usable_affine
from gpuseg.io.volume import Volume

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_UNIT = {"m": 1000.0, "cm": 10.0, "um": 1e-3, "microns": 1e-3, "micron": 1e-3, "nm": 1e-6}


def library(path: Path) -> Any:
    try:
        import SimpleITK
    except ImportError as error:
        raise InputError(
            f"{path} needs SimpleITK, which reads and writes NRRD, MetaImage and DICOM; install "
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


def read(path: Path, kind: str) -> Volume:
    """Read one file with the ImageIO of this name."""
    sitk = library(path)
    with _quietly():
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        reader.SetImageIO(kind)
        reader.ReadImageInformation()
        voxels = math.prod(reader.GetSize()) * reader.GetNumberOfComponents()
        memory.require(8 * voxels, f"reading {path}, of {' x '.join(map(str, reader.GetSize()))},")
        image = reader.Execute()
    return _volume(sitk, image, path, _nrrd_unit(path) if kind == "NrrdImageIO" else 1.0)


def _nrrd_unit(path: Path) -> float:
    with path.open("rb") as file:
        for line in file.read(1 << 16).split(b"\n\n")[0].decode("latin-1").splitlines():
            if line.startswith("space units:"):
                return _MM_PER_UNIT.get(line.split(":")[1].split()[0].strip('"'), 1.0)
    return 1.0


def read_dicom_folder(path: Path) -> Volume:
    sitk = library(path)
    with _quietly():
        reader = sitk.ImageSeriesReader()
        series = reader.GetGDCMSeriesIDs(str(path))
        if len(series) != 1:
            found = f"{len(series)} DICOM series" if series else "no DICOM series"
            raise InputError(f"{path} is a folder with {found}; give a file, or a folder with one")
        files = reader.GetGDCMSeriesFileNames(str(path), series[0])
        if len(files) == 1:
            return read(Path(files[0]), "GDCMImageIO")
        reader.SetFileNames(files)
        image = reader.Execute()
        places = np.array([_slice_origin(sitk, file) for file in files])
    # ITK assumes even, perpendicular steps. Missing slices and a tilted gantry break that.
    step = (places[-1] - places[0]) / (len(places) - 1)
    length = float(np.linalg.norm(step))
    if not length or abs(np.diff(places, axis=0) - step).max() > 0.05 * length:
        raise InputError(
            f"the slices in {path} are unevenly spaced: some are missing or repeated, or it holds "
            "several volumes; convert it first, as dcm2niix does"
        )
    volume = _volume(sitk, image, path, 1.0)
    if volume.geometry.affine is not None:
        volume.geometry.affine[:3, 2] = _LPS[:3, :3] @ step
    return volume


def _slice_origin(sitk: Any, file: str) -> tuple[float, ...]:
    reader = sitk.ImageFileReader()
    reader.SetFileName(file)
    reader.ReadImageInformation()
    return reader.GetOrigin()


def _volume(sitk: Any, image: Any, path: Path, mm: float) -> Volume:
    full = image.GetDimension()
    ndim, size = min(3, full), image.GetSize()
    data = as_real_array(sitk.GetArrayFromImage(image), str(path))
    data = data.reshape(-1, *size[ndim - 1 :: -1], image.GetNumberOfComponentsPerPixel())
    spacing = np.array(image.GetSpacing()[:ndim]) * mm
    affine = np.eye(4)
    affine[:ndim, :ndim] = np.reshape(image.GetDirection(), (full, full))[:ndim, :ndim] * spacing
    affine[:ndim, 3] = np.array(image.GetOrigin()[:ndim]) * mm
    geometry = Geometry(size[:ndim], tuple(spacing.tolist()), usable_affine(_LPS @ affine, ndim))
    return Volume(data.transpose(0, *range(ndim + 1, 0, -1)), geometry, str(path))


def write(path: Path, ending: str, data: Array, ndim: int, affine: Array) -> None:
    """Write (*grid) or (*grid, n), as .nrrd or .mha."""
    sitk, affine = library(path), _LPS @ affine
    if ndim == 2 and affine[2, [0, 1, 3]].any():  # only a volume can lie outside the plane z = 0
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2], data, ndim = normal / np.linalg.norm(normal), data[:, :, None], 3
    data = data.transpose(*range(ndim - 1, -1, -1), *range(ndim, data.ndim))
    image = sitk.GetImageFromArray(np.ascontiguousarray(data), isVector=data.ndim > ndim)
    spacing = np.linalg.norm(affine[:3, :ndim], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:ndim, :ndim] / spacing).ravel().tolist())
    image.SetOrigin(affine[:ndim, 3].tolist())
    # ITK does not notice every failed write, so it writes elsewhere and Python copies.
    with tempfile.TemporaryDirectory() as folder, _quietly():
        written = Path(folder) / f"image{ending}"
        sitk.WriteImage(image, str(written), useCompression=True, compressionLevel=1)
        sitk.ReadImage(str(written))
        shutil.copyfile(written, path)
