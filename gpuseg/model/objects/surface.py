"""A smooth guess of where each class lies between the slices that were drawn on."""

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.model.lattice import Lattice

_MAX_POINTS = 960
_MAX_NODES = 1 << 13
_SLACK = 0.15  # of the strokes' extent, so that a short stroke bends the surface only a little


def interpolated(seeds: Booleans, spacing: tuple[float, ...]) -> Floats:
    """Return (n, *grid): for each of n sets of `seeds`, about 1 on it and 0 on the others.

    It is the polyharmonic spline with the kernel |r|. Unlike a random walker's potential, it has
    no spike at a thin stroke, so three loops around an object imply a closed surface.
    """
    most = max(8, _MAX_POINTS // max(len(seeds), 4))
    each = [np.argwhere(marks) for marks in seeds]
    each = [own[np.linspace(0, len(own) - 1, min(len(own), most)).astype(int)] for own in each]
    points = (np.concatenate(each) + 0.5) * spacing
    wanted = np.eye(len(each)).repeat([*map(len, each)], axis=0)
    slack = _SLACK * np.ptp(points, axis=0).max(initial=min(spacing)) * np.eye(len(points))
    matrix = np.pad(slack - _distances(points, points), (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    weights = np.linalg.solve(matrix, np.vstack([wanted, np.zeros(len(each))]))

    lattice = Lattice.within(seeds.shape[1:], spacing, _MAX_NODES)
    shape = -(-np.array(lattice.shape) // lattice.factors)
    nodes = (np.indices(shape).reshape(len(shape), -1).T + 0.5) * lattice.spacing
    values = (weights[-1] - _distances(nodes, points) @ weights[:-1]).astype(np.float32)
    return np.array([lattice.restored(line.reshape(shape)) for line in values.T])


def _distances(first: Floats, second: Floats) -> Floats:
    from scipy.spatial.distance import cdist

    return cdist(first, second)
