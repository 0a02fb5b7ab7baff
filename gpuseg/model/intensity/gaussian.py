"""The statistics from which Gaussian classes are estimated."""

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.model.costs import distances
from gpuseg.model.intensity.parameters import Gaussians


def nearest(means: Floats, values: Floats) -> Integers:
    """Return for each of (channels, n) the index of the nearest of `means`."""
    return distances(Gaussians(means, np.eye(len(values))), values).argmin(axis=0)


def about(means: Floats, values: Floats) -> Gaussians:
    """Give `means` the scatter that (channels, n) have about the nearest of them."""
    values = values[:, :: max(1, values.shape[1] * len(means) >> 18)]
    residuals = values - means.T.astype(np.float32).take(nearest(means, values), axis=1)
    return Gaussians(means, scatter(residuals, np.ones(values.shape[1], np.float32)))


def class_sums(classes: Integers, rows: Floats, count: int) -> Floats:
    """Return the sum of each row of (rows, n) over each class, as (count, rows)."""
    return np.array([np.bincount(classes, row, count) for row in rows], float).T


def scatter(residuals: Floats, weights: Array) -> Floats:
    """Return the weighted covariance of (channels, n) about zero."""
    residuals = residuals.astype(np.float64)
    return (residuals * weights) @ residuals.T / max(float(weights.sum()), 1e-30)


def soft_max(costs: Floats) -> Floats:
    """Turn (classes, ...) costs into probabilities."""
    from scipy import special

    return special.softmax(-costs, axis=0)
