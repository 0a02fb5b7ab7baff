"""Partial-volume fractions: the share that each class has of each voxel.

A voxel's intensities are the sum of the class means by these shares, plus noise. The labels,
blurred, give a first guess, and say which classes are near enough to take part. What that guess
leaves unexplained is denoised, and then shared out among those classes by least squares.
"""

from functools import partial

import numpy as np

from gpuseg.base import memory, threads
from gpuseg.base.arrays import Floats, Integers, row_runs
from gpuseg.model.edges import smooth
from gpuseg.model.scene import Scene

# What a neighbour counts for in each blur.
_GUESS = 0.06
_NEAR = 0.25
_RESIDUAL = 0.22

_PASSES = 2
_LATITUDE = 10.0  # the prior covariance of the shares, over that of a draw from the near classes
_CLEAN = 0.1  # noise below this share of the step between classes needs no averaging
_MAX_POINTS = 1 << 18


def fractions(scene: Scene, classes: Integers, count: int, means: Floats | None) -> Floats:
    """Return (count, *grid) for a scaled scene on the host. `classes` is `count` outside the mask.

    Without `means`, (count, channels), those of each class's interior are taken.
    """
    memory.require(4 * classes.size * (5 * count + 4 * len(scene.values)), "fractions=True")
    inside, voxel = scene.inside, (1.0,) * classes.ndim
    shares = np.equal.outer(np.arange(count, dtype=classes.dtype), classes).astype(np.float32)
    near = smooth(shares, inside, voxel, _NEAR)
    values, centres = _whitened(scene.values, classes, near, means)
    steps = np.linalg.norm(centres[:, None] - centres, axis=2) + np.diag(np.full(count, np.inf))
    raw = 1 / (1 + 1 / max(_CLEAN * float(steps.min()), 1e-9) ** 2)
    runs = list(row_runs(classes.shape, 1 << 17))
    for _ in range(_PASSES):
        shares = smooth(shares, inside, voxel, _GUESS)
        residuals = values - _mixed(centres.T, shares)
        residuals = raw * residuals + (1 - raw) * smooth(
            residuals, inside, scene.spacing, _RESIDUAL
        )
        threads.each(partial(_step, shares, near, residuals, centres), runs)
    return shares


def _step(shares: Floats, near: Floats, residuals: Floats, centres: Floats, rows: slice) -> None:
    """Go along the prior's covariance times the gradient, as far as is best."""
    shares, near, residuals = shares[:, rows], near[:, rows], residuals[:, rows]
    gains = _mixed(centres, residuals)
    gains -= (near * gains).sum(axis=0)
    gains *= near
    effect = _mixed(centres.T, gains)
    along = (effect * residuals).sum(axis=0)
    gains *= along.clip(0, np.inf) / ((effect**2).sum(axis=0) + abs(along) / _LATITUDE + 1e-20)
    shares += gains
    shares.clip(0, np.inf, out=shares)
    shares /= shares.sum(axis=0).clip(1e-20, np.inf)


def _mixed(matrix: Floats, fields: Floats) -> Floats:
    return np.einsum("ij,j...->i...", matrix, fields)


def _whitened(
    values: Floats, classes: Integers, near: Floats, means: Floats | None
) -> tuple[Floats, Floats]:
    """Return the image and the class means in units of the noise that the interiors have."""
    count = len(near)
    places = np.flatnonzero(classes.ravel() < count)
    places = places[:: 1 + len(places) // _MAX_POINTS]
    labels, points = classes.ravel()[places], values.reshape(len(values), -1)[:, places]
    own = near.reshape(count, -1)[labels, places].astype(float)
    # A fill, or a stray voxel, would move its class's mean.
    medians = np.array(
        [
            np.median(points[:, labels == k], axis=1)
            if (labels == k).any()
            else np.zeros(len(points))
            for k in range(count)
        ]
    )
    ways = abs(points - medians[labels].T)
    weights = (
        own**4 * (ways <= 8 * np.quantile(ways, 0.75, axis=1)[:, None] + 1e-3).all(axis=0) + 1e-12
    )
    if means is None:
        sums = [np.bincount(labels, weights * line, count) for line in points]
        means = np.array(sums, float).T / (np.bincount(labels, weights, count)[:, None] + 1e-300)
    residuals = points - means[labels].T
    spread, axes = np.linalg.eigh(residuals * weights @ residuals.T / weights.sum())
    noise = np.sqrt(np.maximum(spread, max(1e-6, 1e-4 * spread[-1])))
    whitening = (axes / noise).T
    margin = 3 * np.sqrt(axes**2 @ noise**2)
    column = (-1, *(1,) * classes.ndim)
    low, high = (
        ends.astype(np.float32).reshape(column)
        for ends in (means.min(axis=0) - margin, means.max(axis=0) + margin)
    )
    whitened = _mixed(whitening.astype(np.float32), np.clip(values, low, high))
    return whitened, (means @ whitening.T).astype(np.float32)
