"""The partial volumes of the three tissues, for results whose classes are not those."""

from dataclasses import replace

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Floats, Integers, row_runs
from gpuseg.energy.constraints import prior_costs
from gpuseg.imaging import filters
from gpuseg.imaging.scene import Scene
from gpuseg.models import fractions
from gpuseg.models.intensity.model import ClassModel

_SMOOTHING = 0.04  # a neighbour's weight, which stands in for the total variation


def likeliest(scene: Scene, model: ClassModel, priors: Floats) -> Integers:
    """Return each voxel's tissue without a solve, or 3 outside the mask."""
    assert scene.inside is not None
    inside, planes = scene.inside, model.planes.astype(np.float32)
    values = filters.smooth(model.scaling.apply(scene), inside, scene.spacing, _SMOOTHING)
    classes = np.empty(scene.shape, np.uint8)

    def fill(rows: slice) -> None:
        costs = np.float32(model.prior_trust) * prior_costs(priors[:, rows])
        for cost, (*slopes, level) in zip(costs, planes, strict=True):
            cost += sum(map(np.multiply, slopes, values[:, rows])) + level
        tissue = np.where(costs[2] < costs[:2].min(axis=0), np.uint8(2), costs[1] < costs[0])
        classes[rows] = np.where(inside[rows], tissue, np.uint8(3))

    threads.each(fill, row_runs(scene.shape, 1 << 17))
    return classes


def of_classes(scene: Scene, model: ClassModel, classes: Integers) -> Floats:
    wanted = fractions.Fractions(model.scaling, 3, model.centres)
    return fractions.fractions(wanted, replace(scene, priors=None), classes)
