"""The statistical model of the intensities, and its fit by expectation-maximisation.

A voxel is one class, a mixture of two neighbouring classes, or none of them:

    p(x) = sum over k of  pure_k t(x; mean_k, cov_k)
         + sum over jk of  mixed_jk E_a t(x; (1 - a) mean_j + a mean_k, cov_jk(a))
         + outliers

t is Student's, and a is distributed as across a blurred edge. With an atlas, each term is weighted
by the voxel's priors. The objective is the weighted mean of log p over the sample, with each x
blurred by a `resolution`, so that structure finer than that cannot earn a class.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers, first_greatest

FREEDOM = 10.0
"""Of Student's t: tails that take in real tissue, but not a whole further class."""
_OUTLIERS = 1e-3  # their density over the range, beyond that of the lone voxels
_POOLING = 0.05  # the weight of the common covariance in each class's
_FEW = 1e-4  # a class with a smaller share has too few points for a covariance of its own
_PURITY = 0.15
"""The share of a class's mixed voxels that is counted as pure too.

Without this prior, a wide class can be explained as mixtures with its own far end.
"""
_DISTINCT = 0.8
_OVERLAP = 0.2
"""A prior against neighbours that lie less than `_DISTINCT` times their summed spreads apart.

Without it, one wide class can hold two tissues while another is spent on a neighbour's shoulder.
"""
_MAX_BINS = 1200
_RUN_ENTRIES = 1 << 15
_SETTLED = 1e-6  # nats

# An edge that is blurred by a Gaussian, cut into slices of equal thickness.
_CUTS = np.array([1 + math.erf(z / 2**0.5) for z in np.linspace(-1.8, 1.8, 13)]) / 2
_LEVELS, _WIDTHS = _CUTS[1::2], np.diff(_CUTS[::2])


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


class Posterior(NamedTuple):
    shares: Floats
    """(components, n): the probability of each component. The rest is the outliers'."""
    pulls: Floats
    """The shares, lessened in the tails as Student's t does."""
    distances: Floats
    """The squared Mahalanobis distances."""
    objective: float


class Verdicts(NamedTuple):
    """The posterior of many points, in brief."""

    shares: Floats
    """(classes, n): the probability of each pure class."""
    labels: Integers
    """The class of the likeliest component."""
    distances: Floats
    """The squared distance to the nearest one."""


@dataclass(frozen=True)
class Mixture:
    """Its components are the classes, and then some levels of mixing for each pair."""

    means: Floats
    """(classes, channels)."""
    covariances: Floats
    pairs: Integers
    """(classes - 1, 2): the classes that mix, which are the shortest tree through the means."""
    blends: Floats
    """(components, classes): the part that each class has in each component."""
    weights: Floats
    """(components,)."""
    given: bool = False
    """Whether the means are the caller's. The classes then share one covariance."""
    objective: float = -math.inf

    @classmethod
    def start(cls, means: Floats, covariances: Floats, sizes: Floats) -> "Mixture":
        pairs, pure = _spanning_tree(means), np.eye(len(means))
        mixed = (np.outer(1 - _LEVELS, pure[j]) + np.outer(_LEVELS, pure[k]) for j, k in pairs)
        shared = np.repeat(np.sqrt(sizes[pairs].prod(axis=1)), len(_LEVELS))
        weights = np.concatenate([sizes, 0.4 * shared / len(_LEVELS)]) + 1e-9
        return cls(
            means, covariances, pairs, np.concatenate([pure, *mixed]), weights / weights.sum()
        )

    @property
    def count(self) -> int:
        return len(self.means)

    @property
    def labels(self) -> Integers:
        """The class that has the larger part of each component."""
        return self.blends.argmax(axis=1)

    @cached_property
    def sizes(self) -> Floats:
        return np.bincount(self.labels, self.weights).astype(float)

    @property
    def purity(self) -> Floats:
        """The share of each class's voxels that are not mixed."""
        return self.weights[: self.count] / self.sizes

    @cached_property
    def components(self) -> tuple[Floats, Floats]:
        """Return the centre of each, and its inverse covariance."""
        squares = self.blends**2  # a class's own spread shrinks with its part, and noise stays
        flat = squares / squares.sum(axis=1)[:, None] @ self.covariances.reshape(self.count, -1)
        covariances = flat.reshape(-1, *self.covariances.shape[1:])
        ways = self.means[self.pairs[:, 1]] - self.means[self.pairs[:, 0]]
        ways = (ways[:, None] * _WIDTHS[:, None]).reshape(-1, ways.shape[1])
        covariances[self.count :] += ways[:, :, None] * ways[:, None] / 8  # so that levels join up
        return self.blends @ self.means, _inverses(covariances)

    def posterior(self, points: Points) -> Posterior:
        """The E step."""
        (centres, precisions), channels = self.components, points.channels
        linear = (precisions @ centres[..., None])[..., 0]
        terms = [(linear * centres).sum(axis=1)[:, None], -2 * linear]
        terms.append(precisions.reshape(len(centres), -1))
        distances = np.concatenate(terms, axis=1) @ points.moments
        np.maximum(distances, 0, out=distances)
        power = (FREEDOM + channels) / 2
        peaks = math.lgamma(power) - math.lgamma(FREEDOM / 2)
        peaks -= channels / 2 * math.log(FREEDOM * math.pi)
        tails = distances + FREEDOM
        shares = _power(np.divide(FREEDOM, tails, out=tails), power)
        shares *= (self.weights * np.exp(peaks + np.linalg.slogdet(precisions)[1] / 2))[:, None]
        if points.priors is not None:
            shares *= self.blends @ points.priors
        density = shares.sum(axis=0) + points.outliers
        shares *= 1 / density
        tails *= shares
        tails *= 2 * power / FREEDOM
        return Posterior(shares, tails, distances, float(points.weights @ np.log(density)))

    def verdicts(self, points: Points) -> Verdicts:
        size, labels = len(points.weights), self.labels
        found = Verdicts(np.empty((self.count, size)), np.empty(size, np.intp), np.empty(size))
        for run, some in points.runs(_RUN_ENTRIES // len(labels) + 64):
            shares, _, distances, _ = self.posterior(some)
            found.shares[:, run], found.distances[run] = shares[: self.count], distances.min(axis=0)
            found.labels[run] = labels[first_greatest(shares)]
        return found

    def fitted(self, points: Points, steps: int) -> "Mixture":
        """Return the mixture after so many steps, or once its objective has settled."""
        mixture = replace(self, objective=-math.inf)
        for _ in range(steps):
            before, mixture = mixture.objective, mixture._improved(points)
            if abs(mixture.objective - before) < _SETTLED:
                break
        overlap = float(np.maximum(_DISTINCT - mixture._separations(), 0).sum())
        return replace(mixture, objective=mixture.objective - _OVERLAP * overlap)

    def _separations(self) -> Floats:
        """Return for each pair the distance between the means, over the sum of their spreads."""
        ways, covariances = np.diff(self.means[self.pairs], axis=1), self.covariances[self.pairs]
        slopes = np.linalg.solve(covariances.mean(axis=1), ways.swapaxes(1, 2))
        variances = np.einsum("pi,pkij,pj->pk", slopes[..., 0], covariances, slopes[..., 0])
        return (ways @ slopes).ravel() / (np.sqrt(abs(variances)).sum(axis=1) + 1e-300)

    def _improved(self, points: Points) -> "Mixture":
        """One step of E and M. The covariances go by the pure voxels alone."""
        (centres, precisions), count = self.components, self.count
        posterior = self.posterior(points)
        sizes = posterior.shares @ points.weights + 1e-12
        sums = posterior.pulls * points.weights @ points.moments.T
        levels = len(_LEVELS)
        mixed = (sizes[count:].reshape(-1, levels).sum(axis=1) / levels).repeat(levels)
        weights = np.concatenate([sizes[:count] + _PURITY * mixed @ self.blends[count:], mixed])
        means = self.means
        if not self.given:
            misfit = sums[:, 1 : 1 + points.channels] - sums[:, :1] * centres
            pull = self.blends.T @ (precisions @ misfit[..., None])[..., 0]
            mass = self.blends.T @ ((sums[:, :1] + 1e-12) * precisions.reshape(len(sums), -1))
            mass = mass.reshape(count, *precisions.shape[1:])
            means = means + (_inverses(mass) @ pull[..., None])[..., 0]
        covariances = self.scatter(means, sums[:count], sizes[:count])
        weights /= weights.sum()
        objective = posterior.objective + _PURITY * float(self.sizes @ np.log(self.purity))
        return Mixture(means, covariances, self.pairs, self.blends, weights, self.given, objective)

    def scatter(self, means: Floats, sums: Floats, sizes: Floats) -> Floats:
        """Return the covariances about `means`, from each class's sums of `Points.moments`."""
        channels = means.shape[1]
        cross = (sums[:, 1 : 1 + channels] - sums[:, :1] * means / 2)[:, :, None] * means[:, None]
        own = sums[:, 1 + channels :].reshape(cross.shape) - cross - cross.swapaxes(1, 2)
        # The last term keeps it positive in spite of rounding.
        common = own.sum(axis=0) / sizes.sum() + 1e-11 * (1 + (means**2).max()) * np.eye(channels)
        if self.given:
            return np.broadcast_to(common, own.shape)
        pooled = (_POOLING * sizes + _FEW)[:, None, None]
        return (own + pooled * common) / (sizes[:, None, None] + pooled)

    def classify(self, values: Floats) -> Integers:
        """Return the nearest class of each of (channels, n), in the common covariance."""
        slopes = np.linalg.solve(np.tensordot(self.sizes, self.covariances, 1), self.means.T).T
        levels = -(slopes * self.means).sum(axis=1) / 2
        scores = np.einsum("kc,cn->kn", slopes, values)
        scores += levels[:, None]
        return first_greatest(scores)


def _inverses(matrices: Floats) -> Floats:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _power(base: Floats, exponent: float) -> Floats:
    """Raise to a multiple of a half by products, in a tenth of the time of NumPy's power."""
    out = np.sqrt(base) if exponent % 1 else np.ones_like(base)
    square = base * base
    for factor in [square] * int(exponent // 2) + [base] * int(exponent % 2):
        out *= factor
    return out


def _ranks(keys: Integers, ordered: Integers) -> Integers:
    """Number the different `keys` in rising order."""
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    low, high = int(ordered[0]), int(ordered[-1])
    if high - low > len(keys):
        return np.searchsorted(distinct, keys)
    table = np.zeros(high - low + 1, np.intp)
    table[distinct - low] = np.arange(len(distinct))
    return table.take(keys - low)


def _spanning_tree(means: Floats) -> Integers:
    """Prim's algorithm. Importing SciPy's would take longer than the whole fit."""
    distances = np.linalg.norm(means[:, None] - means, axis=2)
    joined, pairs = np.arange(len(means)) == 0, []
    for _ in range(len(means) - 1):
        ways = np.where(joined[:, None] & ~joined, distances, np.inf)
        pairs.append(divmod(int(ways.argmin()), len(means)))
        joined[pairs[-1][1]] = True
    return np.array(pairs, int).reshape(-1, 2)
