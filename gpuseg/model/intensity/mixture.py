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
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers, first_greatest
from gpuseg.model.intensity.points import Points

FREEDOM = 10.0
"""Of Student's t: tails that take in real tissue, but not a whole further class."""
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
_RUN_ENTRIES = 1 << 15
_SETTLED = 1e-6  # nats

# An edge that is blurred by a Gaussian, cut into slices of equal thickness.
_CUTS = np.array([1 + math.erf(z / 2**0.5) for z in np.linspace(-1.8, 1.8, 13)]) / 2
_LEVELS = _CUTS[1::2]
_SLICES = np.diff(_CUTS[::2])[:, None] / np.ptp(_LEVELS)  # their widths, in the span of the levels
_ARRAYS = ("means", "covariances", "pairs", "blends", "weights")


class Posterior(NamedTuple):
    shares: Floats
    """(components, n): the probability of each component. The rest is the outliers'."""
    pulls: Floats
    """The shares, lessened in the tails as Student's t does."""
    distances: Floats
    """The squared Mahalanobis distances."""
    objective: Floats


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
    """Its components are the classes, and then some levels of mixing for each pair.

    Inside `fitted_each`, every array has a further first axis, for several mixtures at once.
    """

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
    objective: float | Floats = -math.inf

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
        return int(self.means.shape[-2])

    @property
    def labels(self) -> Integers:
        """The class that has the larger part of each component."""
        return self.blends.argmax(axis=1)

    @cached_property
    def sizes(self) -> Floats:
        """The weight of each class, with the components of which it has the larger part."""
        return _product(self.weights, np.rint(self.blends))

    @property
    def purity(self) -> Floats:
        """The share of each class's voxels that are not mixed."""
        return self.weights[..., : self.count] / self.sizes

    @cached_property
    def components(self) -> tuple[Floats, Floats]:
        """Return the centre of each, and its inverse covariance."""
        squares = self.blends**2  # a class's own spread shrinks with its part, and noise stays
        centres = self.blends @ self.means
        covariances = _blended(squares / squares.sum(axis=-1, keepdims=True), self.covariances)
        mixed, levels = centres[..., self.count :, :], len(_LEVELS)
        spans = mixed[..., levels - 1 :: levels, None, :] - mixed[..., ::levels, None, :]
        ways = (spans * _SLICES).reshape(mixed.shape)
        covariances[..., self.count :, :, :] += _outer(ways, ways) / 8  # so that levels join up
        return centres, _inverses(covariances)

    def posterior(self, points: Points) -> Posterior:
        """The E step."""
        (centres, precisions), channels = self.components, points.channels
        linear = _product(centres, precisions)
        terms = [(linear * centres).sum(axis=-1, keepdims=True), -2 * linear, _flat(precisions)]
        distances = np.concatenate(terms, axis=-1) @ points.moments
        np.maximum(distances, 0, out=distances)
        power = (FREEDOM + channels) / 2
        peaks = math.lgamma(power) - math.lgamma(FREEDOM / 2)
        peaks -= channels / 2 * math.log(FREEDOM * math.pi)
        tails = distances + FREEDOM
        shares = _power(np.divide(FREEDOM, tails, out=tails), power)
        shares *= (self.weights * np.exp(peaks + np.linalg.slogdet(precisions)[1] / 2))[..., None]
        if points.priors is not None:
            shares *= self.blends @ points.priors
        density = shares.sum(axis=-2) + points.outliers
        shares *= 1 / density[..., None, :]
        tails *= shares
        tails *= 2 * power / FREEDOM
        return Posterior(shares, tails, distances, np.log(density) @ points.weights)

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
        return next(fitted_each([self], points, steps))

    def _member(self, index: int) -> "Mixture":
        """Return one of several, with the prior against overlap in its objective."""
        one = replace(self, **{key: getattr(self, key)[index] for key in (*_ARRAYS, "objective")})
        overlap = np.maximum(_DISTINCT - one._separations(), 0).sum()
        return replace(one, objective=float(one.objective - _OVERLAP * overlap))

    def _separations(self) -> Floats:
        """Return for each pair the distance between the means, over the sum of their spreads."""
        ways, covariances = np.diff(self.means[self.pairs], axis=1), self.covariances[self.pairs]
        slopes = np.linalg.solve(covariances.mean(axis=1), ways.swapaxes(1, 2))
        variances = np.einsum("pi,pkij,pj->pk", slopes[..., 0], covariances, slopes[..., 0])
        return (ways @ slopes).ravel() / (np.sqrt(abs(variances)).sum(axis=1) + 1e-300)

    def _improved(self, points: Points) -> "Mixture":
        """One step of E and M for several. The covariances go by the pure voxels alone."""
        (centres, precisions), count = self.components, self.count
        posterior = self.posterior(points)
        sizes = posterior.shares @ points.weights + 1e-12
        sums = posterior.pulls @ (points.moments * points.weights).T
        levels = len(_LEVELS)
        mixed = sizes[:, count:].reshape(len(sizes), -1, levels).sum(axis=-1) / levels
        mixed = mixed.repeat(levels, axis=-1)
        pure = sizes[:, :count] + _PURITY * _product(mixed, self.blends[:, count:])
        weights = np.concatenate([pure, mixed], axis=-1)
        means = self.means
        if not self.given:
            parts = self.blends.swapaxes(1, 2)
            misfit = sums[..., 1 : 1 + points.channels] - sums[..., :1] * centres
            mass = _blended(parts, (sums[..., :1, None] + 1e-12) * precisions)
            means = means + _product(parts @ _product(misfit, precisions), _inverses(mass))
        covariances = self.scatter(means, sums[:, :count], sizes[:, :count])
        weights /= weights.sum(axis=-1, keepdims=True)
        objective = posterior.objective + _PURITY * (self.sizes * np.log(self.purity)).sum(axis=-1)
        return Mixture(means, covariances, self.pairs, self.blends, weights, self.given, objective)

    def scatter(self, means: Floats, sums: Floats, sizes: Floats) -> Floats:
        """Return the covariances about `means`, from each class's sums of `Points.moments`."""
        channels, sizes = means.shape[-1], sizes[..., None, None]
        cross = _outer(sums[..., 1 : 1 + channels] - sums[..., :1] * means / 2, means)
        own = sums[..., 1 + channels :].reshape(cross.shape) - cross - cross.swapaxes(-1, -2)
        common = own.sum(axis=-3, keepdims=True) / sizes.sum(axis=-3, keepdims=True)
        # This keeps it positive in spite of rounding.
        largest = (means**2).max(axis=(-2, -1), keepdims=True)[..., None]
        common += 1e-11 * (1 + largest) * np.eye(channels)
        if self.given:
            return np.broadcast_to(common, own.shape)
        pooled = _POOLING * sizes + _FEW
        return (own + pooled * common) / (sizes + pooled)

    def classify(self, values: Floats) -> Integers:
        """Return the nearest class of each of (channels, n), in the common covariance."""
        slopes = np.linalg.solve(np.tensordot(self.sizes, self.covariances, 1), self.means.T).T
        levels = -(slopes * self.means).sum(axis=1) / 2
        scores = np.einsum("kc,cn->kn", slopes, values)
        scores += levels[:, None]
        return first_greatest(scores)


def fitted_each(starts: Sequence[Mixture], points: Points, steps: int) -> Iterator[Mixture]:
    """Fit starts that have one number of classes, as many at once as stay in cache.

    A step on a few hundred bins is mostly NumPy's overhead, which they then share.
    """
    at_once = max(1, _RUN_ENTRIES // (len(starts[0].weights) * len(points.weights)))
    for first in range(0, len(starts), at_once):
        some = starts[first : first + at_once]
        arrays = {key: np.array([getattr(one, key) for one in some]) for key in _ARRAYS}
        stack = Mixture(**arrays, given=some[0].given)
        settled: dict[int, Mixture] = {}
        for _ in range(steps):
            before, stack = stack.objective, stack._improved(points)
            for index in np.flatnonzero(np.abs(stack.objective - before) < _SETTLED).tolist():
                settled.setdefault(index, stack)
            if len(settled) == len(some):
                break
        yield from (settled.get(index, stack)._member(index) for index in range(len(some)))


def _product(vectors: Floats, matrices: Floats) -> Floats:
    return (vectors[..., None, :] @ matrices)[..., 0, :]


def _outer(first: Floats, second: Floats) -> Floats:
    return first[..., :, None] * second[..., None, :]


def _flat(matrices: Floats) -> Floats:
    return matrices.reshape(*matrices.shape[:-2], -1)


def _blended(parts: Floats, matrices: Floats) -> Floats:
    """Return for each row of `parts` that weighted sum of `matrices`."""
    return (parts @ _flat(matrices)).reshape(*parts.shape[:-1], *matrices.shape[-2:])


def _inverses(matrices: Floats) -> Floats:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _power(base: Floats, exponent: float) -> Floats:
    """Raise to a multiple of a half by products, in a tenth of the time of NumPy's power."""
    out = np.sqrt(base) if exponent % 1 else np.ones_like(base)
    square = base * base
    for factor in [square] * int(exponent // 2) + [base] * int(exponent % 2):
        out *= factor
    return out


def _spanning_tree(means: Floats) -> Integers:
    """Prim's algorithm. Importing SciPy's would take longer than the whole fit."""
    distances = np.linalg.norm(means[:, None] - means, axis=2)
    joined, pairs = np.arange(len(means)) == 0, []
    for _ in range(len(means) - 1):
        ways = np.where(joined[:, None] & ~joined, distances, np.inf)
        pairs.append(divmod(int(ways.argmin()), len(means)))
        joined[pairs[-1][1]] = True
    return np.array(pairs, int).reshape(-1, 2)
