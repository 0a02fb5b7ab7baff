"""Fit Gaussian classes, and a bias field, to an image."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuseg import defaults
from gpuseg.arrays import Array, Box, namespace, to_host
from gpuseg.errors import InputError
from gpuseg.model import kmeans, sample
from gpuseg.model.bias import BiasField
from gpuseg.model.gaussian import Gaussians, soft_max
from gpuseg.model.priors import prior_costs
from gpuseg.model.refit import Refit
from gpuseg.model.scene import Scale, Source

_RARITY_WEIGHT = 0.3
_TIGHTER = 0.95
_TRUSTED = 0.8


@dataclass(frozen=True)
class Wish:
    """What the caller says of the classes."""

    count: int
    means: Array | None = None
    """(classes, channels), in the image's unit. These are kept as they are."""
    bias: bool = False
    prior_weight: float = defaults.PRIOR_WEIGHT


@dataclass(frozen=True)
class ClassModel:
    """All that turns intensities into costs."""

    scale: Scale
    classes: Gaussians
    rarity: Array
    """A cost for each class that is the same at every voxel."""
    field: BiasField | None
    zero_share: float
    """The share of the voxels that are exactly zero, if the others are noisy; otherwise 0."""

    def corrected(self, values: Array, inside: Array | None, box: Box) -> Array:
        """Return the scaled intensities, without their bias, of one box of the grid."""
        field = None if self.field is None else self.field.on(box, namespace(values))
        return self.scale.apply(values, inside, field)

    def costs(self, corrected: Array) -> Array:
        costs = self.classes.costs(corrected)
        if self.rarity.any():
            rarity = namespace(costs).asarray(self.rarity.astype(np.float32))
            costs += rarity.reshape(-1, *(1,) * (costs.ndim - 1))
        return costs


def fit(source: Source, wish: Wish, backend: str) -> ClassModel:
    """Fit the classes on samples. The result does not depend on the caller's alpha."""
    points, first, limits = _start(source, wish)
    refit = Refit(source, points, limits, backend)
    classes = refit.run(first, wish.means is None, wish.bias, wish.prior_weight)
    if wish.bias and wish.means is None and points.priors is None and refit.trust < _TRUSTED:
        again = Refit(source, points, limits, backend)
        if (other := _without_shading(again, points, first)) is not None:
            other = again.run(other, True, True, wish.prior_weight)
            refit, classes = (again, other) if again.trust > _TRUSTED else (refit, classes)
    rarity = np.zeros(wish.count)
    if wish.means is None and points.priors is None:
        # Common classes are likelier: at a part of the weight, as the boundary term says so too.
        # The refits leave this out, since there it would feed on itself and starve small classes.
        rarity = _RARITY_WEIGHT * np.log((refit.sizes.max() + 1) / (refit.sizes + 1))
        order = np.lexsort(classes.means.T[::-1])
        classes, rarity = replace(classes, means=classes.means[order]), rarity[order]
    return ClassModel(points.scale, classes, rarity, refit.field, points.zero_share)


def _start(source: Source, wish: Wish) -> tuple[sample.Points, Gaussians, tuple[Array, Array]]:
    """Return the points, classes fitted to them alone, and the range of those that count."""
    for wanted in (sample.POINTS, sample.MAX_POINTS):  # a rare value can escape the first sample
        points, outcomes = sample.draw_points(source, wanted), []
        for kept in _selections(points):
            values = points.values.take(kept, axis=1)
            try:
                classes, sound = _first_classes(points, kept, values, wish)
            except kmeans.TooFewValues as error:
                found = error.found
                continue
            limits = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
            outcomes.append((points, classes, limits))
            if sound:
                return outcomes[-1]
        if outcomes:
            return outcomes[0]
        if points.complete:
            break
    if found == 1:
        raise InputError("image is constant where it is to be segmented, so it has no classes")
    raise InputError(
        f"image has only {found} distinct values where it is to be segmented, too few for "
        f"labels={wish.count}; ask for at most {found}"
    )


def _selections(points: sample.Points) -> Iterator[Array]:
    """Yield the points to fit. Extreme specks get a class only if nothing else needs one."""
    xp, seen = namespace(points.values), set()
    specks, lone = (kmeans.strays(points.values, other) for other in (points.far, points.near))
    for dropped in (specks, lone, xp.zeros_like(lone)):
        (kept,) = xp.nonzero(~dropped)
        if len(kept) not in seen:
            seen.add(len(kept))
            yield kept


def _first_classes(
    points: sample.Points, kept: Array, values: Array, wish: Wish
) -> tuple[Gaussians, bool]:
    if wish.means is not None:
        return Gaussians.about((wish.means - points.scale.origin) / points.scale.unit, values), True
    if points.priors is not None:
        if not (values != values[:, :1]).any():
            raise kmeans.TooFewValues(1)
        return _from_priors(values, prior_costs(points.priors.take(kept, axis=1))), True
    partners = [other.take(kept) for other in (points.near, points.far)]
    means, sound = kmeans.cluster(values, wish.count, partners)
    return Gaussians.about(means, values), sound


def _without_shading(refit: Refit, points: sample.Points, classes: Gaussians) -> Gaussians | None:
    """Start `refit` from a rough field, and return its classes if they are tighter than these.

    Shading can make k-means split a large class into a dark and a bright side, and a field that is
    fitted to such labels only confirms them. The classes then disagree on the field. This is no
    better as a first start, since it takes some anatomy for shading.
    """
    rough = refit.rough_field()
    xp, shape = namespace(points.values), rough.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    positions = [points.index // stride % size for stride, size in zip(strides, shape, strict=True)]
    zero = xp.asarray((-points.scale.origin / points.scale.unit).astype(np.float32))[:, None]
    field = xp.exp(rough.log(xp.stack(positions)))
    (kept,) = xp.nonzero(~kmeans.strays(points.values, points.far))

    def flattened(values: Array) -> Array:
        return (values - zero) / field + zero

    values = flattened(points.values).take(kept, axis=1)
    partners = [
        p._replace(values=flattened(p.values)).take(kept) for p in (points.near, points.far)
    ]
    try:
        other = Gaussians.about(
            kmeans.cluster(values, len(classes.means), partners).centres, values
        )
    except kmeans.TooFewValues:
        return None
    if other.covariance.trace() > _TIGHTER * classes.covariance.trace():
        return None
    return other


def _from_priors(values: Array, costs: Array) -> Gaussians:
    """Run expectation-maximisation from the priors, which tie each class to its place."""
    every = slice(None, None, max(1, costs.size >> 17))
    values, costs = values[:, every].astype(np.float64), costs[:, every].astype(np.float64)
    shares, moments = soft_max(costs), to_host(values @ values.T)
    for _ in range(30):
        sizes = to_host(shares.sum(axis=1))[:, None] + 1e-30
        means = to_host(shares @ values.T) / sizes
        classes = Gaussians(means, (moments - means.T @ (sizes * means)) / values.shape[1])
        shares = soft_max(costs + classes.costs(values))
    return classes
