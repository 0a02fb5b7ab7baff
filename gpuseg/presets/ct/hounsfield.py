"""Check that a CT is in Hounsfield units, and find what later processing has done to them."""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats, along
from gpuseg.base.errors import InputError, warn

PADDING = -3000
AIR = -1100
MATTER = -500
SOFT = (-200, 150)
BONE = 220
_PADDING = -1500  # and below; noise in air does not reach this
_CLASSES = (-1000, 400)  # air and bone
_LOWEST_WINDOW = -800  # a window that begins below this keeps air apart from tissue


def check(image: Array) -> Booleans:
    """Refuse values that cannot be Hounsfield units. Returns the voxels that are no padding."""
    seen = image > _PADDING
    values = image.ravel()[:: 1 + image.size // (1 << 20) | 1].astype(float)
    if (least := values.min()) < AIR and np.mean(values == least) > 0.01:
        seen &= image != least
    values = values[values > (least if least < AIR else _PADDING)]
    values = values[values > _PADDING]
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (least, least)
    matter = values[values > MATTER]
    has_air = len(values) and np.mean(abs(values + 1000) < 60) > 0.05  # then all may be bone
    if low > -50 or high < 10 or not SOFT[0] < np.median(matter) < (3000 if has_air else 300):
        raise InputError(
            f'preset="ct" needs Hounsfield units, with air at -1000, fat at -100 and soft tissue '
            f"near 40, but image runs from {low:.4g} to {high:.4g}; it may be no CT, or have been "
            "windowed, normalised or saved without its rescale intercept"
        )
    return seen


def zero_padding(image: Array) -> Booleans:
    """Return the runs of zeros that reach in from the border. Noise keeps those in water short."""
    zeros, padding = image == 0, np.zeros(image.shape, bool)
    if np.count_nonzero(zeros) < 0.005 * zeros.size:
        return padding
    for axis in (axis for axis, size in enumerate(image.shape) if size > 8):
        for step in (1, -1):
            way = along(axis, slice(None, None, step))
            runs = np.logical_and.accumulate(zeros[way], axis)
            padding[way] |= runs & runs[along(axis, slice(3, 4))]
    return padding & (np.count_nonzero(padding) >= 0.005 * padding.size)


class Window(NamedTuple):
    low: float
    high: float

    @classmethod
    def of(cls, image: Array, seen: Booleans) -> "Window | None":
        """Return the range of a noisy image, if voxels pile up at an end that cuts into a class."""
        every = (slice(None, None, 1 + int((image.size / 2**20) ** (1 / image.ndim))),) * image.ndim
        levels, counts = np.unique(image[every][seen[every]], return_counts=True)
        if len(levels) < 50:
            return None
        low, high = float(levels[0]), float(levels[-1])
        is_piled = counts[[0, -1]] > np.maximum(20 * counts[[1, -2]], 0.001 * counts.sum())
        cuts = (is_piled & [low > _LOWEST_WINDOW, high < BONE]).any()
        return cls(low, high) if cuts else None

    def undone(self, values: Array) -> Floats:
        """Give the voxels at each end the value of the class that they stand for."""
        air, bone = min(self.low, _CLASSES[0]), max(self.high, _CLASSES[1])
        ends = [values == self.low, values >= self.high]
        return np.select(ends, [np.float32(air), np.float32(bone)], values.astype(np.float32))


def corrected(image: Array) -> tuple[Array, Booleans, Window | None]:
    """Check an image, and undo any padding with zeros and any window, with a warning.

    Also returns the voxels that are no padding, and the window.
    """
    if (zeros := zero_padding(image)).any():
        warn(
            f"{zeros.mean():.0%} of the image is filled with zeros, as after resampling; that is "
            "the value of water, so it is left out as padding"
        )
        image = np.where(zeros, PADDING, image.astype(np.float32))
    seen = check(image)
    if window := Window.of(image, seen):
        warn(
            f"the CT is clipped to a window from {window.low:g} to {window.high:g} HU, so its ends "
            "are taken as air and bone, and the volumes are approximate; use the unclipped scan"
        )
        image = window.undone(image)
    return image, seen, window
