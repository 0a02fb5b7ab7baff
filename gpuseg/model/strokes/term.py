"""Costs from strokes: what each class looks like under them, and how far away they are."""

import numpy as np

from gpuseg.base.arrays import Floats, row_runs
from gpuseg.model import edges
from gpuseg.model.costs import DenseTerm
from gpuseg.model.scene import Scene
from gpuseg.model.strokes import geodesic
from gpuseg.model.strokes.appearance import Appearance

_MAX_VOXELS = 1 << 13
_DOUBT = 0.005
"""Added to each class's probability, so that appearance alone never rules it out."""
_FLAT_TOLL = 1.0  # a step through a flat region, against one across the image's mean slope
_MASKED_TOLL = 100.0
_NEAR = 6.0  # shorter distances hardly differ
_DISTANCE_WEIGHT = 0.5
_CONFUSION_WEIGHT = 35.0


def stroke_term(scene: Scene, count: int) -> DenseTerm:
    """Return the data term of a scaled scene on the host."""
    values, inside, spacing, seeds = scene.values, scene.inside, scene.spacing, scene.seeds
    assert seeds is not None
    strokes = [np.nonzero(seeds.ravel() == label + 1)[0] for label in range(count)]
    strokes = [index[:: -(-len(index) // _MAX_VOXELS)] for index in strokes]

    def under(image: Floats) -> list[Floats]:
        return [image.reshape(len(image), -1).take(index, axis=1) for index in strokes]

    # Distance matters between two classes as far as appearance confuses them on their own strokes.
    # Confusion by noise alone does not count, as the boundary term mends that: hence the smoothing.
    smoothed = edges.smooth(values, inside, spacing)
    drawn = [_trimmed(own) for own in under(smoothed)]
    appearance = Appearance.fit(drawn)
    confusion = np.array([appearance.probabilities(own).mean(axis=1) for own in drawn], float)
    pulls = _CONFUSION_WEIGHT * (confusion + confusion.T) / 2 * (1 - np.eye(count))

    toll = _FLAT_TOLL + edges.edge_strength(smoothed, inside, spacing)
    if inside is not None:
        toll = np.where(inside, toll, np.float32(_MASKED_TOLL))
    costs = np.log(geodesic.distances(seeds, count, toll, spacing) + np.float32(_NEAR))
    appearance = Appearance.fit([_trimmed(own) for own in under(values)])
    for rows in row_runs(seeds.shape, 1 << 16):
        far = costs[:, rows]
        part = _DISTANCE_WEIGHT * far - np.log(
            appearance.probabilities(values[:, rows]) + np.float32(_DOUBT)
        )
        for own, rival in np.argwhere(pulls > 0.01).tolist():
            part[own] += float(pulls[own, rival]) * np.maximum(far[own] - far[rival], 0)
        costs[:, rows] = part
    return DenseTerm(costs)


def _trimmed(values: Floats) -> Floats:
    """Pull in the few of (channels, n) that lie far beyond the rest, as where a stroke slips."""
    count = values.shape[1]
    ordered, rank = np.sort(values, axis=1), min(1 + count // 50, (count - 1) // 4)
    low, high = ordered[:, rank, None], ordered[:, count - 1 - rank, None]
    return np.minimum(np.maximum(values, low - (high - low) / 2), high + (high - low) / 2)
