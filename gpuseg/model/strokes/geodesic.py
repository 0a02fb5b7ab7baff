"""Distances from strokes along the cheapest path, where crossing an edge of the image is dear."""

import math

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, along

_PASSES = 2
_FAR = 1e9


def distances(seeds: Booleans, toll: Floats, spacing: tuple[float, ...]) -> Floats:
    """Return (n, *grid): the least sum of `toll` times length from each of n sets of `seeds`.

    Lengths are in shortest voxel sides.
    """
    distance = ~seeds * np.float32(_FAR)
    for _ in range(_PASSES):
        for axis in range(toll.ndim):
            distance = _sweep(distance, toll, axis, np.divide(spacing, min(spacing)).tolist())
    return np.ascontiguousarray(distance)


def _sweep(distance: Floats, toll: Floats, axis: int, steps: list[float]) -> Floats:
    """Relax plane after plane along one axis, forth and back, by straight and diagonal moves."""
    planes = np.ascontiguousarray(np.moveaxis(distance, axis + 1, 0))
    tolls = np.ascontiguousarray(np.moveaxis(toll, axis, 0))[:, None] / 2
    moves: list[tuple[tuple[slice | int, ...], tuple[slice | int, ...], float]]
    moves = [((), (), steps[axis])]
    for side, step in enumerate(steps[:axis] + steps[axis + 1 :], start=1):
        low, high = along(side, slice(None, -1)), along(side, slice(1, None))
        length = math.hypot(steps[axis], step)
        moves += [(low, high, length), (high, low, length)]
    forth = [(k - 1, k) for k in range(1, len(planes))]
    for before, now in forth + [(b, a) for a, b in reversed(forth)]:
        for source, target, length in moves:
            cost = length * (tolls[before][source] + tolls[now][target])
            reached = planes[now][target]
            np.minimum(reached, planes[before][source] + cost, out=reached)
    return np.moveaxis(planes, 0, axis + 1)
