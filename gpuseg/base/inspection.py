"""Look into an array on either device, and bring only the answer to the host."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuseg.base import threads
from gpuseg.base.arrays import Array, Box, Integers, namespace, unravelled
from gpuseg.base.cuda import arrays


def all_finite(array: Array) -> bool:
    """Test for NaN and infinity without a temporary of the array's size."""
    if array.dtype.kind != "f":
        return True
    if namespace(array) is not np:
        return not arrays.inspect(array).non_finite
    if not array.flags.forc or array.size < 1 << 21:
        return bool(np.isfinite([float(array.min()), float(array.max())]).all())
    parts = np.array_split(array.ravel("K"), array.size >> 19)
    return all(threads.each(lambda part: bool(np.isfinite(part).all()), parts))


def count_true(mask: Array) -> int:
    if namespace(mask) is not np:
        return arrays.inspect(mask).nonzero
    return int(np.count_nonzero(mask))


def extremes(array: Array, mask: Array | None = None) -> tuple[float, float]:
    """Return the least and the greatest of 0 and the values in `mask`; NaN if any is not finite."""
    if namespace(array) is not np:
        summary = arrays.inspect(array, mask)
        return (math.nan, math.nan) if summary.non_finite else (summary.least, summary.greatest)
    values = array if mask is None else array[..., mask]
    low, high = float(values.min(initial=0)), float(values.max(initial=0))
    return (low, high) if math.isfinite(high - low) else (math.nan, math.nan)


def gather(fields: Array, index: Integers) -> NDArray[Any]:
    """Return on the host (n, voxels) of (n, *grid), for the voxels with these flat indices."""
    if namespace(fields) is not np:
        return arrays.gather(fields, index)
    if fields[0].flags.c_contiguous:
        return fields.reshape(len(fields), -1).take(index, axis=1)
    return fields[:, *unravelled(index, fields.shape[1:])]


def bounding_box(mask: Array) -> Box:
    """Return the smallest box that holds every true voxel of a mask that has one."""
    if namespace(mask) is not np:
        return arrays.inspect(mask).box
    (present,) = np.nonzero(mask.any(axis=tuple(range(1, mask.ndim))))
    rows = slice(int(present[0]), int(present[-1]) + 1)
    return (rows, *bounding_box(np.asarray(mask[rows].any(axis=0)))) if mask.ndim > 1 else (rows,)
