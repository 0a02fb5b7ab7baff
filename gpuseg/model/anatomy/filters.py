"""Separable filters for small volumes, as matrix products, which are several times as fast."""

from collections.abc import Sequence

import numpy as np

from gpuseg.base.arrays import Array, Floats


def applied(fields: Array, matrices: Sequence[Floats], dtype: type = np.float32) -> Floats:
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
    return applied(fields, [*map(gaussian, fields.shape[-3:], sigmas)], dtype)
