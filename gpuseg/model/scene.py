"""The checked input of a segmentation, in one layout."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpuseg.base.arrays import (
    Array,
    Booleans,
    Box,
    Floats,
    Integers,
    Module,
    contiguous,
    move,
    namespace,
    shifted,
    trailing,
)
from gpuseg.base.inspection import count_true, gather

FAR = 1e4
"""In scaled units. A voxel so far out is in the outermost class anyway."""


class Voxels(NamedTuple):
    """The data at some voxels, on the host. The last axis of each array runs over them."""

    values: Array
    """(channels, n), as stored."""
    inside: Booleans
    priors: Array | None


class Source(Protocol):
    """What a class fit reads. A volume on disk can offer it as well as one in memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def spacing(self) -> tuple[float, ...]: ...

    @property
    def count(self) -> int:
        """The number of voxels to segment."""

    def take(self, index: Integers, priors: bool = True) -> Voxels:
        """Bring the voxels with these flat indices to the host."""


@dataclass(frozen=True)
class Scene:
    """An image and what comes with it, cropped to the mask."""

    values: Array
    """(channels, *grid); `refine` may have none. Outside the mask they can be anything, NaN too."""
    inside: Array | None
    spacing: tuple[float, ...]
    seeds: Array | None = None
    """uint8: 0, or one more than the index of the class."""
    priors: Array | None = None
    """(classes, *grid)."""
    corner: tuple[int, ...] | None = None
    """For a block: where it begins in the grid on which the model was fitted."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def xp(self) -> Module:
        return namespace(self.values)

    @property
    def box(self) -> Box:
        """Its place in the grid on which the model was fitted."""
        corner = self.corner or (0,) * len(self.shape)
        return tuple(slice(at, at + size) for at, size in zip(corner, self.shape, strict=True))

    @cached_property
    def count(self) -> int:
        if self.inside is None:
            return math.prod(self.shape)
        return count_true(self.inside)

    def take(self, index: Integers, priors: bool = True) -> Voxels:
        inside = np.ones(len(index), bool)
        if self.inside is not None:
            (inside,) = gather(self.inside[None], index)
        some = gather(self.priors, index) if priors and self.priors is not None else None
        return Voxels(gather(self.values, index), inside, some)

    def cropped(self, box: Box) -> "Scene":
        """Return a part of the scene, in contiguous arrays."""
        inside, seeds, priors = (
            None if array is None else contiguous(array[trailing(box)])
            for array in (self.inside, self.seeds, self.priors)
        )
        corner = tuple(part.start for part in shifted(box, self.box, 1))
        values = contiguous(self.values[trailing(box)])
        return Scene(values, inside, self.spacing, seeds, priors, corner)

    def on_host(self) -> "Scene":
        """Return what a fit to strokes reads."""
        return replace(self, priors=None).on(np)

    def on(self, xp: Module) -> "Scene":
        """Return the scene with its arrays on the host or the device."""
        if xp is self.xp:
            return self
        inside, seeds, priors = (
            None if array is None else move(array, xp)
            for array in (self.inside, self.seeds, self.priors)
        )
        return replace(
            self, values=move(self.values, xp), inside=inside, seeds=seeds, priors=priors
        )


class Scale(NamedTuple):
    """The change of unit and offset that brings each channel to about zero, give or take one."""

    origin: Floats
    unit: Floats

    def apply(self, values: Array, field: Floats | None = None) -> Floats:
        """Return (channels, ...) on the host in float32, divided by any bias field."""
        column = (-1,) + (1,) * (values.ndim - 1)
        # float32 is enough unless the offset or the unit would use up its digits or its range.
        mild = (abs(self.origin) < 100 * self.unit) & (abs(np.log10(self.unit)) < 15)
        dtype = np.float32 if mild.all() else np.float64
        origin, unit = np.array(self, dtype).reshape(2, *column)
        with np.errstate(over="ignore", invalid="ignore"):
            out: Floats = values.astype(dtype)
            if field is not None:
                out /= field
            out -= origin
            out /= unit
            out = np.clip(out, -FAR, FAR, out=out).astype(np.float32, copy=False)
            if np.isnan(out).any():
                np.fmin(out, FAR, out=out)
        return out

    def restore(self, means: Floats) -> Floats:
        """Return class means, (classes, channels), in the image's own unit."""
        return self.origin + self.unit * means
