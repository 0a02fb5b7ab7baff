"""Fit the model that a call asks for, and put its parts together as `Costs`."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.base.errors import InputError
from gpuseg.model import edges
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Costs, DataTerm, IntensityTerm, corrected
from gpuseg.model.intensity import sample
from gpuseg.model.intensity.fit import fit
from gpuseg.model.intensity.parameters import IntensityModel
from gpuseg.model.scene import Scene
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


def fit_model(scene: Scene, request: ClassRequest, backend: str) -> IntensityModel | None:
    """Fit the intensities. Strokes need such a model only for the sake of its bias field."""
    if not request.from_strokes:
        return fit(scene, request, backend)
    if not request.bias:
        return None
    plain = Scene(scene.values, scene.inside, scene.spacing)
    try:  # a stroke's class may mix tissues, so allow one more
        return fit(plain, ClassRequest([*range(min(request.count + 1, 8))], bias=True), backend)
    except InputError:
        return fit(plain, ClassRequest([0, 1], bias=True), backend)


def image_costs(
    scene: Scene, model: IntensityModel | None, request: ClassRequest, boundaries: Boundaries
) -> Costs:
    """Return the costs of a scene whose classes come from its intensities or from strokes."""
    scaled = _scaled(scene, model) if request.from_strokes or boundaries.follow_edges else None
    data: DataTerm
    if request.from_strokes:
        assert scaled is not None
        data = stroke_term(scaled, request.count)
    else:
        assert model is not None
        data = IntensityTerm(model)
    weights = _edge_weights(boundaries, scaled)
    return Costs(scene, data, boundaries.alpha, boundaries.metric, weights, request.prior_weight)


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


def _scaled(scene: Scene, model: IntensityModel | None) -> Scene:
    """Return the scene on the host, in scaled units and without its shading."""
    host = replace(scene, priors=None).on(np)
    if model is None:
        return replace(host, values=sample.draw_points(host).scale.apply(host.values, host.inside))
    return replace(host, values=corrected(model, host.values, host.inside, host.box))


def _edge_weights(boundaries: Boundaries, scaled: Scene | None) -> Floats | None:
    if scaled is None or not boundaries.follow_edges:
        return None
    return edges.weigh(boundaries.alpha, boundaries.edge_weight, scaled)
