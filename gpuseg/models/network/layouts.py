"""Bring maps as other tools write them to probabilities with the classes first."""

import numpy as np

from gpuseg.base import checks
from gpuseg.base.arrays import Array, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import extremes
from gpuseg.models.network.probabilities import sums_to_one

_ALMOST_ALL = 0.99
_FEW_CLASSES = 8


def from_integers(maps: Array) -> Array:
    """Divide 8- or 16-bit probabilities, or percentages, by their full value."""
    if maps.dtype.kind not in "iu" or not maps.size:
        return maps
    low, high = extremes(maps.reshape(1, -1))
    fits = [full for full in (255, 65535) if full / 2 < high <= full] + [100] * (high == 100)
    return maps.astype(np.float32) / np.float32(fits[0]) if fits and low >= 0 else maps


def class_axis(array: Array, grid: tuple[int, ...] | None, logits: bool) -> int | None:
    """Return 0 or -1, if the `grid` or the sums show that the classes are first or last."""
    if array.ndim < 3 or not array.size or array.shape == grid:
        return None
    ends = [axis for axis in (0, -1) if 1 < array.shape[axis] <= checks.MAX_LABELS]
    if grid is not None:
        ends = [axis for axis in ends if tuple(np.delete(array.shape, axis)) == grid]
        if len(ends) < 2 or logits:
            return next(iter(ends), None)
    moved = ((axis, np.moveaxis(array, axis, 0)) for axis in ends if not logits)
    return next(
        (axis for axis, candidate in moved if sums_to_one(_some(candidate), _ALMOST_ALL)), None
    )


def classes_first(array: Array, grid: tuple[int, ...] | None, logits: bool) -> Array:
    """Move the classes from the last axis, where Keras has them, also after a batch axis of 1."""
    item = array[0] if array.ndim > 3 and len(array) == 1 else array
    is_last = class_axis(item, grid, logits) == -1
    return np.moveaxis(item, -1, 0) if is_last else array


def _some(maps: Array) -> Array:
    return to_host(maps[:, *(slice(None, None, 1 + size // 48) for size in maps.shape[1:])])


def check_batch_of_logits(logits: Array) -> None:
    """Notice an axis of the grid in the place of the classes, which no sums show for logits."""
    (count, *grid), shape = logits.shape[1:], logits.shape
    if count <= _FEW_CLASSES or not len(logits):
        return
    if grid[-1] <= _FEW_CLASSES and 2 * grid[-1] < min(count, *grid[:-1]):
        fault = "have their classes last; move them with x.movedim(-1, 1)"
    elif len(grid) == 2:
        fault = "be one volume with no batch axis; add one with x[None]"
    else:
        return
    some = _some(logits[0]).astype(np.float32)
    some = np.nan_to_num(some, posinf=0, neginf=0)
    near, far = (np.mean(abs(some - np.roll(some, shift, 0))) for shift in (1, count // 3))
    remedy = "if the shape is right, confirm it by giving the image or a spacing"
    if near < 0.6 * far:  # neighbouring classes are not alike, but neighbouring rows are
        raise InputError(f"logits of shape {shape} seem to {fault}; {remedy}")
    if count >= 2 * _FEW_CLASSES and 2 * count >= min(grid):
        warn(
            f"logits of shape {shape} are taken to have {count} classes, but may {fault}; {remedy}"
        )
