"""Improve classes and bias field by alternating with short Potts solves on patches."""

from functools import cached_property
from typing import Any

import numpy as np

from gpuseg.base import defaults
from gpuseg.base.arrays import Array, along
from gpuseg.base.errors import InputError
from gpuseg.model.costs import distances, prior_costs
from gpuseg.model.intensity import sample
from gpuseg.model.intensity.bias import BiasFit
from gpuseg.model.intensity.gaussian import class_sums, scatter
from gpuseg.model.intensity.parameters import BiasField, Gaussians
from gpuseg.model.scene import Scale
from gpuseg.potts import loop
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings

_MAX_ROUNDS = 6
_MAX_BIAS_ROUNDS = 25  # where shading has put a whole region in the wrong class, it yields slowly
_SETTLED = 0.04  # in standard deviations of the noise
_ITERATIONS = 8
_STEPS = 4


class Refit:
    """Arrays of shape (..., n) list the voxels of the patches that are inside the mask."""

    def __init__(
        self, patches: sample.Patches, scale: Scale, limits: tuple[Array, Array], backend: str
    ) -> None:
        self.patches, self.scale = patches, scale
        self.settings = Settings(tol=0, max_num_iter=_ITERATIONS, backend=backend)
        (self.index,) = np.nonzero(self.patches.inside.ravel())
        self.raw = self._listed(self.patches.values)
        self.values = self.scale.apply(self.raw, None)
        self.usable: Any = ((self.values >= limits[0]) & (self.values <= limits[1])).all(axis=0)
        # Exact repeats, as in a zeroed background, say nothing of the noise.
        equal, present = self._neighbours(self.patches.values)
        self.noisy = self.usable & ((equal < present) | (present == 0))
        self.sizes: Array = np.zeros(0)
        self.field: BiasField | None = None

    @cached_property
    def shading(self) -> BiasFit:
        return BiasFit(self.patches.shape, self._listed(self.patches.positions), len(self.raw))

    def rough_field(self) -> BiasFit:
        """Start from a field fitted to the differences between voxels a few steps apart."""
        positions, pairs = self.patches.positions, []
        numbers = np.full(self.patches.inside.shape, -1, np.int64)
        numbers.reshape(-1)[self.index] = np.where(self.usable, np.arange(len(self.index)), -1)
        for axis in range(numbers.ndim):
            here, there = along(axis, slice(None, -_STEPS)), along(axis, slice(_STEPS, None))
            pair = np.stack([numbers[here], numbers[there]])
            same_patch = (
                np.abs(positions[(slice(None), *there)] - positions[(slice(None), *here)]).sum(
                    axis=0
                )
                == _STEPS
            )
            pairs.append(pair[:, same_patch & (pair.min(axis=0) >= 0)])
        self.shading.guess(self._signal(), np.concatenate(pairs, axis=1))
        self._apply(self.shading)
        return self.shading

    @property
    def trust(self) -> float:
        """How far the classes agree on the field, in the channel where they do most."""
        return float(self.shading.trust.max())

    def _signal(self) -> Array:
        """Return the values as counted from the image's own zero."""
        shift = (self.scale.origin / self.scale.unit).astype(np.float32)
        return self.values + shift[:, None]

    def run(self, classes: Gaussians, free: bool, bias: bool, prior_weight: float) -> Gaussians:
        """Alternate until nothing moves. The means stay as they are unless `free`."""
        priors, shading = self.patches.priors, self.shading if bias else None
        if priors is not None:
            priors = prior_weight * prior_costs(priors)
        for _ in range(_MAX_BIAS_ROUNDS if bias else _MAX_ROUNDS):
            labels, weights = self._label(classes, priors)
            moved = 0.0 if shading is None else self._correct(shading, classes, labels, weights)
            before, classes = classes, self._estimate(classes, labels, weights, free)
            shift = abs((classes.means - before.means) @ classes.whitening.T).max()
            if max(moved, shift) < _SETTLED:
                break
        if shading is not None:
            shading.shrink()
            self._apply(shading)
            self.field, classes = shading.field(), self._estimate(classes, labels, weights, free)
        self.sizes = np.bincount(labels, minlength=len(classes.means))
        return classes

    def _listed(self, fields: Array) -> Array:
        return fields.reshape(len(fields), -1).take(self.index, axis=1)

    def _neighbours(self, fields: Array) -> tuple[Array, Array]:
        """Count each voxel's neighbours that equal it in every field, and those in the mask."""
        inside = self.patches.inside
        counts = np.zeros((2, *inside.shape), np.uint8)
        for axis in range(inside.ndim):
            here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
            linked = inside[here] & inside[there]
            equal = (fields[(slice(None), *here)] == fields[(slice(None), *there)]).all(axis=0)
            for side in (here, there):
                counts[0][side] += equal & linked
                counts[1][side] += linked
        equal, present = self._listed(counts)
        return equal, present

    def _label(self, classes: Gaussians, priors: Array | None) -> tuple[Array, Array]:
        """Return each voxel's class, and its weight in that class's mean."""
        inside = self.patches.inside
        values = np.zeros(self.patches.values.shape, np.float32)
        for target, row in zip(values, self.values, strict=True):
            target.reshape(-1)[self.index] = row

        def costs(rows: slice) -> Array:
            costs = distances(classes, values[:, rows])
            return costs if priors is None else costs + priors[:, rows]

        count, grid = len(classes.means), np.zeros((1, *inside.shape), np.uint8)
        problem = Problem(inside.shape, count, costs, defaults.ALPHA, self.patches.spacing, inside)
        loop.run(problem, self.settings)[0].finish(grid[0], None)
        # A voxel at a boundary is a mixture of two classes, and would pull their means together.
        sides = 2 * max(1, sum(size > 1 for size in inside.shape))
        purity = self._neighbours(grid)[0] * np.float32(1 / sides)
        return self._listed(grid)[0].astype(np.int64), (purity * purity + 0.01) * self.usable

    def _estimate(self, classes: Gaussians, labels: Array, weights: Array, free: bool) -> Gaussians:
        means = classes.means
        if free:
            rows = np.concatenate([weights[None], weights * self.values])
            sums = class_sums(labels, rows, len(means))
            # A class that the patches miss stays where it was.
            means = np.where(sums[:, :1] > 0, sums[:, 1:] / np.maximum(sums[:, :1], 1e-30), means)
        residuals = self.values - means.T.astype(np.float32).take(labels, axis=1)
        return Gaussians(means, scatter(residuals, self.noisy))

    def _apply(self, shading: BiasFit) -> None:
        self.values = self.scale.apply(self.raw, None, np.exp(shading.log()))

    def _correct(
        self, shading: BiasFit, classes: Gaussians, labels: Array, weights: Array
    ) -> float:
        """Improve the field. Returns how far that moved the values, in units of the noise."""
        zero, before = -self.scale.origin / self.scale.unit, self.values
        if (classes.means.min(axis=0) < zero - 2 * np.sqrt(classes.covariance.diagonal())).any():
            raise InputError(
                "bias=True needs intensities whose zero means no signal, but a class of image is "
                "negative; undo any z-scoring or offset first"
            )
        shading.step(self._signal(), labels, weights, len(classes.means))
        self._apply(shading)
        change = scatter(self.values - before, self.usable)
        return float(np.sqrt(np.trace(classes.whitening @ change @ classes.whitening.T)))
