"""Costs from strokes: what each class looks like under them, and how far away they are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuseg.arrays import Array, namespace, row_runs, to_host
from gpuseg.model import edges, geodesic, kmeans
from gpuseg.model.gaussian import Gaussians, scatter, soft_max

_MAX_PARTS = 4
_VOXELS_PER_PART = 20
_MAX_VOXELS = 1 << 13
_BLUR = 0.35
"""Strokes see a class only in part, so each Gaussian widens by this share of the spread."""
_DOUBT = 0.005
"""Added to each class's probability, so that appearance alone never rules it out."""
_FLAT_TOLL = 1.0  # a step through a flat region, against one across the image's mean slope
_MASKED_TOLL = 100.0
_NEAR = 6.0  # shorter distances hardly differ
_DISTANCE_WEIGHT = 0.5
_CONFUSION_WEIGHT = 35.0


@dataclass(frozen=True)
class Mixture:
    """Gaussian parts, each with its own covariance."""

    parts: tuple[Gaussians, ...]
    shares: Array

    @classmethod
    def fit(cls, values: Array, blur: Array) -> "Mixture":
        """Fit (channels, n) by expectation-maximisation. `blur` is added to each covariance."""
        xp, count = namespace(values), min(_MAX_PARTS, -(-values.shape[1] // _VOXELS_PER_PART))
        try:
            centres = kmeans.cluster(values, count).centres
        except kmeans.TooFewValues as error:
            centres = kmeans.cluster(values, error.found).centres
        nearest = Gaussians(centres, np.eye(len(values))).costs(values).argmin(axis=0)
        weights = (nearest == xp.arange(len(centres))[:, None]).astype(np.float32)
        for _ in range(10):
            sizes = to_host(weights.sum(axis=1)).astype(float) + 1e-9
            means = to_host(weights @ values.T) / sizes[:, None]
            parts = tuple(
                Gaussians(mean[None], scatter(values - xp.asarray(mean[:, None]), weight) + blur)
                for mean, weight in zip(means, weights, strict=True)
            )
            mixture = cls(parts, sizes / sizes.sum())
            weights = soft_max(mixture._part_costs(values))
        return mixture

    def _part_costs(self, values: Array) -> Array:
        costs = [
            part.costs(values)[0] - float(np.log(share) + np.linalg.slogdet(part.whitening)[1])
            for part, share in zip(self.parts, self.shares, strict=True)
        ]
        return namespace(values).stack(costs)

    def costs(self, values: Array) -> Array:
        """Return the negative log of the density, up to a constant that all mixtures share."""
        xp, costs = namespace(values), self._part_costs(values)
        least = costs.min(axis=0)
        return least - xp.log(xp.exp(least - costs).sum(axis=0))


def stroke_costs(
    values: Array, inside: Array | None, spacing: tuple[float, ...], seeds: Array, count: int
) -> Array:
    """Return (count, *grid) for scaled `values`, (channels, *grid). The seeds are not yet fixed."""
    xp = namespace(values)
    strokes = [xp.nonzero(seeds.ravel() == label + 1)[0] for label in range(count)]
    strokes = [index[:: -(-len(index) // _MAX_VOXELS)] for index in strokes]

    def under(image: Array) -> list[Array]:
        return [image.reshape(len(image), -1).take(index, axis=1) for index in strokes]

    # Distance matters between two classes as far as appearance confuses them on their own strokes.
    # Confusion by noise alone does not count, as the boundary term mends that: hence the smoothing.
    smoothed = edges.smooth(values, inside, spacing)
    drawn = [_trimmed(own) for own in under(smoothed)]
    looks = _appearance(drawn)
    confusion = np.array([to_host(looks(own).mean(axis=1)) for own in drawn], float)
    pulls = _CONFUSION_WEIGHT * (confusion + confusion.T) / 2 * (1 - np.eye(count))

    toll = _FLAT_TOLL + edges.edge_strength(smoothed, inside, spacing)
    if inside is not None:
        toll = xp.where(inside, toll, np.float32(_MASKED_TOLL))
    costs = xp.log(geodesic.distances(seeds, count, toll, spacing) + np.float32(_NEAR))
    looks = _appearance([_trimmed(own) for own in under(values)])
    for rows in row_runs(seeds.shape, 1 << 16 if xp is np else 1 << 24):
        far = costs[:, rows]
        part = _DISTANCE_WEIGHT * far - xp.log(looks(values[:, rows]) + np.float32(_DOUBT))
        for own, rival in np.argwhere(pulls > 0.01).tolist():
            part[own] += float(pulls[own, rival]) * xp.maximum(far[own] - far[rival], 0)
        costs[:, rows] = part
    return costs


def _trimmed(values: Array) -> Array:
    """Pull in the few of (channels, n) that lie far beyond the rest, as where a stroke slips."""
    xp, count = namespace(values), values.shape[1]
    ordered, rank = xp.sort(values, axis=1), min(1 + count // 50, (count - 1) // 4)
    low, high = ordered[:, rank, None], ordered[:, count - 1 - rank, None]
    return xp.minimum(xp.maximum(values, low - (high - low) / 2), high + (high - low) / 2)


def _appearance(drawn: list[Array]) -> Callable[[Array], Array]:
    """Return what gives each class's probability for (channels, ...), from samples of each."""
    within = np.mean([to_host(own.var(axis=1)) for own in drawn], axis=0, dtype=float)
    between = np.var([to_host(own.mean(axis=1)) for own in drawn], axis=0, dtype=float)
    blur = np.diag(_BLUR**2 * (within + between * (2 / len(drawn)) ** 2))
    mixtures, xp = [Mixture.fit(own, blur) for own in drawn], namespace(drawn[0])
    return lambda points: soft_max(xp.stack([mixture.costs(points) for mixture in mixtures]))


def fix_seeds(costs: Array, seeds: Array, alpha: float) -> Array:
    """Make the other classes so dear under a seed that `Problem.reduce` forbids them."""
    xp = namespace(costs)
    if not seeds.any():
        return costs
    numbers = xp.arange(1, len(costs) + 1).reshape(-1, *(1,) * seeds.ndim)
    seeded = xp.where(seeds == numbers, np.float32(0), np.float32(min(200 * (1 + alpha), 1e38)))
    return xp.where(seeds > 0, seeded, costs)
