"""The intensities that each class has under its strokes."""

from dataclasses import dataclass

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.model import kmeans

_MAX_PARTS = 4
_VOXELS_PER_PART = 20
_BLUR = 0.35
"""Strokes see a class only in part, so each Gaussian widens by this share of the spread."""


@dataclass(frozen=True)
class Mixture:
    """Gaussian parts, each with its own covariance."""

    means: Floats
    whitenings: Floats
    shares: Floats

    @classmethod
    def fit(cls, values: Floats, blur: Floats) -> "Mixture":
        """Fit (channels, n) by expectation-maximisation. `blur` is added to each covariance."""
        count = min(_MAX_PARTS, -(-values.shape[1] // _VOXELS_PER_PART))
        members = kmeans.cluster(values, np.ones(values.shape[1]), count)
        weights = np.equal.outer(np.unique(members), members).astype(float)
        for _ in range(10):
            sizes = weights.sum(axis=1) + 1e-9
            means = weights @ values.T / sizes[:, None]
            ways = values - means[..., None]
            covariances = ways * weights[:, None] @ ways.swapaxes(1, 2) / sizes[:, None, None]
            spreads, axes = np.linalg.eigh(covariances + blur)
            spreads = np.maximum(spreads, np.maximum(1e-6, 1e-4 * spreads[:, -1:]))
            whitenings = axes.swapaxes(1, 2) / np.sqrt(spreads)[..., None]
            mixture = cls(means, whitenings, sizes / sizes.sum())
            weights = _soft_max(mixture._part_costs(values))
        return mixture

    def _part_costs(self, values: Floats) -> Floats:
        flat, costs = values.reshape(len(values), -1), []
        for mean, whitening, share in zip(self.means, self.whitenings, self.shares, strict=True):
            ways = whitening.astype(np.float32) @ (flat - mean.astype(np.float32)[..., None])
            level = float(np.log(share) + np.linalg.slogdet(whitening)[1])
            costs.append((ways * ways).sum(axis=0) / 2 - level)
        return np.reshape(costs, (-1, *values.shape[1:]))

    def costs(self, values: Floats) -> Floats:
        """Return the negative log of the density, up to a constant that all mixtures share."""
        costs = self._part_costs(values)
        least = costs.min(axis=0)
        return least - np.log(np.exp(least - costs).sum(axis=0))


@dataclass(frozen=True)
class Appearance:
    """A mixture for each class."""

    mixtures: tuple[Mixture, ...]

    @classmethod
    def fit(cls, drawn: list[Floats]) -> "Appearance":
        """Fit to a sample of each class, (channels, n)."""
        within = np.mean([own.var(axis=1) for own in drawn], axis=0, dtype=float)
        between = np.var([own.mean(axis=1) for own in drawn], axis=0, dtype=float)
        blur = np.diag(_BLUR**2 * (within + between * (2 / len(drawn)) ** 2))
        return cls(tuple(Mixture.fit(own, blur) for own in drawn))

    def probabilities(self, values: Floats) -> Floats:
        """Return each class's, for (channels, ...)."""
        return _soft_max(np.stack([mixture.costs(values) for mixture in self.mixtures]))


def _soft_max(costs: Floats) -> Floats:
    from scipy import special

    return special.softmax(-costs, axis=0)
