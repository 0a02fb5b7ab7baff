"""Soft k-means with a shared covariance, and its initialisation. `fit` states the model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.models.intensity.sample import Sample
from gpuseg.models.intensity.settings import ClassFitSettings

_TINY = 1e-12
_IN_CACHE = 1 << 16  # memberships


@dataclass(frozen=True)
class Classes:
    """The classes in the order of their labels, in scaled units.

    While several starts are refined together, each array has one more axis in front.
    """

    means: Floats
    """(classes, channels)."""
    covariance: Floats
    """(channels, channels): the covariance that all classes share."""
    sizes: Floats
    """The fraction of the sample's weight in each class."""
    converged: bool = True

    def planes(self) -> Floats:
        """Return (classes, channels + 1): each class's cost, up to a common term, at (x, 1)."""
        slopes = np.linalg.solve(self.covariance, self.means.mT).mT
        return np.concatenate([-slopes, (slopes * self.means).sum(-1, keepdims=True) / 2], -1)

    def costs(self, values: Floats, prior_costs: Floats | None = None) -> Floats:
        """Return (classes, n) for intensities of shape (channels, n)."""
        planes = self.planes()
        costs = np.einsum("...c,cn->...n", planes[..., :-1], values) + planes[..., -1:]
        return costs if prior_costs is None else costs + prior_costs

    def classify(self, values: Floats, prior_costs: Floats | None = None) -> Integers:
        """Return the class of least cost for each column of `values`."""
        best, *others = self.costs(values, prior_costs)
        labels = np.zeros(len(best), np.intp)
        for label, cost in enumerate(others, 1):  # several times faster than argmin over classes
            np.maximum(labels, (cost < best) * label, out=labels)
            best = np.minimum(best, cost)
        return labels


class Points(NamedTuple):
    """Weighted intensities: the voxels of a sample, or the bins of its histogram."""

    values: Floats
    """(channels, n)."""
    weights: Floats
    """(n,), with sum 1."""
    prior_costs: Floats | None = None
    """(classes, n)."""


def histogram(sample: Sample, settings: ClassFitSettings) -> Points:
    """Merge voxels of nearly equal intensity, which makes an iteration several times faster."""
    bins = settings.bins if len(sample.values) == 1 else settings.channel_bins
    cells = np.zeros(len(sample.weights), np.int64)
    for channel in np.rint((sample.values - sample.values.min(axis=1)[:, None]) * bins).astype(int):
        cells = cells * (channel.max() + 1) + channel
        if cells.max() > len(cells):
            cells = np.unique(cells, return_inverse=True)[1]
    weights = np.bincount(cells, sample.weights).astype(float)
    used = np.flatnonzero(weights)
    sums = np.array([np.bincount(cells, sample.weights * line)[used] for line in sample.values])
    return Points(sums / weights[used], weights[used])


def regularised(covariance: Floats, settings: ClassFitSettings) -> Floats:
    """Shrink a covariance towards a multiple of the identity, and add the width of a bin."""
    identity = np.eye(covariance.shape[-1])
    mean = np.linalg.trace(covariance)[..., None, None] / len(identity)
    ridge = settings.isotropy * mean + settings.bins**-2
    return (1 - settings.isotropy) * covariance + ridge * identity


def estimate_classes(
    points: Points, memberships: Floats, settings: ClassFitSettings, given: Floats | None = None
) -> Classes:
    """The M step, for memberships of shape (classes, n). Means that are `given` stay fixed."""
    weighted = points.values * points.weights
    sizes, sums = memberships @ points.weights + _TINY, memberships @ weighted.T
    means = sums / sizes[..., None] if given is None else given
    cross = sums.mT @ means
    scatter = weighted @ points.values.T - cross - cross.mT + (means * sizes[..., None]).mT @ means
    return Classes(means, regularised(scatter, settings), sizes)


def refine_classes(
    points: Points, starts: list[Classes], settings: ClassFitSettings, fixed: bool = False
) -> list[Classes]:
    """Alternate the E and M steps until each start settles. `fixed` keeps their means.

    The starts take their steps together, because on a histogram a call of NumPy costs more than
    its arithmetic.
    """
    stack = Classes(
        np.array([start.means for start in starts]),
        np.array([start.covariance for start in starts]),
        np.array([start.sizes for start in starts]),
    )
    settled, active = list(starts), np.arange(len(starts))
    for left in reversed(range(settings.max_iterations)):
        costs = stack.costs(points.values, points.prior_costs)
        costs -= costs.min(axis=1, keepdims=True)
        # The lower limit avoids subnormal numbers, which are slow.
        odds = np.exp(np.maximum(costs.astype(np.float32) / -settings.temperature, -60))
        memberships = odds / odds.sum(axis=1, dtype=float, keepdims=True)
        new = estimate_classes(points, memberships, settings, stack.means if fixed else None)
        excess = abs(new.sizes - stack.sizes) - settings.tolerance * new.sizes
        moving = excess.max(axis=1) >= _TINY
        for k in np.flatnonzero(~moving | (not left)):
            settled[active[k]] = Classes(
                new.means[k], new.covariance[k], new.sizes[k], not moving[k]
            )
        if not moving.any():
            break
        stack = Classes(new.means[moving], new.covariance[moving], new.sizes[moving])
        active = active[moving]
    return settled


def grow_classes(sample: Sample, count: int, settings: ClassFitSettings) -> Classes:
    """Start from one class, and add others by the splits that give the least energy."""
    points, size = histogram(sample, settings), 1
    labels: Integers = np.zeros(len(points.weights), np.intp)
    while size < count:
        new, size = size, min(count, size + max(1, size // settings.growth))
        numbers, effort = np.arange(size)[:, None], settings
        if new < 2 * settings.growth:
            splits = (np.where(part, new, labels) for part in _splits(points, labels, settings))
            starts = [estimate_classes(points, split == numbers, settings) for split in splits]
            starts.sort(key=lambda start: start.covariance.trace())
            starts[settings.candidates :] = []
        else:
            starts = [
                estimate_classes(points, _halved(points, labels, new, size) == numbers, settings)
            ]
        if settings.growth / 2 < size < count:
            effort = replace(settings, max_iterations=settings.rough_iterations)
        if new < 2 * settings.growth or len(points.values) == 1:
            starts.append(estimate_classes(points, _equal_parts(points, size) == numbers, settings))
        step = max(1, _IN_CACHE // (len(numbers) * len(labels)))
        groups = (starts[k : k + step] for k in range(0, len(starts), step))
        candidates = [
            candidate for group in groups for candidate in refine_classes(points, group, effort)
        ]
        # Most starts reach the same optimum, whose energy is needed only once.
        optima = {
            tuple(np.sort(candidate.means, None).round(2)): candidate for candidate in candidates
        }
        classes = _best([*optima.values()], sample, settings)
        # The iteration weighs all classes alike, so a rare one can drift into another's noise.
        rare = [start for start in starts if 2 * _TINY < start.sizes[-1] < settings.rare]
        if rare and size <= settings.growth and collapsed(sample, classes, settings):
            rare = [_with_sizes(sample, start, settings) for start in rare]
            rare = [candidate for candidate in rare if _is_apart(sample, candidate, settings)]
            classes = _best([classes, *rare], sample, settings)
        labels = classes.classify(points.values)
    return classes


def _best(candidates: list[Classes], sample: Sample, settings: ClassFitSettings) -> Classes:
    if len(candidates) == 1:
        return candidates[0]
    return min(candidates, key=lambda candidate: energy(sample, candidate, settings))


def _with_sizes(sample: Sample, classes: Classes, settings: ClassFitSettings) -> Classes:
    """Refine the classes as a Gaussian mixture, in which each counts by its size.

    It takes the raw voxels, as averaging with similar neighbours gives noise a heavy tail.
    """
    points = Points(sample.raw, np.full(len(sample.weights), 1 / len(sample.weights)))
    labels = classes.classify(sample.values, -np.log(classes.sizes)[:, None])
    classes = estimate_classes(points, labels == np.arange(len(classes.means))[:, None], settings)
    for _ in range(settings.rough_iterations):
        costs = classes.costs(points.values, -np.log(classes.sizes)[:, None])
        odds = np.exp(np.maximum(costs.min(axis=0) - costs, -60))
        classes = estimate_classes(points, odds / odds.sum(axis=0), settings)
    return classes


def _is_apart(sample: Sample, classes: Classes, settings: ClassFitSettings) -> bool:
    """Tell whether the last class forms regions, further out than the tail of noise reaches."""
    labels = classes.classify(sample.raw, -np.log(classes.sizes)[:, None])
    last, precision = len(classes.means) - 1, np.linalg.inv(classes.covariance)
    offsets = classes.means[:-1] - classes.means[last]
    neighbours = classes.classify(sample.pairs[:, 0, labels == last])
    is_far = (offsets @ precision * offsets).sum(axis=1).min() > settings.rare_distance**2
    return bool(is_far and np.sum(neighbours == last) > len(neighbours) / 2)


def _halved(points: Points, labels: Integers, count: int, wanted: int) -> Integers:
    """Halve the classes that gain most by it, until there are so many."""
    halves, gains, labels = [], [], labels.copy()
    for k in range(count):
        (members,) = np.nonzero(labels == k)
        weights = points.weights[members]
        along: Floats = np.zeros(len(members))
        if len(members) > 1:
            along = principal_component(points.values[:, members], weights)
        sides = weights @ (along > 0), weights @ (along <= 0)
        halves.append(members[along > 0])
        gains.append((weights @ along.clip(0)) ** 2 * sum(sides) / (np.prod(sides) + _TINY**2))
    for new, k in zip(range(count, wanted), np.argsort(gains)[::-1], strict=False):
        labels[halves[k]] = new
    return labels


def energy(sample: Sample, classes: Classes, settings: ClassFitSettings) -> float:
    """Estimate the Potts energy for each voxel of the labels that these classes would give."""
    values, weights = sample.values, sample.weights
    residuals = values - classes.means.T.take(classes.classify(values), axis=1)
    outliers = beyond(values, classes, settings.outlier_margin)
    scatter = residuals * weights @ residuals.T
    scatter += settings.outlier_weight * (outliers * weights @ outliers.T)
    behind, ahead = (classes.classify(side) for side in sample.pairs.swapaxes(0, 1))
    return float(
        np.linalg.slogdet(regularised(scatter, settings))[1] / 2
        + settings.boundary_weight * len(sample.shape) * (weights @ (behind != ahead))
    )


def collapsed(
    sample: Sample, classes: Classes, settings: ClassFitSettings
) -> tuple[int, int] | None:
    """Find two overlapping classes that are mixed in space almost as if at random."""
    count = len(classes.means)
    behind, ahead = (classes.classify(side) for side in sample.pairs.swapaxes(0, 1))
    table = np.bincount(behind * count + ahead, minlength=count**2).reshape(count, count)
    mixing = (table + table.T) / 2 / np.sqrt(np.outer(table.diagonal(), table.diagonal()) + 100)
    offsets = classes.means[:, None] - classes.means
    distances = (offsets @ np.linalg.inv(classes.covariance) * offsets).sum(axis=2)
    mixing = np.triu(mixing, 1) * (distances < settings.far**2)
    first, second = divmod(int(mixing.argmax()), count)
    return (first, second) if mixing.max() > settings.collapsed_mixing else None


def beyond(values: Floats, classes: Classes, deviations: float) -> Floats:
    """Return how far each intensity lies outside the range of the means, widened by a margin."""
    margin = deviations * np.sqrt(classes.covariance.diagonal())
    low, high = classes.means.min(axis=0) - margin, classes.means.max(axis=0) + margin
    return values - values.clip(low[:, None], high[:, None])


def principal_component(values: Floats, weights: Floats) -> Floats:
    """Return the coordinate of each point along the direction of greatest variance."""
    centred = values - (values @ weights / weights.sum())[:, None]
    return np.linalg.eigh(centred * weights @ centred.T)[1][:, -1] @ centred


def _splits(points: Points, labels: Integers, settings: ClassFitSettings) -> Iterator[Booleans]:
    """Yield the points that a new class could take from a class: a half, or either tail."""
    for members in labels == np.unique(labels)[:, None]:
        along = principal_component(points.values, points.weights * members) * members
        yield along > 0
        yield along > settings.tail_split * along.max()
        yield along < settings.tail_split * along.min()


def _equal_parts(points: Points, count: int) -> Integers:
    """Label the points by their quantiles along the principal component."""
    order = np.argsort(principal_component(points.values, points.weights))
    ranks = np.cumsum(points.weights[order]) - points.weights[order] / 2
    return np.minimum(ranks * count, count - 1).astype(np.intp)[np.argsort(order)]
