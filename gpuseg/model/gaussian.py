"""Gaussian classes that share one covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuseg.arrays import Array, namespace, to_host

_MIN_VARIANCE = 1e-6
"""In scaled units. It keeps the costs finite for an image without noise."""


@dataclass(frozen=True)
class Gaussians:
    """In scaled units, on the host."""

    means: Array
    """(classes, channels)."""
    covariance: Array
    """(channels, channels)."""

    @classmethod
    def about(cls, means: Array, values: Array) -> "Gaussians":
        """Give `means` the scatter that (channels, n) have about the nearest of them."""
        xp, values = namespace(values), values[:, :: max(1, values.shape[1] * len(means) >> 18)]
        nearest = cls(means, np.eye(len(values))).costs(values).argmin(axis=0)
        residuals = values - xp.asarray(means.T.astype(np.float32)).take(nearest, axis=1)
        return cls(means, scatter(residuals, xp.ones(len(nearest), np.float32)))

    @cached_property
    def whitening(self) -> Array:
        """The matrix that gives the noise unit variance in every direction."""
        spread, axes = np.linalg.eigh(self.covariance)
        # Channels that repeat each other have a direction without noise, and without signal.
        return axes.T / np.sqrt(np.maximum(spread, max(_MIN_VARIANCE, 1e-4 * spread[-1])))[:, None]

    def costs(self, values: Array) -> Array:
        """Return half the squared Mahalanobis distance of (channels, ...) from each mean."""
        xp, matrix = namespace(values), self.whitening * 0.5**0.5
        centres = xp.asarray((matrix @ self.means.T).astype(np.float32))
        centres = centres.reshape(*centres.shape, *(1,) * (values.ndim - 1))
        costs = None
        for row, centre in zip(matrix.tolist(), centres, strict=True):
            line = row[0] * values[0]
            for weight, channel in zip(row[1:], values[1:], strict=True):
                line += weight * channel
            term = line - centre
            term *= term
            costs = term if costs is None else xp.add(costs, term, out=costs)
        return costs

    def separation(self) -> Array:
        """Return the distances between the means, in standard deviations of the noise."""
        centres = self.means @ self.whitening.T
        return np.linalg.norm(centres[:, None] - centres, axis=2)


def class_sums(classes: Array, rows: Array, count: int) -> Array:
    """Return the sum of each row of (rows, n) over each class, as (count, rows) on the host."""
    xp = namespace(rows)
    return np.array(
        [to_host(xp.bincount(classes, row.astype(np.float64), count)) for row in rows]
    ).T


def scatter(residuals: Array, weights: Array) -> Array:
    """Return the weighted covariance of (channels, n) about zero, on the host."""
    residuals = residuals.astype(np.float64)
    return to_host((residuals * weights) @ residuals.T) / max(float(weights.sum()), 1e-30)


def soft_max(costs: Array) -> Array:
    """Turn (classes, ...) costs into probabilities."""
    odds = namespace(costs).exp(costs.min(axis=0) - costs)
    return odds / odds.sum(axis=0)
