"""Starts for the mixture, whose objective has many local optima, and the choice among them."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.model import kmeans
from gpuseg.model.intensity.mixture import Mixture, fitted_each
from gpuseg.model.intensity.points import Points
from gpuseg.model.intensity.sample import Sample

_STEPS = 20
_MAX_GROWN = 8  # more classes than this start from k-means alone
_MAX_SPLITS = 3
_APART = 4.5  # standard deviations; the halves of a flat histogram are 3.5 apart
_SAME = 0.5  # likewise: nearer than this, two classes are one
_CHANCE = 0.07  # the correlation that noise keeps over a few voxels, after resampling


def search(sample: Sample, points: Points, count: int) -> Mixture:
    """Grow the mixture one class at a time, trying several places for each."""
    starts: list[Mixture] = []
    if count <= _MAX_GROWN:
        mixture = from_shares(points, np.ones((1, len(points.weights))))
        while mixture.count < count - 1:
            mixture = best(sample, fitted_each([*_grown(mixture, points)], points, _STEPS))
        starts += _grown(mixture, points)
    members = kmeans.cluster(points.values, points.weights, count)
    starts.append(from_shares(points, np.equal.outer(np.arange(count), members).astype(float)))
    return best(sample, fitted_each(starts, points, _STEPS))


def best(sample: Sample, mixtures: Iterable[Mixture]) -> Mixture:
    """Return the one with the highest objective among those whose classes all differ."""
    ranked = sorted(mixtures, key=lambda mixture: -mixture.objective)
    return next((mixture for mixture in ranked if not twins(sample, mixture)), ranked[0])


def twins(sample: Sample, mixture: Mixture) -> list[tuple[int, int]]:
    """Return the pairs of classes that are only the two halves of one class's noise.

    Their intensities overlap, and they form no regions: which of the two a voxel is says nothing of
    the intensity a few steps away.
    """
    found, present, labels = [], ~np.isnan(sample.partners[0, 0]), None
    for j, k in mixture.pairs.tolist():
        way = mixture.means[k] - mixture.means[j]
        slope = np.linalg.solve(mixture.covariances[[j, k]].mean(axis=0), way)
        if (apart := way @ slope) > _APART**2:
            continue
        labels = mixture.classify(sample.denoised) if labels is None else labels
        either = np.flatnonzero(present & ((labels == j) | (labels == k)))
        away = slope @ (sample.partners[0].take(either, axis=1) - mixture.means[j, :, None])
        agreement = _correlation(1.0 * (labels[either] == k), np.clip(away, -apart, 2 * apart))
        if apart < _SAME**2 or agreement < _CHANCE + 2 / np.sqrt(len(either) + 16):
            found.append((j, k))
    return found


def _correlation(first: Floats, second: Floats) -> float:
    first, second = (line - line.sum() / max(len(line), 1) for line in (first, second))
    return float(first @ second / (np.sqrt((first @ first) * (second @ second)) + 1e-300))


def from_shares(points: Points, shares: Floats) -> Mixture:
    """Return the mixture whose classes have these shares of the points, (classes, n)."""
    means, covariances, sizes = _moments(points, shares)
    return Mixture.start(means, covariances, sizes)


def _moments(points: Points, shares: Floats) -> tuple[Floats, Floats, Floats]:
    sums, channels = (
        (shares + 1e-12 * shares.max()) * points.weights @ points.moments.T,
        points.channels,
    )
    means, squares = np.split(sums[:, 1:] / sums[:, :1], [channels], axis=1)
    covariances = squares.reshape(-1, channels, channels) - means[:, :, None] * means[:, None]
    return means, covariances + 1e-11 * (1 + (means**2).max()) * np.eye(channels), sums[:, 0]


def _grown(mixture: Mixture, points: Points) -> Iterator[Mixture]:
    """Yield starts with one more class: half of a wide one, some outliers, or mixed voxels."""
    means, covariances, sizes = mixture.means, mixture.covariances, mixture.sizes
    variances, axes = np.linalg.eigh(covariances)
    for k in np.argsort(-sizes * variances[:, -1], kind="stable")[:_MAX_SPLITS]:
        way = 0.8 * np.sqrt(variances[k, -1]) * axes[k, :, -1]
        order = [*range(mixture.count), k]
        split = means[order], covariances[order], sizes[order]
        split[0][[k, -1]] += [way, -way]
        split[1][[k, -1]] -= np.outer(way, way)
        split[2][[k, -1]] /= 2
        yield Mixture.start(*split)

    shares, nearest = mixture.posterior(points).shares, mixture.classify(points.values)
    outliers = np.maximum(1 - shares.sum(axis=0), 0)
    for rest in (outliers, outliers**4, shares[mixture.count :].sum(axis=0)):
        if rest.any():
            own = rest * (nearest == np.bincount(nearest, rest * points.weights).argmax())
            new = zip((means, covariances, sizes), _moments(points, own[None]), strict=True)
            yield Mixture.start(*map(np.concatenate, new))
