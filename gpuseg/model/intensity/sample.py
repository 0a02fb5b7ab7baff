"""The fixed samples on which classes are fitted, so that a fit takes the same time at any size."""

import math
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.model.scene import Scale, Source

POINTS = 1 << 16
MAX_POINTS = 1 << 23
_FAR_STEPS = 3
_PATCH_VOXELS = 1 << 17
_PATCH_SIDE = {2: 24, 3: 8}


class Partners(NamedTuple):
    """For each point, the voxel some steps away."""

    values: Array
    present: Array
    """Whether that is in the mask. If not, `values` repeats the point."""

    def take(self, index: Array) -> "Partners":
        return Partners(self.values.take(index, axis=1), self.present[index])


class Points(NamedTuple):
    """Voxels of the mask, spread evenly over it."""

    places: Array
    """Their flat indices."""
    values: Array
    """(channels, n), scaled."""
    near: Partners
    far: Partners
    priors: Array | None
    scale: Scale
    complete: bool
    """Whether these are all the voxels."""
    zero_share: float
    """The share of them that are exactly zero, if the others are noisy; otherwise 0."""


class Patches(NamedTuple):
    """Small boxes of the image, stacked along the first axis with a masked row between them."""

    values: Array
    """(channels, *grid), as stored."""
    inside: Array
    priors: Array | None
    positions: Array
    """(axes, *grid): where each voxel lies in the image."""
    shape: tuple[int, ...]
    """The image's."""
    spacing: tuple[float, ...]


def draw_points(source: Source, wanted: int = POINTS) -> Points:
    """Draw about `wanted` voxels of the mask: one at random from each run of equal length."""
    size = math.prod(source.shape)
    stride = max(1, source.count // wanted, -(-size // MAX_POINTS))
    drawn = np.arange(0, size, stride)
    if stride > 1:
        drawn = drawn + np.random.default_rng(0).integers(stride, size=len(drawn))
    drawn = drawn[drawn < size]
    index = drawn
    others = [_partner(index, source.shape, steps) for steps in (1, _FAR_STEPS)]
    found, size = source.take(np.concatenate([index, *others])), len(index)
    (kept,) = np.nonzero(found.inside[:size])
    values, partners = found.values.take(kept, axis=1), []
    for place, other in enumerate(others, start=1):
        present = found.inside[kept + place * size] & (other != index)[kept]
        theirs = found.values.take(np.where(present, kept + place * size, kept), axis=1)
        partners.append(Partners(theirs, present))
    scale = _scale(values)
    near, far = (Partners(scale.apply(theirs, None), present) for theirs, present in partners)
    return Points(
        index[kept],
        scale.apply(values, None),
        near,
        far,
        None if found.priors is None else found.priors.take(kept, axis=1),
        scale,
        stride == 1,
        _zero_share(values, partners[0].values),
    )


def _zero_share(values: Array, neighbours: Array) -> float:
    lit = (values != 0).any(axis=0)
    count, varied = int(lit.sum()), int((lit & (values != neighbours).any(axis=0)).sum())
    return 1 - count / len(lit) if varied > 0.7 * count else 0.0


def _partner(index: Array, shape: tuple[int, ...], steps: int) -> Array:
    """Return for each flat index the one `steps` along an axis, taking the axes in turn."""
    partners = index.copy()
    axes = [axis for axis, size in enumerate(shape) if size >= 2 * steps]
    for turn, axis in enumerate(axes):
        own, stride = index[turn :: len(axes)], math.prod(shape[axis + 1 :])
        has_room = own // stride % shape[axis] < shape[axis] - steps
        partners[turn :: len(axes)] = np.where(has_room, own + steps * stride, own - steps * stride)
    return partners


def _scale(values: Array) -> Scale:
    """Take the origin and unit from order statistics, on which a stray voxel has no hold."""
    count = values.shape[1]
    ranks = np.array([0, 0.02, 0.5, 0.98, 1]) * (count - 1)
    ordered = np.sort(values.astype(np.float64), axis=1)
    least, low, median, high, most = ordered[:, ranks.round().astype(int)].T
    unit = (high - low) / 4
    for channel in np.flatnonzero(unit == 0):  # nearly all of it has one value
        if most[channel] > least[channel]:
            distances = np.abs(ordered[channel] - median[channel])
            others = np.sort(distances[distances > 0])
            unit[channel] = float(others[(len(others) - 1) // 2])
    return Scale(median, np.where(unit > 0, unit, np.where(median != 0, abs(median), 1)))


def cut_patches(source: Source, points: Points) -> Patches:
    """Cut patches round evenly spaced `points`, or take the whole image if it is no larger."""
    shape, ndim = source.shape, len(source.shape)
    if source.count <= _PATCH_VOXELS and math.prod(shape) <= 4 * _PATCH_VOXELS:
        positions = np.indices(shape, np.int32)
        separator = None
    else:
        sides = np.minimum(_PATCH_SIDE[ndim], shape)
        count = _PATCH_VOXELS // int(sides.prod())
        centres = points.places[_spread_out(count, len(points.places))]
        centres = np.array(np.unravel_index(centres, shape)).T
        corners = np.clip(centres - sides // 2, 0, shape - sides)
        offsets = np.indices((sides[0] + 1, *sides[1:]))
        separator = slice(int(sides[0]), None, int(sides[0]) + 1)
        offsets[0, -1] = 0
        stacked = corners.T.reshape(ndim, count, *(1,) * ndim) + offsets[:, None]
        positions = stacked.reshape(ndim, -1, *sides[1:]).astype(np.int32)

    grid, index = positions.shape[1:], positions[0].astype(np.int64)
    for axis in range(1, ndim):
        index = index * shape[axis] + positions[axis]
    values, inside, priors = source.take(index.ravel())
    inside = inside.reshape(grid)
    if separator is not None:
        inside[separator] = False
    priors = None if priors is None else priors.reshape(-1, *grid)
    return Patches(values.reshape(-1, *grid), inside, priors, positions, shape, source.spacing)


def _spread_out(count: int, size: int) -> Array:
    """Return one random index from each of `count` equal parts of range(size)."""
    jitter = np.random.default_rng(1).random(count)
    return ((np.arange(count) + jitter) * size / count).astype(np.int64)
