"""Images that are read one box at a time, by any worker."""

import math
import secrets
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.base import checks
from gpuseg.base.arrays import Array, Box, as_real_array, whole
from gpuseg.base.errors import InputError, collected_warnings
from gpuseg.io import compression, folders, reading
from gpuseg.io.formats import nifti, slices, zarrs
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry, Layout
from gpuseg.io.geometry.placement import Placement
from gpuseg.io.volume import Planes, check_single


@dataclass(frozen=True)
class _Raw:
    """An uncompressed array in memory or in a file, which is mapped for each read."""

    source: Path | bytes
    dtype: Any
    shape: tuple[int, ...]
    offset: int
    order: Any
    slope: float = 1.0
    intercept: float = 0.0

    def __getitem__(self, index: Any) -> Array:
        if isinstance(self.source, bytes):
            data = np.ndarray(self.shape, self.dtype, self.source, self.offset, order=self.order)[
                index
            ]
        else:  # a copy, so that no pages linger
            mapped = np.memmap(self.source, self.dtype, "r", self.offset, self.shape, self.order)
            data = np.array(mapped[index])
        if data.dtype.names:
            return np.concatenate([data[colour] for colour in data.dtype.names[:3]], axis=-1)
        return (
            data
            if (self.slope, self.intercept) == (1, 0)
            else (data * np.float64(self.slope) + np.float64(self.intercept))
        )


@dataclass(frozen=True)
class Store:
    array: Any
    roles: str
    """A letter for each axis: t for frames, c for channels, s for space."""
    geometry: Geometry
    name: str
    frame: int | None = None
    """The one frame to read. Otherwise they all count as channels."""
    target: tuple[Geometry, Placement] | None = None
    """The grid on which it is read, if that is another's."""
    channel_names: tuple[str, ...] = ()

    def read(self, box: Box) -> Array:
        """Return (channels, ...) of a box in the solved layout."""
        geometry, place = self.target or (self.geometry, None)
        layout = Layout.canonical(geometry)
        stored = layout.stored_box(box, geometry.shape)
        return layout.apply(place.read(self._stored, stored) if place else self._stored(stored))

    def _stored(self, box: Box) -> Array:
        spatial = iter(box)
        frames = slice(None) if self.frame is None else slice(self.frame, self.frame + 1)
        others = {"t": frames, "c": slice(None)}
        with reading.reporting(Path(self.name)):
            if root := root_of(self.array):
                root.stat()  # where a worker cannot see the folder, Zarr would read zeros
            data = self.array[tuple(others.get(role) or next(spatial) for role in self.roles)]
        data = zarrs.by_role(as_real_array(data, self.name), self.roles)
        return data.reshape(-1, *data.shape[2:])

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each channel, or "" where it has none."""
        count = len(self.read(whole((1,) * len(self.geometry.shape))))
        return self.channel_names if len(self.channel_names) == count else ("",) * count

    def single(self, volume: int | None, channels: bool) -> "Store":
        """Pick from a series, with the checks that a file read whole gets."""
        frames = self.array.shape[self.roles.index("t")] if "t" in self.roles else 1
        check_single(self.name, frames, volume, channels)
        return replace(self, frame=volume)

    def aligned(self, target: Geometry, *, may_be_cropped: bool = False) -> "Store":
        """Return this store as it lies on `target`, whose lattice it must share."""
        place = placement.require(self.geometry, target, self.name)
        if not (place.covers or may_be_cropped):
            raise placement.another_grid(self.geometry, target, self.name)
        return replace(self, target=(target, place))


def root_of(array: Any) -> Path | None:
    """Return the folder of a Zarr array that has one."""
    return getattr(getattr(array, "store", None), "root", None)


def with_channel_axis(path: Path, axis: Any) -> Any:
    """Return a plain Zarr as an array, and any other path as it is if `axis` is its channels'."""
    if reading.kind_of(path) == "zarr":
        with reading.reporting(path):
            array, _, geometry, *_ = zarrs.open_image(path)
        if geometry.ome is None:
            return array
    if axis != -1:
        raise InputError(f"channel_axis must be -1 for {path}; for another axis, pass an array")
    return path


def open_file(
    path: Path,
    scratch: Path,
    room: int,
    volume: int | None = None,
    channels: bool = False,
    indices: bool = False,
) -> Store:
    """Open one image. The last arguments are as for `reading.read`.

    A zipped NIfTI is unzipped into memory if `room` bytes are enough, and else into `scratch`.
    A TIFF or a folder of slices is copied there.
    """
    kind, path = reading.kind_of(path), path.absolute()
    with reading.reporting(path):
        if kind == "tiff":
            from gpuseg.io.formats import tiff

            with tiff.planes(path, indices, volume, channels) as planes:
                return _unpacked(planes, str(path), scratch)
        if kind == "slices":
            read = partial(reading.read, indices=indices)
            planes = slices.planes(path, folders.contents(path).files, read)
            return _unpacked(planes, str(path), scratch).single(volume, channels)
        if kind == "zarr":
            array, roles, geometry, _, names = zarrs.open_image(path)
            store = Store(array, roles, geometry, str(path), channel_names=names)
            return store.single(volume, channels)
        if kind == "nifti":
            return _open_nifti(path, scratch, room).single(volume, channels)
        if kind == "npy":
            mapped = np.load(path, mmap_mode="r")
            order = "C" if mapped.flags.c_contiguous else "F"
            raw = _Raw(path, mapped.dtype, mapped.shape, mapped.offset, order)
            has_frames = mapped.ndim == 4 or (mapped.ndim == 3 and channels)
            return _plain(raw, str(path), -1 if has_frames else None, "t").single(volume, channels)
    raise InputError(
        f"--block-size reads Zarr, OME-Zarr, NIfTI, TIFF, a folder of slices and .npy, and {path} "
        "is none of these; leave --block-size out"
    )


def _unpacked(planes: Planes, name: str, scratch: Path) -> Store:
    """Copy the planes into one file, from which any box can be read without decoding them."""
    first, source = planes.read(0), scratch / f"{secrets.token_hex(6)}.raw"
    channels, index = len(first), 0
    with source.open("wb") as file, collected_warnings():  # the first plane has given them
        while index < planes.size:
            if len(plane := planes.read(index)) > channels:  # the earlier ones were all grey
                channels, index = len(plane), file.seek(0)
                continue
            file.write(np.broadcast_to(plane, (channels, *first.shape[1:])).tobytes())
            index += 1
    ndim = len(planes.geometry.shape)
    raw = _Raw(source, first.dtype, (planes.size, channels, *first.shape[1:])[-1 - ndim :], 0, "C")
    roles = "scss"[-1 - ndim :]
    return Store(raw, roles, planes.geometry, name, channel_names=planes.channel_names)


def _open_nifti(path: Path, scratch: Path, room: int) -> Store:
    file = (nifti.pair_of(path) or (path, path))[1]
    with nifti.opened(path, verify=False) as image:
        geometry, proxy = nifti.geometry_of(image, str(path)), image.dataobj
    source: Path | bytes = file
    if compression.is_zipped(file):  # gzip has no random access
        with compression.open_input(file) as stream:
            if math.prod(proxy.shape) * proxy.dtype.itemsize <= room:
                source = stream.read()
            else:
                source = scratch / f"{secrets.token_hex(6)}.raw"
                with source.open("wb") as unzipped:
                    shutil.copyfileobj(stream, unzipped, 1 << 22)
    frames, channels = (*proxy.shape[3:4], 1)[0], int(np.prod(proxy.shape[4:]))
    shape = (*geometry.shape, int(frames), channels)
    raw = _Raw(source, proxy.dtype, shape, proxy.offset, "F", proxy.slope, proxy.inter)
    return Store(raw, "s" * len(geometry.shape) + "tc", geometry, str(path))


def open_array(array: Any, name: str, channel_axis: Any, scratch: Path, client: Any) -> Store:
    """Take an array as it is if the workers can read it, and otherwise store it first."""
    if not hasattr(array, "shape") or not hasattr(array, "dtype"):
        raise InputError(f"{name} must be a path, or a Dask, Zarr or NumPy array")
    as_real_array(np.empty(0, array.dtype), name)
    store = _plain(array, name, channel_axis, "c")
    if client is None and isinstance(array, np.ndarray):
        return store
    zarr = zarrs.library()
    import dask.array

    if isinstance(array, zarr.Array) and not isinstance(array.store, zarr.storage.MemoryStore):
        if root := root_of(array):  # workers have a working folder of their own
            array = zarr.open_array(str(root.absolute()), path=array.path, mode="r")
        spacing = array.attrs.get("spacing_mm")
        geometry = Geometry(store.geometry.shape, spacing and tuple(spacing))
        return replace(store, array=array, geometry=geometry)
    is_lazy = isinstance(array, dask.array.Array)
    copy = zarr.create_array(
        str(scratch / f"{secrets.token_hex(6)}.zarr"),
        shape=array.shape,
        dtype=array.dtype.newbyteorder("="),
        chunks=array.chunksize if is_lazy else [min(size, 96) for size in array.shape],
        compressors=None,
    )
    if is_lazy:  # in even chunks, so that no two tasks write to one
        dask.array.store(
            array.rechunk(copy.chunks), copy, lock=False, scheduler=client or "threads"
        )
    else:
        dask.array.store(
            dask.array.from_array(array, copy.chunks, name=False),
            copy,
            lock=False,
            scheduler="threads",
        )
    return replace(store, array=copy)


def _plain(array: Any, name: str, axis: Any, role: str) -> Store:
    roles = ["s"] * len(array.shape)
    if axis is not None:
        roles[checks.integer(axis, "channel_axis", -len(roles), len(roles) - 1)] = role
    shape = tuple(size for size, role in zip(array.shape, roles, strict=True) if role == "s")
    checks.grid(shape, name, "; if an axis holds channels, name it with channel_axis")
    return Store(array, "".join(roles), Geometry(tuple(map(int, shape))), name)
