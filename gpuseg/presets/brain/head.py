"""A scan of a head on a grid of about 2 mm, with its offset removed and its gaps marked."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Array, Booleans, Floats, Integers, along, whole
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import Lattice
from gpuseg.presets.brain import template

_LARGEST_STRIPPED_ML = 2600.0
_COMMON = 0.02  # the fraction of the voxels from which one value may be a filled-in background
_NEGLIGIBLE = 0.05  # of the head's intensity; a smaller offset is left as it is
_GAP_MM = 3.0  # the radius of the least gap; thinner ones are bone or fluid without signal
_CORE_MM = 55.0  # the radius of a ball that lies within any adult brain
_BIAS_MM = 30.0


@dataclass(frozen=True)
class Head:
    """Coordinates are in mm from the corner of the grid, along its axes."""

    lattice: Lattice
    values: Floats
    """(channels, *coarse grid), less the offset, and about 1 in the head."""
    offset: Floats
    unit: Floats
    fill: Floats
    """A constant that stands where there are no data, or around a skull-stripped brain."""
    filled: Booleans
    """Where it stands."""
    lesion: Booleans | None
    may_be_stripped: bool
    data_ml: float
    """The volume of all that is not filled."""
    is_ct: bool

    @classmethod
    def of(cls, image: Array, spacing: tuple[float, ...], lesion: Booleans | None) -> "Head":
        """`image` is finite, (channels, *grid)."""
        lattice = Lattice.of(image.shape[1:], spacing, template.VOXEL_MM)
        step = max(1, round((image[0].size / 2**17) ** (1 / 3)))
        sample = image[:, ::step, ::step, ::step].reshape(len(image), -1).astype(float)
        if lesion is not None:
            sample = sample[:, ~lesion[::step, ::step, ::step].ravel()]
        fill = _fill(sample)
        data = sample if fill is None else sample[:, (sample != fill[:, None]).any(axis=0)]
        data_ml = data.shape[1] / sample.shape[1] * image[0].size * np.prod(spacing) / 1000
        may_be_stripped = fill is not None and data_ml < _LARGEST_STRIPPED_ML
        offset, unit = _range(data if data.size else sample, fill if may_be_stripped else None)

        values = np.array(threads.each(lattice.pooled, image))
        fill = np.zeros(len(image)) if fill is None else fill  # a few zeros are no data either
        empty = np.all(
            [
                abs(channel - at) < 1e-4 * by
                for channel, at, by in zip(values, fill.tolist(), unit.tolist(), strict=True)
            ],
            axis=0,
        )
        values -= offset.astype(np.float32)[:, None, None, None]
        values /= unit.astype(np.float32)[:, None, None, None]
        values *= ~empty
        for scaled, channel, low, size in zip(values, image, offset, unit, strict=True):
            if (signal := _signal(channel, lattice, low, size)) is not None:
                scaled *= signal
        lesion = None if lesion is None else lattice.pooled(lesion) > 0
        if lesion is not None:
            values[:, lesion], empty[lesion] = 1, False
        is_ct = bool(((sample.min(axis=1) < -900) & (abs(offset + unit) < 200)).any())
        kind = bool(may_be_stripped), float(data_ml), is_ct
        return cls(lattice, values, offset, unit, fill, empty, lesion, *kind)

    @property
    def steps(self) -> Floats:
        return np.array(self.lattice.spacing)

    @property
    def known(self) -> Booleans:
        """Where the image says anything. Around a stripped brain, the fill says a great deal."""
        known = ~self.filled | self.may_be_stripped
        return known if self.lesion is None else known & ~self.lesion

    @cached_property
    def unscanned(self) -> Booleans:
        """Where the fill reaches in from outside, as beyond the field of view or after defacing."""
        if not self.filled.any():
            return self.filled
        solid = self.lattice.dilated(self.lattice.eroded(self.filled, _GAP_MM), _GAP_MM)
        outer = np.zeros_like(solid)
        for axis, step in itertools.product(range(3), (1, -1)):  # in sight of the grid's border
            way = along(axis, slice(None, None, step))
            outer[way] |= np.logical_and.accumulate(solid[way], axis)
        return outer

    def without_offset(self, image: Array) -> Floats:
        """Return a copy of (channels, ...) of the image, in which 0 means no signal."""
        values = image.astype(np.result_type(image.dtype, np.float32))
        if self.offset.any():
            values -= self.offset[:, None, None, None]
        return values

    def places(self, index: Integers) -> Floats:
        """Return the coordinates of (3, n) coarse voxels."""
        return ((index + 0.5) * self.steps[:, None]).astype(np.float32)

    def local_mean(self, centre: Floats | None = None) -> Floats:
        """Return a first estimate of the bias field, which needs no classes.

        It is that of the whole head, or given the brain's `centre`, that of the brain alone, which
        a bright scalp does not affect.
        """
        shape, sigmas = self.values.shape[1:], _BIAS_MM / self.steps
        nodes = [np.linspace(0, size - 1, 12) for size in shape]
        down = [*map(filters.gaussian, shape, sigmas, nodes)]
        up = [filters.linear(12, np.linspace(0, 11, size)) for size in shape]
        clipped, level, within = self.values.clip(0, 4), np.ones(len(self.values)), self.known
        if centre is not None:
            axes = zip(np.ogrid[whole(shape)], self.steps, centre, strict=True)
            squares = sum(np.float32((line + 0.5) * step - at) ** 2 for line, step, at in axes)
            if (within := within & (squares < _CORE_MM**2)).any():
                level = np.median(clipped[:, within][:, ::7], axis=1).clip(0.02)
        typical = level.astype(np.float32)[:, None, None, None]
        weights = np.minimum(clipped * (1.5 / typical), 1) ** 2 * within  # air counts for nothing
        # In float32 the sums would depend on the BLAS library, and `registration` amplifies that.
        sums, counts = (
            filters.along_axes(part, down, float) for part in (weights * clipped, weights)
        )
        field = filters.along_axes((sums + 1e-4 * typical) / (counts + 1e-4), up, float)
        return field.astype(np.float32)


def _signal(image: Array, lattice: Lattice, offset: float, unit: float) -> Floats | None:
    """Return 0 where a coarse voxel is noise and 1 elsewhere, if the air is grey noise.

    It is so in the uniform image of an MP2RAGE, in which the skull would look like grey matter.
    """
    faces = [image.take(end, axis).astype(np.float32) for axis in range(3) for end in (0, -1)]
    level = np.median([np.median(face) for face in faces]) - offset
    noise = np.median(
        [np.median(abs(np.diff(face, axis=0))) for face in faces if len(face) > 1] or 0
    )
    if level < 0.4 * unit or noise < 0.15 * level:
        return None
    values = image.astype(np.float32)
    steps = (abs(np.diff(values, axis=k, append=values.take([-1], k))) for k in range(3))
    # An edge is smooth along some axis, and noise is not.
    roughness = np.min(
        [filters.smoothed(lattice.pooled(step), [0.5] * 3) for step in steps], axis=0
    )
    return 1 / (1 + (roughness / np.float32(0.55 * noise)) ** 6)


def _fill(sample: Floats) -> Floats | None:
    """Return the commonest value, if it is far commoner than any value near it."""
    levels, counts = np.unique(sample[0], return_counts=True)
    top = int(counts.argmax())
    beside = np.delete(counts[max(top - 1, 0) : top + 2], min(top, 1)).max(initial=0)
    if counts[top] < _COMMON * sample.shape[1] or counts[top] < 3 * beside:
        return None
    if top == len(levels) - 1 and len(levels) > 1:  # the image is saturated
        return _fill(sample[:, sample[0] < levels[top]])
    return np.median(sample[:, sample[0] == levels[top]], axis=1)


def _range(data: Floats, background: Floats | None) -> tuple[Floats, Floats]:
    """Return each channel's value for no signal, and the typical intensity of the head above it."""
    offset = np.quantile(data, 0.002, axis=1)
    offset = offset if background is None else np.minimum(offset, background)
    unit = np.array(
        [np.median(channel[channel >= channel.mean()]) for channel in data - offset[:, None]]
    )
    unit = np.where(unit > 0, unit, 1)
    return np.where(abs(offset) > _NEGLIGIBLE * unit, offset, 0), unit
