"""A smooth guess of where each class lies, from the places of the strokes alone."""

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.model.lattice import Lattice

_MAX_POINTS = 240  # of each class
_MAX_NODES = 1 << 13
_SLACK = 0.15  # of the strokes' extent; so that a dab, with its few points, bends it only a little


def interpolated(seeds: Booleans, spacing: tuple[float, ...]) -> Floats:
    """Return (n, *grid): for each of n sets of `seeds`, 1 on it and 0 on the others.

    It is the polyharmonic spline with the kernel |r|. Unlike a random walker's potential, it has
    no spike at a thin stroke, so three loops round an object imply a closed surface.
    """
    own = [np.argwhere(marks) for marks in seeds]
    own = [
        places[
            np.linspace(
                0, len(places) - 1, min(len(places), max(8, 4 * _MAX_POINTS // max(len(own), 4)))
            ).astype(int)
        ]
        for places in own
    ]
    points = (np.concatenate(own) + 0.5) * spacing
    wanted = np.repeat(np.eye(len(own)), [len(places) for places in own], axis=0)
    size = len(points)
    matrix = np.ones((size + 1, size + 1))
    matrix[:size, :size] = _SLACK * np.ptp(points, axis=0).max() * np.eye(size) - _distances(
        points, points
    )
    matrix[size, size] = 0
    weights = np.linalg.solve(matrix, np.vstack([wanted, np.zeros(len(own))]))

    lattice = Lattice.within(seeds.shape[1:], spacing, _MAX_NODES)
    shape = -(-np.array(lattice.shape) // lattice.factors)
    nodes = (np.indices(shape).reshape(len(shape), -1).T + 0.5) * lattice.spacing
    values = (weights[-1] - _distances(nodes, points) @ weights[:-1]).astype(np.float32)
    return np.array([lattice.restored(line.reshape(shape)) for line in values.T])


def _distances(first: Floats, second: Floats) -> Floats:
    squares = -2 * first @ second.T
    squares += (first**2).sum(axis=1)[:, None]
    squares += (second**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
