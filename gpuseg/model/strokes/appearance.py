"""The intensities that each class has under its strokes."""

from dataclasses import dataclass

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.model.costs import distances
from gpuseg.model.intensity import gaussian, kmeans
from gpuseg.model.intensity.gaussian import scatter, soft_max
from gpuseg.model.intensity.parameters import Gaussians

_MAX_PARTS = 4
_VOXELS_PER_PART = 20
_BLUR = 0.35
"""Strokes see a class only in part, so each Gaussian widens by this share of the spread."""


@dataclass(frozen=True)
class Mixture:
    """Gaussian parts, each with its own covariance."""

    parts: tuple[Gaussians, ...]
    shares: Floats

    @classmethod
    def fit(cls, values: Floats, blur: Floats) -> "Mixture":
        """Fit (channels, n) by expectation-maximisation. `blur` is added to each covariance."""
        count = min(_MAX_PARTS, -(-values.shape[1] // _VOXELS_PER_PART))
        try:
            centres = kmeans.cluster(values, count).centres
        except kmeans.TooFewValues as error:
            centres = kmeans.cluster(values, error.found).centres
        nearest = gaussian.nearest(centres, values)
        weights = (nearest == np.arange(len(centres))[:, None]).astype(np.float32)
        for _ in range(10):
            sizes = weights.sum(axis=1).astype(float) + 1e-9
            means = weights @ values.T / sizes[:, None]
            parts = tuple(
                Gaussians(mean[None], scatter(values - mean[:, None], weight) + blur)
                for mean, weight in zip(means, weights, strict=True)
            )
            mixture = cls(parts, sizes / sizes.sum())
            weights = soft_max(mixture._part_costs(values))
        return mixture

    def _part_costs(self, values: Floats) -> Floats:
        costs = [
            distances(part, values)[0] - float(np.log(share) + np.linalg.slogdet(part.whitening)[1])
            for part, share in zip(self.parts, self.shares, strict=True)
        ]
        return np.stack(costs)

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
        return soft_max(np.stack([mixture.costs(values) for mixture in self.mixtures]))
