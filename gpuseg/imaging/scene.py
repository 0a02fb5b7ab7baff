"""The image in the layout that is solved, the way back to the caller's grid, and samples of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuseg.base import checks
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Box,
    Integers,
    Module,
    contiguous,
    extent,
    move,
    namespace,
    shifted,
    to_host,
    trailing,
    unravelled,
    whole,
)
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import all_finite, count_true, gather
from gpuseg.io.geometry.affines import Assumed, Geometry, Layout

MAX_DRAWN = 1 << 23  # bounds the memory for a mask that fills little of its bounding box
_COUNT = 8
_VOXELS = 1 << 17  # in each, after pooling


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
    filled: Array | None = None
    """The voxels whose values a preset has made up, such as lesions. No class is fitted to them."""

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

    def finite_values(self) -> Array:
        """Return the values on the CPU, with zeros in place of NaN and infinity."""
        values = contiguous(to_host(self.values))
        return values if all_finite(values) else np.nan_to_num(values, posinf=0, neginf=0)

    def observed(self) -> "Scene":
        """Return the scene with the `filled` voxels outside its mask."""
        if self.filled is None or self.inside is None:
            return self
        inside = move(to_host(self.inside) & ~self.filled, self.xp)
        return replace(self, inside=inside, filled=None)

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


def scattered(source: Source, wanted: int) -> tuple[Integers, Voxels]:
    """Read a stratified random sample of the grid, with about `wanted` voxels in the mask."""
    size = math.prod(source.shape)
    stride = max(1, source.count // wanted, -(-size // MAX_DRAWN))
    index = np.arange(0, size, stride)
    if stride > 1:
        index = index + np.random.default_rng(0).integers(stride, size=len(index))
    index = index[index < size]
    return index, source.take(index)


def spread_over(source: Source, factors: tuple[int, ...]) -> Iterator[Scene]:
    """Yield scenes on the host: the whole of a small image, or boxes spread over the mask.

    Their sides grow with `factors`, by which the caller pools voxels.
    """
    shape = np.array(source.shape)
    if math.prod(source.shape) <= _COUNT * _VOXELS * math.prod(factors):
        yield _read(source, whole(source.shape))
        return
    index, sample = scattered(source, 1 << 10)
    centres = np.random.default_rng(0).permutation(index[sample.inside])[:_COUNT]
    sides = np.minimum(round(_VOXELS ** (1 / len(shape))) * np.array(factors), shape)
    for centre in unravelled(centres, source.shape).T:
        corner = np.clip(centre - sides // 2, 0, shape - sides)
        yield _read(source, tuple(map(slice, corner.tolist(), (corner + sides).tolist())))


def _read(source: Source, box: Box) -> Scene:
    if isinstance(source, Scene):
        return source.cropped(box).on_host()
    index = np.ravel_multi_index(tuple(np.ogrid[box]), source.shape)
    values, inside, _ = source.take(index.ravel(), priors=False)
    return Scene(
        values.reshape(-1, *extent(box)),
        None if inside.all() else inside.reshape(extent(box)),
        source.spacing,
        corner=tuple(part.start for part in box),
    )


@dataclass(frozen=True)
class Grid:
    """The caller's grid, and the part of it that is solved."""

    geometry: Geometry
    spacing: tuple[float, ...] | None
    """Along the stored axes: the caller's, or else the file's. None if neither has one."""
    layout: Layout
    xp: Module
    box: Box = ()

    @classmethod
    def of(cls, geometry: Geometry, spacing: Any, xp: Module) -> "Grid":
        if spacing is not None:
            spacing = checks.spacing(spacing, len(geometry.shape))
        elif geometry.spacing is not None:
            known = zip(geometry.spacing, geometry.shape, strict=True)
            if not all(0 < step < math.inf or size == 1 for step, size in known):
                sides = " x ".join(f"{step:g}" for step in geometry.spacing)
                raise InputError(
                    f"the image has a voxel size of {sides} and no affine to take one from; give "
                    "it with --spacing (in Python, spacing=)"
                )
            spacing = tuple(step or Assumed(1) for step in geometry.spacing)
        return cls(geometry, spacing, Layout.canonical(geometry), xp)

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing along the axes that are solved."""
        return self.layout.pick(self.spacing or (1.0,) * len(self.geometry.shape))

    @property
    def known_steps(self) -> tuple[float, ...] | None:
        """The same, or None if the voxel size is unknown."""
        return self.spacing and self.steps

    @property
    def voxel_ml(self) -> float | None:
        return self.geometry.voxel_ml(self.spacing)

    @property
    def world(self) -> Array:
        """The affine to RAS mm, with the voxel size that the caller may have given."""
        ndim = len(self.geometry.shape)
        spacing = self.spacing or (1.0,) * ndim
        affine = replace(self.geometry, header=None).placement(spacing).copy()
        affine[:3, :ndim] *= spacing / np.linalg.norm(affine[:3, :ndim], axis=0)
        return affine

    def cropped(self, box: Box) -> "Grid":
        return replace(self, box=box)

    def view(self, array: Array) -> Array:
        """Return the solved part of (..., *stored shape)."""
        return self.layout.apply(array)[trailing(self.box)]

    def restored(self, fields: Array) -> Array:
        """Return (n, *stored shape), with zeros around the solved part: the reverse of `view`."""
        out = self.xp.zeros((len(fields), *self.geometry.shape), fields.dtype)
        self.view(out)[...] = fields
        return out

    def scene(
        self,
        values: Array,
        inside: Array | None,
        seeds: Array | None = None,
        priors: Array | None = None,
    ) -> Scene:
        """Return the solved part of arrays on the stored grid, as views."""
        inside, seeds, priors = (
            None if a is None else self.view(a) for a in (inside, seeds, priors)
        )
        return Scene(self.view(values), inside, self.steps, seeds, priors)
