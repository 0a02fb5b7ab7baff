"""Fit the bias field: a factor on each channel, the exponential of a cubic polynomial."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers, trailing
from gpuseg.model.intensity.mixture import Mixture
from gpuseg.model.intensity.parameters import DEGREE, BiasField, polynomials
from gpuseg.model.intensity.points import Points
from gpuseg.model.intensity.sample import Sample

_RIDGE = 2e-3  # times the square of a term's degree: scanners shade smoothly
_VOXELS_PER_TERM = 50
_MARGIN = 0.1  # how far the log of the field may go beyond its range in the sample
_MAX_LOG = 3.0  # no scanner shades by more
_OVERSHOOT = 1.5  # the classes follow the field and hide a part of it, so plain steps fall short
_RIM_WEIGHT = 0.3  # more than in the class fit, or the field would be extrapolated there
_ANATOMY = 0.3  # a field is dropped where the classes differ by this share of its variance
_MAX_POINTS = 1 << 15


@dataclass(frozen=True)
class Shading:
    """A field on the voxels of a sample."""

    sample: Sample
    """As it is without any correction."""
    terms: list[tuple[int, ...]]
    """The degree of each term along each axis."""
    basis: Floats
    """(terms, n), with a mean of 0: the field's level belongs to the class means."""
    level: Floats
    """The means that were taken off."""
    coefficients: Floats
    """(channels, terms)."""

    @classmethod
    def flat(cls, sample: Sample) -> "Shading":
        every = itertools.product(*(range(min(DEGREE + 1, size)) for size in sample.shape))
        terms = [powers for powers in every if 0 < sum(powers) <= DEGREE]
        while len(terms) * _VOXELS_PER_TERM > len(sample.depth):
            degree = max(map(sum, terms))
            terms = [powers for powers in terms if sum(powers) < degree]
        basis = _basis(terms, sample.shape, sample.positions)
        level = basis @ sample.weights
        basis -= level[:, None]
        return cls(sample, terms, basis, level, np.zeros((len(sample.raw), len(terms))))

    @property
    def log(self) -> Floats:
        """(channels, n)."""
        log = self.coefficients.astype(np.float32) @ self.basis
        return np.clip(log, -_MAX_LOG, _MAX_LOG).astype(float)

    @property
    def corrected(self) -> Sample:
        return self.sample.divided(np.exp(self.log))

    def guessed(self) -> "Shading":
        """Fit the field's slope to the differences between partners, which needs no classes.

        A pair that straddles a boundary differs by far more than noise, and loses its weight.
        """
        sample, degrees = self.sample, np.array([sum(powers) for powers in self.terms])
        pairs = np.flatnonzero(~np.isnan(sample.partners[0, 0]))
        if not self.terms or len(pairs) < _VOXELS_PER_TERM * len(self.terms):
            return self
        ahead = _basis(self.terms, sample.shape, (sample.positions + sample.strides)[:, pairs])
        slopes = ahead - self.basis[:, pairs] - self.level[:, None].astype(np.float32)
        ends = (np.array([sample.raw, sample.partners[0]]) - sample.zero)[..., pairs]
        coefficients = np.zeros_like(self.coefficients)
        for own, first, second in zip(coefficients, *ends.astype(np.float32), strict=True):
            design, change = slopes * ((first + second) / 2), second - first
            for _ in range(4):
                misfit = abs(change - own.astype(np.float32) @ design)
                typical = float(np.median(misfit[::8])) + 1e-4
                weighted = design * np.maximum(1 - (misfit / (6 * typical)) ** 2, 0) ** 2
                normal = (weighted @ design.T).astype(float)
                ridge = 0.02 * normal.diagonal() * (degrees - 1) + 1e-6 * normal.max() + 1e-30
                own[:] = np.linalg.solve(normal + np.diag(ridge), weighted @ change)
        return replace(self, coefficients=coefficients)

    def improved(self, mixture: Mixture, points: Points) -> "Shading":
        """Take a Gauss-Newton step. `points` are those of the corrected sample, evenly thinned."""
        best = np.array([part.solution() for part in self._equations(mixture, points)])
        change = _OVERSHOOT * (best - self.coefficients)
        return replace(self, coefficients=self.coefficients + change)

    def agreement(self, mixture: Mixture, points: Points) -> Floats:
        """Return for each channel how far the classes agree on the field, from 0 to 1.

        Shading is common to all tissues, and anatomy is not. The difference between the field of
        the main class and that of the rest measures what an unshaded scan would show too.
        """
        discords = np.array([part.discord() for part in self._equations(mixture, points)])
        return 1 - np.minimum(discords / _ANATOMY, 1) ** 2

    def scaled(self, factors: Floats) -> "Shading":
        return replace(self, coefficients=self.coefficients * factors[:, None])

    def _equations(self, mixture: Mixture, points: Points) -> Iterator["_Equations"]:
        """Yield those of each channel, which weighs a class by its own noise there."""
        every = thinning(len(self.sample.depth))
        weights = np.maximum(self.sample.depth[every], _RIM_WEIGHT)
        pulls = (mixture.posterior(points).pulls[: mixture.count] * weights).astype(np.float32)
        basis, grams, moments = np.ascontiguousarray(self.basis[:, every]), [], []
        for pull, mean in zip(pulls, mixture.means, strict=True):
            # Each class has a free mean, so only variation within a class speaks for a field.
            (members,) = np.nonzero(pull > 0.01)
            own, pull = basis.take(members, axis=1), pull[members]
            own -= (own @ pull / max(pull.sum(), 1e-30))[:, None]
            residuals = (points.values.take(members, axis=1).T - mean).astype(np.float32)
            grams.append((own * pull) @ own.T)
            moments.append((own * pull) @ residuals)
        levels = mixture.means - self.sample.zero.T
        gains = levels / np.einsum("kii->ki", mixture.covariances)
        degrees = np.array([sum(powers) for powers in self.terms])
        for channel, own in enumerate(self.coefficients):
            gain, level = gains[:, channel, None], levels[:, channel, None]
            normal = (gain * level)[..., None] * np.array(grams)
            right = gain * np.array(moments)[..., channel] + normal @ own
            mass = (gain * level)[:, 0] * pulls.sum(axis=1)
            ridge = np.diag(_RIDGE * mass.sum() * degrees**2 + 1e-30)
            yield _Equations(normal, right, ridge, int(mass.argmax()))

    def field(self) -> BiasField:
        ndim, log = len(self.sample.shape), self.log
        coefficients = np.zeros((len(log), *(DEGREE + 1,) * ndim))
        for powers, column in zip(self.terms, self.coefficients.T, strict=True):
            coefficients[trailing(powers)] = column
        coefficients[trailing((0,) * ndim)] = -self.coefficients @ self.level
        limits = (float(log.min()) - _MARGIN, float(log.max()) + _MARGIN)
        return BiasField(self.sample.shape, coefficients, limits)


class _Equations(NamedTuple):
    """The normal equations of one channel's coefficients, with a term for each class."""

    normal: Floats
    right: Floats
    ridge: Floats
    main: int
    """The class that says most of the field."""

    def solution(self) -> Floats:
        return np.linalg.solve(self.normal.sum(axis=0) + self.ridge, self.right.sum(axis=0))

    def discord(self) -> float:
        total, whole = self.normal.sum(axis=0), self.solution()
        is_main = np.arange(len(self.right)) == self.main
        own, others = (
            _Equations(self.normal[part], self.right[part], self.ridge / 2, 0).solution()
            for part in (is_main, ~is_main)
        )
        return float((own - others) @ total @ (own - others) / (whole @ total @ whole + 1e-30))


def thinning(count: int) -> slice:
    """Return which voxels of a sample serve where they cannot be binned."""
    return slice(None, None, -(-count // _MAX_POINTS))


def _basis(terms: list[tuple[int, ...]], shape: tuple[int, ...], positions: Integers) -> Floats:
    basis = np.ones((len(terms), positions.shape[1]), np.float32)
    for axis, size in enumerate(shape):
        along = np.ascontiguousarray(polynomials(size).T).take(positions[axis], axis=1)
        for row, powers in zip(basis, terms, strict=True):
            if powers[axis]:
                row *= along[powers[axis]]
    return basis
