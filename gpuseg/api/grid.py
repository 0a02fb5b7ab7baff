"""The caller's grid, and the maps that have to be brought onto it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg.api.images import array_of, as_picture, as_volume, is_list_of_maps
from gpuseg.base import checks, masks
from gpuseg.base.arrays import Array, Box, Module, in_any_channel, move, to_host, trailing
from gpuseg.base.errors import InputError, warn
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Assumed, Geometry, Layout
from gpuseg.io.volume import Volume
from gpuseg.model.scene import Scene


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

    def fields(self, value: Any, name: str) -> Array:
        """Return (n, *stored shape) from an image, an array with n first, or a list of either."""
        shape = self.geometry.shape
        if is_list_of_maps(value):
            return self.xp.concatenate([self.fields(item, name) for item in value])
        if (volume := as_volume(value, name)) is not None:
            volume = volume.drawn_on(self.geometry)
            label = name if volume.name == name else f"{name} {volume.name}"
            found = placement.require(volume.geometry, self.geometry, label)
            array = found.apply(volume.frames_as_channels().data[0])
            is_cut = name == "seeds" and found.shared < math.prod(volume.geometry.shape)
            if is_cut and (lost := np.count_nonzero(volume.data) - np.count_nonzero(array)):
                warn(f"{label} has {lost} marked voxels beyond the image, which are left out")
            return move(array, self.xp)
        array = array_of(value, name)
        if array.shape[: len(shape)] == shape and array.size == math.prod(shape):
            array = array.reshape(1, *shape)
        if array.shape[1:] != shape:
            hint = "; several maps go along the first axis" * (array.ndim > len(shape))
            raise InputError(
                f"{name} has shape {array.shape}, but the grid has shape {shape}{hint}"
            )
        return move(array, self.xp)

    def mask(self, value: Any, image: Array | None = None) -> Array | None:
        """Return a mask on the stored grid. "nonzero" takes it from `image`."""
        if value is None:
            return None
        if isinstance(value, str) and value == "nonzero" and image is not None:
            inside = in_any_channel(masks.nonzero(image))
        else:
            value = as_picture(value, "mask") or value
            is_colour = isinstance(value, Volume) and len(value.data) == 1
            fields = self.fields(value, "mask")
            if len(fields) > 1 and not is_colour:
                raise InputError(
                    f"mask has shape {fields.shape}, {len(fields)} maps, but the grid has shape "
                    f"{self.geometry.shape}; it must be one map"
                )
            inside = in_any_channel(masks.nonzero(fields)) if len(fields) > 1 else fields[0]
        return masks.read(inside, self.geometry.shape, self.xp)

    def marks(self, value: Any, name: str) -> Array:
        """Return where one map is not zero, or over its half if it is soft. It may be empty."""
        fields = to_host(self.fields(value, name))
        if len(fields) > 1:
            raise InputError(f"{name} has {len(fields)} maps; it must be one")
        marked = masks.nonzero(fields[0])
        cut = (
            masks.half_of(fields[0][marked][:: 1 + marked.sum() // masks.SAMPLE])
            if marked.any()
            else None
        )
        return move(marked if cut is None else fields[0] >= cut, self.xp)
