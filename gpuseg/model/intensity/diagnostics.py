"""Figures that describe a fit, for the report and for `gpuseg.model.fit_warnings`."""

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.model.intensity.clustering import beyond, collapsed, principal_component
from gpuseg.model.intensity.parameters import Classes, Diagnostics
from gpuseg.model.intensity.sample import Sample
from gpuseg.model.intensity.settings import Settings


def diagnose(sample: Sample, classes: Classes, labels: Integers, settings: Settings) -> Diagnostics:
    """Describe the classes, given the class of each voxel of the sample in `labels`."""
    count, weights = len(classes.means), sample.weights
    members = [np.flatnonzero(labels == k) for k in range(count)]
    residuals = sample.values - classes.means.T.take(labels, axis=1)
    scatters = [residuals[:, own] * weights[own] @ residuals[:, own].T for own in members]
    # A detector piles up everything brighter at its maximum, which is no second mode.
    unsaturated = (sample.raw < sample.raw.max(axis=1)[:, None]).all(axis=0)

    # A rare class would seem to hold the tail of its large neighbour as a second mode.
    likely = classes.classify(sample.values, -np.log(classes.sizes)[:, None])
    counted = weights * unsaturated * (likely == labels)

    def averages(values: Array) -> tuple[float, ...]:
        return tuple(float(values[own].sum()) / max(len(own), 1) for own in members)

    return Diagnostics(
        covariances=np.array(scatters) / classes.sizes[:, None, None],
        purity=averages(sample.purity),
        rim=averages(sample.rim > 0),
        dip=tuple(_dip(sample.values[:, own], counted[own]) for own in members),
        unexplained=float(weights @ beyond(sample.raw, classes, settings.far).any(axis=0)),
        collapsed=collapsed(sample, classes, settings),
        padding=sample.padding,
    )


def _dip(values: Floats, weights: Floats) -> float:
    """Return the depth of a valley in a class's histogram, from 0 for none to 1 if it is empty."""
    if np.count_nonzero(weights) < 200:
        return 0.0
    counts = np.histogram(principal_component(values, weights), 16, weights=weights)[0]
    density = np.convolve(counts, [1, 2, 1], "same")
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    central = abs(np.cumsum(counts) / counts.sum() - 0.5) < 0.35
    return float(np.max(1 - density[central] / peaks[central], initial=0))
