"""Costs from maps of probability: an atlas's priors."""

import numpy as np

from gpuseg.arrays import Array, namespace

_FLOOR = 1e-3
"""An atlas is never registered exactly, so its zeros only make a class unlikely."""


def prior_costs(priors: Array) -> Array:
    """Return -log of (classes, ...), scaled to sum to 1. Where all are zero, all cost the same."""
    xp = namespace(priors)
    with np.errstate(invalid="ignore"):  # anything may lie outside the mask
        shares = xp.fmax(priors.astype(np.float32), 0)
        shares /= xp.maximum(shares.sum(axis=0), np.float32(1e-30))
        return -xp.log(xp.fmax(shares, np.float32(_FLOOR)))
