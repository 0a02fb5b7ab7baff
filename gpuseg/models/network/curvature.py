"""Correct the shrinking bias of total variation on the shapes that a network has found.

A network's errors are not independent noise, so total variation mostly erodes curved shapes. Its
gradient at a shape with normals n is -div(alpha n). Adding the opposite to the costs, with the
normals of the smoothed argmax, penalises only the boundaries that depart from those shapes.
Speckle hardly shows in the smoothed argmax, so it gets no such help, and still goes. Nor do
shapes in a region where the network is unsure, as a forest's votes are.
"""

import math

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import (
    Booleans,
    Box,
    Floats,
    Integers,
    along,
    extent,
    grown,
    row_runs,
    shifted,
    whole,
)
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.filters import Blur, differences, slope, smooth
from gpuseg.imaging.scene import Scene

SMOOTHING = 0.3  # of each neighbour, in one pass of smoothing
PASSES = 3
MARGIN = PASSES + 2
FAINT = 0.15  # a slope below this has a shorter normal; a flat boundary's is about 0.28
SURE_PASSES = 6
_FEW_CLASSES = 8  # up to which a pass for each class is faster than SciPy's one for all
UNSURE, SURE = 0.7, 0.9  # the likeliest class's probability, averaged over a few voxels


def corrections(
    classes: Integers, confidence: Floats, count: int, alpha: float | Floats, scene: Scene
) -> dict[int, tuple[Box, Floats]]:
    """Return for each class that has voxels the box around them, and what to add to its costs."""
    boxes = surroundings(classes, count)
    if (unsure := uncertain(classes, count, confidence > SURE, boxes)) is not None:
        confidence = confidence * ~unsure
    (confidence,) = smooth(confidence[None], scene.inside, scene.spacing, SMOOTHING, SURE_PASSES)
    weights = np.clip((confidence - UNSURE) / (SURE - UNSURE), 0, 1)
    weights *= np.minimum(alpha, 1e30)

    wanted = sorted(boxes, key=lambda index: math.prod(extent(boxes[index])))
    is_pair = len(wanted) == 2  # the shapes are each other's outside, with opposite corrections
    fields = {k: np.empty(extent(boxes[k]), np.float32) for k in wanted[: 1 if is_pair else None]}

    def correct(task: tuple[int, slice]) -> None:
        index, rows = task
        (more,) = grown((rows,), MARGIN, whole(fields[index].shape[:1]))
        box = (*shifted((more,), boxes[index][:1], 1), *boxes[index][1:])
        inside = None if scene.inside is None else scene.inside[box]
        part = _divergence(classes[box] == index, weights[box], inside, scene.spacing)
        fields[index][rows] = part[shifted((rows,), (more,))]

    runs = {k: row_runs(field.shape, 1 << 19, 6 * MARGIN) for k, field in fields.items()}
    threads.each(correct, [(k, rows) for k in reversed(runs) for rows in runs[k]])
    corrected = {k: (boxes[k], field) for k, field in fields.items()}
    if is_pair:
        corrected[wanted[1]] = boxes[wanted[0]], -fields[wanted[0]]
    return corrected


def surroundings(classes: Integers, count: int) -> dict[int, Box]:
    """Return for each class that has voxels a box outside which its correction is zero."""
    from scipy import ndimage

    if count > _FEW_CLASSES:
        extents = enumerate(ndimage.find_objects(classes + np.uint8(1), count))
    else:
        shapes = (classes == index for index in range(count))
        extents = enumerate(bounding_box(shape) if shape.any() else None for shape in shapes)
    return {k: grown(box, MARGIN, whole(classes.shape)) for k, box in extents if box is not None}


def uncertain(
    classes: Integers, count: int, sure: Booleans, boxes: dict[int, Box]
) -> Booleans | None:
    """Mark the thin components where the network is never confident, and their neighbours."""
    from scipy import ndimage

    def of_class(index: int) -> Booleans:
        part, box = classes[boxes[index]], boxes[index]
        shape, others = (
            part == index,
            (part != index) & (part < count),
        )  # the mask's edge is neither
        loose = shape & ~sure[box] & _spread(others)
        # Few voxels are loose, so only those are labelled. Most lie right beside a firm one.
        parts, number = ndimage.label(loose)
        places, is_held = np.flatnonzero(loose), np.zeros(number + 1, bool)
        parts, beside = parts.take(places), _spread(shape & ~loose, diagonally=False).take(places)
        is_held[parts[beside]] = True
        loose.put(places, ~is_held[parts])
        return loose

    doubtful = np.zeros(classes.shape, bool)
    for box, marks in zip(boxes.values(), threads.each(of_class, boxes), strict=True):
        doubtful[box] |= marks
    return _spread(doubtful) if doubtful.any() else None


def _spread(marks: Booleans, diagonally: bool = True) -> Booleans:
    """Dilate by a cube or a cross of three voxels, in a twentieth of SciPy's time."""
    out = marks.copy()
    for axis in range(marks.ndim):
        here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
        before = out.copy() if diagonally else marks
        out[here] |= before[there]
        out[there] |= before[here]
    return out


def _divergence(
    shape: Booleans, alpha: Floats, inside: Booleans | None, spacing: tuple[float, ...]
) -> Floats:
    """Return div(alpha n), with the differences of the boundary term itself."""
    level = shape[None].astype(np.float32, "C")
    Blur(inside, shape.shape, spacing, SMOOTHING).apply(level, PASSES)
    scale = alpha / np.maximum(slope(level, inside, spacing), FAINT)
    out = np.zeros(shape.shape, np.float32)
    for axis, step in enumerate(spacing):
        here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
        (flow,) = differences(level, inside, axis)
        flow *= scale[here]
        flow *= (min(spacing) / step) ** 2
        out[here] += flow
        out[there] -= flow
    return out
