"""Fit Gaussian classes, and a bias field, to an image."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import distances, prior_costs
from gpuseg.model.intensity import gaussian, kmeans, sample
from gpuseg.model.intensity.gaussian import soft_max
from gpuseg.model.intensity.parameters import Gaussians, IntensityModel
from gpuseg.model.intensity.refit import Refit
from gpuseg.model.scene import Source

_SIZE_WEIGHT = 0.3
_TIGHTER = 0.95
_TRUSTED = 0.8


def fit(source: Source, request: ClassRequest, backend: str) -> IntensityModel:
    """Fit the classes on a sample, solving on the host's `backend`. Alpha has no say in this."""
    points, first, limits = _start(source, request)
    patches = sample.cut_patches(source, points)
    refit = Refit(patches, points.scale, limits, backend)
    classes = refit.run(first, request.means is None, request.bias, request.prior_weight)
    if request.bias and request.means is None and points.priors is None and refit.trust < _TRUSTED:
        again = Refit(patches, points.scale, limits, backend)
        if (other := _without_shading(again, points, first)) is not None:
            other = again.run(other, True, True, request.prior_weight)
            refit, classes = (again, other) if again.trust > _TRUSTED else (refit, classes)
    class_costs = np.zeros(request.count)
    if request.means is None and points.priors is None:
        # Common classes are likelier: at a part of the weight, as the boundary term says so too.
        # The refits leave this out, since there it would feed on itself and starve small classes.
        class_costs = _SIZE_WEIGHT * np.log((refit.sizes.max() + 1) / (refit.sizes + 1))
        order = np.lexsort(classes.means.T[::-1])
        classes, class_costs = replace(classes, means=classes.means[order]), class_costs[order]
    return IntensityModel(points.scale, classes, class_costs, refit.field, points.zero_share)


def _start(
    source: Source, request: ClassRequest
) -> tuple[sample.Points, Gaussians, tuple[Array, Array]]:
    """Return the points, classes fitted to them alone, and the range of those that count."""
    for wanted in (sample.POINTS, sample.MAX_POINTS):  # a rare value can escape the first sample
        points, outcomes = sample.draw_points(source, wanted), []
        for kept in _selections(points):
            values = points.values.take(kept, axis=1)
            try:
                classes, sound = _first_classes(points, kept, values, request)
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
        f"labels={request.count}; ask for at most {found}"
    )


def _selections(points: sample.Points) -> Iterator[Array]:
    """Yield the points to fit. Extreme specks get a class only if nothing else needs one."""
    seen = set()
    specks, lone = (kmeans.strays(points.values, other) for other in (points.far, points.near))
    for dropped in (specks, lone, np.zeros_like(lone)):
        (kept,) = np.nonzero(~dropped)
        if len(kept) not in seen:
            seen.add(len(kept))
            yield kept


def _first_classes(
    points: sample.Points, kept: Array, values: Array, request: ClassRequest
) -> tuple[Gaussians, bool]:
    if request.means is not None:
        return gaussian.about(
            (request.means - points.scale.origin) / points.scale.unit, values
        ), True
    if points.priors is not None:
        if not (values != values[:, :1]).any():
            raise kmeans.TooFewValues(1)
        return _from_priors(values, prior_costs(points.priors.take(kept, axis=1))), True
    partners = [other.take(kept) for other in (points.near, points.far)]
    means, sound = kmeans.cluster(values, request.count, partners)
    return gaussian.about(means, values), sound


def _without_shading(refit: Refit, points: sample.Points, classes: Gaussians) -> Gaussians | None:
    """Start `refit` from a rough field, and return its classes if they are tighter than these.

    Shading can make k-means split a large class into a dark and a bright side, and a field that is
    fitted to such labels only confirms them. The classes then disagree on the field. This is no
    better as a first start, since it takes some anatomy for shading.
    """
    rough = refit.rough_field()
    shape = rough.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    positions = [
        points.places // stride % size for stride, size in zip(strides, shape, strict=True)
    ]
    zero = (-points.scale.origin / points.scale.unit).astype(np.float32)[:, None]
    field = np.exp(rough.log(np.stack(positions)))
    (kept,) = np.nonzero(~kmeans.strays(points.values, points.far))

    def flattened(values: Array) -> Array:
        return (values - zero) / field + zero

    values = flattened(points.values).take(kept, axis=1)
    partners = [
        p._replace(values=flattened(p.values)).take(kept) for p in (points.near, points.far)
    ]
    try:
        other = gaussian.about(kmeans.cluster(values, len(classes.means), partners).centres, values)
    except kmeans.TooFewValues:
        return None
    if other.covariance.trace() > _TIGHTER * classes.covariance.trace():
        return None
    return other


def _from_priors(values: Array, costs: Array) -> Gaussians:
    """Run expectation-maximisation from the priors, which tie each class to its place."""
    every = slice(None, None, max(1, costs.size >> 17))
    values, costs = values[:, every].astype(np.float64), costs[:, every].astype(np.float64)
    shares, moments = soft_max(costs), values @ values.T
    for _ in range(30):
        sizes = shares.sum(axis=1)[:, None] + 1e-30
        means = shares @ values.T / sizes
        classes = Gaussians(means, (moments - means.T @ (sizes * means)) / values.shape[1])
        shares = soft_max(costs + distances(classes, values))
    return classes
