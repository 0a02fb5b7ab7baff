"""Find the parts of a label map that a connected label may not have."""

from collections.abc import Mapping

import numpy as np

from gpuseg.base.arrays import Booleans, Integers, bounding_box


def unanchored(own: Booleans, anchors: Booleans | None) -> Booleans:
    """Mark the parts of `own` that hold none of `anchors`; without those, all but the largest.

    Voxels belong together if they share a face.
    """
    from scipy import ndimage

    out = np.zeros(own.shape, bool)
    if own.any():
        box = bounding_box(own)
        parts, count = ndimage.label(own[box])
        kept = np.arange(count + 1) == 0
        kept[
            1 + np.bincount(parts.ravel())[1:].argmax() if anchors is None else parts[anchors[box]]
        ] = True
        if not kept.all():
            out[box] = ~kept[parts]
    return out


def forbid(
    classes: Integers, count: int, found: Mapping[int, Booleans], before: Mapping[int, Booleans]
) -> dict[int, Booleans]:
    """Return where each class is forbidden, once it is so on the strays that were `found`.

    A class is confined to the surroundings of its kept parts, or a stray would only move aside.
    """
    from scipy import ndimage

    forbidden = dict(before)
    for index, stray in found.items():
        near = ndimage.binary_dilation((classes == index) & ~stray) & ~stray
        forbidden[index] = ~near | before.get(index, False)
    if len(forbidden) == count:
        # A voxel that is left with no class joins the nearest part that is kept.
        closed = np.logical_and.reduce(list(forbidden.values())) & (classes < count)
        lost = np.logical_or.reduce([classes == count, *found.values()])
        if closed.any():
            nearest = classes[tuple(ndimage.distance_transform_edt(lost, None, False, True))]
            forbidden = {k: where & ~(closed & (nearest == k)) for k, where in forbidden.items()}
    return forbidden
