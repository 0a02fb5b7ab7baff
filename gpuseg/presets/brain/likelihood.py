"""What each class of the atlas looks like in one scan, and the scan's bias field.

Grey and white matter are Gaussians. The other classes are histograms, which suit a scalp of fat and
muscle, and CSF that is bright in one contrast and dark in another. All that is assumed of the
contrast is that bone and air are mostly dark, and brain tissue is not. Without that, the classes
could slide into each other's places. The log of the bias field is a polynomial.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Floats, Integers
from gpuseg.imaging import filters
from gpuseg.presets.brain import atlas

_BINS = 64
_TOP = 2.6  # the intensity of the last bin, where the head is about 1
_LEVELS = _TOP * ((np.arange(_BINS) + 0.5) / _BINS) ** 2
_DARK = 0.42
_FLOOR = 0.01  # the fraction of the whole histogram in each class's, so that none is ruled out
_SMOOTHING = filters.gaussian(_BINS, 0.8).astype(np.float32)
_REACH_MM = 90.0  # from the brain's centre, beyond which the bias field stays as it is

_MISFIT = np.array(  # how often a class of the atlas, in a column, is really that of the row
    [
        [0.86, 0.08, 0.04, 0.04, 0.002, 0.000],
        [0.08, 0.84, 0.08, 0.01, 0.002, 0.000],
        [0.02, 0.08, 0.88, 0.00, 0.000, 0.000],
        [0.03, 0.00, 0.00, 0.85, 0.100, 0.020],
        [0.01, 0.00, 0.00, 0.09, 0.846, 0.050],
        [0.00, 0.00, 0.00, 0.01, 0.050, 0.930],
    ],
    np.float32,
)


def softened(maps: Floats) -> Floats:
    """Return the priors for the atlas's maps or their slopes, (..., classes, n).

    The atlas is an average of well aligned young heads, and so far too sure of itself.
    """
    return _MISFIT @ maps


def terms_at(places: Floats) -> Floats:
    """Return the terms of the bias field's polynomial at (3, n) of the atlas."""
    x, y, z = (places * np.float32(1 / _REACH_MM)).clip(-1, 1)
    return np.array([np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])


@dataclass(frozen=True)
class Likelihood:
    bias: Floats
    """(channels, terms)."""
    ratios: Floats | None = None
    """(channels, classes, bins): each class's density, relative to that of all voxels."""

    @classmethod
    def unknown(cls, channels: int) -> "Likelihood":
        return cls(np.zeros((channels, 10), np.float32))

    def corrected(self, values: Floats, terms: Floats) -> Floats:
        return values * np.exp(-(self.bias @ terms).clip(-1.5, 1.5))

    def of(self, corrected: Floats) -> Floats:
        """Return the likelihood ratio of each class, (classes, n), for (channels, n)."""
        if self.ratios is None:
            return np.ones((atlas.CLASSES, corrected.shape[1]), np.float32)
        bins = _bins(corrected)
        product = self.ratios[0].take(bins[0], axis=1)
        for ratios, line in zip(self.ratios[1:], bins[1:], strict=True):
            product *= ratios.take(line, axis=1)
        # Contrasts of one head are far from independent, so each further one counts for less.
        return product if len(bins) == 1 else product ** np.float32(len(bins) ** -0.5)

    def posteriors(self, corrected: Floats, priors: Floats) -> Floats:
        joint = self.of(corrected) * priors
        return joint / joint.sum(axis=0)

    def updated(self, values: Floats, terms: Floats, priors: Floats) -> "Likelihood":
        """Take one step of expectation-maximisation on (channels, n)."""
        corrected = self.corrected(values, terms)
        weights = self.posteriors(corrected, priors)
        model = self
        if self.ratios is not None:
            model = replace(self, bias=self.bias + _bias_step(corrected, terms, weights))
        return replace(model, ratios=_ratios(model.corrected(values, terms), weights))


def _bins(values: Floats) -> Integers:
    """Dark intensities get narrower bins."""
    return (np.sqrt(values.clip(0, _TOP) * (1 / _TOP)) * (_BINS - 0.001)).astype(np.uint8)


def _ratios(corrected: Floats, weights: Floats) -> Floats:
    counts = np.array(
        [[np.bincount(line, weight, _BINS) for weight in weights] for line in _bins(corrected)]
    )
    counts = counts @ _SMOOTHING + 1e-4
    whole = counts.sum(axis=1, keepdims=True) / counts.sum(axis=(1, 2), keepdims=True)
    is_dark = 1 / (1 + (_LEVELS / _DARK) ** 6)
    counts[:, [atlas.BONE, atlas.AIR]] *= is_dark + 0.02
    tissue, places = counts[:, atlas.TISSUE] * (1 - is_dark), np.arange(_BINS)
    tissue /= tissue.sum(axis=2, keepdims=True)
    squares = (places - (tissue @ places)[..., None]) ** 2
    counts[:, atlas.TISSUE] = np.exp(
        -squares / (2 * (tissue * squares).sum(2, keepdims=True) + 0.1)
    )
    ratios = counts / counts.sum(axis=2, keepdims=True) / (whole + 1e-5)
    return ((1 - _FLOOR) * ratios + _FLOOR).astype(np.float32)


def _bias_step(corrected: Floats, terms: Floats, weights: Floats) -> Floats:
    """Regress what the means of grey and white matter leave of the logs. Their mean becomes 0."""
    tissue, logs = weights[atlas.TISSUE], np.log(corrected.clip(_DARK / 2, _TOP))
    amount = tissue.sum(axis=0) + np.float32(1e-6)
    means = logs @ tissue.T / (tissue.sum(axis=1) + np.float32(1e-6))
    residuals = logs - means @ tissue / amount + means.mean(axis=1, keepdims=True)
    weighted = terms * amount**2
    normal = weighted @ terms.T + 1e-3 * len(amount) * np.eye(len(terms), dtype=np.float32)
    return np.linalg.solve(normal, weighted @ residuals.T).T
