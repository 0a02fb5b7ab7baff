"""What restricts the labels: priors, seeds, and classes that must stay connected."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats, Integers
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.scene import Scene

ATLAS_ERROR_RATE = 0.1
"""An atlas never fits exactly, so it counts as uninformative at this fraction of the voxels."""


@dataclass(frozen=True)
class Constraints:
    """What a result must satisfy, besides giving each of the scene's seeds its class."""

    connected: tuple[int, ...] = ()
    """The classes whose connected components must each hold a seed, or without seeds be one."""
    surround: tuple[Scene, int] | None = None
    """If the scene is only a box of a larger one: that, and the class of all the rest of it."""
    forbidden: Mapping[int, Booleans] = field(default_factory=dict)
    """Where some classes are ruled out, so that they stay connected."""
    is_assured: bool = False
    """Whether the costs keep the `connected` classes so, and no component is to be checked."""

    def forbidden_in(self, rows: slice) -> dict[int, Booleans]:
        return {k: where[rows] for k, where in self.forbidden.items() if where[rows].any()}


def constrained(
    costs: Floats,
    scene: Scene,
    rows: slice,
    prior_weight: float,
    forbidden: Mapping[int, Booleans],
    alpha: float,
) -> Floats:
    """Return the costs of some rows, on the host. `forbidden` has those rows only."""
    if scene.priors is not None:
        costs = costs + prior_weight * prior_costs(scene.priors[:, rows])
    if forbidden:
        costs, prohibitive = costs.copy(), costs.max(axis=0) + ruled_out(alpha)
        for index, where in forbidden.items():
            costs[index] = np.where(where, prohibitive, costs[index])
    if scene.seeds is not None and (seeds := scene.seeds[rows]).any():
        numbers = np.arange(1, len(costs) + 1).reshape(-1, *(1,) * seeds.ndim)
        seeded = np.where(seeds == numbers, np.float32(0), ruled_out(alpha))
        costs = np.where(seeds > 0, seeded, costs)
    return costs


def prior_costs(priors: Array) -> Floats:
    """Return -log of (classes, ...), scaled to sum to 1. Where all are zero, all cost the same."""
    with np.errstate(invalid="ignore"):  # anything may lie outside the mask
        probabilities = np.fmax(priors.astype(np.float32), 0)
        probabilities /= np.maximum(probabilities.sum(axis=0), np.float32(1e-30))
        return -np.log(
            (1 - ATLAS_ERROR_RATE) * np.fmin(probabilities, 1) + ATLAS_ERROR_RATE / len(priors)
        )


def ruled_out(alpha: float) -> np.float32:
    """Return a cost so high that `Problem.reduce` forbids it."""
    return np.float32(min(200 * (1 + alpha), 1e38))


def without_seeds(members: Booleans, anchors: Booleans | None) -> Booleans:
    """Mark the components of `own` without `anchors`, or if that is None, all but the largest.

    Voxels belong together if they share a face.
    """
    from scipy import ndimage

    out = np.zeros(members.shape, bool)
    if members.any():
        box = bounding_box(members)
        components, count = ndimage.label(members[box])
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
    classes: Integers, count: int, strays: Mapping[int, Booleans], before: Mapping[int, Booleans]
) -> dict[int, Booleans]:
    """Return where each class is forbidden, once the stray components in `found` are added.

    A class is confined to the surroundings of the components it keeps, or a stray one would move.
    """
    from scipy import ndimage

    forbidden = dict(before)
    for index, stray in strays.items():
        near = ndimage.binary_dilation((classes == index) & ~stray) & ~stray
        forbidden[index] = ~near | before.get(index, False)
    if len(forbidden) == count:
        # A voxel that is left with no class joins the nearest component that is kept.
        closed = np.logical_and.reduce(list(forbidden.values())) & (classes < count)
        lost = np.logical_or.reduce([classes == count, *strays.values()])
        if closed.any():
            nearest = classes[tuple(ndimage.distance_transform_edt(lost, None, False, True))]
            forbidden = {k: where & ~(closed & (nearest == k)) for k, where in forbidden.items()}
    return forbidden
