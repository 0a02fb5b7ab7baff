"""A Gaussian mixture of the intensities that each class has under its strokes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers, row_runs
from gpuseg.base.inspection import extremes

_BLUR = 0.4  # of the spread; it widens each Gaussian, as strokes show only a part of a class
_MAX_PARTS = 5
_VOXELS_PER_PART = 20
_MAX_VOXELS = 1 << 11
FLOOR = 0.005
_TABLE = 4096
_FAR = 20.0  # in scaled units


@dataclass(frozen=True)
class Mixture:
    """A mixture of Gaussians, each with its own covariance."""

    means: Floats
    whitenings: Floats
    weights: Floats

    @classmethod
    def fit(cls, values: Floats, blur: Floats) -> "Mixture":
        """Fit (channels, n) by expectation-maximisation. `blur` is added to each covariance."""
        count = min(_MAX_PARTS, -(-values.shape[1] // _VOXELS_PER_PART))
        members = _clusters(values, count)
        weights = np.equal.outer(np.unique(members), members).astype(float)
        for _ in range(6):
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

    def gaussians(self) -> list[tuple[Floats, Floats, float]]:
        """Return each one's mean, whitening, and the log of its density at the mean."""
        levels = np.log(self.weights) + np.linalg.slogdet(self.whitenings)[1]
        return list(zip(self.means, self.whitenings, levels.tolist(), strict=True))

    def _part_costs(self, values: Floats) -> Floats:
        flat, costs = values.reshape(len(values), -1), []
        for mean, whitening, level in self.gaussians():
            ways = whitening.astype(np.float32) @ (flat - mean.astype(np.float32)[..., None])
            costs.append((ways * ways).sum(axis=0) / 2 - level)
        return np.reshape(costs, (-1, *values.shape[1:]))

    def costs(self, values: Floats) -> Floats:
        """Return the negative log of the density, up to a constant that all mixtures share."""
        costs = self._part_costs(values)
        least = costs.min(axis=0)
        return least - np.log(np.exp(least - costs).sum(axis=0))


class Table(NamedTuple):
    """The costs at equal steps of one channel."""

    costs: Floats
    """(classes, steps)."""
    low: float
    rate: float
    """Steps for each unit of intensity."""


@dataclass(frozen=True)
class Appearance:
    """A mixture for each class."""

    mixtures: tuple[Mixture, ...]

    @classmethod
    def fit(cls, drawn: list[Floats]) -> "Appearance":
        """Fit to a sample of each class, (channels, n)."""
        drawn = [_trimmed(values[:, :: -(-values.shape[1] // _MAX_VOXELS)]) for values in drawn]
        within = np.mean([values.var(axis=1) for values in drawn], axis=0, dtype=float)
        between = np.var([values.mean(axis=1) for values in drawn], axis=0, dtype=float)
        added = np.diag(_BLUR**2 * (within + between * (2 / len(drawn)) ** 2))
        return cls(tuple(Mixture.fit(values, added) for values in drawn))

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {name: part.tolist() for name, part in vars(mixture).items()}
            for mixture in self.mixtures
        ]

    @classmethod
    def from_json(cls, stored: list[dict[str, Any]]) -> "Appearance":
        arrays = (
            {name: np.array(part, float) for name, part in mixture.items()} for mixture in stored
        )
        return cls(tuple(Mixture(**array) for array in arrays))

    def probabilities(self, values: Floats) -> Floats:
        """Return each class's, for (channels, ...)."""
        return _soft_max(np.stack([mixture.costs(values) for mixture in self.mixtures]))

    def table(self, values: Floats) -> Table | None:
        """Return one over the range of `values`, where that saves time."""
        if len(values) > 1 or values.size <= 4 * _TABLE:
            return None
        ends = (values.min(), values.max()) if isinstance(values, np.ndarray) else extremes(values)
        low, high = (float(np.clip(end, -_FAR, _FAR)) for end in ends)
        costs = self.costs(np.linspace(low, high, _TABLE, dtype=np.float32)[None])
        return Table(costs, low, (_TABLE - 1) / (high - low + 1e-30))

    def costs(self, values: Floats, table: Table | None = None) -> Floats:
        """Return the negative log of the probabilities, which alone never rules a class out."""
        if (table := table or self.table(values)) is not None:
            places = (values[0] - table.low) * table.rate + 0.5
            return table.costs.take(np.clip(places, 0, _TABLE - 1).astype(np.int16), axis=1)
        costs = np.empty((len(self.mixtures), *values.shape[1:]), np.float32)
        for rows in row_runs(values.shape[1:], 1 << 16):
            costs[:, rows] = -np.log(self.probabilities(values[:, rows]) + FLOOR)
        return costs


def _clusters(values: Floats, count: int) -> Integers:
    """Return the k-means cluster of each of (channels, n), starting from equal quantiles."""
    from scipy.cluster import vq

    if count == 1:
        return np.zeros(values.shape[1], int)
    points = values.T.astype(float)
    ranks = (np.arange(count) + 0.5) / count * len(points)
    starts = points[np.argsort(points.sum(axis=1), kind="stable")[ranks.astype(int)]]
    return vq.vq(points, vq.kmeans(points, starts, thresh=1e-4)[0])[0]


def _trimmed(values: Floats) -> Floats:
    """Clip the few of (channels, n) that lie far beyond the rest, as where a stroke slips."""
    count = values.shape[1]
    ordered, rank = np.sort(values, axis=1), min(1 + count // 50, (count - 1) // 4)
    low, high = ordered[:, rank, None], ordered[:, count - 1 - rank, None]
    return np.clip(values, low - (high - low) / 2, high + (high - low) / 2)


def _soft_max(costs: Floats) -> Floats:
    odds = np.exp(costs.min(axis=0) - costs)
    return odds / odds.sum(axis=0)
