"""Figures on a finished brain segmentation, which do not depend on the registration's score."""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers, along, unravelled
from gpuseg.imaging.scaling import BiasField, bias_field_at
from gpuseg.imaging.scene import Scene, scattered
from gpuseg.presets.brain import atlas, template
from gpuseg.presets.brain.tissues import Tissues


class Contrast(NamedTuple):
    """Between grey and white matter, in the channel that has the most."""

    cnr: float | None
    """The contrast-to-noise ratio: the difference of their means, over their joint deviation."""
    cjv: float | None
    """The coefficient of joint variation: the sum of their deviations, over that difference."""


def contrast(scene: Scene, classes: Integers, field: BiasField | None) -> Contrast:
    index, sample = scattered(scene, 1 << 15)
    index, values = index[sample.inside], sample.values[:, sample.inside].astype(float)
    if field is not None:
        values /= bias_field_at(field, unravelled(index, scene.shape))
    grey, white = (values[:, classes.take(index) == k] for k in (atlas.GREY, atlas.WHITE))
    if not grey.size or not white.size:
        return Contrast(None, None)
    gap, first, second = abs(grey.mean(1) - white.mean(1)), grey.std(1), white.std(1)
    if not (usable := (gap > 0) & (first + second > 0)).any():
        return Contrast(None, None)
    gap, first, second = gap[usable], first[usable], second[usable]
    return Contrast(float(max(gap / np.hypot(first, second))), float(min((first + second) / gap)))


def _thinned(spacing: tuple[float, ...]) -> tuple[slice, ...]:
    """Return the index that takes voxels about 2 mm apart."""
    return tuple(slice(None, None, max(1, round(template.VOXEL_MM / side))) for side in spacing)


def exposed_white_matter(classes: Integers, spacing: tuple[float, ...]) -> float:
    """Return the area in cm² of the mask's surface that is white matter.

    Cortex covers a whole brain, except at its stem. White matter shows where a part is cut off, and
    fat looks like it where the mask takes in scalp.
    """
    every = _thinned(spacing)
    some = np.pad(classes[every], 1, constant_values=3)
    sides, area = np.multiply([stride.step for stride in every], spacing), 0.0
    white, outside = some == atlas.WHITE, some == 3
    for axis, side in enumerate(sides):
        here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
        faces = (white[here] & outside[there]) | (white[there] & outside[here])
        area += np.count_nonzero(faces) * sides.prod() / side
    return float(area / 100)


def overlaps(tissues: Tissues, classes: Integers, box: tuple[slice, ...]) -> Floats:
    """Return how much of each of the three classes, in a row, lies in each tissue of the atlas."""
    every = _thinned(tuple(tissues.head.steps / tissues.head.lattice.factors))
    cells = [line[part] for line, part in zip(tissues.cells(box), every, strict=True)]
    maps, some = [tissue[np.ix_(*cells)] for tissue in tissues.maps], classes[every]
    return np.array([np.bincount(some.ravel(), tissue.ravel(), 4)[:3] for tissue in maps], float).T
