"""Separable filters for small volumes, as matrix products, which are several times as fast."""

import math
from collections.abc import Sequence

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Floats,
    along,
    grown,
    row_runs,
    shifted,
    whole,
)

SMOOTHING = 1 / 3
_RUN = 1 << 18  # voxels that stay in cache


def along_axes(fields: Array, matrices: Sequence[Floats], dtype: type = np.float32) -> Floats:
    """Multiply each of the last three axes of `fields` by its matrix, (new size, old size)."""
    cast: list[Floats] = [np.asarray(matrix, dtype) for matrix in matrices]
    first, second, third = cast
    *lead, rows, columns, layers = fields.shape
    fields = first @ fields.astype(dtype, copy=False).reshape(*lead, rows, -1)
    fields = second @ fields.reshape(-1, columns, layers)
    return (fields.reshape(-1, layers) @ third.T).reshape(*lead, len(first), len(second), -1)


def gaussian(size: int, sigma: float, places: Floats | None = None) -> Floats:
    """Return the matrix that smooths a line, and samples it at `places` or at its own voxels."""
    offsets = np.subtract.outer(np.arange(size) if places is None else places, np.arange(size))
    squares = (offsets / max(sigma, 0.3)) ** 2
    squares -= squares.min(axis=1, keepdims=True)
    weights = np.exp(-squares / 2) * (squares < 16)  # tiny numbers would make the products slow
    return weights / weights.sum(axis=1, keepdims=True)


def linear(size: int, places: Floats) -> Floats:
    """Return the matrix that interpolates a line at `places`, and holds its ends beyond it."""
    return np.maximum(1 - abs(np.subtract.outer(places.clip(0, size - 1), np.arange(size))), 0)


def smoothed(fields: Array, sigmas: Sequence[float] | Floats, dtype: type = np.float32) -> Floats:
    return along_axes(fields, [*map(gaussian, fields.shape[-3:], sigmas)], dtype)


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


def _pair(axis: int) -> tuple[tuple[slice | int, ...], tuple[slice | int, ...]]:
    return along(axis + 1, slice(None, -1)), along(axis + 1, slice(1, None))


def differences(values: Array, inside: Booleans | None, axis: int) -> Array:
    """Return the forward differences of (channels, *grid), which are 0 across the mask's edge."""
    here, there = _pair(axis)
    change = values[there] - values[here]
    if inside is not None:
        change *= inside[None][here] & inside[None][there]
    return change
