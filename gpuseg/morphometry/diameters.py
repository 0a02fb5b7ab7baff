"""The longest diameter of each label: the greatest distance between two faces of its voxels.

That is the Feret diameter, by which a line of n voxels is n long. Both its ends are corners of the
convex hull, and no voxel between two others of its label is one.
"""

import numpy as np

from gpuseg.base.arrays import Floats, Integers, along

_MOST_POINTS = 192  # of a label, beyond which its hull is found first
_PAIRS = 1 << 21  # that are compared at once


def longest(labels: Integers, count: int, vectors: Floats) -> Floats:
    """Return it for the labels from 0 to `count` - 1. `vectors` has a column for each axis."""
    is_end = labels != 0
    for axis in range(labels.ndim):
        same = labels[along(axis, slice(1, None))] == labels[along(axis, slice(None, -1))]
        is_between = same[along(axis, slice(1, None))] & same[along(axis, slice(None, -1))]
        is_end[along(axis, slice(1, -1))] &= ~is_between
    index = np.flatnonzero(is_end)
    places = np.array(np.unravel_index(index, labels.shape))
    numbers = labels[*places].astype(np.intp)
    points, sizes = (
        places.T[np.argsort(numbers, kind="stable")],
        np.bincount(numbers, minlength=count),
    )
    starts, lengths = np.cumsum(sizes) - sizes, np.zeros(count)
    for size in np.unique(sizes[sizes > 0]).tolist():
        members, step = np.flatnonzero(sizes == size), max(1, _PAIRS // size**2)
        for some in np.split(members, range(step, len(members), step)):
            groups = points[starts[some, None] + np.arange(size)]
            if size > _MOST_POINTS:
                lengths[some] = [_widest(_corners(group)[None], vectors)[0] for group in groups]
            else:
                lengths[some] = _widest(groups, vectors)
    return lengths


def _corners(points: Integers) -> Integers:
    from scipy import spatial

    centred = points - points.mean(axis=0)
    _, spreads, directions = np.linalg.svd(centred, full_matrices=False)
    flat = centred @ directions[spreads > 1e-6 * spreads[0]].T  # they may lie in a plane
    if flat.shape[1] == 1:
        return points[[flat.argmin(), flat.argmax()]]
    return points[spatial.ConvexHull(flat).vertices]


def _widest(groups: Integers, vectors: Floats) -> Floats:
    """For (groups, n, axes). The faces add a voxel's side along whichever axis adds most."""
    points = (groups - groups[:, :1]) @ vectors.T
    norms, squares = (points**2).sum(axis=2), np.zeros(len(groups))
    step = max(1, _PAIRS // norms.size)
    for side in vectors.T:
        moved = points + side
        rights = np.concatenate([-2 * points, norms[..., None]], axis=2).mT
        lefts = np.concatenate([moved, np.ones_like(norms)[..., None]], axis=2)
        for start in range(0, points.shape[1], step):
            rows = slice(start, start + step)
            farthest = (lefts[:, rows] @ rights).max(axis=2) + (moved[:, rows] ** 2).sum(axis=2)
            np.maximum(squares, farthest.max(axis=1), out=squares)
    return np.sqrt(squares)
