"""Geodesic distances from strokes, along which crossing an edge of the image is expensive."""

import math
from collections.abc import Callable

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.potts import backends

_PASSES = 2
_FAR = 1e9


def distances(seeds: Booleans, local_cost: Floats, spacing: tuple[float, ...]) -> Floats:
    """Return (n, *grid): the least sum of `local_cost` times length from each of n sets of `seeds`.

    Lengths are in shortest voxel sides.
    """
    distance, steps = ~seeds * np.float32(_FAR), np.divide(spacing, min(spacing)).tolist()
    moves = [_moves(local_cost, axis, steps) for axis in range(local_cost.ndim)]
    for axis, move in [*enumerate(moves)] * _PASSES:
        distance = _sweep(distance, axis, *move)
    return np.ascontiguousarray(distance)


def _moves(local_cost: Floats, axis: int, steps: list[float]) -> tuple[Integers, Floats, Floats]:
    """Return the straight and diagonal moves between the flattened planes across one axis.

    Those are where each voxel is reached from, (moves, voxels), and what that costs from the plane
    before and from the one after, (planes - 1, moves, voxels). At the rim, some stay straight.
    """
    local_costs = np.moveaxis(local_cost, axis, 0) / 2
    places = np.arange(local_costs[0].size).reshape(local_costs[0].shape)
    sources, lengths = [places], [steps[axis]]
    for side, step in enumerate(steps[:axis] + steps[axis + 1 :]):
        line = np.arange(places.shape[side])
        sources += [places.take(line + by, side, mode="clip") for by in (-1, 1)]
        lengths += [math.hypot(steps[axis], step)] * 2
    index, local_costs = (
        np.reshape(sources, (len(sources), -1)),
        np.ascontiguousarray(local_costs).reshape(len(local_costs), -1),
    )
    there, here, length = (
        local_costs.take(index, axis=1),
        local_costs[:, None],
        np.array(lengths, local_cost.dtype)[:, None],
    )
    return index, length * (there[:-1] + here[1:]), length * (there[1:] + here[:-1])


def _sweep(distance: Floats, axis: int, index: Integers, forth: Floats, back: Floats) -> Floats:
    """Relax plane after plane along one axis, forth and back."""
    moved = np.ascontiguousarray(np.moveaxis(distance, axis + 1, 0))
    planes = moved.reshape(len(moved), len(distance), -1)

    def run(backend: str) -> None:
        relax: Callable[..., None] = _relax
        if backend == "cpu":
            from gpuseg.models.prompted.geodesic_kernel import relax
        relax(planes, index, forth, 1)
        relax(planes, index, back, -1)

    backends.on_cpu(run)
    return np.moveaxis(moved, 0, axis + 1)


def _relax(planes: Floats, index: Integers, costs: Floats, step: int) -> None:
    for before, now, cost in zip(planes[::step], planes[::step][1:], costs[::step], strict=False):
        np.minimum(now, (before.take(index, axis=1) + cost).min(axis=1), out=now)
