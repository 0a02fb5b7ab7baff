"""Read a box around an object, and tell when seeds are an object's outlines."""

import numbers
import operator
from dataclasses import replace
from typing import Any

from gpuseg.base.arrays import Array, Box, extent, overlap, shifted, to_host, whole
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.scene import Grid
from gpuseg.models.base import ClassRequest

_USAGE = "box must have a slice for each axis of the grid, such as np.s_[40:80, 50:90, 33:34]"


def parsed(value: Any) -> tuple[tuple[int | None, int | None], ...]:
    """Return the start and the stop along each axis. One may be a slice, a pair or an index."""
    try:
        return tuple(map(_ends, value))
    except (TypeError, ValueError):
        raise InputError(f"{_USAGE}, and not {value!r}") from None


def _ends(side: Any) -> tuple[int | None, int | None]:
    if isinstance(side, numbers.Integral):
        return int(side), int(side) + 1 or None
    if isinstance(side, slice) and side.step in (None, 1):
        side = side.start, side.stop
    start, stop = (None if end is None else operator.index(end) for end in side)
    return start, stop


def placed(ends: Any, grid: Grid) -> Box:
    """Return it in the part of the grid that is solved. As in NumPy, it ends at the border."""
    shape, layout = grid.geometry.shape, grid.layout
    if len(ends) != len(shape):
        raise InputError(f"{_USAGE}; it has {len(ends)}, and the grid has the shape {shape}")
    box = []
    for axis, (pair, size) in enumerate(zip(ends, shape, strict=True)):
        start, stop, _ = slice(*pair).indices(size)
        if stop <= start:
            raise InputError(
                f"box is empty along axis {axis}: it runs from {pair[0]} to {pair[1]}, and the "
                f"image has {size} voxels there"
            )
        box.append(slice(size - stop, size - start) if layout.flipped[axis] else slice(start, stop))
    sides = extent(turned := layout.pick(tuple(box)))
    if sides.count(1) > len(sides) - 2:
        raise InputError(
            f"box is only a line or a point, of {sides} voxels; draw it around the object"
        )
    solved = grid.box or whole(layout.pick(shape))
    inner = overlap(turned, solved)
    if any(now < min(before, 2) for now, before in zip(extent(inner), sides, strict=True)):
        raise InputError("box lies outside the mask")
    return shifted(inner, solved)


def request(seeded: list[int] | None, bias: bool) -> ClassRequest:
    if unknown := set(seeded or ()) - {1, 2}:
        raise InputError(
            f"with a box, seeds mark the object with 1 and all else with 2, but have {min(unknown)}"
        )
    return ClassRequest([1, 2], from_strokes=True, bias=bias)


def of_outlines(seeds: Array, seeded: list[int], grid: Grid, bias: bool) -> ClassRequest | None:
    """Return the request if the first label fills outlines, and any second lies around them."""
    from gpuseg.models.prompted import boxes

    ranks = to_host(grid.view(seeds))
    if ranks.ndim != 3 or len(seeded) > 2:
        return None
    ranks = ranks[bounding_box(ranks)] if len(seeded) > 1 else ranks
    if (axis := boxes.axis_of_outlines(ranks == 1)) is None:
        return None
    if len(seeded) > 1 and not boxes.are_ringed(ranks == 1, ranks == 2, axis):
        return None
    return replace(request(None, bias), values=[*seeded, seeded[0] + 1][:2], outlined=axis)
