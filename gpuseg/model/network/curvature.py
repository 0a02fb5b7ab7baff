"""Cancel the pull by which the boundary term shrinks a network's shapes.

A network's errors are not independent noise, so the boundary term mostly wears away what is curved.
Its pull on a shape with normals n is -div(alpha n). Adding the opposite to the costs, with the
normals of the smoothed argmax, leaves a charge only for boundaries that depart from those shapes.
Speckle hardly shows in the smoothed argmax, so it gets no such help, and still goes. Nor do
shapes in a region where the network is unsure, as a forest's votes are.
"""

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Booleans, Box, Floats, Integers, along, grown
from gpuseg.model import parts
from gpuseg.model.edges import differences, slope, smooth
from gpuseg.model.scene import Scene

_SHARE = 0.3  # of each neighbour, in one pass of smoothing
_PASSES = 3
_FAINT = 0.15  # a slope below this has a shorter normal; a flat boundary's is about 0.28
_SURE_PASSES = 6
_UNSURE, _SURE = 0.7, 0.9  # the likeliest class's probability, averaged over a few voxels


def pulls(
    classes: Integers, confidence: Floats, count: int, alpha: float | Floats, scene: Scene
) -> dict[int, tuple[Box, Floats]]:
    """Return for each class that has voxels the box round them, and what to add to its costs."""
    from scipy import ndimage

    if not np.any(alpha):
        return {}
    own = enumerate(ndimage.find_objects(classes + np.uint8(1), count))
    boxes = {k: grown(box, _PASSES + 2, scene.box) for k, box in own if box is not None}
    doubtful = np.zeros(classes.shape, bool)
    for index, box in boxes.items():  # thin parts of which the network is nowhere sure
        shape = classes[box] == index
        doubtful[box] |= parts.unanchored(shape, (confidence[box] > _SURE) | ~_spread(~shape))
    if doubtful.any():
        confidence = confidence * ~_spread(doubtful)
    (confidence,) = smooth(confidence[None], scene.inside, scene.spacing, _SHARE, _SURE_PASSES)
    weights = np.clip((confidence - _UNSURE) / (_SURE - _UNSURE), 0, 1)
    weights *= np.minimum(alpha, 1e30, dtype=float)

    def pull(index: int) -> tuple[Box, Floats]:
        box = boxes[index]
        inside = None if scene.inside is None else scene.inside[box]
        return box, _divergence(classes[box] == index, weights[box], inside, scene.spacing)

    return dict(zip(boxes, threads.each(pull, boxes), strict=True))


def _spread(marks: Booleans) -> Booleans:
    """Dilate by a cube of three voxels, in a twentieth of SciPy's time."""
    for axis in range(marks.ndim):
        here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
        before, marks = marks, marks.copy()
        marks[here] |= before[there]
        marks[there] |= before[here]
    return marks


def _divergence(
    shape: Booleans, alpha: Floats, inside: Booleans | None, spacing: tuple[float, ...]
) -> Floats:
    """Return div(alpha n), with the differences of the boundary term itself."""
    level = smooth(shape[None].astype(np.float32), inside, spacing, _SHARE, _PASSES)
    scale = alpha / np.maximum(slope(level, inside, spacing), _FAINT)
    out = np.zeros(shape.shape, np.float32)
    for axis, step in enumerate(spacing):
        here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
        flow = differences(level, inside, axis)[0] * scale[here] * (min(spacing) / step) ** 2
        out[here] += flow
        out[there] -= flow
    return out
