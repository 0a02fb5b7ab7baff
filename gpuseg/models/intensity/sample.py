"""The voxels on which the classes are fitted. Their number is bounded, and so is a fit's time."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats, Integers, unravelled
from gpuseg.base.errors import InputError
from gpuseg.imaging.scaling import Scale
from gpuseg.imaging.scene import MAX_DRAWN, Source, scattered
from gpuseg.models.intensity.settings import ClassFitSettings


class Padding(NamedTuple):
    """A constant value that surrounds a noisy image."""

    value: Floats
    """The value in each channel, in the image's unit."""
    fraction: float
    """The fraction of the voxels that have this value."""
    is_background: bool
    """Whether there is so much of it that it counts as a class."""


def find_padding(values: Array, outer: Booleans, settings: ClassFitSettings) -> Padding | None:
    """Find a value that lies at the outside, and that repeats exactly where other values do not.

    `values` has shape (channels, neighbours, n), with the voxel itself as its first neighbour.
    `outer` marks the voxels near the edge of the image or of the mask.
    """
    centre = values[:, 0]
    if not outer.any():
        return None
    levels, counts = np.unique(centre[0, outer], return_counts=True)
    value = centre[:, (outer & (centre[0] == levels[counts.argmax()])).argmax()]
    padded = (centre == value[:, None]).all(axis=0)
    fraction = float(padded.mean())
    if padded.all() or padded[outer].mean() < max(0.1, fraction):
        return None
    repeats = (values[:, 1:] == centre[:, None]).all(axis=0).mean(axis=0)
    if repeats[padded].mean() < 0.6 + repeats[~padded].mean() / 2:
        return None
    others = centre[:, ~padded].astype(float)
    low, high = np.quantile(others, [settings.tail, 1 - settings.tail], axis=1)
    is_apart = (abs(value - (low + high) / 2) > 0.75 * (high - low)).any() and value.any()
    return Padding(value.astype(float), fraction, fraction > 1 / 3 and not is_apart)


@dataclass(frozen=True)
class Sample:
    """Voxels spread evenly over the mask. Intensities are scaled so that their range is 1."""

    values: Floats
    """(channels, n): each voxel averaged with its similar neighbours (Lee's sigma filter)."""
    raw: Floats
    """(channels, n): the voxels without that averaging."""
    pairs: Floats
    """(channels, 2, n): the neighbours on opposite sides of a voxel, along each axis in turn."""
    weights: Floats
    """(n,), with sum 1."""
    purity: Floats
    """(n,): 1 where the image is flat, falling to 0 on a steep slope."""
    rim: Floats
    """(n,): 0 deep inside the mask, rising to 1 at its edge."""
    positions: Integers
    """(axes, n)."""
    priors: Floats | None
    """(classes, n)."""
    noise: Floats
    """The standard deviation of the noise in each channel."""
    scale: Scale
    shape: tuple[int, ...]
    padding: Padding | None

    @property
    def zero(self) -> Floats:
        """The image's own zero in scaled units, (channels, 1)."""
        return -(self.scale.origin / self.scale.unit)[:, None]

    def corrected(self, field: Floats) -> "Sample":
        """Return the sample divided by a bias field of shape (channels, n)."""
        gain = 1 / field
        offset = self.zero * (1 - gain)
        return replace(
            self,
            values=self.values * gain + offset,
            raw=self.raw * gain + offset,
            pairs=self.pairs * gain[:, None] + offset[:, None],
        )


def draw(
    source: Source,
    distinct: int,
    settings: ClassFitSettings,
    with_padding: bool = False,
    within: Floats | None = None,
) -> Sample:
    """Return a sample with at least `distinct` different values, or raise `InputError`.

    Padding is left out, unless it is the background or `with_padding` is set. So are the
    voxels that are not `within` some limits, (2, channels).
    """
    index, priors = _voxels(source, distinct, settings.sample_size)
    positions = unravelled(index, source.shape)
    values, rim, outer = _neighbourhoods(source, index, positions, settings)
    padding = find_padding(values, outer, settings)
    measured = np.ones(values.shape[1:], bool)
    if padding and not (padding.is_background or with_padding):
        measured = (values != padding.value[:, None, None]).any(axis=0)
    if within is not None:
        low, high = within[..., None, None]
        measured &= ((values >= low) & (values <= high)).all(axis=0)
    if not measured.all() and _count_distinct(values[:, 0, measured[0]], distinct) >= distinct:
        values, kept = np.where(measured, values, values[:, :1]), measured[0]
        values, rim, positions = values[..., kept], rim[kept], positions[:, kept]
        priors = None if priors is None else priors[:, kept]

    scale, limits = _range(values[:, 0].astype(float), distinct, settings.tail)
    scaled = scale.apply(values.clip(*limits[..., None]))
    raw, behind, ahead = scaled[:, :1], scaled[:, 1::2], scaled[:, 2::2]
    # The smallest fifth of the differences between neighbours rarely cross a boundary. In
    # Gaussian noise they are below 0.358 standard deviations.
    noise = np.quantile(abs(ahead - raw)[..., ::4], 0.2, axis=(1, 2)) / 0.358
    offsets = scaled - raw
    similar = (offsets**2).sum(axis=0) <= settings.window**2 * (noise**2).sum()
    # The product is positive where the intensity rises or falls through the voxel, as it does
    # where two classes mix. It is negative on a thin structure, which therefore keeps its weight.
    ramp = ((raw - behind) * (ahead - raw)).sum(axis=0).max(axis=0, initial=0).astype(float)
    purity = 1 / (1 + (ramp / settings.ramp**2) ** 2)
    weights = purity * np.where(rim > 0, settings.rim_weight, 1)
    voxels = np.arange(len(rim))
    return Sample(
        values=raw[:, 0] + (offsets * similar).sum(axis=1) / similar.sum(axis=0),
        raw=raw[:, 0].astype(float),
        pairs=np.stack([side[:, voxels % side.shape[1], voxels] for side in (behind, ahead)], 1),
        weights=weights / weights.sum(),
        purity=purity,
        rim=rim,
        positions=positions,
        priors=priors,
        noise=noise.astype(float),
        scale=scale,
        shape=source.shape,
        padding=padding,
    )


def _voxels(source: Source, distinct: int, size: int) -> tuple[Integers, Floats | None]:
    """Return the flat indices of the sample and their priors."""
    index, drawn = scattered(source, size)
    kept = drawn.inside
    if kept.sum() < source.count and _count_distinct(drawn.values[:, kept], distinct) < distinct:
        seen = drawn.values[:, kept]  # a denser sample may hold the rare values that it missed
        index, drawn = scattered(source, MAX_DRAWN)
        known = [np.isin(line, old) for line, old in zip(drawn.values, seen, strict=True)]
        kept = np.zeros_like(drawn.inside)
        for group in (np.all(known, axis=0), ~np.all(known, axis=0)):
            members = np.flatnonzero(drawn.inside & group)
            kept[members[:: 1 + len(members) // size]] = True
    count = _count_distinct(drawn.values[:, kept], distinct)
    if count < distinct:
        raise InputError(
            "image is constant where it is to be segmented, so it has no classes"
            if count == 1
            else f"image has only {count} distinct values where it is to be segmented, too few "
            f"for labels={distinct}; ask for at most {count}"
        )
    return index[kept], None if drawn.priors is None else drawn.priors[:, kept]


def _neighbourhoods(
    source: Source, index: Integers, positions: Integers, settings: ClassFitSettings
) -> tuple[Array, Floats, Booleans]:
    """Read each voxel with its two neighbours along each axis, and probe for the mask's edge.

    Returns the values, (channels, 1 + 2 * axes, n), in which a missing neighbour is replaced by
    the voxel itself; the fraction of the probes outside the mask; and the outermost voxels.
    """
    shape, spacing = np.array(source.shape), np.array(source.spacing)
    axes = np.flatnonzero(shape > 1) if shape.max() > 1 else np.arange(1)
    side = np.exp((np.log(source.count) + np.log(spacing[axes]).sum()) / len(axes))
    reach = np.clip(np.ceil(settings.rim_width * side / spacing), 1, shape).astype(int)
    moves = [(0, 0)] + [(int(axis), sign) for axis in axes for sign in (-1, 1)]
    moves += [(axis, sign * int(reach[axis])) for axis, sign in moves[1:]]
    on_grid = np.array([(positions[a] + n >= 0) & (positions[a] + n < shape[a]) for a, n in moves])
    offsets = np.array([n * math.prod(source.shape[a + 1 :]) for a, n in moves])
    probed = source.take((index + offsets[:, None] * on_grid).ravel(), priors=False)
    inside, near = on_grid & probed.inside.reshape(on_grid.shape), 1 + 2 * len(axes)
    values = probed.values.reshape(-1, *on_grid.shape)[:, :near]
    # The grid is the mask's bounding box, so its border is an edge only of a mask that leaves
    # much of it empty.
    is_masked = source.count < 0.75 * math.prod(source.shape)
    outside = ~inside[near:] & (on_grid[near:] | is_masked)
    thick = np.repeat(shape[axes] > 8 * reach[axes], 2)  # a slab has no rim at its two faces
    outer = ~inside[near:][thick].all(axis=0)
    rim = (outside & thick[:, None]).mean(axis=0)
    return np.where(inside[:near], values, values[:, :1]), rim, outer


def _count_distinct(values: Array, enough: int) -> int:
    """Return the number of different columns, or any number from `enough` up."""
    count = len(np.unique(values[0]))
    return count if count >= enough or len(values) == 1 else np.unique(values, axis=1).shape[1]


def _range(values: Floats, distinct: int, tail: float) -> tuple[Scale, Floats]:
    """Return the scale, and the limits (2, channels, 1) within which all but the tails lie."""
    low, median, high = np.quantile(values, [tail, 0.5, 1 - tail], axis=1, method="nearest")
    if _count_distinct(values.clip(low[:, None], high[:, None]), distinct) < distinct:
        low, high = values.min(axis=1), values.max(axis=1)
    unit = np.where(high > low, high - low, np.where(median != 0, abs(median), 1))
    return Scale(median, unit), np.array([low, high])[..., None]
