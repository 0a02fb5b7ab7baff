"""Partial-volume fractions: the fraction of each voxel that each class fills.

A voxel's intensities are the sum of the class means weighted by these fractions, plus noise. The
blurred labels give a first guess, and say which classes are near enough to take part. The
residual of that guess is denoised, and then distributed among those classes by least squares.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.base import memory, threads
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Box,
    Floats,
    Integers,
    along,
    grown,
    row_runs,
    shifted,
    to_host,
    whole,
)
from gpuseg.base.cuda import tallies
from gpuseg.base.inspection import bounding_box
from gpuseg.energy.costs import DeviceCosts
from gpuseg.imaging.filters import Blur, differences
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene

# What a neighbour counts for in each blur.
GUESS = 0.06
NEAR = 0.25
RESIDUAL = 0.22

PASSES = 2
LATITUDE = 10.0  # the prior covariance of the fractions, over that of a draw from the near classes
_CLEAN = 0.1  # noise below this fraction of the step between classes needs no averaging
_MAX_POINTS = 1 << 16
_PART = 1 << 18  # voxels that are estimated at once


@dataclass(frozen=True)
class Fractions:
    """The settings with which the fractions are estimated."""

    scaling: Scaling
    count: int
    means: Floats | None
    """(count, channels), scaled. Without them, those of each class's interior are taken."""

    def estimate(
        self, _: DeviceCosts, scene: Scene, classes: Array, copy: Array
    ) -> tuple[Array, list[float]]:
        """Return the fractions on the scene's device, and their sums. `copy` is of the classes."""
        if scene.xp is np:
            maps = fractions(self, scene, classes)
            return maps, threads.each(lambda part: float(part.sum(dtype=float)), maps)
        from gpuseg.models import fractions_cuda  # which imports this module

        maps = fractions_cuda.fractions(self, scene, classes, to_host(copy))
        return maps, tallies.sums(maps)


class Noise(NamedTuple):
    """The noise, as estimated in the interiors of the classes."""

    whitening: Floats
    low: Floats
    high: Floats
    """Each channel is clipped to these."""
    centres: Floats
    """(count, channels): the class means, whitened."""

    @property
    def raw(self) -> float:
        """The fraction of a residual that is not averaged."""
        steps = np.linalg.norm(self.centres[:, None] - self.centres, axis=2)
        least = float(steps[~np.eye(len(steps), dtype=bool)].min())
        return 1 / (1 + 1 / max(_CLEAN * least, 1e-9) ** 2)


def fractions(wanted: Fractions, scene: Scene, classes: Integers) -> Floats:
    """Return (count, *grid) for a scene on the host. `classes` is `count` outside the mask."""
    count, voxel = wanted.count, (1.0,) * classes.ndim
    memory.require(
        4 * classes.size * (count + len(scene.values)) + count * classes.size, "fractions=True"
    )
    near, values = _near(classes, count, scene.inside), wanted.scaling.apply(scene)
    out, unit = np.zeros(near.shape, np.float32), np.float32(NEAR**classes.ndim)

    def one_hot(box: Box) -> Floats:
        return np.equal.outer(np.arange(count, dtype=classes.dtype), classes[box]).astype(
            np.float32, "C"
        )

    places, labels = sampled(classes, count)
    points = values.reshape(len(values), -1)[:, places]
    noise = noise_of(wanted, labels, points, unit * near.reshape(count, -1)[labels, places])
    low, high = (end.reshape(-1, *(1,) * classes.ndim) for end in (noise.low, noise.high))

    def estimate(slab: _Slab) -> None:
        shares, whitened = (
            one_hot(slab.box),
            _mixed(noise.whitening, values[:, *slab.box].clip(low, high)),
        )
        guess = Blur(slab.inside, shares.shape[1:], voxel, GUESS)
        denoise = Blur(slab.inside, shares.shape[1:], scene.spacing, RESIDUAL)
        for _ in range(PASSES):
            guess.apply(shares)
            residuals = np.subtract(whitened, _mixed(noise.centres.T, shares), order="C")
            unsmoothed = noise.raw * residuals
            denoise.apply(residuals)
            residuals *= 1 - noise.raw
            residuals += unsmoothed
            for rows in row_runs(shares.shape[1:], 1 << 16):
                around = unit * near[:, *slab.box][:, rows]
                _step(shares[:, rows], around, residuals[:, rows], noise.centres)
        out[:, *slab.core] = shares[:, *shifted(slab.core, slab.box)]

    threads.each(estimate, _slabs(scene))
    return out


def _near(classes: Integers, count: int, inside: Booleans | None) -> Integers:
    """Return `Blur` of each class by NEAR, as whole multiples of NEAR to the number of axes."""
    near = np.equal.outer(np.arange(count, dtype=classes.dtype), classes, order="C").view(np.int8)

    def blur(indicator: Integers) -> None:
        for axis in range(indicator.ndim):
            (flux,) = differences(indicator[None], inside, axis)
            indicator *= round(1 / NEAR)
            indicator[along(axis, slice(None, -1))] += flux
            indicator[along(axis, slice(1, None))] -= flux

    threads.each(blur, near)
    return near


class _Slab(NamedTuple):
    core: Box
    box: Box
    """The core with the voxels that it depends on."""
    inside: Booleans | None


def _slabs(scene: Scene) -> list[_Slab]:
    """Cut the scene across all axes but the last, into parts no larger than the mask is there."""
    grid, slabs = whole(scene.shape), []
    side = round((_PART / scene.shape[-1]) ** (1 / (len(grid) - 1)))
    cuts = (row_runs((size,), max(side, 12 * PASSES)) for size in scene.shape[:-1])
    for core in itertools.product(*cuts, grid[-1:]):
        if scene.inside is not None:
            if not scene.inside[core].any():
                continue
            core = shifted(bounding_box(scene.inside[core]), core, 1)
        box = grown(core, 2 * PASSES, grid)
        slabs.append(_Slab(core, box, None if scene.inside is None else scene.inside[box]))
    return slabs


def _step(estimate: Floats, near: Floats, residuals: Floats, centres: Floats) -> None:
    """Go along the prior's covariance times the gradient, as far as is best."""
    gains = _mixed(centres, residuals)
    gains -= (near * gains).sum(axis=0)
    gains *= near
    effect = _mixed(centres.T, gains)
    slope = (effect * residuals).sum(axis=0)
    gains *= slope.clip(0, np.inf) / ((effect**2).sum(axis=0) + abs(slope) / LATITUDE + 1e-20)
    estimate += gains
    estimate.clip(0, np.inf, out=estimate)
    estimate /= estimate.sum(axis=0).clip(1e-20, np.inf)


def _mixed(matrix: Floats, fields: Floats) -> Floats:
    if len(fields) == 1:  # several times as fast
        return matrix.reshape(-1, *(1,) * (fields.ndim - 1)) * fields
    return np.einsum("ij,j...->i...", matrix, fields)


def sampled(classes: Integers, count: int) -> tuple[Integers, Integers]:
    """Return the flat indices of some voxels of the mask, and their classes."""
    places = np.flatnonzero(classes.ravel() < count)
    places = places[:: 1 + len(places) // _MAX_POINTS]
    return places, classes.ravel()[places]


def noise_of(wanted: Fractions, labels: Integers, points: Floats, interior: Floats) -> Noise:
    """Fit to a sample, (channels, n). `own` is how much of each one's surroundings is its class."""
    count, means, interior = wanted.count, wanted.means, interior.astype(float)
    # Padding or an outlier would move its class's mean.
    medians = np.array(
        [
            np.median(points[:, labels == k], axis=1)
            if (labels == k).any()
            else np.zeros(len(points))
            for k in range(count)
        ]
    )
    deviations = abs(points - medians[labels].T)
    weights = (
        interior**4
        * (deviations <= 8 * np.quantile(deviations, 0.75, axis=1)[:, None] + 1e-3).all(axis=0)
        + 1e-12
    )
    if means is None:
        sums = [np.bincount(labels, weights * line, count) for line in points]
        means = np.array(sums, float).T / (np.bincount(labels, weights, count)[:, None] + 1e-300)
    residuals = points - means[labels].T
    spread, axes = np.linalg.eigh(residuals * weights @ residuals.T / weights.sum())
    noise = np.sqrt(np.maximum(spread, max(1e-6, 1e-4 * spread[-1])))
    whitening = (axes / noise).T
    margin = 3 * np.sqrt(axes**2 @ noise**2)
    parts = whitening, means.min(axis=0) - margin, means.max(axis=0) + margin, means @ whitening.T
    return Noise(*(part.astype(np.float32) for part in parts))
