"""The sample on which classes are fitted. Its size is bounded, so a fit takes a fixed time."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.model.intensity import rim
from gpuseg.model.scene import Scale, Source, Voxels

_POINTS = 1 << 16
_MAX_DRAWN = 1 << 23
_NEIGHBOURS = 27  # the nearest, the voxel itself included
_TOUCHING = 4  # these come next after the voxel itself
_WINDOW = 2.0  # a neighbour counts up to this many standard deviations of a difference
_LOWEST_THIRD = 0.30  # the mean of that of the differences' sizes, in Gaussian noise of 1
_TAIL = 5e-4  # the share at either end that is left out of the range
_LONE = 0.15  # of the range: how far a lone voxel lies beyond all that touch it


class Fill(NamedTuple):
    """A constant that lies round a noisy image, as outside a scanner's field of view."""

    value: Floats
    """(channels,), as stored."""
    share: float
    is_background: bool
    """Whether there is so much of it that it counts as a class."""


@dataclass(frozen=True)
class Sample:
    """Voxels spread evenly over the mask. Values are scaled, and the last axis is the voxels'."""

    raw: Floats
    """(channels, n)."""
    denoised: Floats
    """The mean of the neighbours that differ by no more than noise does."""
    partners: Floats
    """(2, channels, n): a few voxels ahead and behind, where the noise is independent. Or NaN."""
    positions: Integers
    """(axes, n)."""
    strides: Integers
    """(axes, n): the way to the partner ahead."""
    depth: Floats
    """0 at the rim of the mask, rising to 1 inside it."""
    saturated: Booleans
    priors: Floats | None
    scale: Scale
    """Its unit is the range of each channel."""
    shape: tuple[int, ...]
    noise: Floats
    """The standard deviation in each channel."""
    lone_share: float
    fill: Fill | None

    @cached_property
    def weights(self) -> Floats:
        """How much each voxel counts.

        The rim counts little, as real masks let in skull and air. So does the brightest value,
        where a detector piles up all that is brighter still.
        """
        weights = (rim.WEIGHT + (1 - rim.WEIGHT) * self.depth) / (1 + 9 * self.saturated)
        return weights / weights.sum()

    @property
    def zero(self) -> Floats:
        """The image's own zero, (channels, 1)."""
        return -(self.scale.origin / self.scale.unit)[:, None]

    def divided(self, field: Floats) -> "Sample":
        """Return the sample without a bias field, (channels, n)."""
        raw, denoised, partners = (
            (values - self.zero) / field + self.zero
            for values in (self.raw, self.denoised, self.partners)
        )
        return replace(self, raw=raw, denoised=denoised, partners=partners)


class Neighbourhoods:
    """What is read from the image for a sample, as it is stored."""

    def __init__(self, source: Source, distinct: int = 1) -> None:
        """Look further if the first voxels have fewer than `distinct` values."""
        self.shape = source.shape
        index, found = scattered(source, _POINTS)
        kept = np.flatnonzero(found.inside)
        drawn = np.array(np.unravel_index(index, self.shape))
        self.depth = rim.depth(drawn, found.inside, self.shape, source.spacing)[kept]
        index, priors = index[kept], None if found.priors is None else found.priors[:, kept]
        if len(kept) < source.count and count_distinct(found.values[:, kept], distinct) < distinct:
            rare, more = _rare(source, found.values[:, kept])
            index, self.depth = np.append(index, rare), np.append(self.depth, np.ones(len(rare)))
            priors = None if priors is None or more is None else np.hstack([priors, more])
        self.positions, self.priors = np.array(np.unravel_index(index, self.shape)), priors

        offsets = _offsets(self.shape, source.spacing)
        self.strides = _strides(offsets, source.spacing, len(index))
        moves = [*offsets[..., None], self.strides, -self.strides]
        ends, steps = np.array(self.shape)[:, None], np.cumprod([1, *self.shape[:0:-1]])[::-1]
        there = (self.positions + move for move in moves)
        within = np.array([((at >= 0) & (at < ends)).all(axis=0) for at in there])
        places = np.array(
            [index + steps @ move * ok for move, ok in zip(moves, within, strict=True)]
        )
        found = source.take(places.ravel(), priors=False)
        self.present: Booleans = within & found.inside.reshape(places.shape)
        self.values = np.ascontiguousarray(found.values).reshape(-1, *places.shape)
        """(channels, neighbours, n): the voxel itself first, and its two partners last."""
        self.fill = self._fill()

    def _fill(self) -> Fill | None:
        """Find a value that repeats exactly, where others do not, and lies to the outside."""
        own = self.values[:, 0]
        ends = np.array(self.shape)[:, None]
        margins = np.minimum(self.positions, ends - 1 - self.positions)
        outer = (self.depth == 0) | ((margins < 0.03 * ends) & (ends > 8)).any(axis=0)
        if not outer.any():
            return None
        _, first, counts = np.unique(own[0, outer], return_index=True, return_counts=True)
        value = own[:, outer][:, first[counts.argmax()]]
        filled = (own == value[:, None]).all(axis=0)
        share, near = float(filled.mean()), slice(1, 1 + _TOUCHING)
        equal = (self.values[:, near] == own[:, None]).all(axis=0) & self.present[near]
        repeats, others = (
            equal[:, part].sum() / max(self.present[near, part].sum(), 1)
            for part in (filled, ~filled)
        )
        if filled.all() or filled[outer].mean() < max(0.1, share) or repeats < 0.6 + others / 2:
            return None
        low, high = np.quantile(own[:, ~filled].astype(float), [_TAIL, 1 - _TAIL], axis=1)
        is_apart = (abs(value - (low + high) / 2) > 0.75 * (high - low)).any() and value.any()
        # The corners round a circular field of view are 21% of a slice.
        return Fill(value.astype(float), share, share > 1 / 3 and not is_apart)

    def sample(self, with_fill: bool) -> Sample:
        values, present, kept = self.values, self.present, np.arange(self.positions.shape[1])
        measured = present
        if self.fill is not None:
            measured = present & (values != self.fill.value[:, None, None]).any(axis=0)
            if not with_fill:
                kept = np.flatnonzero(measured[0])
                values, present = values.take(kept, axis=2), measured.take(kept, axis=1)
                measured = present
        own, near = values[:, 0].astype(float), slice(1, min(1 + _TOUCHING, len(present) - 2))
        # No lone voxel, however extreme, has a hold on the range.
        touching = np.where(present[near], values[:, near], np.nan).astype(float)
        low, high = (ask.reduce(touching, axis=1, initial=np.nan) for ask in (np.fmin, np.fmax))
        supported = np.fmin(np.fmax(own, low), high)
        scale = _scale(supported, own)
        scaled = scale.apply(values, None)
        noise = _noise((scaled[:, near] - scaled[:, :1])[:, measured[near] & measured[0]])
        lone = abs(own - supported) > (np.maximum(_LONE, 4 * noise) * scale.unit)[:, None]
        return Sample(
            scaled[:, 0].astype(float),
            _denoised(scaled[:, :-2], present[:-2], noise),
            np.where(present[-2:], scaled[:, -2:], np.nan).swapaxes(0, 1),
            self.positions[:, kept],
            self.strides[:, kept],
            self.depth[kept],
            ((own == own.max(axis=1)[:, None]) & (noise[:, None] > 0)).any(axis=0),
            None if self.priors is None else self.priors[:, kept],
            scale,
            self.shape,
            noise,
            float(lone.any(axis=0).mean()),
            self.fill,
        )


def scattered(source: Source, wanted: int) -> tuple[Integers, Voxels]:
    """Read one voxel at random from each run of equal length, with about `wanted` in the mask."""
    size = math.prod(source.shape)
    stride = max(1, source.count // wanted, -(-size // _MAX_DRAWN))
    index = np.arange(0, size, stride)
    if stride > 1:
        index = index + np.random.default_rng(0).integers(stride, size=len(index))
    index = index[index < size]
    return index, source.take(index)


def count_distinct(values: Floats, enough: int) -> int:
    """Return the number of different columns, or any number from `enough` up."""
    count = len(np.unique(values[0]))
    return count if count >= enough or len(values) == 1 else np.unique(values, axis=1).shape[1]


def _rare(source: Source, seen: Floats) -> tuple[Integers, Floats | None]:
    """Return some voxels whose values a first sample has missed, and their priors."""
    index, found = scattered(source, _MAX_DRAWN)
    known = [np.isin(line, old) for line, old in zip(found.values, seen, strict=True)]
    new = np.flatnonzero(found.inside & ~np.all(known, axis=0))
    new = new[:: 1 + len(new) // 1024]
    return index[new], None if found.priors is None else found.priors[:, new]


def _offsets(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Integers:
    """Return the ways to a voxel's nearest neighbours, (neighbours, axes), by rising length."""
    every = np.array([*itertools.product(*(range(-2, 3) if n > 1 else [0] for n in shape))])
    lengths = np.linalg.norm(every * np.minimum(np.divide(spacing, min(spacing)), 9), axis=1)
    order = np.argsort(lengths.round(3), kind="stable")
    return every[order[lengths[order] < 1e-3 + lengths[order[:_NEIGHBOURS][-1]]]]


def _strides(offsets: Integers, spacing: tuple[float, ...], count: int) -> Integers:
    """Step two voxels beyond the neighbourhood, along each of the finer axes in turn."""
    reach = offsets.max(axis=0)
    finest = min(step if some else math.inf for step, some in zip(spacing, reach, strict=True))
    axes = np.flatnonzero((np.array(spacing) <= 2 * finest) & (reach >= min(1, reach.max())))
    return np.diag(reach + 2)[:, axes[np.arange(count) % len(axes)]]


def _scale(supported: Floats, own: Floats) -> Scale:
    low, median, high = np.quantile(supported, [_TAIL, 0.5, 1 - _TAIL], axis=1, method="nearest")
    unit = high - low
    for fallback in (np.ptp(supported, axis=1), np.ptp(own, axis=1), abs(median), 1):
        unit = np.where(unit > 0, unit, fallback)
    return Scale(median, unit)


def _noise(changes: Floats) -> Floats:
    """Return its standard deviation, from (channels, n) differences between neighbours.

    It goes by the smallest third of them, as the others may cross boundaries.
    """
    if not (third := changes.shape[1] // 3):
        return np.zeros(len(changes))
    return np.partition(abs(changes), third)[:, :third].mean(axis=1, dtype=float) / _LOWEST_THIRD


def _denoised(values: Floats, present: Booleans, noise: Floats) -> Floats:
    """Return the bilateral mean of (channels, neighbours, n)."""
    changes = values - values[:, :1]
    widths = (2 * len(values) * (_WINDOW * np.maximum(noise, 1e-9)) ** 2).tolist()
    distances = sum(change * change / width for change, width in zip(changes, widths, strict=True))
    weights = np.square(np.maximum(1 - distances, 0)) * present
    return (values[:, 0] + (changes * weights).sum(axis=1) / weights.sum(axis=0)).astype(float)
