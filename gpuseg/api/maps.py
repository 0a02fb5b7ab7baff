"""Bring masks, priors and other maps onto the caller's grid."""

import math
from typing import Any

import numpy as np

from gpuseg.api.images import array_of, as_picture, as_volume, is_list_of_maps
from gpuseg.base import masks
from gpuseg.base.arrays import Array, in_any_channel, move, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.imaging.scene import Grid
from gpuseg.io.geometry import placement
from gpuseg.io.volume import Volume


def fields(value: Any, name: str, grid: Grid) -> Array:
    """Return (n, *stored shape) from an image, an array with n first, or a list of either."""
    shape = grid.geometry.shape
    if is_list_of_maps(value):
        return grid.xp.concatenate([fields(item, name, grid) for item in value])
    if (volume := as_volume(value, name)) is not None:
        volume = volume.drawn_on(grid.geometry)
        label = name if volume.name == name else f"{name} {volume.name}"
        place = placement.require(volume.geometry, grid.geometry, label)
        array = place.apply(volume.frames_as_channels().data[0])
        is_cut = name == "seeds" and place.shared < math.prod(volume.geometry.shape)
        if is_cut and (lost := np.count_nonzero(volume.data) - np.count_nonzero(array)):
            warn(f"{label} has {lost} marked voxels beyond the image, which are left out")
        return move(array, grid.xp)
    array = array_of(value, name)
    if array.shape[: len(shape)] == shape and array.size == math.prod(shape):
        array = array.reshape(1, *shape)
    if array.shape[1:] != shape:
        hint = "; several maps go along the first axis" * (array.ndim > len(shape))
        raise InputError(f"{name} has shape {array.shape}, but the grid has shape {shape}{hint}")
    return move(array, grid.xp)


def mask(value: Any, grid: Grid, image: Array | None = None) -> Array | None:
    """Return a mask on the stored grid. "nonzero" takes it from `image`."""
    if value is None:
        return None
    if isinstance(value, str) and value == "nonzero" and image is not None:
        inside = in_any_channel(masks.nonzero(image))
    else:
        value = as_picture(value, "mask") or value
        is_colour = isinstance(value, Volume) and len(value.data) == 1
        maps = fields(value, "mask", grid)
        if len(maps) > 1 and not is_colour:
            raise InputError(
                f"mask has shape {maps.shape}, {len(maps)} maps, but the grid has shape "
                f"{grid.geometry.shape}; it must be one map"
            )
        inside = in_any_channel(masks.nonzero(maps)) if len(maps) > 1 else maps[0]
    return masks.read(inside, grid.geometry.shape, grid.xp)


def marks(value: Any, name: str, grid: Grid) -> Array:
    """Return where one map is not zero, or over its half if it is soft. It may be empty."""
    maps = to_host(fields(value, name, grid))
    if len(maps) > 1:
        raise InputError(f"{name} has {len(maps)} maps; it must be one")
    marked = masks.nonzero(maps[0])
    cut = (
        masks.half_of(maps[0][marked][:: 1 + marked.sum() // masks.SAMPLE])
        if marked.any()
        else None
    )
    return move(marked if cut is None else maps[0] >= cut, grid.xp)
