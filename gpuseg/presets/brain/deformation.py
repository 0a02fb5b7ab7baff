"""Deformable registration of the atlas to a head, after the affine one.

A voxel x lies at T x + u(x) in the atlas. The scan's posteriors and the atlas's priors are each
turned into one image, F and M, in which every class has a fixed brightness, so the contrast plays
no part. u minimises sum_x (F(x) - M(T x + u(x)))^2 by the demons algorithm [1], in which Gaussians
smooth each step and u itself. The posteriors are updated in turn, as in unified segmentation [2].
As in `registration`, the steps are computed in float64, so that they are the same on every machine.

[1] J.-P. Thirion, "Image matching as a diffusion process: an analogy with Maxwell's demons",
    Medical Image Analysis 2(3), 1998.
[2] J. Ashburner and K. Friston, "Unified segmentation", NeuroImage 26(3), 2005.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats, extent
from gpuseg.imaging import filters
from gpuseg.presets.brain import atlas, likelihood, template
from gpuseg.presets.brain.head import Head
from gpuseg.presets.brain.likelihood import Likelihood
from gpuseg.presets.brain.registration import Registration


@dataclass(frozen=True)
class DeformationSettings:
    """Lengths are in mm."""

    node: float = 4.0
    """The distance between the nodes of the displacement."""
    margin: float = 14.0
    """How far the nodes reach beyond the atlas's brain."""
    fluid: tuple[float, ...] = (10.0, 7.0, 5.0, 4.0)
    """The smoothing of the steps in each round. Each round begins with new posteriors."""
    steps: int = 4
    """In each round."""
    elastic: float = 2.2
    """The smoothing of the displacement after each step."""
    damping: float = 4e-4
    """The squared slope of the brightness, for each mm, below which little moves."""
    longest: float = 3.0
    """The longest step along an axis."""
    least_volume: float = 0.1
    """The least Jacobian determinant. Above 0 nothing folds, and the transform is invertible."""


SETTINGS = DeformationSettings()


@dataclass(frozen=True)
class Deformation:
    box: Box
    """The part of the head's coarse grid that it covers."""
    strides: tuple[int, ...]
    """The coarse voxels from one node to the next."""
    places: Floats
    """(3, *nodes): where each node lies in the atlas."""
    log_bias: Floats
    """(channels, *nodes)."""
    likelihood: Likelihood

    def dense(self, fields: Floats) -> Floats:
        """Interpolate (n, *nodes) at every coarse voxel of the box."""
        return filters.along_axes(fields, self.interpolation([*map(np.arange, extent(self.box))]))

    def interpolation(self, lines: Sequence[Array]) -> list[Floats]:
        """Return the matrices from the nodes to a grid, given in coarse voxels of the box."""
        axes = zip(self.places.shape[1:], lines, self.strides, strict=True)
        return [filters.linear(size, line / stride) for size, line, stride in axes]


def deform(head: Head, flattened: Floats, affine: Registration) -> Deformation:
    radii = np.linalg.norm(affine.matrix * template.HALF_SIZE_MM, axis=1) + SETTINGS.margin
    ends = (
        np.clip((affine.shift + side * radii) / head.steps, 0, flattened.shape[1:])
        for side in (-1.05, 1.05)
    )
    box = tuple(map(slice, *(end.astype(int).tolist() for end in ends)))
    strides = np.rint(SETTINGS.node / head.steps).clip(1).astype(int)
    lines = [np.arange(p.start, p.stop + n - 1, n) for p, n in zip(box, strides, strict=True)]
    shape, sides = tuple(map(len, lines)), head.steps * strides
    index = np.reshape(np.meshgrid(*lines, indexing="ij"), (3, -1))
    start = affine.in_atlas(head.places(index).astype(float))
    nodes: Any = np.ix_(
        *(line.clip(0, part.stop - 1) for line, part in zip(lines, box, strict=True))
    )
    values = flattened[:, *nodes].reshape(len(flattened), -1).astype(float)
    known = head.known[nodes]

    maps, model, terms = atlas.load()[0], affine.likelihood, likelihood.terms_at(start)
    start, inverse = start.reshape(3, *shape), np.linalg.inv(affine.matrix)
    near = np.flatnonzero(known & (maps.depth(maps.index(start)) > -SETTINGS.margin))[::3]
    shift = np.zeros_like(start)
    for fluid in SETTINGS.fluid:
        priors = likelihood.softened(maps.classes(maps.index(start + shift)).astype(float))
        for _ in range(2):
            model = model.updated(values[:, near], terms[:, near], priors[:, near])
        fixed = (atlas.LEVELS @ model.posteriors(model.corrected(values, terms), priors)).reshape(
            shape
        )
        for _ in range(SETTINGS.steps):
            step = _step(fixed, maps.level(maps.index(start + shift)), known, sides, fluid)
            shift += np.tensordot(inverse, step, 1)
            shift = filters.smoothed(shift, SETTINGS.elastic / sides)
    while volume_changes(start + shift, sides).min() < SETTINGS.least_volume * abs(
        np.linalg.det(inverse)
    ):
        shift = 0.95 * filters.smoothed(shift, np.ones(3))
    log_bias = (model.bias @ terms).clip(-1.5, 1.5).reshape(-1, *shape).astype(np.float32)
    model = replace(model, bias=np.zeros(model.bias.shape, np.float32))
    places = (start + shift).astype(np.float32)
    return Deformation(box, tuple(strides.tolist()), places, log_bias, model)


def _step(fixed: Floats, moving: Floats, known: Booleans, sides: Floats, fluid: float) -> Floats:
    """Return the movement in the image, (3, *nodes), that best explains the difference nearby."""
    slopes = gradient((fixed + moving) / 2, sides) * known
    fields = np.concatenate([slopes * (fixed - moving), (slopes * slopes).sum(0, keepdims=True)])
    fields = filters.smoothed(fields, fluid / sides)
    step = fields[:3] / (fields[3] / 2 + np.float32(SETTINGS.damping))
    return step.clip(-SETTINGS.longest, SETTINGS.longest, out=step)


def gradient(values: Floats, sides: Floats) -> Floats:
    return np.array(np.gradient(values, *sides.tolist(), axis=(-3, -2, -1)))


def volume_changes(places: Floats, sides: Floats) -> Floats:
    """Return the Jacobian determinant at each node."""
    (a, b, c), (d, e, f), (g, h, i) = gradient(places, sides)
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
