"""What a voxel's place says of its class, given the strokes."""

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.model import edges
from gpuseg.model.scene import Scene
from gpuseg.model.strokes import geodesic, spline
from gpuseg.model.strokes.appearance import Appearance

_MASKED_TOLL = 100.0  # the others are about 1

# Of objects. The weights are in nats, and were chosen on organs, tumours and hippocampi together.
_FLAT_TOLL = 0.05
_PATH_WEIGHT = 4.5
_SPLINE_WEIGHT = 2.5
_OBJECT_BONUS = 1.1  # strokes are drawn well inside an object, and close outside it

# Of samples.
_NEAR = 6.0  # shorter distances hardly differ
_DISTANCE_WEIGHT = 0.5
_CONFUSION_WEIGHT = 45.0
_MIXED = 0.12  # this much confusion comes of the mixed voxels where a stroke nears a boundary
_BLUR = 0.35


def of_objects(scene: Scene, seeds: Booleans, outer: int | None) -> Floats:
    """Return the costs of regions with these `seeds`, of which `outer` surrounds the others.

    A voxel likely belongs to the strokes that it reaches across the fewest edges, and to those on
    whose side of a smooth surface between the strokes it lies.
    """
    strength = _strength(scene)
    distances = geodesic.distances(seeds, _masked(_FLAT_TOLL + strength**2, scene), scene.spacing)
    nearest = np.partition(distances, 1, axis=0)[:2].sum(axis=0) + 1e-6
    costs = _PATH_WEIGHT * np.minimum(distances / nearest, 2)
    costs -= _SPLINE_WEIGHT * np.clip(spline.interpolated(seeds, scene.spacing), -1, 2)
    if outer is not None:
        costs[outer] += _OBJECT_BONUS
    return costs


def of_samples(scene: Scene, seeds: Booleans, drawn: list[Floats]) -> Floats:
    """Return the costs of classes that may recur: distance counts as far as two look alike.

    `drawn` are the denoised intensities under each one's strokes. Confusion by noise alone does not
    count, as the boundary term mends that.
    """
    strength = _strength(scene)
    appearance = Appearance.fit(drawn, _BLUR)
    confusion = np.array([appearance.probabilities(own).mean(axis=1) for own in drawn])
    alike = np.maximum((confusion + confusion.T) / 2 - _MIXED, 0) * (1 - np.eye(len(seeds)))
    pulls = _CONFUSION_WEIGHT * alike
    far = np.log(geodesic.distances(seeds, _masked(1 + strength, scene), scene.spacing) + _NEAR)
    costs = _DISTANCE_WEIGHT * far
    for own, rival in np.argwhere(pulls > 0.01).tolist():
        costs[own] += float(pulls[own, rival]) * np.maximum(far[own] - far[rival], 0)
    return costs


def _strength(scene: Scene) -> Floats:
    smoothed = edges.smooth(np.clip(scene.values, -8, 8), scene.inside, scene.spacing, 0.2)
    return edges.edge_strength(smoothed, scene.inside, scene.spacing)


def _masked(toll: Floats, scene: Scene) -> Floats:
    return toll if scene.inside is None else np.where(scene.inside, toll, np.float32(_MASKED_TOLL))
