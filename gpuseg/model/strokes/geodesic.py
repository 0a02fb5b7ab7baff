"""Distances from strokes along the cheapest path, where crossing an edge of the image is dear."""

import math

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers, along

_MAX_NODES = 1 << 17
_PASSES = 2
_FAR = 1e9


def distances(seeds: Integers, count: int, toll: Floats, spacing: tuple[float, ...]) -> Floats:
    """Return (count, *grid): the least sum of `toll` times length from each class's seeds.

    Lengths are in shortest voxel sides. A large grid is pooled first; the mean toll of a block
    keeps the cost of crossing a thin edge in it.
    """
    steps = np.divide(spacing, min(spacing))
    factors = _pooling(toll.shape, steps)
    coarse = _pool(toll, factors) / _pool(np.ones_like(toll), factors)
    far = np.stack([_pool(seeds == label + 1, factors) == 0 for label in range(count)])
    distance = far * np.float32(_FAR)
    for _ in range(_PASSES):
        for axis in range(toll.ndim):
            distance = _sweep(distance, coarse, axis, (steps * factors).tolist())
    for axis in reversed(range(toll.ndim)):
        distance = _stretch(distance, axis + 1, int(factors[axis]), toll.shape[axis])
    return distance


def _pooling(shape: tuple[int, ...], steps: Floats) -> Integers:
    factors = np.ones(len(shape), int)
    while np.ceil(shape / factors).prod() > _MAX_NODES:
        factors[np.where(factors < shape, steps * factors, np.inf).argmin()] += 1
    return factors


def _pool(array: Array, factors: Integers) -> Floats:
    """Return the sums over blocks."""
    from skimage.measure import block_reduce

    return block_reduce(array.astype(np.float32, copy=False), tuple(factors.tolist()))


def _stretch(array: Floats, axis: int, factor: int, size: int) -> Floats:
    """Undo the pooling of one axis by linear interpolation."""
    if factor == 1:
        return array
    last = array.shape[axis] - 1
    position = np.clip((np.arange(size) + 0.5) / factor - 0.5, 0, last)
    below = position.astype(int)
    share = (position - below).astype(np.float32).reshape(-1, *(1,) * (array.ndim - axis - 1))
    low, high = (array.take(np.minimum(below + k, last), axis) for k in (0, 1))
    return low + share * (high - low)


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
