"""Figures on a finished brain segmentation, which do not depend on the registration's score."""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers, along, unravelled
from gpuseg.model.anatomy import atlas, template
from gpuseg.model.anatomy.tissues import Tissues
from gpuseg.model.intensity.parameters import BiasField
from gpuseg.model.intensity.sample import scattered
from gpuseg.model.scaling import bias_field_at
from gpuseg.model.scene import Scene


class Contrast(NamedTuple):
    """Between grey and white matter, in the channel that has the most."""

    cnr: float | None
    """The contrast-to-noise ratio: the difference of their means, over their joint deviation."""
    cjv: float | None
    """The coefficient of joint variation: the sum of their deviations, over that difference."""


def contrast(scene: Scene, classes: Integers, field: BiasField | None) -> Contrast:
    index, found = scattered(scene, 1 << 15)
    index, values = index[found.inside], found.values[:, found.inside].astype(float)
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
    sides, area = np.multiply([own.step for own in every], spacing), 0.0
    white, outside = some == atlas.WHITE, some == 3
    for axis, side in enumerate(sides):
        here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
        faces = (white[here] & outside[there]) | (white[there] & outside[here])
        area += np.count_nonzero(faces) * sides.prod() / side
    return float(area / 100)


def overlaps(tissues: Tissues, classes: Integers, box: tuple[slice, ...]) -> Floats:
    """Return how much of each of the three classes, in a row, lies in each tissue of the atlas."""
    every = _thinned(tuple(tissues.head.steps / tissues.head.lattice.factors))
    cells = [own[part] for own, part in zip(tissues.cells(box), every, strict=True)]
    maps, some = [own[np.ix_(*cells)] for own in tissues.maps], classes[every]
    return np.array([np.bincount(some.ravel(), own.ravel(), 4)[:3] for own in maps], float).T
