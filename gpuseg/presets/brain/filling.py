"""Fill in what is no tissue, so that it does not move the classes or the volumes.

Lesions, erased regions and very bright voxels, such as arteries, get the intensity of the tissue
that the atlas has there. This is the lesion filling of Battaglini, Jenkinson and De Stefano,
"Evaluating and reducing the impact of white matter lesions on brain volume measurements", Human
Brain Mapping 33(9), 2012.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats
from gpuseg.presets.brain import atlas
from gpuseg.presets.brain.tissues import Tissues

_LEAST_HOLE_ML = 0.1
_RIM_MM = (0.0, 3.0)  # the depths down to which there may be fat, and a part of the skull
_NO_WHITE = 0.2  # the atlas's white matter there is less, except in the brain stem
_FLUID = 0.25  # the atlas's fraction of CSF in a hole from which it is a ventricle with no signal


class Repaired(NamedTuple):
    values: Floats
    filled: Booleans
    erased: int
    """The number of those voxels that had no data."""


def holes(tissues: Tissues, brain: Booleans) -> Booleans:
    """Return the regions of the coarse brain mask that hold the fill value in place of tissue."""
    empty = tissues.head.filled[tissues.box] & brain & (tissues.depth > 0)
    if np.count_nonzero(empty) * tissues.head.lattice.millilitres < _LEAST_HOLE_ML:
        return np.zeros_like(empty)
    from scipy import ndimage

    components, count = ndimage.label(empty)
    sizes = np.bincount(components[empty], minlength=count + 1)
    fluid = np.bincount(components[empty], tissues.maps[atlas.CSF][empty], count + 1)
    is_hole = (sizes * tissues.head.lattice.millilitres >= _LEAST_HOLE_ML) & (
        fluid < _FLUID * sizes
    )
    return tissues.head.lattice.dilated(is_hole[components], max(tissues.head.steps))


def repaired(
    tissues: Tissues,
    image: Array,
    inside: Booleans,
    box: Box,
    erased: Booleans,
    lesion: Booleans | None,
) -> Repaired:
    """Repair a box of the image, (channels, *box), and take its offset away."""
    head, cells = tissues.head, tissues.cells(box)
    values = head.without_offset(image)
    ceiling = tissues.gain * tissues.ceiling.astype(np.float32)[:, None, None, None]
    filled = (values > tissues.spread(ceiling, box)).any(axis=0) & inside
    empty = np.zeros((), bool)
    if erased.any():
        empty = tissues.spread(erased[None], box)[0] & (image[0] == head.fill[0]) & inside
        filled |= empty
    if lesion is not None:
        filled |= lesion[box] & inside

    def put(where: Booleans, tissue: int | None) -> None:
        places: Any = np.unravel_index(np.flatnonzero(where), where.shape)
        at: Any = [cell[line] for cell, line in zip(cells, places, strict=True)]
        kinds = tissues.maps[:, *at].argmax(axis=0) if tissue is None else [tissue]
        values[:, *places] = tissues.medians[kinds].T * tissues.gain[:, *at]

    put(filled, None)
    put(_false_white(tissues, values, box) & inside, atlas.CSF)
    return Repaired(values, filled, int(np.count_nonzero(empty)))


def _false_white(tissues: Tissues, values: Floats, box: Box) -> Booleans:
    """Mark what looks like white matter at the brain's surface, where there is none.

    If white matter is darker than grey, that is a mix of cortex and skull. Otherwise it is fat or
    enhancing dura, and lies further out.
    """
    _, grey, white = tissues.medians
    is_rim = tissues.depth < _RIM_MM[bool((white < grey).all())]
    is_rim &= tissues.maps[atlas.WHITE] < _NO_WHITE
    middles = tissues.gain * ((grey + white) / 2)[:, None, None, None]
    middles[:, ~is_rim] = np.nan
    sides = zip(values, tissues.spread(middles, box), white > grey, strict=True)
    return np.all(
        [channel > middle if above else channel < middle for channel, middle, above in sides],
        axis=0,
    )
