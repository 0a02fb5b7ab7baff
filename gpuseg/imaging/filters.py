"""Filters: the Gaussian, linear interpolation, diffusion within a mask, and slopes."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Floats,
    Integers,
    along,
    grown,
    row_runs,
    shifted,
    whole,
)

TRUNCATE = 4.0
SMOOTHING = 1 / 3
_BAND = 64  # voxels that one product makes along its axis; this keeps a long axis linear in time
_RUN = 1 << 18  # voxels that stay in cache


def along_axes(fields: Array, matrices: Sequence[Floats], dtype: type = np.float32) -> Floats:
    """Multiply each of the last three axes of `fields` by its matrix, (new size, old size)."""
    cast: list[Floats] = [np.asarray(matrix, dtype) for matrix in matrices]
    return within_rows(across_rows(fields.astype(dtype, copy=False), cast[0]), cast[1:])


def across_rows(fields: Floats, matrix: Floats) -> Floats:
    """Do that for the first of the three axes. Rows that have no weight are not read."""
    used = np.flatnonzero(matrix.any(axis=0))
    rows = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
    lines = fields.reshape(*fields.shape[:-2], -1)[..., rows, :]
    return (matrix[:, rows] @ lines).reshape(*fields.shape[:-3], -1, *fields.shape[-2:])


def within_rows(fields: Floats, matrices: Sequence[Floats]) -> Floats:
    """Do that for the other two."""
    (second, third), layers = matrices, fields.shape[-1]
    lines = (second @ fields).reshape(-1, layers)
    return (lines @ third.T).reshape(*fields.shape[:-2], len(second), -1)


class Taps(NamedTuple):
    """A filter of a line: for each result, the voxels that it reads and their weights."""

    size: int
    columns: Integers
    weights: Floats

    def matrix(self) -> Floats:
        entries = self.columns + self.size * np.arange(len(self.columns))[:, None]
        matrix = np.bincount(entries.ravel(), self.weights.ravel(), len(self.columns) * self.size)
        return np.asarray(matrix, float).reshape(-1, self.size)


def gaussian(
    size: int, sigma: float, places: Floats | None = None, truncate: float = TRUNCATE
) -> Floats:
    return gaussian_taps(size, sigma, places, truncate).matrix()


def gaussian_taps(
    size: int, sigma: float, places: Floats | None = None, truncate: float = TRUNCATE
) -> Taps:
    """Return the filter that smooths a line, and samples it at `places` or at its own voxels.

    The line is reflected at its ends, and the kernel ends at `truncate` standard deviations.
    """
    centres = np.arange(size)[:, None] if places is None else np.asarray(places)[:, None]
    radius = int(truncate * sigma + 0.5)
    taps = np.rint(centres).astype(int) + np.arange(-radius, radius + 1)
    squares = ((taps - centres) / max(sigma, 1e-3)) ** 2
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return Taps(size, np.minimum(taps % (2 * size), ~taps % (2 * size)), weights)


def linear(size: int, places: Floats) -> Floats:
    return linear_taps(size, places).matrix()


def linear_taps(size: int, places: Floats) -> Taps:
    """Return the filter that interpolates a line at `places`, and holds its ends beyond it."""
    parts, low = np.modf(places.clip(0, size - 1))
    columns = np.minimum(np.add.outer(low.astype(int), [0, 1]), size - 1)
    return Taps(size, columns, np.column_stack([1 - parts, parts]))


def smoothed(values: Array, sigmas: Sequence[float] | Floats, truncate: float = TRUNCATE) -> Floats:
    """Smooth finite `values` along their last axes, as `scipy.ndimage.gaussian_filter` does.

    Matrix products are faster, and need no import. All but float64 is computed in float32.
    """
    shape, dtype = values.shape, np.float64 if values.dtype == np.float64 else np.float32
    values = values.astype(dtype, copy=False)
    for axis, sigma in enumerate(sigmas, len(shape) - len(sigmas)):
        size, radius = shape[axis], int(truncate * sigma + 0.5)
        lines = values.reshape(math.prod(shape[:axis]), size, -1)
        values = np.empty(lines.shape, dtype)
        for start in range(0, size, _BAND):
            low, high = max(start - radius, 0), min(start + _BAND + radius, size)
            matrix = _cached(high - low, float(sigma), truncate, dtype)[start - low :][:_BAND]
            source, target = lines[:, low:high], values[:, start : start + _BAND]
            if lines.shape[2] == 1:
                np.matmul(source[..., 0], matrix.T, out=target[..., 0])
            else:
                np.matmul(matrix, source, out=target)
    return values.reshape(shape)


@functools.lru_cache(64)
def _cached(size: int, sigma: float, truncate: float, dtype: type) -> Floats:
    return gaussian(size, sigma, None, truncate).astype(dtype)


def smooth(
    values: Floats,
    inside: Booleans | None,
    spacing: tuple[float, ...],
    smoothing: float = SMOOTHING,
    passes: int = 1,
) -> Floats:
    """Blur (channels, *grid) within the mask. `smoothing` is a nearest neighbour's weight."""
    out, grid = np.empty(values.shape, values.dtype), whole(values.shape[1:])

    def run(rows: slice) -> None:
        (more,) = grown((rows,), passes, grid[:1])
        part = values[:, more].copy()
        blur = Blur(None if inside is None else inside[more], part.shape[1:], spacing, smoothing)
        blur.apply(part, passes)
        out[:, rows] = part[:, *shifted((rows,), (more,))]

    threads.each(run, row_runs(values.shape[1:], _RUN, 8 * passes))
    return out


class Blur:
    """One step of diffusion within a mask. It works on flat arrays, which is twice as fast."""

    def __init__(
        self,
        inside: Booleans | None,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        smoothing: float,
    ) -> None:
        self._axes = []
        for axis, step in enumerate(spacing):
            rates = np.zeros(shape, np.float32)
            here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
            rates[here] = 1 if inside is None else inside[here] & inside[there]
            rates *= np.float32((min(spacing) / step) ** 2 * smoothing)
            stride = math.prod(shape[axis + 1 :])
            self._axes.append((stride, rates.ravel()[:-stride]))

    def apply(self, values: Floats, passes: int = 1) -> None:
        """Blur contiguous (channels, *grid) in place."""
        room = np.empty(values[0].size, values.dtype)
        for line in values.reshape(len(values), -1):
            for stride, rates in self._axes * passes:
                flux = np.subtract(line[stride:], line[:-stride], out=room[:-stride])
                flux *= rates
                line[:-stride] += flux
                line[stride:] -= flux


def slope(values: Floats, inside: Booleans | None, spacing: tuple[float, ...]) -> Floats:
    """Return the length of the gradient of (channels, *grid), per shortest voxel side.

    The differences are forward, as are those that alpha weighs.
    """
    squares, change = np.zeros((2, *values.shape[1:]), np.float32)
    for line in values.reshape(len(values), -1):  # flat, which is twice as fast
        for axis, step in enumerate(spacing):
            stride = math.prod(change.shape[axis + 1 :])
            np.subtract(line[stride:], line[:-stride], out=change.ravel()[:-stride])
            change[along(axis, -1)] = 0
            if inside is not None:
                here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
                change[here] *= inside[here] & inside[there]
            if step != min(spacing):
                change *= np.float32(min(spacing) / step)
            squares += np.square(change, out=change)
    return np.sqrt(squares, out=squares)


def derivative(values: Floats, axis: int, step: float) -> Floats:
    """`numpy.gradient` in half the time, as the inner differences are taken on the flat array."""
    if values.shape[axis] == 1:
        return 0 * values
    out, flat = np.empty(values.shape, values.dtype), values.ravel()
    stride = math.prod(values.shape[axis + 1 :])
    inner = out.ravel()[stride:-stride]
    np.subtract(flat[2 * stride :], flat[: -2 * stride], out=inner)
    inner *= step / 2
    for end, (low, high) in ((0, (0, 1)), (-1, (-2, -1))):
        out[along(axis, end)] = (values[along(axis, high)] - values[along(axis, low)]) * step
    return out


def _pair(axis: int) -> tuple[tuple[slice | int, ...], tuple[slice | int, ...]]:
    return along(axis + 1, slice(None, -1)), along(axis + 1, slice(1, None))


def differences(values: Array, inside: Booleans | None, axis: int) -> Array:
    """Return the forward differences of (channels, *grid), which are 0 across the mask's edge."""
    here, there = _pair(axis)
    change = values[there] - values[here]
    if inside is not None:
        change *= inside[None][here] & inside[None][there]
    return change
