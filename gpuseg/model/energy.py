"""Fit the model that a call asks for, and put its parts together as `Costs`."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Array, Floats, to_host
from gpuseg.base.errors import InputError
from gpuseg.model import edges
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Costs, DataTerm, IntensityTerm, shading
from gpuseg.model.intensity import sample
from gpuseg.model.intensity.fit import fit
from gpuseg.model.intensity.fractions import fractions
from gpuseg.model.intensity.parameters import IntensityModel
from gpuseg.model.scene import Scale, Scene
from gpuseg.model.strokes.term import stroke_term


@dataclass(frozen=True)
class Boundaries:
    """How boundaries are charged."""

    alpha: float
    metric: str
    edge_weight: float = 0.0

    @property
    def follow_edges(self) -> bool:
        return bool(self.alpha and self.edge_weight)


def fit_model(scene: Scene, request: ClassRequest) -> IntensityModel | None:
    """Fit the intensities. Strokes need such a model only for the sake of its bias field."""
    if not request.from_strokes:
        return fit(scene, request)
    if not request.bias:
        return None
    plain = Scene(scene.values, scene.inside, scene.spacing)
    try:  # a stroke's class may mix tissues, so allow one more
        return fit(plain, ClassRequest([*range(min(request.count + 1, 8))], bias=True))
    except InputError:
        return fit(plain, ClassRequest([0, 1], bias=True))


def image_costs(
    scene: Scene, model: IntensityModel | None, request: ClassRequest, boundaries: Boundaries
) -> Costs:
    """Return the costs of a scene whose classes come from its intensities or from strokes."""
    scaled = _scaled(scene, model) if request.from_strokes or boundaries.follow_edges else None
    data: DataTerm
    prior_weight = request.prior_weight
    if request.from_strokes:
        assert scaled is not None
        data = stroke_term(scaled, request.count)
    else:
        assert model is not None
        data, prior_weight = IntensityTerm(model), prior_weight * model.prior_trust
    weights = _edge_weights(boundaries, scaled)
    return Costs(scene, data, boundaries.alpha, boundaries.metric, weights, prior_weight)


def network_costs(scene: Scene, data: DataTerm, boundaries: Boundaries) -> Costs:
    """Return the costs of a network's output. Where the image is not finite, it has no edges."""
    scaled = None
    if boundaries.follow_edges:
        host = scene.on(np)
        finite = np.all(np.isfinite(host.values), axis=0)
        host = replace(host, inside=finite if host.inside is None else finite & host.inside)
        scaled = _scaled(host, None) if host.count else None
    weights = _edge_weights(boundaries, scaled)
    return Costs(scene, data, boundaries.alpha, boundaries.metric, weights)


def class_fractions(
    scene: Scene, model: IntensityModel | None, request: ClassRequest, classes: Array
) -> Floats:
    """Return each class's share of each voxel, on the host, given the labels of `image_costs`."""
    host = _unshaded(scene, model)
    scale = _robust_scale(host) if model is None else model.scale
    scaled = replace(host, values=scale.apply(host.values, host.inside))
    means = None if request.means is None else scale.apply(request.means.T, None).T
    return fractions(scaled, to_host(classes), request.count, means)


def _unshaded(scene: Scene, model: IntensityModel | None) -> Scene:
    host = replace(scene, priors=None).on(np)
    if model is None or model.field is None:
        return host
    return replace(host, values=host.values / shading(model.field, host.box, np))


def _scaled(scene: Scene, model: IntensityModel | None) -> Scene:
    """Return the scene on the host, in scaled units and without its shading."""
    host = _unshaded(scene, model)
    return replace(host, values=_robust_scale(host).apply(host.values, host.inside))


def _robust_scale(scene: Scene) -> Scale:
    """Take the origin and unit from order statistics, on which a stray voxel has no hold."""
    found = sample.scattered(scene, 1 << 16)[1]
    values = found.values[:, found.inside].astype(float)
    low, median, high = np.quantile(values, [0.02, 0.5, 0.98], axis=1, method="nearest")
    unit = (high - low) / 4
    for channel in np.flatnonzero((unit == 0) & (np.ptp(values, axis=1) > 0)):
        distances = abs(values[channel] - median[channel])  # nearly all of it has one value
        unit[channel] = np.median(distances[distances > 0])
    return Scale(median, np.where(unit > 0, unit, np.where(median != 0, abs(median), 1)))


def _edge_weights(boundaries: Boundaries, scaled: Scene | None) -> Floats | None:
    if scaled is None or not boundaries.follow_edges:
        return None
    return edges.weigh(boundaries.alpha, boundaries.edge_weight, scaled)
