"""From an image as it is stored to the intensities that the model works on."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gpuseg.base import threads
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
    unravelled,
    whole,
)
from gpuseg.imaging.scene import Scene, scattered

FAR = 1e4
"""In scaled units. A voxel so far out is in the outermost class anyway."""
DEGREE = 3


class Scale(NamedTuple):
    """The change of unit and offset that brings each channel to about zero, give or take one."""

    origin: Floats
    unit: Floats

    def apply(self, values: Array, field: Floats | None = None) -> Floats:
        """Return (channels, ...) on the host in float32, divided by any bias field."""
        column = (-1,) + (1,) * (values.ndim - 1)
        # float32 is enough unless the offset or the unit would use up its digits or its range.
        mild = (abs(self.origin) < 100 * self.unit) & (abs(np.log10(self.unit)) < 15)
        dtype = np.float32 if mild.all() else np.float64
        origin, unit = np.array(self, dtype).reshape(2, *column)
        with np.errstate(over="ignore", invalid="ignore"):
            out: Floats = values.astype(dtype)
            if field is not None:
                out /= field
            out -= origin
            out /= unit
            out = np.clip(out, -FAR, FAR, out=out).astype(np.float32, copy=False)
            if np.isnan(out).any():
                np.fmin(out, FAR, out=out)
        return out

    def restore(self, means: Floats) -> Floats:
        """Return class means, (classes, channels), in the image's own unit."""
        return self.origin + self.unit * means


@lru_cache(16)
def polynomials(size: int) -> Floats:
    """Return the Legendre polynomials along an axis, (size, degree + 1)."""
    return legendre.legvander(np.linspace(-1, 1, size), DEGREE).astype(np.float32)


@dataclass(frozen=True)
class BiasField:
    """The exponential of a polynomial, for each channel."""

    shape: tuple[int, ...]
    coefficients: Floats
    """(channels, degree + 1, ...): of the products of one polynomial along each axis."""
    limits: tuple[float, float] = (0.0, 0.0)
    """On the log of the field: a polynomial runs away where it has no data."""

    def basis(self, axis: int) -> Floats:
        return polynomials(self.shape[axis])


@dataclass(frozen=True)
class Scaling:
    """Divide by any bias field, scale, and perhaps compress by the inverse hyperbolic sine."""

    scale: Scale
    field: BiasField | None = None
    compressed: bool = False

    @classmethod
    def robust(cls, scene: Scene, field: BiasField | None) -> "Scaling":
        """Take the origin and unit from order statistics, which are robust to outliers."""
        index, sample = scattered(scene, 1 << 16)
        values = sample.values[:, sample.inside].astype(float)
        if field is not None:
            places = unravelled(index[sample.inside], scene.shape)
            values /= bias_field_at(field, places + [[part.start] for part in scene.box])
        low, median, high = np.quantile(values, [0.02, 0.5, 0.98], axis=1, method="nearest")
        unit = (high - low) / 4
        for channel in np.flatnonzero((unit == 0) & (np.ptp(values, axis=1) > 0)):
            distances = abs(values[channel] - median[channel])  # nearly all of it has one value
            unit[channel] = np.median(distances[distances > 0])
        unit = np.where(unit > 0, unit, np.where(median != 0, abs(median), 1))
        return cls(Scale(median, unit), field)

    def apply(self, scene: Scene) -> Floats:
        """Return (channels, *grid) for a scene on the host: float32, and 0 outside the mask."""
        out = np.empty(scene.values.shape, np.float32)

        def run(rows: slice) -> None:
            out[:, rows] = self.of_rows(scene, rows)
            if scene.inside is not None:
                out[:, rows] *= scene.inside[rows]

        threads.each(run, row_runs(scene.shape, 1 << 18))
        return out

    def of_rows(self, scene: Scene, rows: slice) -> Floats:
        """Return some rows, without regard to the mask."""
        box = (*shifted((rows,), scene.box[:1], 1), *scene.box[1:])
        field = None if self.field is None else bias_field(self.field, box)
        values = self.scale.apply(scene.values[:, rows], field)
        if self.compressed:  # NumPy's own arcsinh takes ten times as long on most processors
            np.copysign(np.log(abs(values) + np.sqrt(values * values + 1)), values, out=values)
        return values


class Averaging(NamedTuple):
    """A sigma filter, which lowers the noise and keeps edges and thin sheets.

    Along each axis in turn, two neighbours move towards each other by a part of their difference.
    That part is the axis's rate times clip(2 - 2 (d / window)^2, 0, 1), where d is their difference
    before any averaging, in the channel in which that is greatest for its window.
    """

    windows: Floats
    """For each channel, in scaled units."""
    rate: float
    """Along the axis with the shortest voxel side. It falls with the square of the side."""

    def rates(self, spacing: tuple[float, ...]) -> list[float]:
        return [self.rate * (min(spacing) / step) ** 2 for step in spacing]

    def of_rows(self, scaling: Scaling, scene: Scene, rows: slice) -> Floats:
        """Return some rows of a scene on the host, scaled and averaged within the mask."""
        (more,) = grown((rows,), 1, whole(scene.shape[:1]))
        raw, rates = scaling.of_rows(scene, more), self.rates(scene.spacing)
        inside = None if scene.inside is None else np.ascontiguousarray(scene.inside[more])
        raw = np.ascontiguousarray(raw)
        values = raw.copy()
        self._along(0, rates[0], values, raw, inside)
        (core,) = shifted((rows,), (more,))
        values, raw, inside = (
            values[:, core],
            raw[:, core],
            inside if inside is None else inside[core],
        )
        for axis, rate in enumerate(rates[1:], 1):
            self._along(axis, rate, values, raw, inside)
        return values

    def _along(
        self, axis: int, rate: float, values: Floats, raw: Floats, inside: Booleans | None
    ) -> None:
        """Work in place, on flat arrays, which is twice as fast. Each channel is contiguous."""
        shape, stride = raw.shape[1:], math.prod(raw.shape[axis + 2 :])
        parts, change = np.empty((2, math.prod(shape)), np.float32)
        weights, change = parts[:-stride], change[:-stride]
        for channel, (line, window) in enumerate(zip(raw, self.windows.tolist(), strict=True)):
            flat, squares = line.ravel(), change if channel else weights
            np.square(np.subtract(flat[stride:], flat[:-stride], out=squares), out=squares)
            squares *= -2 * rate / window**2
            if channel:
                np.minimum(weights, squares, out=weights)
        weights += 2 * rate
        weights.clip(0, rate, out=weights)
        parts.reshape(shape)[along(axis, -1)] = 0
        if inside is not None:
            weights *= inside.ravel()[stride:] & inside.ravel()[:-stride]
        for line in values:
            flat = line.ravel()
            np.subtract(flat[stride:], flat[:-stride], out=change)
            change *= weights
            flat[:-stride] += change
            flat[stride:] -= change


def bias_field(field: BiasField, box: Box) -> Floats:
    """Return the field on a box of the grid, (channels, ...)."""
    log: Floats = field.coefficients.astype(np.float32)
    for axis, part in enumerate(box):
        terms = field.basis(axis)[part]
        # Sums of products, not a matrix product, whose rounding would depend on the box.
        parts, log = log, log[:, 0][..., None] * terms[:, 0]
        for k in range(1, terms.shape[1]):
            log += parts[:, k][..., None] * terms[:, k]
    return np.exp(np.clip(log, *field.limits, out=log), out=log)


def bias_field_at(field: BiasField, places: Integers) -> Floats:
    """Return the field at (axes, n) of the grid, (channels, n)."""
    log = field.coefficients.astype(np.float32) @ field.basis(len(places) - 1)[places[-1]].T
    for axis in reversed(range(len(places) - 1)):
        log = (log * field.basis(axis)[places[axis]].T).sum(axis=-2)
    return np.exp(np.clip(log, *field.limits))
