"""Distances from strokes along the cheapest path, where crossing an edge of the image is dear."""

import math
from collections.abc import Callable

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.potts import backends

_PASSES = 2
_FAR = 1e9


def distances(seeds: Booleans, toll: Floats, spacing: tuple[float, ...]) -> Floats:
    """Return (n, *grid): the least sum of `toll` times length from each of n sets of `seeds`.

    Lengths are in shortest voxel sides.
    """
    distance, steps = ~seeds * np.float32(_FAR), np.divide(spacing, min(spacing)).tolist()
    moves = [_moves(toll, axis, steps) for axis in range(toll.ndim)]
    for axis, own in [*enumerate(moves)] * _PASSES:
        distance = _sweep(distance, axis, *own)
    return np.ascontiguousarray(distance)


def _moves(toll: Floats, axis: int, steps: list[float]) -> tuple[Integers, Floats, Floats]:
    """Return the straight and diagonal moves between the flattened planes across one axis.

    Those are where each voxel is reached from, (moves, voxels), and what that costs from the plane
    before and from the one after, (planes - 1, moves, voxels). At the rim, some stay straight.
    """
    tolls = np.moveaxis(toll, axis, 0) / 2
    places = np.arange(tolls[0].size).reshape(tolls[0].shape)
    sources, lengths = [places], [steps[axis]]
    for side, step in enumerate(steps[:axis] + steps[axis + 1 :]):
        line = np.arange(places.shape[side])
        sources += [places.take(line + by, side, mode="clip") for by in (-1, 1)]
        lengths += [math.hypot(steps[axis], step)] * 2
    index, tolls = (
        np.reshape(sources, (len(sources), -1)),
        np.ascontiguousarray(tolls).reshape(len(tolls), -1),
    )
    there, here, length = (
        tolls.take(index, axis=1),
        tolls[:, None],
        np.array(lengths, toll.dtype)[:, None],
    )
    return index, length * (there[:-1] + here[1:]), length * (there[1:] + here[:-1])


def _sweep(distance: Floats, axis: int, index: Integers, forth: Floats, back: Floats) -> Floats:
    """Relax plane after plane along one axis, forth and back."""
    moved = np.ascontiguousarray(np.moveaxis(distance, axis + 1, 0))
    planes = moved.reshape(len(moved), len(distance), -1)
    relax: Callable[..., None] = _relax
    if backends.on_host() == "cpu":
        from gpuseg.potts.backends.cpu.paths import relax
    relax(planes, index, forth, 1)
    relax(planes, index, back, -1)
    return np.moveaxis(moved, 0, axis + 1)


def _relax(planes: Floats, index: Integers, costs: Floats, step: int) -> None:
    for before, now, cost in zip(planes[::step], planes[::step][1:], costs[::step], strict=False):
        np.minimum(now, (before.take(index, axis=1) + cost).min(axis=1), out=now)
