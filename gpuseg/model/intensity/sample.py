"""The sample on which classes are fitted. Its size is bounded, so a fit takes a fixed time."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats, Integers, unravelled
from gpuseg.model.intensity import rim
from gpuseg.model.scene import Scale, Source, Voxels

_POINTS = 1 << 16
_MAX_DRAWN = 1 << 23
_RUN = 1 << 12  # voxels whose neighbours stay in cache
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
        self.depth = rim.depth(index, found.inside, self.shape, source.spacing)
        index, priors = index[kept], None if found.priors is None else found.priors[:, kept]
        if len(kept) < source.count and count_distinct(found.values[:, kept], distinct) < distinct:
            rare, more = _rare(source, found.values[:, kept])
            index, self.depth = np.append(index, rare), np.append(self.depth, np.ones(len(rare)))
            priors = None if priors is None or more is None else np.hstack([priors, more])
        self.positions, self.priors = unravelled(index, self.shape), priors

        offsets = _offsets(self.shape, source.spacing)
        self.strides = _strides(offsets, source.spacing, len(index))
        steps = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        places = np.empty((len(offsets) + 2, len(index)), np.intp)
        np.add.outer(offsets @ steps, index, out=places[:-2])
        places[-2:] = index + np.outer((1, -1), np.einsum("a,an->n", steps, self.strides))
        within = self._within(offsets)
        found = source.take(places.clip(0, math.prod(self.shape) - 1, places).ravel(), priors=False)
        self.present: Booleans = np.logical_and(within, found.inside.reshape(places.shape), within)
        self.values = np.ascontiguousarray(found.values).reshape(-1, *places.shape)
        """(channels, neighbours, n): the voxel itself first, and its two partners last."""
        self.fill = self._fill()

    def _within(self, offsets: Integers) -> Booleans:
        """Tell which neighbours and partners lie on the grid."""
        within = np.ones((len(offsets) + 2, self.positions.shape[1]), bool)
        axes = zip(self.positions, self.shape, offsets.T, self.strides, strict=True)
        for at, size, moves, stride in axes:
            for move in set(moves.tolist()) - {0}:
                within[:-2][moves == move] &= at < size - move if move > 0 else at >= -move
            within[-2:] &= [at + stride < size, at >= stride]
        return within

    def _fill(self) -> Fill | None:
        """Find a value that repeats exactly, where others do not, and lies to the outside."""
        own = self.values[:, 0]
        ends = np.array(self.shape)[:, None]
        margins = np.minimum(self.positions, ends - 1 - self.positions)
        outer = (self.depth == 0) | ((margins < 0.03 * ends) & (ends > 8)).any(axis=0)
        if not outer.any():
            return None
        levels, counts = np.unique(own[0, outer], return_counts=True)
        value = own[:, (outer & (own[0] == levels[counts.argmax()])).argmax()]
        filled = (own == value[:, None]).all(axis=0)
        share, near = float(filled.mean()), slice(1, 1 + _TOUCHING)
        if filled.all() or filled[outer].mean() < max(0.1, share):
            return None
        equal = (self.values[:, near] == own[:, None]).all(axis=0) & self.present[near]
        repeats, others = (
            equal[:, part].sum() / max(self.present[near, part].sum(), 1)
            for part in (filled, ~filled)
        )
        if repeats < 0.6 + others / 2:
            return None
        low, high = np.quantile(own[:, ~filled].astype(float), [_TAIL, 1 - _TAIL], axis=1)
        is_apart = (abs(value - (low + high) / 2) > 0.75 * (high - low)).any() and value.any()
        # The corners round a circular field of view are 21% of a slice.
        return Fill(value.astype(float), share, share > 1 / 3 and not is_apart)

    def sample(self, with_fill: bool) -> Sample:
        values, present, measured = self.values, self.present, self.present
        kept: slice | Integers = slice(None)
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
        scaled = scale.apply(values[:, : near.stop])
        noise = _noise((scaled[:, near] - scaled[:, :1]), measured[near] & measured[0])
        lone = abs(own - supported) > (np.maximum(_LONE, 4 * noise) * scale.unit)[:, None]
        return Sample(
            scaled[:, 0].astype(float),
            _denoised(values[:, :-2], present[:-2], scale, noise),
            np.where(present[-2:], scale.apply(values[:, -2:]), np.nan).swapaxes(0, 1),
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
    return np.tile(np.diag(reach + 2)[:, axes], -(-count // len(axes)))[:, :count]


def _scale(supported: Floats, own: Floats) -> Scale:
    ranks = np.rint(np.multiply([_TAIL, 0.5, 1 - _TAIL], supported.shape[1] - 1)).astype(int)
    low, median, high = np.sort(supported, axis=1)[:, ranks].T
    unit = high - low
    for fallback in (np.ptp(supported, axis=1), np.ptp(own, axis=1), abs(median), 1):
        unit = np.where(unit > 0, unit, fallback)
    return Scale(median, unit)


def _noise(changes: Floats, valid: Booleans) -> Floats:
    """Return its standard deviation, from the differences between neighbours in each channel.

    It goes by the smallest third of them, as the others may cross boundaries.
    """
    if not (third := np.count_nonzero(valid) // 3):
        return np.zeros(len(changes))
    sizes = np.where(valid, abs(changes), np.inf).reshape(len(changes), -1)
    return np.partition(sizes, third)[:, :third].mean(axis=1, dtype=float) / _LOWEST_THIRD


def _denoised(values: Array, present: Booleans, scale: Scale, noise: Floats) -> Floats:
    """Return the bilateral mean of (channels, neighbours, n), scaled."""
    widths = 2 * len(values) * (_WINDOW * np.maximum(noise, 1e-9)) ** 2
    factors = (1 / widths).astype(np.float32)
    out = np.empty((len(values), present.shape[1]))
    for start in range(0, present.shape[1], _RUN):
        run = slice(start, start + _RUN)
        changes = scale.apply(values[..., run])
        changes -= (own := changes[:, 0].copy())[:, None]
        weights = np.einsum("c,ckn->kn", factors, np.square(changes))
        np.square(np.subtract(1, weights, out=weights).clip(0, 1, out=weights), out=weights)
        weights *= present[:, run]
        out[:, run] = own + np.einsum("ckn,kn->cn", changes, weights) / weights.sum(axis=0)
    return out
