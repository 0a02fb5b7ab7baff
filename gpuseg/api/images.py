"""Check the image that a caller passes, whatever its type, and normalise it into one record."""

import math
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.base import checks, memory
from gpuseg.base.arrays import Array, Booleans, as_real_array, move, namespace
from gpuseg.base.channels import described
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import count_true
from gpuseg.imaging.scene import Grid
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Volume

_NIBABEL = ("nibabel.filebasedimages", "FileBasedImage")
_SIMPLEITK = ("SimpleITK", "Image")
_ANTS = ("ants.core.ants_image", "ANTsImage")
_PILLOW = ("PIL.Image", "Image")
_LABEL_MAPS = ("mask", "lesion_mask", "seeds", "labels", "reference")  # a palette means nothing
_PROBABILITIES = ("probabilities", "priors")


@dataclass(frozen=True, eq=False)
class Image:
    """A checked image. Nothing after this record depends on the type that the caller passed."""

    values: Array
    """(channels, *grid), in the axis order in which it is stored."""
    geometry: Geometry
    channel_axis: int | None = None
    """Where the caller's array has its channels, and so where the results have them."""
    valid: Booleans | None = None
    """False where a file declares padding, or where a resampled channel has no data."""
    name: str = "image"
    spacing: Any = None
    """The caller's voxel size, which replaces that of the geometry."""
    files: tuple[Path, ...] = ()
    """Those that the call's arguments came from, which its result must not replace."""
    channel_names: tuple[str, ...] = ()
    choice: Mapping[str, Any] = field(default_factory=dict)
    """For the report: which of the caller's channels are kept, and how they have been moved."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each channel, or "" where it has none."""
        return self.channel_names or ("",) * len(self.values)

    def with_channels(self, chosen: Sequence[int] | None) -> "Image":
        if chosen is None:
            return self
        return replace(
            self,
            values=self.values[list(chosen)],
            channel_axis=self.channel_axis if len(chosen) > 1 else None,
            channel_names=tuple(self.names[k] for k in chosen),
            choice={**self.choice, **described(chosen, self.names)},
        )

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.geometry, self.spacing, namespace(self.values))

    @classmethod
    def read(cls, image: Any, channel_axis: Any = None, name: str = "image") -> "Image":
        """Accept an array, an image with a geometry, or a list of such images as channels."""
        if isinstance(image, list | tuple) and image and (first := as_volume(image[0], name)):
            others = [as_volume(other, name) for other in image[1:]]
            if not all(others):
                raise InputError(f"{name} mixes images and bare arrays; pass one kind")
            return cls._of_volumes(first, *filter(None, others))
        if (volume := as_volume(image, name)) is None:
            return cls._of_array(array_of(image, name), channel_axis, name)
        if channel_axis is not None and not _is(image, _PILLOW):
            if volume.data.shape[:2] == (1, 1) or channel_axis not in (-1, 3, 4):
                raise InputError(
                    f"channel_axis={channel_axis!r} does not fit {name}: an image with a geometry "
                    "has its channels after its spatial axes, at channel_axis=-1"
                )
            volume = volume.frames_as_channels()
        return cls._of_volumes(volume)

    @classmethod
    def _of_volumes(cls, first: Volume, *others: Volume) -> "Image":
        channels, valid, name = [first.channels()], first.valid, first.name
        for other in others:
            grids = other.geometry, first.geometry, other.name
            channels.append(placement.align(other.channels(), *grids))
            if other.valid is not None:
                covered, name = placement.align(other.valid, *grids), other.name
                valid = covered if valid is None else valid & covered
        values = np.concatenate(channels) if others else channels[0]
        names = tuple(name for volume in (first, *others) for name in volume.names)
        axis = -1 if len(values) > 1 else None
        return cls(values, first.geometry, axis, valid, name, channel_names=names)

    @classmethod
    def _of_array(cls, array: Array, channel_axis: Any, name: str) -> "Image":
        if channel_axis is None:
            while array.ndim > 3 and array.shape[-1] == 1:
                array = array[..., 0]
            values = array[None]
        else:
            axis = checks.integer(channel_axis, "channel_axis", -array.ndim, array.ndim - 1)
            values = namespace(array).moveaxis(array, axis, 0)
            checks.integer(len(values), f"the number of channels of {name}", 1, checks.MAX_CHANNELS)
        checks.grid(
            values.shape[1:], name, "; if an axis holds channels, name it with channel_axis"
        )
        return cls(values, Geometry(values.shape[1:]), channel_axis, name=name)

    def without_padding(self, mask: Array | None) -> Array | None:
        """Remove from a mask the voxels that are not `valid`."""
        if self.valid is None:
            return mask
        valid = move(self.valid, namespace(self.values))
        mask = valid if mask is None else mask & valid
        if not count_true(mask):
            raise InputError(f"{self.name} has only padding where it is to be segmented")
        return mask

    def like_input(self, fields: Array) -> Array:
        """Return (channels, *grid) with its channels where the caller's image has them."""
        if self.channel_axis is None:
            return fields[0]
        return namespace(fields).moveaxis(fields, 0, self.channel_axis)


def as_volume(value: Any, name: str) -> Volume | None:
    """Return `value` as a volume if it has a geometry, and None if it is a bare array."""
    if isinstance(value, Volume):
        return value
    if isinstance(value, str | os.PathLike):
        raise InputError(
            f"{name} must be an array or an image; load {str(value)!r} first, with gpuseg.load"
        )
    if _is(value, _SIMPLEITK) or _is(value, _ANTS):
        from gpuseg.io.formats import itk

        return (itk.from_ants if _is(value, _ANTS) else itk.from_image)(value, name)
    if not _is(value, _NIBABEL):
        return as_picture(value, name)
    from gpuseg.io import reading
    from gpuseg.io.formats import nifti

    with reading.reporting(Path(value.get_filename() or name)):
        if not getattr(value, "in_memory", True):
            memory.require(4 * math.prod(map(int, value.shape)), f"reading {name}")
        return nifti.from_image(value, name)


def as_picture(value: Any, name: str) -> Volume | None:
    """Read a Pillow image as the command would read its file. Returns None for anything else."""
    if not _is(value, _PILLOW):
        return None
    from gpuseg.io import reading
    from gpuseg.io.formats import pictures

    path = Path(getattr(value, "filename", "") or name)
    indices, maps = name in _LABEL_MAPS, name in _PROBABILITIES
    if getattr(value, "n_frames", 1) > 1 and value.format == "TIFF" and value.tell() == 0:
        warn(f"{name} is only the first page of {path}; read the whole volume with gpuseg.load")
    # Pillow has not yet decoded it, so it cannot differ from its file, which holds more detail.
    is_unread = getattr(value, "tile", None) and getattr(value, "n_frames", 1) == 1
    if is_unread and value.format in ("TIFF", "PNG") and value.filename and path.is_file():
        return reading.read(path, indices=indices, maps=maps)
    with reading.reporting(path):
        return pictures.from_picture(value, name, indices, maps)


def _is(value: Any, kind: tuple[str, str]) -> bool:
    """Test for a library's class without importing the library."""
    return isinstance(value, getattr(sys.modules.get(kind[0]), kind[1], ()))


def warn_of_axis_order(*values: Any) -> None:
    """SimpleITK's arrays are (z, y, x), which the shape does not reveal if x and z are equal."""
    items = [item for v in values for item in (v[:1] if isinstance(v, list | tuple) else [v])]
    sizes = [item.GetSize() for item in items if _is(item, _SIMPLEITK)]
    if any(size == size[::-1] for size in sizes) and any(isinstance(v, np.ndarray) for v in items):
        warn(
            "an array beside a SimpleITK image is taken in the order (x, y, z), the reverse of "
            "GetArrayFromImage; pass it as a SimpleITK image too"
        )


def array_of(value: Any, name: str) -> Array:
    """Return an array in memory. A lazy one (Dask or Zarr) is refused if it would not fit."""
    if hasattr(value, "chunks") and hasattr(value, "nbytes"):
        memory.require(value.nbytes, f"loading {name}")
    return as_real_array(value, name)


def is_list_of_maps(value: Any) -> bool:
    """Tell a list of images or arrays from nested lists of numbers."""
    first = value[0] if isinstance(value, list | tuple) and value else None
    is_image = isinstance(first, Volume) or _is(first, _PILLOW) or _is(first, _SIMPLEITK)
    return is_image or len(getattr(first, "shape", ())) > 1


def files_of(*values: Any) -> tuple[Path, ...]:
    """Return the files that the images among `values` came from."""
    items = [item for v in values for item in (v if isinstance(v, list | tuple) else [v])]
    holders = [holder for item in items for holder in getattr(item, "file_map", {}).values()]
    loaded = [file for item in items if isinstance(item, Volume) for file in item.files]
    holders += [item for item in items if _is(item, _PILLOW)]
    names = filter(None, (getattr(holder, "filename", None) for holder in holders))
    return (*(Path(name).absolute() for name in names), *loaded)
