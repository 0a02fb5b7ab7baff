"""SciPy's Gaussian filter as matrix products, which take a quarter of its time."""

import functools
from collections.abc import Sequence

import numpy as np

from gpuseg.base.arrays import Floats

_RUN = 64  # voxels that one product makes along its axis; this keeps a long axis linear in time


def smoothed(values: Floats, sigmas: Sequence[float] | Floats, truncate: float) -> Floats:
    """Smooth finite `values` along their last axes, which are reflected at their ends."""
    shape = values.shape
    for axis, sigma in enumerate(sigmas, len(shape) - len(sigmas)):
        size, radius = shape[axis], int(truncate * sigma + 0.5)
        lines = values.reshape(int(np.prod(shape[:axis])), size, -1)
        values = np.empty(lines.shape, lines.dtype)
        for start in range(0, size, _RUN):
            low, high = max(start - radius, 0), min(start + _RUN + radius, size)
            matrix = _matrix(high - low, float(sigma), radius)[start - low :][:_RUN]
            source, target = lines[:, low:high], values[:, start : start + _RUN]
            if lines.shape[2] == 1:
                np.matmul(source[..., 0], matrix.T, out=target[..., 0])
            else:
                np.matmul(matrix, source, out=target)
    return values.reshape(shape)


@functools.lru_cache(64)
def _matrix(size: int, sigma: float, radius: int) -> Floats:
    from scipy import ndimage

    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma, 0, radius=radius)
