"""The objects' term from pretrained features: a class-balanced logistic regression."""

import numpy as np

from gpuseg.base.arrays import Box, Floats, Integers
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene, scattered
from gpuseg.models.classifier import discriminant
from gpuseg.models.dinov2 import linear
from gpuseg.models.dinov2 import weights as network
from gpuseg.models.dinov2.palette import Palette
from gpuseg.models.dinov2.settings import SETTINGS
from gpuseg.models.dinov2.tiles import Patches, plane_of, side_for

_ITERATIONS = 40


class Likeness:
    """How much each part of a scene looks like the strokes of each class."""

    def __init__(self, scene: Scene, places: list[Integers]) -> None:
        scale, (_, sample) = Scaling.robust(scene, None).scale, scattered(scene, 1 << 16)
        palette = Palette.of(scale.apply(sample.values[:, sample.inside]), scale)
        self._patches = Patches(network.load(), scene, scale, palette, _side(scene, places))
        self.provenance = self._patches.network.provenance
        some = [points[linear.thinned(len(points), len(places))].T for points in places]
        examples, scaling = linear.standardised(self._patches.at_each(some))
        self._planes = linear.for_raw(_logistic_regression(examples), scaling)

    def costs(self, lattice: Lattice, box: Box) -> Floats:
        """Return (classes, *coarse grid), for a lattice on a box of the scene."""
        scores = self._patches.mapped(
            lambda table: discriminant.scores(self._planes, table), lattice, [a.start for a in box]
        )
        return linear.costs(scores, SETTINGS.object_weight, SETTINGS.floor)


def _side(scene: Scene, places: list[Integers]) -> float:
    """Small objects get smaller patches. These go by halves, so that few strokes change them."""
    plane, patches = plane_of(scene.shape, scene.spacing), SETTINGS.patches[1]
    span = ((np.ptp(np.concatenate(places), axis=0) + 1) * scene.spacing)[plane].max()
    side = side_for(scene.shape, scene.spacing, patches)
    while span < SETTINGS.object_patches * side and side / 2 >= SETTINGS.sides[0] * min(
        scene.spacing
    ):
        side /= 2
    return side


def _logistic_regression(examples: list[Floats]) -> Floats:
    """Return (classes, features + 1) for (features, n) of each class."""
    from scipy import optimize

    count, sizes = len(examples), np.array([example.shape[1] for example in examples])
    inputs = np.hstack(examples)
    targets, weights = np.eye(count).repeat(sizes, axis=1), (1 / count / sizes).repeat(sizes)

    def objective(vector: Floats) -> tuple[float, Floats]:
        planes = vector.reshape(count, -1)
        chances = discriminant.probabilities(discriminant.scores(planes, inputs))
        errors = ((chances - targets) * weights).astype(np.float32)
        slopes = np.column_stack([errors @ inputs.T, errors.sum(axis=1)])
        loss = SETTINGS.decay / 2 * vector @ vector - weights @ np.log((chances * targets).sum(0))
        return float(loss), slopes.ravel() + SETTINGS.decay * vector

    start, options = np.zeros(count * (len(inputs) + 1)), {"maxiter": _ITERATIONS}
    best = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return best.x.reshape(count, -1)
