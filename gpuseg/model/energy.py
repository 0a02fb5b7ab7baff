"""Fit the model that a call asks for, and put its parts together as `Costs`."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers, to_host, whole
from gpuseg.base.errors import InputError
from gpuseg.model import edges
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Costs, DenseTerm, IntensityTerm, shading
from gpuseg.model.intensity import sample
from gpuseg.model.intensity.fit import fit
from gpuseg.model.intensity.fractions import fractions
from gpuseg.model.intensity.parameters import IntensityModel
from gpuseg.model.network import curvature
from gpuseg.model.network.probabilities import NetworkTerm
from gpuseg.model.scene import Scale, Scene
from gpuseg.model.strokes import meaning, term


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
    plain = Scene(scene.values, scene.inside, scene.spacing).cropped(whole(scene.shape))
    try:  # a stroke's class may mix tissues, so allow one more
        return fit(plain, ClassRequest([*range(min(request.count + 1, 8))], bias=True))
    except InputError:
        return fit(plain, ClassRequest([0, 1], bias=True))


def intensity_costs(
    scene: Scene, model: IntensityModel, request: ClassRequest, boundaries: Boundaries
) -> Costs:
    """Return the costs of a scene whose classes come from its intensities."""
    weights = _edge_weights(boundaries, _scaled(scene, model) if boundaries.follow_edges else None)
    data, prior_weight = IntensityTerm(model), request.prior_weight * model.prior_trust
    alpha, metric = boundaries.alpha, boundaries.metric
    return Costs(scene, data, alpha, metric, weights, prior_weight, request.connected or ())


def stroke_costs(
    scene: Scene, model: IntensityModel | None, request: ClassRequest, boundaries: Boundaries
) -> Costs:
    """Return the costs of a scene whose classes come from strokes. `model` gives its shading."""
    host, count = _unshaded(scene, model), request.count
    assert host.seeds is not None
    places = meaning.places_of(host.seeds, count)
    outer, connected = meaning.background(places, host.seeds, host.spacing), request.connected
    if connected is None:
        connected = () if outer is None else tuple(k for k in range(count) if k != outer)
    if len(recurring := set(range(count)) - set(connected)) == 1:
        (outer,) = recurring
    elif recurring or scene.inside is not None:  # a mask may cut the surround in two
        outer = None
    scale = None if connected else _robust_scale(host := host.cropped(whole(host.shape)))
    box, costs, values = term.stroke_costs(host, term.Strokes(places, connected, outer), scale)

    part = scene.cropped(box)
    inside = None if host.inside is None else host.inside[box]
    weights = _edge_weights(boundaries, Scene(values, inside, host.spacing))
    surround = None if outer is None else (scene, outer)
    alpha, metric, prior_weight = boundaries.alpha, boundaries.metric, request.prior_weight
    return Costs(
        part, DenseTerm(costs), alpha, metric, weights, prior_weight, connected, surround=surround
    )


def network_costs(
    scene: Scene, data: NetworkTerm, boundaries: Boundaries, connected: tuple[int, ...]
) -> tuple[Costs, Integers]:
    """Return the costs of a network's output, and its argmax on the host.

    Where the image is not finite, it has no edges.
    """
    host, scaled = replace(scene, values=scene.values[:0]).on(np), None
    if boundaries.follow_edges:
        image = scene.on(np)
        finite = np.all(np.isfinite(image.values), axis=0)
        image = replace(image, inside=finite if image.inside is None else finite & image.inside)
        scaled = _scaled(image, None) if image.count else None
    weights, (likeliest, confidence) = _edge_weights(boundaries, scaled), data.argmax(scene)
    pulls = curvature.pulls(
        likeliest, confidence, data.count, boundaries.alpha if weights is None else weights, host
    )
    costs = Costs(scene, replace(data, pulls=pulls), boundaries.alpha, boundaries.metric, weights)
    return replace(costs, connected=connected), likeliest


def class_fractions(
    scene: Scene, model: IntensityModel | None, request: ClassRequest, classes: Array
) -> Floats:
    """Return each class's share of each voxel, on the host, given its labels."""
    host = _unshaded(scene, model).cropped(whole(scene.shape))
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
