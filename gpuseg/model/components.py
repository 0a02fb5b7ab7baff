"""Find the connected components that a connected label may not have."""

from collections.abc import Mapping

import numpy as np

from gpuseg.base.arrays import Booleans, Integers
from gpuseg.base.inspection import bounding_box


def without_seeds(own: Booleans, anchors: Booleans | None) -> Booleans:
    """Mark the components of `own` without `anchors`, or if that is None, all but the largest.

    Voxels belong together if they share a face.
    """
    from scipy import ndimage

    out = np.zeros(own.shape, bool)
    if own.any():
        box = bounding_box(own)
        components, count = ndimage.label(own[box])
        kept = np.arange(count + 1) == 0
        kept[
            1 + np.bincount(components.ravel())[1:].argmax()
            if anchors is None
            else components[anchors[box]]
        ] = True
        if not kept.all():
            out[box] = ~kept[components]
    return out


def forbid(
    classes: Integers, count: int, found: Mapping[int, Booleans], before: Mapping[int, Booleans]
) -> dict[int, Booleans]:
    """Return where each class is forbidden, once the stray components in `found` are added.

    A class is confined to the surroundings of the components it keeps, or a stray one would move.
    """
    from scipy import ndimage

    forbidden = dict(before)
    for index, stray in found.items():
        near = ndimage.binary_dilation((classes == index) & ~stray) & ~stray
        forbidden[index] = ~near | before.get(index, False)
    if len(forbidden) == count:
        # A voxel that is left with no class joins the nearest component that is kept.
        closed = np.logical_and.reduce(list(forbidden.values())) & (classes < count)
        lost = np.logical_or.reduce([classes == count, *found.values()])
        if closed.any():
            nearest = classes[tuple(ndimage.distance_transform_edt(lost, None, False, True))]
            forbidden = {k: where & ~(closed & (nearest == k)) for k, where in forbidden.items()}
    return forbidden
