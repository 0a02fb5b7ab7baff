"""What priors, seeds and forbidden places do to the costs of a data term."""

from collections.abc import Mapping

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats
from gpuseg.model.scene import Scene

ATLAS_ERRORS = 0.1
"""An atlas never fits exactly, so at this share of the voxels it is taken to say nothing."""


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
        costs, dear = costs.copy(), costs.max(axis=0) + ruled_out(alpha)
        for index, where in forbidden.items():
            costs[index] = np.where(where, dear, costs[index])
    if scene.seeds is not None and (seeds := scene.seeds[rows]).any():
        numbers = np.arange(1, len(costs) + 1).reshape(-1, *(1,) * seeds.ndim)
        seeded = np.where(seeds == numbers, np.float32(0), ruled_out(alpha))
        costs = np.where(seeds > 0, seeded, costs)
    return costs


def prior_costs(priors: Array) -> Floats:
    """Return -log of (classes, ...), scaled to sum to 1. Where all are zero, all cost the same."""
    with np.errstate(invalid="ignore"):  # anything may lie outside the mask
        shares = np.fmax(priors.astype(np.float32), 0)
        shares /= np.maximum(shares.sum(axis=0), np.float32(1e-30))
        return -np.log((1 - ATLAS_ERRORS) * np.fmin(shares, 1) + ATLAS_ERRORS / len(priors))


def ruled_out(alpha: float) -> np.float32:
    """Return a cost so dear that `Problem.reduce` forbids it."""
    return np.float32(min(200 * (1 + alpha), 1e38))
