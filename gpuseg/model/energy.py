"""Put the parts of the model together into one Potts problem."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuseg.arrays import Array
from gpuseg.errors import InputError
from gpuseg.model import edges, sample, strokes
from gpuseg.model.fit import ClassModel, Wish, fit
from gpuseg.model.priors import prior_costs
from gpuseg.model.scene import Scene
from gpuseg.potts.problem import Problem

_MAX_EDGE_VALUE = 8.0  # in scaled units; a stray voxel must not make all other edges look faint


@dataclass(frozen=True)
class Options:
    wish: Wish
    alpha: float
    metric: str
    edge_weight: float
    from_strokes: bool
    """Whether the seeds say what the classes look like, and not only where they are."""

    def described(self, mask: Any, seeds: Any = None, priors: Any = None) -> dict[str, Any]:
        """Return, for a report, these options and which further inputs there were."""
        wish = self.wish
        return {
            "labels": wish.count if wish.means is None else wish.means.tolist(),
            "alpha": self.alpha,
            "metric": self.metric,
            "bias": wish.bias,
            "edge_weight": self.edge_weight,
            "prior_weight": wish.prior_weight,
            "mask": mask is not None,
            "seeds": seeds is not None,
            "priors": priors is not None,
        }


class Built(NamedTuple):
    problem: Problem
    model: ClassModel | None
    """With strokes, there is one only for the sake of a bias field."""


def build(scene: Scene, options: Options, backend: str) -> Built:
    wish, corrected, looks = options.wish, None, None
    if not options.from_strokes:
        model: ClassModel | None = fit(scene, wish, backend)
    else:
        model = _field_only(scene, wish.count, backend) if wish.bias else None
    if options.from_strokes or options.edge_weight:
        if model is None:
            corrected = sample.draw_points(scene).scale.apply(scene.values, scene.inside)
        else:
            corrected = model.corrected(scene.values, scene.inside, scene.box)
    if options.from_strokes:
        looks = strokes.stroke_costs(
            corrected, scene.inside, scene.spacing, scene.seeds, wish.count
        )

    def costs(rows: slice) -> Array:
        if looks is not None:
            costs = looks[:, rows]
        else:
            assert model is not None
            box = (rows, *scene.box[1:])
            costs = model.costs(model.corrected(scene.values[:, rows], None, box))
        if scene.priors is not None:
            costs = costs + wish.prior_weight * prior_costs(scene.priors[:, rows])
        if scene.seeds is not None:
            costs = strokes.fix_seeds(costs, scene.seeds[rows], options.alpha)
        return costs

    alpha = edge_alpha(options.alpha, options.edge_weight, corrected, scene)
    problem = Problem(
        scene.shape, wish.count, costs, alpha, scene.spacing, scene.inside, options.metric
    )
    return Built(problem, model)


def edge_alpha(alpha: float, weight: float, scaled: Array | None, scene: Scene) -> float | Array:
    """Return alpha, lowered along the edges of the `scaled` image unless `weight` is 0."""
    if not weight or not alpha:
        return alpha
    scaled = scene.xp.clip(scaled, -_MAX_EDGE_VALUE, _MAX_EDGE_VALUE)
    return edges.weigh(alpha, weight, scaled, scene.inside, scene.spacing)


def _field_only(scene: Scene, count: int, backend: str) -> ClassModel:
    """Fit a field without the strokes. A stroke's class may mix tissues, so allow one more."""
    plain = Scene(scene.values, scene.inside, scene.spacing)
    try:
        return fit(plain, Wish(min(count + 1, 8), bias=True), backend)
    except InputError:
        return fit(plain, Wish(2, bias=True), backend)


def describe(model: ClassModel | None, from_strokes: bool) -> dict[str, Any]:
    """Return the class model for a report, in the image's unit."""
    if model is None or from_strokes:
        return {"kind": "strokes"}
    with np.errstate(over="ignore"):
        covariance = np.nan_to_num(
            model.classes.covariance * model.scale.unit * model.scale.unit[:, None]
        )
    return {
        "kind": "gaussian",
        "means": model.scale.restore(model.classes.means).tolist(),
        "covariance": covariance.tolist(),
        "class_costs": model.rarity.tolist(),
    }
