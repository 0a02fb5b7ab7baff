"""Edge weights for the total variation, which make boundaries cheaper along the image's edges."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Floats,
    contiguous,
    grown,
    move,
    row_runs,
    shifted,
    whole,
)
from gpuseg.imaging.filters import SMOOTHING, Blur, slope
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene

_RUN = 1 << 18  # voxels that stay in cache
LEAST = 0.1
MOST = 8.0  # in scaled units; a stray voxel must not make all other edges look faint
CAP = 100.0  # times the mean gradient, so that an outlier does not set the scale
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
        scaled = (replace(part, values=self.scaling.apply(part)) for part in parts)
        each_part = [
            [
                slopes_of_part.ravel() if part.inside is None else slopes_of_part[part.inside]
                for slopes_of_part in _slopes(part)
            ]
            for part in scaled
        ]
        slopes = [np.concatenate(pieces) for pieces in zip(*each_part, strict=True)]
        typical = [_typical(slope, slope.size) for slope in slopes]
        mean = float(_weights(self.weight, slopes, typical).mean(dtype=np.float64))
        return replace(self, levels=Levels(typical, mean))

    def image(self, scene: Scene) -> Scene:
        return scene if self.finite is None else replace(scene, inside=move(self.finite, scene.xp))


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
    typical = threads.each(lambda field: _typical(field, scene.count), slopes)
    weights = _weights(edge_weight, slopes, typical)
    return weights, float((weights if inside is None else weights[inside]).mean(dtype=np.float64))


def _slopes(scene: Scene) -> list[Floats]:
    """The smoothed image tells an edge from noise, and the raw one says exactly where it lies."""
    smoothed, raw = np.empty((2, *scene.shape), np.float32)

    def run(rows: slice) -> None:
        (more,) = grown((rows,), REACH, whole(scene.shape[:1]))
        part, core = scene.values[:, more].clip(-MOST, MOST), shifted((rows,), (more,))
        inside = None if scene.inside is None else scene.inside[more]
        raw[rows] = slope(part, inside, scene.spacing)[core]
        Blur(inside, part.shape[1:], scene.spacing, SMOOTHING).apply(part := contiguous(part))
        smoothed[rows] = slope(part, inside, scene.spacing)[core]

    threads.each(run, row_runs(scene.shape, _RUN, 8))
    return [smoothed, raw]


def _weights(edge_weight: float, slopes: list[Floats], typical: list[float]) -> Floats:
    out = np.empty(slopes[0].shape, np.float32)

    def run(rows: slice) -> None:
        smoothed, raw = (
            field[rows] / np.float32(by) for field, by in zip(slopes, typical, strict=True)
        )
        strength = np.minimum(smoothed, raw, out=raw)
        out[rows] = LEAST + (1 - LEAST) / (1 + steepness(edge_weight) * strength**2)

    threads.each(run, row_runs(out.shape, _RUN))
    return out


def with_mean(alpha: float, weights: Floats, mean: float) -> Floats:
    return weights * (alpha / mean) if fits_single(alpha) else weights * np.float64(alpha / mean)
