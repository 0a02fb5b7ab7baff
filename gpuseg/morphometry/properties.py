"""Sums over each label of a map, in time that is linear in the voxels and in the labels.

The surface follows from Crofton's formula: it is twice the mean, over all directions, of the times
that lines of that direction cross it, for one line in each unit of area. The lines are those of the
grid (Lehmann and Legland, "Efficient N-dimensional surface estimation using Crofton formula and
run-length encoding", The Insight Journal, 2012).
"""

import itertools
from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Array, Floats, Integers, row_runs

_RUN = 1 << 21  # voxels
_DIRECTIONS = 20000


class Moments(NamedTuple):
    """The last axis of each runs over the indices in the map, from 0."""

    voxels: Floats
    surfaces: Floats
    """The perimeters, in 2-D."""
    places: Floats
    """(axes, labels): of the voxels' indices."""


def ranked(labels: Array) -> tuple[Integers, list[int]]:
    """Return a map of small indices, in which 0 stays 0, and the label of each index."""
    if labels.min(initial=0) >= 0 and (top := int(labels.max(initial=0))) <= max(labels.size, 255):
        return labels, list(range(top + 1))
    values, index = np.unique(labels, return_inverse=True)
    order = np.argsort(values != 0, kind="stable")
    index = np.argsort(order)[index.reshape(labels.shape)] + (0 not in values)
    return index, [0, *values[values != 0].tolist()]


def has_several(labels: Array) -> bool:
    """Tell whether a map has more than one label other than 0."""
    one = labels.max(initial=0) or labels.min(initial=0)
    return bool(one and np.count_nonzero(labels) > np.count_nonzero(labels == one))


def crofton_weights(columns: Floats) -> dict[tuple[int, ...], float]:
    """Return the surface that a crossing adds, for each step to a neighbour.

    `columns` has the vector of each axis of the grid. A direction counts for the part of the sphere
    that is nearer to it than to the others, which matters if the voxels are not cubes.
    """
    ndim = columns.shape[1]
    frame = np.linalg.cholesky(columns.T @ columns)
    steps = [step for step in itertools.product((-1, 0, 1), repeat=ndim) if step > (0,) * ndim]
    vectors = np.array(steps) @ frame
    lengths, turns = np.linalg.norm(vectors, axis=1), (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    rays = np.array([np.cos(np.pi * turns), np.sin(np.pi * turns)])
    if ndim == 3:  # a Fibonacci spiral over half of the sphere
        angles = np.pi * (1 + 5**0.5) * np.arange(_DIRECTIONS)
        rays = np.array([*np.sqrt(1 - turns**2) * [np.cos(angles), np.sin(angles)], turns])
    nearest = abs(vectors / lengths[:, None] @ rays).argmax(axis=0)
    parts = np.bincount(nearest, minlength=len(steps)) / _DIRECTIONS
    weights = (2 if ndim == 3 else np.pi / 2) * parts * np.linalg.det(frame) / lengths
    return dict(zip(steps, weights.tolist(), strict=True))


def sums(labels: Integers, count: int, columns: Floats) -> Moments:
    """The border counts as surface."""
    weights = crofton_weights(columns)

    def of_rows(rows: slice) -> Moments:
        part = np.ascontiguousarray(labels[rows])
        (index,) = np.nonzero(part.ravel())
        numbers = part.ravel()[index].astype(np.intp)

        def total(values: Array | None) -> Array:
            return np.bincount(numbers, values, count).astype(float)

        places = np.array(np.unravel_index(index, part.shape))
        places[0] += rows.start
        exits = _exits(labels, rows, weights).ravel()[index]
        return Moments(total(None), 2 * total(exits), np.array([*map(total, places)]))

    # A run takes at least as long as its sums take to add up.
    runs, summed = list(row_runs(labels.shape, max(_RUN, 4 * count))), None
    for start in range(0, len(runs), threads.count()):
        for part in threads.each(of_rows, runs[start : start + threads.count()]):
            summed = part if summed is None else Moments(*map(np.add, summed, part))
    assert summed is not None
    return summed


def _exits(labels: Integers, rows: slice, weights: dict[tuple[int, ...], float]) -> Floats:
    """Return the weight of the lines that leave each voxel's label. As many enter as leave."""
    shape = labels[rows].shape
    padded = np.zeros([shape[0] + 1, *(size + 2 for size in shape[1:])], labels.dtype)
    more = labels[rows.start : rows.stop + 1]
    padded[: len(more), *(slice(1, -1),) * (labels.ndim - 1)] = more
    starts = (0, *(1,) * (labels.ndim - 1))

    def moved(step: tuple[int, ...]) -> Integers:
        return padded[
            tuple(slice(a + b, a + b + n) for a, b, n in zip(starts, step, shape, strict=True))
        ]

    centre, exits = moved((0,) * labels.ndim), np.zeros(shape, np.float32)
    for step, weight in weights.items():
        exits += (centre != moved(step)) * np.float32(weight)
    return exits
