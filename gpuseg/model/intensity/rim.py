"""How near the voxels of a sample lie to the edge of the mask."""

import math

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, Integers, unravelled

WEIGHT = 0.03
"""What a voxel of the rim counts for: enough to win a class that nothing else needs."""

_WIDTH = 0.062  # of the side of a cube as large as the mask; 6.5 mm for a brain
_CELLS_PER_WIDTH = 1.5
_MAX_CELLS = 96


def depth(
    index: Integers, inside: Booleans, shape: tuple[int, ...], spacing: tuple[float, ...]
) -> Floats:
    """Return 0 at the rim and 1 deep inside, for the voxels of a sample that are `inside`.

    `index` is flat, and spread evenly over the whole grid. The depth goes by the share of the mask
    round each voxel, so that small holes make no rim.
    """
    if inside.all():
        return np.ones(len(inside))
    logs, coverage = np.log(shape) + np.log(spacing), inside.mean()
    sides = np.exp(np.clip(logs - logs.mean(), -20, 20)) / coverage ** (1 / len(shape)) / _WIDTH
    cells = np.clip(np.rint(sides * _CELLS_PER_WIDTH), 1, np.minimum(shape, _MAX_CELLS)).astype(int)
    own = np.zeros(len(index), np.intp)
    for along, count, size in zip(unravelled(index, shape), cells, shape, strict=True):
        own *= count
        own += ((np.arange(size) + 0.5) * count / size).astype(np.intp).take(along)
    counts = [np.bincount(own, weights, cells.prod()) for weights in (inside, None)]
    blurred = np.array([*counts, np.ones(cells.prod())], float).reshape(3, *cells)
    for count, side in zip(cells, sides, strict=True):
        edges = (np.arange(-count, count) + 0.5) * side / count
        kernel = np.diff([math.erf(edge / 2**0.5) for edge in edges]) / 2
        matrix = kernel[np.subtract.outer(np.arange(count), np.arange(count)) + count - 1]
        blurred = np.tensordot(blurred, matrix, (1, 0))
    masked, drawn, in_grid = blurred.reshape(3, -1).take(own[inside], axis=1)
    # The grid is the mask's bounding box. Its border is no rim if the mask nearly fills it.
    share = masked / drawn * in_grid + (1 - in_grid) * max(0, 2 * coverage - 1) ** 2
    return np.clip((share / np.sort(share)[int(0.8 * len(share))] - 0.8) / 0.17, 0, 1) ** 2
