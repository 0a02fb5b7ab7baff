"""Costs from a network's output."""

from typing import Any

import numpy as np

from gpuseg import checks
from gpuseg.arrays import Array, namespace, row_runs
from gpuseg.errors import InputError

FLOOR = 1e-8
"""What an exact zero counts as. At 18 nats, it rules a class out for any alpha below 1.9."""

_SLACK = 0.02  # half precision and 8-bit storage round by about this much in a sum
_LOGITS = "if they are logits, say so with --logits (in Python, logits=True)"


def has_class_axis(array: Array, ndim: int | None, logits: bool) -> bool:
    """Tell classes on a grid from one foreground map. `ndim` is the grid's, if it is known."""
    if array.ndim != 3:
        return array.ndim > 3
    if ndim is not None:
        return ndim == 2
    count, side = len(array), min(array.shape[1:])
    if count == 1 or (not logits and count <= checks.MAX_LABELS and _sums_to_one(array)):
        return True
    if logits and count <= 8 and 4 * count <= side:
        return True
    if count <= 4 or (logits and 2 * count < side):
        if logits:
            raise InputError(
                f"probabilities of shape {array.shape} could be classes in 2-D or one map in 3-D; "
                "settle it by giving the image, or a spacing for each axis of the grid"
            )
        raise InputError(
            f"probabilities of shape {array.shape} do not sum to 1 over their first axis; {_LOGITS}"
            "; if they are one foreground map in 3-D, give the image or a spacing of three numbers"
        )
    return False


def _sums_to_one(array: Array) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        sums = array.sum(axis=0, dtype=np.float32)
    whole = abs(sums - 1) <= _SLACK
    # A binary volume can be one voxel thick in places, but is not so nearly everywhere.
    return bool(whole.sum() > 0.5 * whole.size) and not bool((sums > 1 + _SLACK).any())


def check(maps: Array, inside: Array | None, logits: bool) -> Array | None:
    """Refuse impossible values. Returns the mask less the voxels where every class has 0."""
    xp, covered = namespace(maps), namespace(maps).ones(maps.shape[1:], bool)
    for rows in row_runs(maps.shape[1:], (1 << 22 if xp is np else 1 << 26) // len(maps)):
        part: Any = maps[:, rows].astype(np.result_type(maps.dtype, np.float32), copy=False)
        low, high = part.min(axis=0), part.max(axis=0)
        within = covered[rows] if inside is None else inside[rows]
        possible = xp.isfinite(high) | (logits and len(maps) == 1) & (high == high)
        if (within & ~(possible & (xp.isfinite(low) | logits))).any():
            raise InputError("probabilities contain NaN or infinity; replace or mask those voxels")
        if logits:
            continue
        if (wrong := within & ((low < -_SLACK) | (high > 1 + _SLACK))).any():
            raise InputError(
                f"probabilities must lie between 0 and 1, but some reach from "
                f"{float(low[wrong].min()):g} to {float(high[wrong].max()):g}; {_LOGITS}; if they "
                "run from 0 to 255, divide them"
            )
        if len(maps) > 1:
            with np.errstate(invalid="ignore", over="ignore"):  # outside the mask
                sums = part.sum(axis=0)
            if (wrong := within & (high > 0) & (abs(sums - 1) > _SLACK + 0.002 * len(maps))).any():
                raise InputError(
                    f"probabilities must sum to 1 over the classes, but one voxel's sum to "
                    f"{float(sums[wrong][0]):.3g}; check that the class axis is the first of an "
                    f"array or the last of a NIfTI, and that the background is there; {_LOGITS}"
                )
            covered[rows] = high > 0
    if covered.all():
        return inside
    inside = covered if inside is None else inside & covered
    if not inside.any():
        raise InputError("probabilities are zero for every class at every voxel")
    return inside


def costs(maps: Array, logits: bool) -> Array:
    """Return -log of (classes, ...), or of the two classes that one foreground map implies."""
    xp = namespace(maps)
    with np.errstate(invalid="ignore", over="ignore"):  # anything may lie outside the mask
        maps = maps.astype(np.float32, order="C")
        if len(maps) == 1:
            maps = xp.clip(maps, -1e30, 1e30)
            maps = xp.concatenate([xp.zeros_like(maps) if logits else 1 - maps, maps])
        if logits:
            maps = xp.exp(maps - maps.max(axis=0))
            maps /= maps.sum(axis=0)
        xp.maximum(maps, np.float32(FLOOR), out=maps)
        return xp.negative(xp.log(maps, out=maps), out=maps)
