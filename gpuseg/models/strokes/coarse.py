"""A part of the image and its strokes on a coarse grid, on which the model is fitted."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Booleans, Box, Floats, Integers
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene

TRUNCATE = 2.5
"""The standard deviations at which a Gaussian ends."""


@dataclass(frozen=True)
class Coarse:
    fine: Scene
    """The part at its own resolution, scaled."""
    places: list[Integers]
    """Each class's seeds in `fine`, (n, axes)."""
    scaling: Scaling
    lattice: Lattice
    scene: Scene
    seeds: Booleans
    """(classes, *coarse grid). A voxel may hold the strokes of several classes."""

    @classmethod
    def of(
        cls, part: Scene, places: list[Integers], scaling: Scaling, lattice: Lattice
    ) -> "Coarse":
        fine = replace(part, values=scaling.apply(part))
        pooled, inside = np.array([lattice.pooled(channel) for channel in fine.values]), None
        if fine.inside is not None:
            filled = lattice.pooled(fine.inside)
            pooled, inside = pooled / np.maximum(filled, 1e-9), filled > 0
        seeds = np.zeros((len(places), *pooled.shape[1:]), bool)
        for marks, points in zip(seeds, places, strict=True):
            marks[tuple((points // lattice.factors).T)] = True
        return cls(fine, places, scaling, lattice, Scene(pooled, inside, lattice.spacing), seeds)

    @classmethod
    def around(
        cls, scene: Scene, box: Box, places: list[Integers], scaling: Scaling, nodes: int
    ) -> "Coarse":
        """Return a box of the scene, with at most so many coarse voxels."""
        part, corner = scene.cropped(box), [part.start for part in box]
        lattice = Lattice.within(part.shape, part.spacing, nodes)
        return cls.of(part, [points - corner for points in places], scaling, lattice)

    @property
    def steps(self) -> Floats:
        """The length of the shortest voxel side along each axis, in voxels."""
        return min(self.scene.spacing) / np.array(self.scene.spacing)

    def blurred(self, values: Floats, widths: Floats) -> Floats:
        """Smooth (n, *coarse grid) with a Gaussian, to which only the mask contributes."""
        inside = self.scene.inside
        if inside is None:
            return filters.smoothed(values, widths, TRUNCATE)
        stack = np.concatenate([values * inside, inside[None]], dtype=np.float32)
        stack = filters.smoothed(stack, widths, TRUNCATE)
        return stack[:-1] / np.maximum(stack[-1], 1e-6)
