"""Show an image of any range and number of channels as the colour picture that DINOv2 takes."""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.imaging.scaling import Scale
from gpuseg.models.dinov2.settings import SETTINGS

_ALIKE = 0.25  # the least part of their joint range that each of red, green and blue spans


class Palette(NamedTuple):
    """An affine map from normalised channels to red, green and blue between 0 and 1."""

    matrix: Floats
    offset: Floats

    @classmethod
    def of(cls, values: Floats, scale: Scale) -> "Palette":
        """Fit it to a sample, (channels, n), which `scale` has normalised.

        One channel is grey, two are red and green with their mean as blue, and more than three are
        reduced to their principal components. Three in one unit keep their colours.
        """
        count = len(values)
        if count > 3:
            axes = np.linalg.eigh(np.cov(values.clip(-5, 5)))[1][:, :-4:-1].T
            matrix = axes * np.sign(axes[range(3), abs(axes).argmax(axis=1)])[:, None]
        else:
            matrix = np.vstack([np.eye(count), np.full((3 - count, count), 1 / count)])
        shown = matrix @ values
        low, high = np.quantile(shown, [SETTINGS.tail, 1 - SETTINGS.tail], axis=1)
        if not (high > low).any():
            low, high = shown.min(axis=1), shown.max(axis=1)
        if count == 3:
            ends = scale.restore(np.array([low, high]))
            if (np.ptp(ends, axis=0) >= _ALIKE * np.ptp(ends)).all():
                low, high = (np.array([[ends.min()], [ends.max()]]) - scale.origin) / scale.unit
        width = np.maximum(high - low, 1e-3 * (high - low).max() or 1)
        return cls(matrix / width[:, None], -low / width)

    def colours(self, values: Floats) -> Floats:
        """Return (3, y, x) for (channels, y, x)."""
        mixed = np.tensordot(self.matrix.astype(np.float32), values, 1)
        return (mixed + self.offset.astype(np.float32)[:, None, None]).clip(0, 1)
