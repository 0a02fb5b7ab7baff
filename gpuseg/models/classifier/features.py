"""Multiscale features: the smoothed channels, and the curvature and texture of their mean."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Floats, Integers, grown, row_runs, shifted, whole
from gpuseg.imaging.filters import derivative
from gpuseg.models.strokes.coarse import TRUNCATE, Coarse

_RUN = 1 << 17  # voxels whose features exist at once
_PIECE = 1 << 13  # voxels whose features stay in cache
FAINT = 0.05  # in normalised units; the logarithm tells no fainter textures apart
LIMIT = 20.0  # of an intensity, in normalised units
_DERIVATIVES = 2  # the voxels that they reach


def textures(scales: Sequence[float]) -> slice:
    """Return the features that are logarithms of a texture's strength. They come last."""
    return slice(-sum(2 + (sigma > 1) for sigma in scales), None)


def reach(scales: Sequence[float], steps: Floats) -> Integers:
    """Return the coarse voxels along each axis on which a voxel's features depend."""
    return 2 * np.ceil(TRUNCATE * max(scales) * steps).astype(int) + _DERIVATIVES


class Features:
    """Only the smoothed images are kept. The rest is derived from them, some rows at a time."""

    def __init__(
        self, coarse: Coarse, scales: Sequence[float], steps: Floats, keeps: bool = False
    ) -> None:
        """`steps` is the length of a unit of `scales` along each axis, in coarse voxels.

        If it `keeps` what it has derived, a second use takes no time.
        """
        self._kept: dict[int, Floats] | None = {} if keeps else None
        self._values, self._scales, self._steps = (
            coarse.scene.values.clip(-LIMIT, LIMIT),
            scales,
            steps,
        )

        def smoothed(sigma: float) -> tuple[Floats, Floats | None]:
            blurred = coarse.blurred(self._values, sigma * steps)
            if sigma <= 1:
                return blurred, None
            detail = _grey(self._values - blurred)[None]
            return blurred, coarse.blurred(detail * detail, sigma * steps)[0]

        self._smoothed = threads.each(smoothed, scales[::-1])[::-1]
        self._runs = list(row_runs(coarse.scene.shape, _RUN, 8))

    def mapped(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return (n, *grid), for a function from (features, voxels) to (n, voxels)."""

        def of_rows(rows: slice) -> Floats:
            table = self._table(rows)
            return np.hstack([function(table[:, run]) for run in row_runs(table.shape[1:], _PIECE)])

        parts = threads.each(of_rows, self._runs)
        return np.concatenate(parts, axis=1).reshape(-1, *self._values.shape[1:])

    def at(self, index: Integers) -> Floats:
        """Return (features, n) for the voxels with these flat indices."""
        order, row = np.argsort(index, kind="stable"), math.prod(self._values.shape[2:])
        groups = np.split(
            index[order], index[order].searchsorted([r.stop * row for r in self._runs])
        )
        wanted = [pair for pair in zip(self._runs, groups, strict=False) if len(pair[1])]
        parts = threads.each(
            lambda pair: self._table(pair[0]).take(pair[1] - pair[0].start * row, axis=1), wanted
        )
        return np.concatenate(parts, axis=1).take(np.argsort(order), axis=1)

    def _table(self, rows: slice) -> Floats:
        if self._kept is None:
            return self._of_rows(rows)
        if rows.start not in self._kept:
            self._kept[rows.start] = self._of_rows(rows)
        return self._kept[rows.start]

    def _of_rows(self, rows: slice) -> Floats:
        (more,) = grown((rows,), _DERIVATIVES, whole(self._values.shape[1:2]))
        (core,) = shifted((rows,), (more,))
        plain, strengths = [*self._values[:, rows]], []
        for sigma, (blurred, variance) in zip(self._scales, self._smoothed, strict=True):
            laplacian, slope, ridge = _shape(_grey(blurred[:, more]), self._steps.tolist())
            plain += [*blurred[:, rows], laplacian[core]]
            strengths += [(slope[core], FAINT / sigma), (ridge[core], FAINT / sigma**2)]
            strengths += [] if variance is None else [(variance[rows], FAINT)]
        logs = (np.log(np.sqrt(np.maximum(squares, 0)) + faint) for squares, faint in strengths)
        return np.array([*plain, *logs]).reshape(len(plain) + len(strengths), -1)


def _grey(channels: Floats) -> Floats:
    return channels[0] if len(channels) == 1 else channels.mean(axis=0)


def _shape(grey: Floats, steps: list[float]) -> Iterator[Floats]:
    """Yield the Laplacian, and the squares of the gradient and of the Hessian's anisotropy."""
    axes = range(len(steps))
    slopes = [derivative(grey, axis, steps[axis]) for axis in axes]
    pairs = itertools.combinations_with_replacement(axes, 2)
    hessian = {(a, b): derivative(slopes[a], b, steps[b]) for a, b in pairs}
    yield (laplacian := functools.reduce(np.add, (hessian[a, a] for a in axes)))
    yield functools.reduce(np.add, (slope * slope for slope in slopes))
    squares = laplacian * laplacian / -len(steps)
    for (a, b), entry in hessian.items():
        squares += entry * entry if a == b else 2 * entry * entry
    yield squares  # large on ridges
