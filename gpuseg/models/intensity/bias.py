"""The bias field: the exponential of a polynomial in the voxel's position."""

import itertools

import numpy as np

from gpuseg.base.arrays import Floats, Integers, trailing
from gpuseg.imaging.scaling import DEGREE, BiasField, polynomials
from gpuseg.models.intensity.sample import Sample
from gpuseg.models.intensity.settings import ClassFitSettings


class BiasBasis:
    """Products of Legendre polynomials at the voxels of a sample, each with mean zero there."""

    def __init__(self, sample: Sample) -> None:
        self.shape = sample.shape
        every = itertools.product(*(range(min(DEGREE + 1, size)) for size in self.shape))
        self.powers = [powers for powers in every if 0 < sum(powers) <= DEGREE]
        self.terms = np.ones((len(self.powers), len(sample.weights)), np.float32)
        for axis, size in enumerate(self.shape):
            along = polynomials(size).T.take(sample.positions[axis], axis=1)
            self.terms *= along[[powers[axis] for powers in self.powers]]
        self.term_means = self.terms.mean(axis=1)
        self.terms -= self.term_means[:, None]

    def initial(self, sample: Sample, settings: ClassFitSettings) -> Floats:
        """Return the coefficients of a linear field with the mean slope within the image's regions.

        It needs no classes. Without it, a strong field would split a large class in two.
        """
        coefficients = np.zeros((len(sample.values), len(self.powers)))
        axes = [axis for axis, size in enumerate(self.shape) if size > 1]
        for turn, axis in enumerate(axes):
            pairs = sample.pairs[..., turn :: len(axes)] - sample.zero[..., None]
            changes, sums = pairs[:, 1] - pairs[:, 0], abs(pairs).sum(axis=1)
            if changes.size:
                within = abs(changes) <= settings.far * np.median(abs(changes), axis=1)[:, None]
                gain = (self.shape[axis] - 1) / 2 / ((sums * within).sum(axis=1) + 1e-30)
                # Along a very long axis, the noise of the slope would add up to a strong field.
                errors = np.linalg.norm(changes * within, axis=1) * gain / settings.bias_slope
                term = self.powers.index(tuple(int(a == axis) for a in range(len(self.shape))))
                coefficients[:, term] = (changes * within).sum(axis=1) * gain / (1 + errors**2)
        return coefficients

    def log_field(self, coefficients: Floats) -> Floats:
        """Return (channels, n) for coefficients of shape (channels, terms)."""
        return (coefficients.astype(np.float32) @ self.terms).clip(-10, 10)  # exp must not overflow

    def step(
        self,
        coefficients: Floats,
        corrected: Sample,
        labels: Integers,
        means: Floats,
        settings: ClassFitSettings,
    ) -> Floats:
        """Return the coefficients after a Gauss-Newton step on them and the class means together.

        The means are eliminated by centring the basis within each class, so that only variation
        within a class is evidence of a bias field.
        """
        count, size = len(means), len(self.terms)
        grams, moments = np.zeros((count, size, size)), np.zeros((count, size, means.shape[1]))
        masses = np.bincount(labels, corrected.weights, count)
        for k in np.flatnonzero(masses):
            members = np.flatnonzero(labels == k)
            terms = self.terms.take(members, axis=1)
            weights = corrected.weights[members].astype(np.float32)
            terms -= (terms @ weights / np.float32(masses[k]))[:, None]
            weighted = terms * weights
            residuals = (corrected.values.take(members, axis=1).T - means[k]).astype(np.float32)
            grams[k], moments[k] = weighted @ terms.T, weighted @ residuals
        roughness = np.array([sum(powers) ** 2 for powers in self.powers])
        out = np.empty_like(coefficients)
        for channel, intensities in enumerate(means.T - corrected.zero):
            normal = np.tensordot(intensities**2, grams, 1)
            ridge = np.diag(settings.bias_ridge * (masses @ intensities**2) * roughness + 1e-30)
            right = intensities @ moments[..., channel] + normal @ coefficients[channel]
            out[channel] = np.linalg.solve(normal + ridge, right)
        return out

    def field(self, coefficients: Floats) -> BiasField:
        """Return the field on the whole grid, held within the range that it has on the sample."""
        ndim, log = len(self.shape), self.log_field(coefficients)
        dense = np.zeros((len(log), *(DEGREE + 1,) * ndim))
        for powers, column in zip(self.powers, coefficients.T, strict=True):
            dense[trailing(powers)] = column
        dense[trailing((0,) * ndim)] = -coefficients @ self.term_means
        return BiasField(self.shape, dense, (float(log.min()), float(log.max())))
