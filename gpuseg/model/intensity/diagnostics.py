"""The figures by which a fit is judged. `gpuseg.model.doubts` turns them into warnings."""

import numpy as np

from gpuseg.base.arrays import Floats, Integers
from gpuseg.model.intensity import search
from gpuseg.model.intensity.mixture import Mixture, Verdicts
from gpuseg.model.intensity.parameters import Diagnostics
from gpuseg.model.intensity.points import Points
from gpuseg.model.intensity.sample import Sample

_FAR = 4.0  # standard deviations from every component, beyond what the channels' number explains
_BINS = 96
_BLUR = 0.01  # of the range: modes that are nearer count as one
_SMALLER_MODE = 0.15  # of its class
_FEWEST = 200


def measure(
    sample: Sample,
    every: slice,
    mixture: Mixture,
    points: Points,
    verdicts: Verdicts,
    order: Integers,
    is_free: bool,
) -> Diagnostics:
    """Return the figures of each class, in the labels' `order`. `points` are `every` voxel's."""
    count, rank, weights = mixture.count, np.argsort(order), points.weights
    # A wide class's tail is nearer to other classes, and its density reaches beyond them. So a
    # class is judged by the voxels on which both agree.
    nearest = mixture.classify(points.values)
    labels = np.where(nearest == verdicts.labels, rank[nearest], -1)
    is_inner = np.bincount(mixture.pairs.ravel(), minlength=count) > 1
    members = [np.flatnonzero(labels == k) for k in range(count)]
    far = verdicts.distances > (_FAR + np.sqrt(points.channels - 1)) ** 2
    at_rim = sample.depth[every] < 0.1
    twins = search.twins(sample, mixture) if is_free else []
    return Diagnostics(
        rim=tuple(np.count_nonzero(at_rim[own]) / max(len(own), 1) for own in members),
        between=tuple((is_inner * (1 - mixture.purity))[order].tolist()),
        dip=tuple(_dip(points.values.take(own, axis=1), weights[own]) for own in members),
        unexplained=float(points.weights @ far),
        twins=tuple((int(min(rank[j], rank[k])), int(max(rank[j], rank[k]))) for j, k in twins),
        fill=sample.fill,
    )


def _dip(values: Floats, weights: Floats) -> float:
    """Return how deep the valley between two modes is, from 0 for none to 1 for an empty one."""
    if weights.sum() ** 2 < _FEWEST * (weights**2).sum() or not len(weights):
        return 0.0
    centred = np.clip(values - np.sort(values, axis=1)[:, len(weights) // 2, None], -1, 1)
    line = np.linalg.eigh(centred * weights @ centred.T)[1][:, -1] @ centred
    ordered, tail = np.sort(line), len(line) // 200
    low, high = ordered[tail] - _BLUR, ordered[-1 - tail] + _BLUR
    counts = np.histogram(line, _BINS, (low, high), weights=weights)[0]
    # Whole numbers that were not averaged must not pass for modes either.
    gaps = np.sort(np.diff(ordered[(ordered > low) & (ordered < high)]))
    gaps = gaps[gaps > 0]
    gap = gaps[len(gaps) // 2] if len(gaps) > 2 else 0
    width = max(3, max(_BLUR, gap) * _BINS / (high - low))
    places = np.arange(_BINS)
    density = np.exp(-0.5 * (np.subtract.outer(places, places) / width) ** 2) @ counts
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    below = np.cumsum(counts) / counts.sum()
    depths = 1 - density / (peaks + 1e-300)
    return float(np.max(depths[abs(below - 0.5) < 0.5 - _SMALLER_MODE], initial=0))
