"""The demons algorithm [1], which both registrations to the template use.

A transform T is given by where its nodes lie in the template. It minimises the sum over x of
(F(x) - M(T(x)))^2, for the scan's image F and the template's M. Each step s is a Gauss-Newton step
that a Gaussian smooths. It is added to the transform, or composed with it, T(x) <- T(x + s(x)), so
that large changes do not fold [2]. Then another Gaussian smooths T's displacement.

[1] J.-P. Thirion, "Image matching as a diffusion process: an analogy with Maxwell's demons",
    Medical Image Analysis 2(3), 1998.
[2] T. Vercauteren, X. Pennec, A. Perchant and N. Ayache, "Diffeomorphic demons: efficient
    non-parametric image registration", NeuroImage 45(1), 2009.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.imaging import filters


class Round(NamedTuple):
    """Lengths are in mm."""

    steps: int
    fluid: float
    """The smoothing of each step."""
    longest: float
    """The longest step along an axis."""
    local: float | None = None
    """The smoothing of the local mean of F - M, if that is to be taken away."""
    elastic: float = 2.2
    """The smoothing of the displacement after each step."""
    damping: float = 4e-4
    """The squared slope of the brightness, for each mm, below which little moves."""


@dataclass(frozen=True)
class Demons:
    start: Floats
    """(3, *nodes): the first transform. Every step is computed in its dtype."""
    known: Booleans
    """Where F counts, on the grid of the images."""
    spacing: Floats
    """Of that grid."""
    strides: tuple[int, ...]
    """Its voxels from one node to the next."""
    moving: Callable[[Floats], Floats]
    """Gives M(T(x)) on that grid, for a transform."""
    composes: bool = True
    """Otherwise a step is added, as if T were still its start."""

    @property
    def sides(self) -> Floats:
        return self.spacing * self.strides

    def run(self, places: Floats, fixed: Floats, settings: Round) -> Floats:
        """Return the transform after one round of steps."""
        axes = zip(fixed.shape, self.spacing, places.shape[1:], self.strides, strict=True)
        to_nodes = [
            filters.gaussian(size, settings.fluid / side, np.arange(count) * stride)
            for size, side, count, stride in axes
        ]
        for _ in range(settings.steps):
            warped = self.moving(places)
            difference = (fixed - warped) * self.known
            if settings.local is not None:
                difference -= filters.smoothed(difference, settings.local / self.spacing)
            slopes = gradient(fixed + warped, 2 * self.spacing) * self.known
            sums = np.concatenate([slopes * difference, (slopes * slopes).sum(0)[None]])
            sums = filters.along_axes(sums, to_nodes, places.dtype.type)
            step = (sums[:3] / (sums[3] / 2 + settings.damping)).clip(
                -settings.longest, settings.longest
            )
            jacobian = gradient(places if self.composes else self.start, self.sides)
            places = places + (jacobian * step[:, None]).sum(axis=0)
            places = self._relaxed(places, settings.elastic / self.sides)
        return places

    def unfolded(self, places: Floats, least_volume: float, locally: bool = True) -> Floats:
        """Smooth a transform until it nowhere shrinks the start's volume to below a fraction.

        With a positive Jacobian determinant, nothing folds and the transform is invertible.
        """
        least = least_volume * np.median(volume_changes(self.start, self.sides))
        while (folds := volume_changes(places, self.sides) / least < 1).any():
            near = filters.smoothed(folds, np.ones(3)) > 1e-4 if locally else True
            places = np.where(near, self._relaxed(places, np.ones(3)), places)
            places += (0.01 if locally else 0.05) * (self.start - places)
        return places

    def _relaxed(self, places: Floats, sigmas: Floats) -> Floats:
        return self.start + filters.smoothed(places - self.start, sigmas)


def gradient(values: Floats, sides: Floats) -> Floats:
    return np.array(np.gradient(values, *sides.tolist(), axis=(-3, -2, -1)))


def volume_changes(places: Floats, sides: Floats) -> Floats:
    """Return the Jacobian determinant at each node."""
    (a, b, c), (d, e, f), (g, h, i) = gradient(places, sides)
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
