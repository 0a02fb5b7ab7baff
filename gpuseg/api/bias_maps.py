"""A result's bias field and corrected image."""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Floats, move
from gpuseg.base.lazy import later, now
from gpuseg.imaging import cuda
from gpuseg.imaging.scaling import BiasField, bias_field
from gpuseg.imaging.scene import Grid, Scene


class BiasMaps(NamedTuple):
    """Both are (channels, *grid), on the caller's grid. On the host they are made when read."""

    field: Array
    corrected: Array


def evaluate(
    values: Array, grid: Grid, scene: Scene, fitted: BiasField, offset: Floats | None
) -> BiasMaps:
    """Evaluate a fitted bias field, and divide the image by it."""
    if grid.xp is not np:
        field = _whole_field(grid, cuda.bias_field(fitted, scene), values)
        return BiasMaps(field, _divided(grid, values, field, offset))
    box, outside = scene.box, None if scene.inside is None else ~scene.inside
    values = values.copy("K")  # the caller may change theirs

    def make_field() -> Array:
        inner = bias_field(fitted, box)
        if outside is not None:
            np.copyto(inner, np.float32(1), where=outside)
        return _whole_field(grid, inner, values)

    field = later(make_field, values)
    return BiasMaps(field, later(lambda: _divided(grid, values, now(field), offset), values))


def _whole_field(grid: Grid, inner: Array, values: Array) -> Array:
    field = grid.xp.ones_like(values, np.float32)
    grid.view(field)[...] = inner
    return field


def _divided(grid: Grid, values: Array, field: Array, offset: Floats | None) -> Array:
    corrected = values.astype(np.result_type(values.dtype, np.float32))
    with np.errstate(over="ignore", invalid="ignore"):  # values outside the mask are arbitrary
        grid.view(corrected)[...] /= grid.view(field)
        if offset is not None:  # the field scales only the signal above it
            column = move(offset.astype(np.float32).reshape(-1, 1, 1, 1), grid.xp)
            grid.view(corrected)[...] += column * (1 - 1 / grid.view(field))
    return corrected
