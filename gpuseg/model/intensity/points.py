"""A sample's intensities in the form on which a mixture is fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Floats, Integers

_OUTLIERS = 1e-3  # their density over the range, beyond that of the lone voxels
_MAX_BINS = 1200


@dataclass(frozen=True)
class Points:
    """Weighted points, or bins of them, as the moments that a Gaussian needs."""

    moments: Floats
    """(1 + channels + channels^2, n): 1, x and x x^T."""
    weights: Floats
    channels: int
    lone_share: float = 0.0
    priors: Floats | None = None
    """(classes, n), each scaled to a mean of 1."""

    @classmethod
    def of(cls, values: Floats, weights: Floats, resolution: float, lone: float = 0.0) -> "Points":
        channels, count = values.shape
        squares = values[:, None] * values + resolution**2 * np.eye(channels)[..., None]
        moments = np.concatenate([np.ones((1, count)), values, squares.reshape(-1, count)])
        return cls(moments, weights / weights.sum(), channels, lone)

    @property
    def values(self) -> Floats:
        return self.moments[1 : 1 + self.channels]

    @property
    def outliers(self) -> float:
        return (_OUTLIERS + self.lone_share) / 2 ** (self.channels - 1)

    def runs(self, length: int) -> Iterator[tuple[slice, "Points"]]:
        """Yield so many at a time, whose temporaries then stay in cache."""
        for start in range(0, len(self.weights), length):
            run = slice(start, start + length)
            priors = None if self.priors is None else self.priors[:, run]
            moments, weights = self.moments[:, run], self.weights[run]
            yield run, replace(self, moments=moments, weights=weights, priors=priors)

    def binned(self, width: float) -> "Points":
        """Merge the points in cubes of `width`, or in larger ones where those are too many."""
        if self.priors is not None:
            return self
        spread = np.append(1, np.random.default_rng(0).integers(1 << 62, size=self.channels - 1))
        while True:
            keys = spread @ np.rint(self.values / width).astype(np.int64)
            ordered = np.sort(keys)
            excess = np.count_nonzero(np.diff(ordered)) / _MAX_BINS
            if excess < 1:
                break
            width *= max(1.2, excess ** (1 / self.channels))
        index = _ranks(keys, ordered)
        sums = np.array([np.bincount(index, self.weights * row) for row in self.moments], float)
        return replace(self, moments=sums / sums[0], weights=sums[0])


def _ranks(keys: Integers, ordered: Integers) -> Integers:
    """Number the different `keys` in rising order."""
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    low, high = int(ordered[0]), int(ordered[-1])
    if high - low > len(keys):
        return np.searchsorted(distinct, keys)
    table = np.zeros(high - low + 1, np.intp)
    table[distinct - low] = np.arange(len(distinct))
    return table.take(keys - low)
