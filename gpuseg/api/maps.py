"""Bring masks, priors and other maps onto the caller's grid."""

import math
from typing import TYPE_CHECKING, Any

from gpuseg.api.images import array_of, as_picture, as_volume, is_list_of_maps
from gpuseg.base import masks
from gpuseg.base.arrays import Array, in_any_channel, move
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid
from gpuseg.io.volume import Volume

if TYPE_CHECKING:
    from gpuseg.io.marks import Role


def fields(value: Any, name: str, grid: Grid, role: "Role" = "maps") -> Array:
    """Return (n, *stored shape) from an image, an array with n first, or a list of either."""
    shape = grid.geometry.shape
    if is_list_of_maps(value):
        return grid.xp.concatenate([fields(item, name, grid, role) for item in value])
    if (volume := as_volume(value, name)) is not None:
        from gpuseg.io.marks import onto  # an array needs no reader of files

        label = name if volume.name == name else f"{name} {volume.name}"
        volume = onto(volume, grid.geometry, role, name=label)
        return move(volume.frames_as_channels().data[0], grid.xp)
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
        maps = fields(value, "mask", grid, "mask")
        is_colour = len(maps) > 1 and isinstance(value, Volume) and len(value.data) == 1
        if len(maps) > 1 and not is_colour:
            raise InputError(
                f"mask has shape {maps.shape}, {len(maps)} maps, but the grid has shape "
                f"{grid.geometry.shape}; it must be one map"
            )
        inside = in_any_channel(masks.nonzero(maps)) if len(maps) > 1 else maps[0]
    return masks.read(inside, grid.geometry.shape, grid.xp)


def marks(value: Any, name: str, grid: Grid) -> Array:
    """Return where one map is not zero, or over its half if it is soft. It may be empty."""
    maps = fields(value, name, grid, "mask")
    if len(maps) > 1:
        raise InputError(f"{name} has {len(maps)} maps; it must be one")
    return masks.firm(maps[0], name)
