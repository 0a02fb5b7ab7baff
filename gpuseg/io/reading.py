"""Open any supported file. The content decides how, not the name."""

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.errors import InputError, TooLargeError
from gpuseg.io import atomic, compression, folders
from gpuseg.io.formats import archives, itk, itk_files, nifti, slices
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Volume

NNUNET_KEYS = ("probabilities", "softmax")

_SIGNATURES = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"BM", b"RIFF"),
    "npy": (b"\x93NUMPY",),
    "NrrdImageIO": (b"NRRD",),
    "MetaImageIO": (b"ObjectType", b"NDims"),
    "nifti": (b"\0\0\0\x01",),  # MGH
}
_OTHER_ARCHIVES = (b"7z\xbc\xaf", b"Rar!", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


@contextmanager
def reporting(path: Path) -> Iterator[None]:
    """Turn any failure to read a file into one line that names it."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        if (missing := Path(error.filename or path)).is_symlink():
            folders.require_content(missing)
        raise InputError(f"{error.filename or path} does not exist") from error
    except PermissionError as error:
        cause = "permission denied" + ", or it is open in another program" * (os.name == "nt")
        raise InputError(f"{error.filename or path} cannot be read: {cause}") from error
    except MemoryError as error:
        free = memory.size(memory.available())
        raise TooLargeError(
            f"reading {path} needs more memory than the {free} that is free"
        ) from error
    except Exception as error:  # each decoder has its own exceptions for damaged data
        if getattr(error, "errno", None) in atomic.NO_ROOM:  # for a working copy
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{path} cannot be read; it may be truncated or damaged ({cause})"
        ) from error


def kind_of(path: Path) -> str:
    with reporting(path):
        if path.is_dir():
            zarr = any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
            return "zarr" if zarr else folders.contents(path).kind
        folders.require_content(path)
        if nifti.pair_of(path):
            return "nifti"
        with compression.open_input(path) as stream:
            start = stream.read(262)
        if start.startswith(b"PK\x03\x04"):
            return "npz" if archives.holds_arrays(path) else "zip"
    if start[128:132] == b"DICM":
        return "dicom"
    if nifti.header_version(start):
        return "nifti"
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    if path.suffix.lower() in (".mha", ".mhd"):
        return "MetaImageIO"
    if path.suffix.lower() in (".dcm", ".ima"):  # old ones have no mark
        return "dicom"
    if start[257:] == b"ustar" or start.startswith(_OTHER_ARCHIVES):
        raise InputError(f"{path} is an archive that is not a ZIP file; unpack it first")
    raise InputError(
        f"{path} is not an image in a known format; those are NIfTI, MGH, .npy, PNG, JPEG, TIFF, "
        "NRRD, MetaImage, DICOM and Zarr"
    )


def read(
    path: Path,
    *,
    indices: bool = False,
    maps: bool = False,
    index: int | None = None,
    channels: bool = False,
    movie: bool = False,
) -> Volume:
    """Read an image.

    `indices` is for masks and seeds, whose palette means nothing, and `maps` for probabilities.
    `index` picks one volume of a series, and `channels` takes them all as one image's.
    In a `movie`, a TIFF's pages of no stated meaning are that series.
    """
    kind, together = kind_of(path), channels or maps
    with reporting(path):
        if kind == "zip":
            read_path = partial(read, indices=indices, maps=maps, index=index, channels=channels)
            return archives.read(path, read_path)
        if kind == "slices":
            volume = _of_slices(path, indices, maps)
        elif kind == "tiff":
            from gpuseg.io.formats import tiff

            volume, index = tiff.read(path, indices, maps, index, together, movie), None
        elif kind == "zarr":
            from gpuseg.io.formats import zarrs

            volume, index = zarrs.read(path, index, together), None
        elif kind == "dicom":
            from gpuseg.io.formats import dicom

            volume, index = dicom.read(path, indices, index, together), None
        elif kind == "picture":
            from gpuseg.io.formats import pictures

            volume = pictures.read(path, indices, maps)
        elif kind == "nifti":
            volume, index = nifti.read(path, index), None
        elif kind.endswith("ImageIO"):
            volume = itk.read(path, kind, indices)
        else:
            volume = _of_array(path, channels)
    if index is not None:
        return volume.frame(index)
    return volume.frames_as_channels() if channels and volume.segments is None else volume


def _of_slices(folder: Path, indices: bool, maps: bool) -> Volume:
    files = folders.contents(folder).files
    if not (indices and all(file.suffix.lower() in (".jpg", ".jpeg") for file in files)):
        return slices.read(folder, files, partial(read, indices=indices, maps=maps))
    volume = slices.read(folder, files, read)  # a JPEG mask is cut at half of its brightest value
    brightness = volume.data.max(axis=1, keepdims=True)
    return replace(volume, data=(brightness > brightness.max() / 2).view(np.uint8))


def _of_array(path: Path, last_axis_frames: bool) -> Volume:
    data = read_array(path)[0]
    if data.ndim not in (2, 3, 4) or data.size == 0:
        raise InputError(f"{path} holds an array of shape {data.shape}, which is not an image")
    if data.ndim == 4 or (data.ndim == 3 and last_axis_frames):
        return Volume(np.moveaxis(data, -1, 0)[:, None], Geometry(data.shape[:-1]), str(path))
    return Volume(data[None, None], Geometry(data.shape), str(path))


def read_array(path: Path) -> tuple[Array, str | None]:
    """Return the array of a .npy or .npz file, and its key. Pickles are never loaded."""
    with reporting(path):
        if kind_of(path) == "npy":
            with compression.open_input(path) as stream:
                return _read_npy(stream, path), None
        with zipfile.ZipFile(path) as archive:
            keys = [
                name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")
            ]
            known = [key for key in NNUNET_KEYS if key in keys] or keys
            if len(known) != 1:
                raise InputError(
                    f"{path} holds the arrays {keys}; it must hold just one, or one "
                    f"named {NNUNET_KEYS[0]}"
                )
            with archive.open(f"{known[0]}.npy") as stream:
                return _read_npy(stream, path), known[0]


def _read_npy(stream: IO[bytes], path: Path) -> Array:
    formats: Any = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        stream
    )
    memory.require(math.prod(shape) * dtype.itemsize, f"reading {path}, of shape {shape},")
    stream.seek(0)
    return as_real_array(formats.read_array(_Plain(stream), allow_pickle=False), str(path))


class _Plain:
    """Exposes only `read`, so that NumPy does not read the compressed bytes of a gzip stream."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.read = stream.read


def files_behind(path: Path) -> list[Path]:
    """Return the files that reading `path` may touch."""
    if path.is_dir():
        return [path, *(() if kind_of(path) == "zarr" else folders.contents(path).files)]
    if path.suffix.lower() in (".nhdr", ".mhd") and path.is_file():
        with reporting(path):
            return [path, *itk_files.detached_data(path)]
    return list(nifti.pair_of(path) or [path]) if path.exists() else [path]
