"""Edge weights for the total variation, which make boundaries cheaper along the image's edges."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Floats,
    along,
    contiguous,
    grown,
    move,
    row_runs,
    shifted,
    whole,
)
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scene

_RUN = 1 << 18  # voxels that stay in cache
LEAST = 0.1
MOST = 8.0  # in scaled units; a stray voxel must not make all other edges look faint
CAP = 100.0  # times the mean gradient, so that an outlier does not set the scale
SMOOTHING = 1 / 3
REACH = 2  # the voxels around it on which a weight depends
_TYPICAL = 1.3  # the strength at which a weight of 1 takes away half


class Levels(NamedTuple):
    """The figures of a whole image that its edge weights are relative to."""

    slopes: list[float]
    """The typical one of the smoothed image, and of the raw one."""
    mean_weight: float


@dataclass(frozen=True)
class Edges:
    """How the boundaries of a scene follow its image."""

    weight: float
    scaling: Scaling
    finite: Array | None = None
    """Where the image counts, if that is less than the scene's mask."""
    relative: tuple[Floats, float] | None = None
    """What `relative_weights` gives, for a caller who tries several values of alpha."""
    levels: Levels | None = None
    """For a block: those of the whole image."""

    def measured_on(self, parts: Iterable[Scene]) -> "Edges":
        """Return the edges with the levels that some parts of an image have together."""
        scaled = (replace(own, values=self.scaling.apply(own)) for own in parts)
        found = [
            [own.ravel() if part.inside is None else own[part.inside] for own in _slopes(part)]
            for part in scaled
        ]
        slopes = [np.concatenate(own) for own in zip(*found, strict=True)]
        typical = [_typical(own, own.size) for own in slopes]
        mean = float(_weights(self.weight, slopes, typical).mean(dtype=np.float64))
        return replace(self, levels=Levels(typical, mean))

    def image(self, scene: Scene) -> Scene:
        return scene if self.finite is None else replace(scene, inside=move(self.finite, scene.xp))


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


def edge_strength(values: Floats, inside: Booleans | None, spacing: tuple[float, ...]) -> Floats:
    """Return the slope of an image as a multiple of its mean, which has no unit."""
    strength = slope(values, inside, spacing)
    count = strength.size if inside is None else int(inside.sum())
    return strength / np.float32(_typical(strength, count))


def _typical(slopes: Floats, count: int) -> float:
    """Return the capped mean of `count` slopes, which any zeros do not add to; 1 if it is 0."""
    mean = float(slopes.sum(dtype=np.float64)) / count
    if mean > 0:
        mean = float(np.minimum(slopes, np.float32(CAP * mean)).sum(dtype=np.float64)) / count
    return mean or 1.0


def steepness(edge_weight: float) -> float:
    return min(edge_weight, 1e12) / _TYPICAL**2


def fits_single(alpha: float) -> bool:
    return 1e-30 < alpha < 1e30


def of_image(alpha: float, edges: Edges, scene: Scene) -> Floats:
    """Return what `weigh` does, for a scene on the CPU whose image is not yet scaled."""
    return with_mean(alpha, *relative_weights(edges, scene))


def relative_weights(edges: Edges, scene: Scene) -> tuple[Floats, float]:
    """Return weights of at most 1, which do not depend on alpha, and their mean."""
    image = edges.image(scene)
    return _relative(edges.weight, replace(image, values=edges.scaling.apply(image)), edges.levels)


def weigh(alpha: float, edge_weight: float, scene: Scene) -> Floats:
    """Return weights whose mean is `alpha`: at an edge, down to a tenth of where it is flat.

    The scene is scaled, and on the host.
    """
    return with_mean(alpha, *_relative(edge_weight, scene))


def _relative(
    edge_weight: float, scene: Scene, levels: Levels | None = None
) -> tuple[Floats, float]:
    """Return weights of at most 1, and their mean."""
    slopes, inside = _slopes(scene), scene.inside
    if levels is not None:
        return _weights(edge_weight, slopes, levels.slopes), levels.mean_weight
    typical = threads.each(lambda own: _typical(own, scene.count), slopes)
    weights = _weights(edge_weight, slopes, typical)
    return weights, float((weights if inside is None else weights[inside]).mean(dtype=np.float64))


def _slopes(scene: Scene) -> list[Floats]:
    """The smoothed image tells an edge from noise, and the raw one says exactly where it lies."""
    smoothed, raw = np.empty((2, *scene.shape), np.float32)

    def run(rows: slice) -> None:
        (more,) = grown((rows,), REACH, whole(scene.shape[:1]))
        part, own = scene.values[:, more].clip(-MOST, MOST), shifted((rows,), (more,))
        inside = None if scene.inside is None else scene.inside[more]
        raw[rows] = slope(part, inside, scene.spacing)[own]
        Blur(inside, part.shape[1:], scene.spacing, SMOOTHING).apply(part := contiguous(part))
        smoothed[rows] = slope(part, inside, scene.spacing)[own]

    threads.each(run, row_runs(scene.shape, _RUN, 8))
    return [smoothed, raw]


def _weights(edge_weight: float, slopes: list[Floats], typical: list[float]) -> Floats:
    out = np.empty(slopes[0].shape, np.float32)

    def run(rows: slice) -> None:
        smoothed, raw = (
            own[rows] / np.float32(by) for own, by in zip(slopes, typical, strict=True)
        )
        strength = np.minimum(smoothed, raw, out=raw)
        out[rows] = LEAST + (1 - LEAST) / (1 + steepness(edge_weight) * strength**2)

    threads.each(run, row_runs(out.shape, _RUN))
    return out


def with_mean(alpha: float, weights: Floats, mean: float) -> Floats:
    return weights * (alpha / mean) if fits_single(alpha) else weights * np.float64(alpha / mean)


def _pair(axis: int) -> tuple[tuple[slice | int, ...], tuple[slice | int, ...]]:
    return along(axis + 1, slice(None, -1)), along(axis + 1, slice(1, None))


def differences(values: Array, inside: Booleans | None, axis: int) -> Array:
    """Return the forward differences of (channels, *grid), which are 0 across the mask's edge."""
    here, there = _pair(axis)
    change = values[there] - values[here]
    if inside is not None:
        change *= inside[None][here] & inside[None][there]
    return change
