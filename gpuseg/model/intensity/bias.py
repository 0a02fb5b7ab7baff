"""Fit a smooth multiplicative field: the exponential of a cubic polynomial, for each channel."""

import itertools

import numpy as np

from gpuseg.base.arrays import Array, trailing
from gpuseg.model.intensity.parameters import DEGREE, BiasField, polynomials

_RIDGE = 1e-3  # times the square of a term's degree: scanners shade smoothly
_VOXELS_PER_TERM = 50
_MARGIN = 0.1  # how far the log of the field may go beyond its range in the sample
_MAX_POINTS = 1 << 15
_OVERSHOOT = 1.6  # the labels follow the field and hide a part of it, so plain steps fall short


class BiasFit:
    """Gauss-Newton steps for the field, on fixed voxels whose classes change between steps."""

    def __init__(self, shape: tuple[int, ...], positions: Array, channels: int) -> None:
        self.shape = shape
        self.terms = self._terms(positions.shape[1])
        self.basis = self._basis(positions)
        # The field's geometric mean is 1: its level belongs to the class means.
        self.level = self.basis.mean(axis=1)
        self.basis -= self.level[:, None]
        self.weights = np.zeros((channels, len(self.terms)))
        self.trust = np.ones(channels)

    def _terms(self, voxels: int) -> list[tuple[int, ...]]:
        every = itertools.product(*(range(min(DEGREE + 1, size)) for size in self.shape))
        terms = [powers for powers in every if 0 < sum(powers) <= DEGREE]
        while len(terms) * _VOXELS_PER_TERM > voxels:
            degree = max(map(sum, terms))
            terms = [powers for powers in terms if sum(powers) < degree]
        return terms

    def _basis(self, positions: Array) -> Array:
        basis = np.ones((len(self.terms), positions.shape[1]), np.float32)
        for axis, size in enumerate(self.shape):
            table = np.ascontiguousarray(polynomials(size).T)
            along = table.take(positions[axis], axis=1)
            for row, powers in enumerate(self.terms):
                if powers[axis]:
                    basis[row] *= along[powers[axis]]
        return basis

    def log(self, positions: Array | None = None) -> Array:
        """Return the log of the field, (channels, n), at the fitted voxels or at others."""
        basis = self.basis if positions is None else self._basis(positions) - self.level[:, None]
        return self.weights.astype(np.float32) @ basis

    def guess(self, values: Array, pairs: Array) -> None:
        """Fit the field's slope to the differences within `pairs`, which needs no classes.

        A pair that straddles a boundary differs by far more than noise, and loses its weight.
        """
        pairs = pairs[:, :: max(1, pairs.shape[1] // _MAX_POINTS)]
        if not self.terms or pairs.shape[1] < _VOXELS_PER_TERM * len(self.terms):
            return
        slopes = self.basis.take(pairs[1], axis=1) - self.basis.take(pairs[0], axis=1)
        degrees = np.array([sum(powers) for powers in self.terms])
        for weights, line in zip(self.weights, values, strict=True):
            first, second = line.take(pairs)
            design, change = slopes * ((first + second) / 2), second - first
            for _ in range(4):
                misfit = np.abs(change - weights.astype(np.float32) @ design)
                typical = float(np.sort(misfit[::8])[len(misfit) // 16]) + 1e-4
                weighted = design * np.maximum(1 - (misfit / (6 * typical)) ** 2, 0) ** 2
                normal = (weighted @ design.T).astype(float)
                ridge = np.diag(
                    0.02 * normal.diagonal() * (degrees - 1) + 1e-6 * normal.max() + 1e-30
                )
                weights[:] = np.linalg.solve(normal + ridge, weighted @ change)
        self.weights *= float(np.abs(self.log()).max()) < 2  # no scanner shades like that

    def step(self, values: Array, classes: Array, weights: Array, count: int) -> None:
        """Fit the field that `values`, (channels, n), have beyond the present one."""
        every = slice(None, None, -(-len(classes) // _MAX_POINTS))
        if not self.terms:
            return
        classes, weights, basis = classes[every], weights[every], self.basis[:, every]
        normal, right, mass = [], [], []
        for label in range(count):
            (members,) = np.nonzero(classes == label)
            own, weight = basis.take(members, axis=1), weights[members]
            total = max(float(weight.sum()), 1e-30)
            # Each class has a free mean, so only variation within a class speaks for a field.
            own -= (own @ weight / total)[:, None]
            points = values[:, every].take(members, axis=1)
            level = (points @ weight).astype(float) / total
            gram, moments = (own * weight) @ own.T, (points * weight) @ own.T
            normal.append(level[:, None, None] ** 2 * gram)
            right.append(level[:, None] * moments)
            mass.append(level**2 * total)
        for channel in range(len(values)):
            self._solve(channel, *(np.array(part)[:, channel] for part in (normal, right, mass)))

    def _solve(self, channel: int, normal: Array, right: Array, mass: Array) -> None:
        """Solve the normal equations, which are given for each class."""
        degrees = np.array([sum(powers) for powers in self.terms])
        ridge = np.diag(_RIDGE * mass.sum() * degrees**2 + 1e-30)
        right, total = right + normal @ self.weights[channel], normal.sum(axis=0)
        whole = np.linalg.solve(total + ridge, right.sum(axis=0))
        self.weights[channel] += _OVERSHOOT * (whole - self.weights[channel])

        top, rest = mass.argmax(), np.arange(len(mass)) != mass.argmax()
        apart = np.linalg.solve(normal[top] + ridge / 2, right[top])
        apart -= np.linalg.solve(normal[rest].sum(axis=0) + ridge / 2, right[rest].sum(axis=0))
        self.trust[channel] = max(0, 1 - (apart @ total @ apart) / (whole @ total @ whole + 1e-30))

    def shrink(self) -> None:
        """Keep the share of the field on which the classes agree.

        Shading is common to all tissues, and anatomy is not. The difference between the field of
        the weightiest class and that of the rest measures what an unshaded scan would show too.
        """
        self.weights *= self.trust[:, None]

    def field(self) -> BiasField:
        weights, log = self.weights, self.log()
        coefficients: Array = np.zeros((len(weights), *(DEGREE + 1,) * len(self.shape)))
        for powers, column in zip(self.terms, weights.T, strict=True):
            coefficients[trailing(powers)] = column
        coefficients[trailing((0,) * len(self.shape))] = -weights @ self.level
        limits = (float(log.min()) - _MARGIN, float(log.max()) + _MARGIN)
        return BiasField(self.shape, coefficients, limits)
