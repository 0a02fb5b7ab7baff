"""Recognise and check a network's output, and take its logarithm."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuseg.base import checks, threads
from gpuseg.base.arrays import Array, Floats, move, namespace, row_runs, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import count_true, extremes

FLOOR = 1e-8
"""What an exact zero counts as. At 18 nats, it rules a class out for any alpha below 1.9."""

_SLACK = 0.02  # half precision and 8-bit storage round by about this much in a sum
_NEGLIGIBLE = 1e-3  # a class that stays below this hardly counts in a sum
_NOT_FINITE = "probabilities contain NaN or infinity; replace or mask those voxels"
_REGIONS = (
    "if they are sigmoids with no background, say so with --regions (in Python, regions=True)"
)
_LOGITS = "if they are logits, say so with --logits (in Python, logits=True)"


def has_class_axis(array: Array, ndim: int | None, logits: bool) -> bool:
    """Tell classes on a grid from one foreground map. `ndim` is the grid's, if it is known."""
    if array.ndim != 3:
        return array.ndim > 3
    if ndim is not None:
        return ndim == 2
    count, side = len(array), min(array.shape[1:])
    if count == 1 or (not logits and count <= checks.MAX_LABELS and sums_to_one(array)):
        return True
    if logits and count <= 8 and 4 * count <= side:
        return True
    if count <= 4 or (logits and 2 * count < side):
        if logits:
            raise InputError(
                f"probabilities of shape {array.shape} could be classes in 2-D or one map in 3-D; "
                "settle it by giving the image, or a spacing for each axis of the grid"
            )
        low, high = extremes(array)
        raise InputError(
            f"probabilities of shape {array.shape} do not sum to 1 over their first axis; "
            f"{_LOGITS if low < 0 or high > 1 + _SLACK else _REGIONS}"
            "; if they are one foreground map in 3-D, give the image or a spacing of three numbers"
        )
    return False


def without_batch_axis(array: Array, ndim: int | None, logits: bool) -> Array:
    """Take (1, classes, *grid), as a network returns it, to (classes, *grid)."""
    if array.ndim < 4 or len(array) != 1 or not array.size:
        return array
    if array.ndim == 4 and (ndim == 3 or not (ndim or logits or sums_to_one(array[0]))):
        return array
    return array[0]


def check_for_batch(array: Array, ndim: int | None, logits: bool) -> None:
    """Refuse (N, classes, *grid), or warn if it could also be (classes, *grid) of a thin volume."""
    remedy = "for a batch, use gpuseg.nn.refine or refine each item"
    if array.ndim < 4 or not array.size:
        return
    is_thin = 3 * array.shape[1] <= min(array.shape[2:]) and len(array) > 1
    if array.ndim == 4 and not logits and ndim != 3:
        is_batch = len(array) > 1 and (array.shape[1] == 1 or sums_to_one(array[0]))
        is_batch = is_batch and not sums_to_one(array, 0)  # last, as it reads all the maps
    else:
        is_batch = array.ndim == 5
    if is_batch:
        raise InputError(f"probabilities of shape {array.shape} look like a batch; {remedy}")
    if logits and is_thin and ndim is None:
        warn(
            f"probabilities of shape {array.shape} are taken as one volume with {len(array)} "
            f"classes; {remedy}, and for a volume, confirm it by giving a spacing"
        )


def implied_channel_axis(maps: Array, image_shape: tuple[int, ...], logits: bool) -> int | None:
    """Tell (classes, H, W) beside (channels, H, W) from one map of a volume beside that volume."""
    if maps.ndim != 3 or len(maps) < 2 or maps.shape[1:] != image_shape[1:]:
        return None
    if not logits and sums_to_one(maps, 0.99):
        return 0
    if max(len(maps), image_shape[0]) <= 4 and (logits or sums_to_one(maps)):
        warn(
            f"an image of shape {image_shape} is taken as a volume; for a picture with channels, "
            "give channel_axis=0, and for a volume, confirm it by giving a spacing"
        )
    return None


def refuse_classes_last(maps: Array, logits: bool, guess: bool) -> None:
    """Refuse (n, *grid) whose last axis looks like the classes'. Logits allow only a guess."""
    count = maps.shape[-1]
    if not maps.size or not 1 < count < min(maps.shape[-3:-1]):
        return
    if logits:
        side = len(maps) if len(maps) > 1 else min(maps.shape[1:-1])
        suspect = guess and maps.ndim == 4 and side > 4 * count and count <= 8
    else:
        suspect = len(maps) == 1 and sums_to_one(namespace(maps).moveaxis(maps[0], -1, 0), 0.99)
    if suspect:
        raise InputError(
            f"probabilities seem to have their {count} classes along the last axis of the grid; "
            "the class axis is the first of an array, and the fourth of a NIfTI"
            + "; if the layout is right, confirm it by giving a spacing"
            * logits
        )


def sums_to_one(array: Array, fraction: float = 0.5) -> bool:
    array = array if namespace(array) is np else _thinned(array)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = array.sum(axis=0, dtype=np.float32)
    whole = abs(sums - 1) <= _SLACK
    # A binary volume can be one voxel thick in places, but is not so nearly everywhere.
    return bool(whole.sum() > fraction * whole.size) and not bool((sums > 1 + _SLACK).any())


def warn_if_sigmoids(logits: Array) -> None:
    some = _thinned(logits)
    if float(some.min()) >= 0 and float(some.max()) <= 1:
        warn(
            "the logits all lie between 0 and 1, as probabilities do; leave out --logits, and if "
            "they are sigmoids of nested regions, give --regions (in Python, regions=True)"
        )
    # Under a softmax, some class is likely at every voxel. Under sigmoids, none need be.
    elif (best := some.max(axis=0)).max() > 1 and (empty := np.mean(best < -2.5)) > 0.3:
        warn(
            f"all logits are far below 0 in {empty:.0%} of the voxels, as those of sigmoids with "
            "no background class are; if so, give --regions (in Python, regions=True)"
        )


def _thinned(maps: Array) -> Array:
    return to_host(maps[:, *(slice(None, None, 1 + size // 32) for size in maps.shape[1:])])


def _sum_slack(count: int) -> float:
    return _SLACK + 0.002 * count


class ValidMaps(NamedTuple):
    inside: Array | None
    """The mask, less the voxels where every class has 0."""
    margins: Floats
    """(classes, rows): a class costs at least this much more than the best, all over a row."""


def check(maps: Array, inside: Array | None, logits: bool) -> ValidMaps:
    """Refuse impossible values, and note which classes are absent from which rows."""
    margins = np.zeros(maps.shape[:2])
    if (xp := namespace(maps)) is not np:
        slacks = _SLACK, _sum_slack(len(maps))
        from gpuseg.models.network import cuda  # which imports this module

        is_valid, valid = cuda.check(maps, inside, logits, *slacks)
        if is_valid:
            return ValidMaps(valid, margins)
        # The check on the host says what is wrong.
        inside = check(to_host(maps), None if inside is None else to_host(inside), logits).inside
        return ValidMaps(None if inside is None else move(inside, xp), margins)
    covered = np.ones(maps.shape[1:], bool)

    def take(rows: slice) -> None:
        part, within = maps[:, rows], covered[rows] if inside is None else inside[rows]
        with np.errstate(invalid="ignore", over="ignore"):  # anything may lie outside the mask
            if logits:
                margins[:, rows] = _check_logits(part, within)[:, None]
                return
            least, peaks = _ranges(part)
            present = ~((least >= 0) & (peaks < _NEGLIGIBLE))
            high = _check_probabilities(part, np.flatnonzero(present).tolist(), within)
            if (within & (high < _NEGLIGIBLE)).any() and peaks[~present].any():
                high = _check_probabilities(part, [], within)
            if len(maps) > 1:
                covered[rows] = high > 0
                lowest = float(np.where(within & covered[rows], high, 1).min())
                margins[:, rows] = np.log(lowest / np.maximum(peaks, FLOOR))[:, None]

    each_run(take, maps)
    if not covered.all():
        inside = covered if inside is None else inside & covered
        if not inside.any():
            raise InputError("probabilities are zero for every class at every voxel")
    return ValidMaps(inside, np.nan_to_num(margins))


def each_run(task: Callable[[slice], None], maps: Array) -> None:
    runs = row_runs(maps.shape[1:], (1 << 21) // len(maps))
    # Other threads would have another device and stream.
    with threads.limit(threads.count() if namespace(maps) is np else 1):
        threads.each(task, runs)


def _ranges(part: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value of each class."""
    axes = tuple(range(1, part.ndim))
    if part.dtype == np.float16:  # NumPy is slow at these, but they sort as their bits do
        low, high = part.view(np.int16).min(axis=axes), part.view(np.int16).max(axis=axes)
        return low.astype(float), high.view(np.float16).astype(float)
    return part.min(axis=axes).astype(float), part.max(axis=axes).astype(float)


@functools.cache
def _singles() -> Floats:
    with np.errstate(invalid="ignore"):
        return np.arange(1 << 16, dtype=np.uint16).view(np.float16).astype(np.float32)


def _floats(part: Array) -> Array:
    if part.dtype == np.float16 and namespace(part) is np and part.size > 1 << 18:
        # A table is several times as fast as NumPy's conversion.
        out = np.empty(part.shape, np.float32)
        for target, halves in zip(out, part.view(np.uint16), strict=True):
            _singles().take(halves, out=target, mode="wrap")
        return out
    return part.astype(np.result_type(part.dtype, np.float32), copy=False)


def _check_logits(part: Array, within: Array) -> Array:
    part = _floats(part)
    high = part.max(axis=0)
    if (within & ~(np.isfinite(high) if len(part) > 1 else high == high)).any():
        raise InputError(_NOT_FINITE)
    return np.minimum([float((high - values).min()) for values in part], -math.log(FLOOR))


def _check_probabilities(maps: Array, classes: list[int], within: Array) -> Array:
    """Check some classes, or with none given all. Returns each voxel's greatest probability."""
    part = _floats(maps[classes] if 0 < len(classes) < len(maps) else maps)
    low, high = part.min(axis=0), part.max(axis=0)
    if (within & ~(np.isfinite(low) & np.isfinite(high))).any():
        raise InputError(_NOT_FINITE)
    if (wrong := within & ((low < -_SLACK) | (high > 1 + _SLACK))).any():
        raise InputError(
            f"probabilities must lie between 0 and 1, but some reach from "
            f"{float(low[wrong].min()):g} to {float(high[wrong].max()):g}; {_LOGITS}; if they "
            "run from 0 to 255, divide them"
        )
    sums, slack = part.sum(axis=0), _sum_slack(len(maps))
    if len(maps) > 1 and (wrong := within & (high > 0) & (abs(sums - 1) > slack)).any():
        raise InputError(
            f"probabilities must sum to 1 over the classes, but one voxel's sum to "
            f"{float(sums[wrong][0]):.3g}; check that the class axis is the first of an "
            f"array or the last of a NIfTI, and that the background is there; {_REGIONS}"
        )
    return high


def nested(maps: Array, inside: Array | None, logits: bool) -> tuple[Array, list[int]]:
    """Turn a sigmoid for each of some regions, nested or apart, into the logits of classes.

    A voxel's class is the innermost region that holds it, so its logit is the sum of those of that
    region and of all that enclose it. Also returns each class's region from 1, or 0 for none.
    """
    xp, scores = namespace(maps), []
    for index in range(len(maps)):
        check(maps[index : index + 1], inside, logits)
        outside, within = costs_of(maps[index : index + 1], logits)
        scores.append(
            outside - within if inside is None else xp.where(inside, outside - within, -1)
        )
    order = np.argsort([-count_true(score > 0) for score in scores], kind="stable").tolist()
    sums: dict[int, Array] = {}
    for inner in order:
        held = scores[inner] > 0
        half = count_true(held) / 2
        around = (k for k in reversed(sums) if count_true(held & (scores[k] > 0)) >= half)
        outer = next(around, None)
        sums[inner] = scores[inner] if outer is None else sums[outer] + scores[inner]
    return xp.stack([xp.zeros_like(scores[0]), *sums.values()]), [0, *(k + 1 for k in order)]


def costs_of(maps: Array, logits: bool) -> Array:
    """Return -log of (classes, ...), or of the two classes that one foreground map implies.

    Logits are counted from each voxel's greatest, which changes all its costs alike.
    """
    xp = namespace(maps)
    with np.errstate(invalid="ignore", over="ignore"):  # anything may lie outside the mask
        maps = _floats(maps).astype(np.float32, order="C", copy=maps.dtype == np.float32)
        if len(maps) == 1:
            maps = xp.clip(maps, -1e30, 1e30)
            maps = xp.concatenate([xp.zeros_like(maps) if logits else 1 - maps, maps])
        if logits:
            xp.subtract(functools.reduce(xp.maximum, maps), maps, out=maps)
            return xp.clip(maps, np.float32(0), np.float32(-math.log(FLOOR)), out=maps)
        xp.clip(maps, np.float32(FLOOR), np.float32(2), out=maps)
        return xp.negative(xp.log(maps, out=maps), out=maps)
