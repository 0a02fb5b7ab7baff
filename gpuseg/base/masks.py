"""Read a mask. It is the non-zero voxels of a map, but a soft mask is thresholded."""

from typing import Any

import numpy as np

from gpuseg.base import checks
from gpuseg.base.arrays import Array, Floats, Module, in_all_channels, namespace, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import all_finite, bounding_box, count_true

SAMPLE = 1 << 17
_FULL_SCALES = (100, 255, 65535)


def nonzero(array: Array) -> Array:
    """Tools that resample a map write NaN where they have no data: that counts as zero."""
    if array.dtype.kind == "b":
        return array
    return array != 0 if all_finite(array) else (array != 0) & (array == array)


def read(value: Any, shape: tuple[int, ...], xp: Module) -> Array | None:
    if value is None:
        return None
    inside = firm(checks.on_grid(value, "mask", shape, xp), "mask")
    if not count_true(inside):
        raise InputError("mask is empty; it must be non-zero on the voxels to segment")
    return inside


def firm(array: Array, name: str) -> Array:
    """Return where a map is not zero, or with a warning where a soft one is over its half."""
    inside = nonzero(array)
    if array.dtype.kind == "b" or (cut := half_of(_some(array, inside))) is None:
        return inside
    if cut > 1 and _has_regions(to_host(array), 2 * cut):
        return inside
    warn_of_cut(cut, count_true(inside) - count_true(array >= cut), name)
    return array >= cut


def _has_regions(array: Array, full: float) -> bool:
    """Tell labels from a blurred outline, in which a value between the ends fills no region."""
    inner = tuple(slice(1, -1) if size > 2 else slice(None) for size in array.shape)
    is_flat = is_between = (array[inner] > 0.06 * full) & (array[inner] < 0.94 * full)
    for axis in (axis for axis, size in enumerate(array.shape) if size > 2):
        for part in (slice(None, -2), slice(2, None)):
            is_flat = is_flat & (array[*inner[:axis], part, *inner[axis + 1 :]] == array[inner])
    return bool(np.count_nonzero(is_flat) > 0.1 * np.count_nonzero(is_between))


def _some(array: Array, inside: Array) -> Floats:
    every = (
        slice(None, None, max(1, int((array.size / SAMPLE) ** (1 / array.ndim)))),
    ) * array.ndim
    some = to_host(array[every])[to_host(inside[every])]
    if len(some) > 1000 or not count_true(inside):
        return some
    box = bounding_box(inside)
    return to_host(array[box])[to_host(inside[box])]


def half_of(sample: Array) -> float | None:
    """Return where to cut a soft mask, from some of its non-zero values. None if it is not soft.

    A label map or a skull-stripped image is not a soft mask: every non-zero voxel belongs to it.
    A soft one has a plateau at its full value, or a faint haze over much of the background.
    """
    values = sample[np.isfinite(sample)].astype(float)
    if not len(values) or (top := values.max()) <= 0.5 or values.min() < -0.4 * top:
        return None
    upper, off = values[values > top / 2], abs(values - np.rint(values))
    for full in _FULL_SCALES:
        is_level = np.mean(abs(upper - full) <= 0.02 * full) > 0.4
        if is_level and (off.any() or (full != 100 and top <= full)) and _has_ramp(values / full):
            return full / 2
    if not off.any():
        return None
    is_hazy = np.mean(abs(values) < 0.05) > 0.25
    if top > 1.5:  # a label map may have been interpolated too
        return 0.5 if is_hazy and np.mean(off[values > 0.5] < 0.1) > 0.5 else None
    is_level = np.mean(abs(upper - 1) < 0.03) > 0.3 or np.mean(abs(upper - 1) < 1e-4) > 0.1
    return 0.5 if is_hazy or is_level else None


def _has_ramp(fractions: Floats) -> bool:
    """Tell a blurred outline from a few labels, or from many small numbers beside a large one."""
    return len(np.unique(np.rint(8 * fractions[(fractions > 0.06) & (fractions < 0.94)]))) >= 4


def warn_of_cut(cut: float, lost: int, name: str = "mask") -> None:
    if lost:
        warn(
            f"{name} is soft, as after interpolation, so it is cut at {cut:g}, which leaves out "
            f"{lost} voxels that are not zero; for another cut, give a mask of 0 and 1"
        )


def finite_part(values: Array, inside: Array | None, name: str = "image") -> Array | None:
    """Remove from a mask the voxels where a channel is NaN or infinite, and warn of them."""
    xp = namespace(values)
    if all_finite(values):
        return inside
    finite = in_all_channels(xp.isfinite(values))
    lost = count_true(~finite if inside is None else inside & ~finite)
    inside = finite if inside is None else inside & finite
    if not count_true(inside):
        raise InputError(f"{name} has only NaN or infinite values where it is to be segmented")
    warn_of_non_finite(lost, name)
    return inside


def warn_of_non_finite(count: int, name: str) -> None:
    if count:
        voxels = "1 voxel that is" if count == 1 else f"{count} voxels that are"
        warn(f"{name} has {voxels} NaN or infinite; such voxels get label 0")
