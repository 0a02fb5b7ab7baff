r"""Fit the intensity classes and the bias field to an image. Alpha plays no part in this.

Voxel i has intensities x_i and a weight w_i, which is small at the rim of the mask and where two
classes mix. With memberships u_ik that sum to 1 over the classes k, the fit minimises

    sum_i w_i sum_k u_ik (d_ik + T log u_ik) + log det(S) / 2,
    d_ik = (x_i / b_i - m_k)' inv(S) (x_i / b_i - m_k) / 2 - c log p_ik,

over the means m_k, one shared covariance S, and a bias field b whose logarithm is a cubic
polynomial. The priors p_ik are optional. This is soft k-means [1] with the bias field of [2]. The
classes are initialised by repeated splitting [3], and splits are compared by their Potts energy.
The same energy decides whether far intensities, or a loose mask's rim, are outliers.

[1] K. Rose, "Deterministic annealing for clustering, compression, classification, regression, and
    related optimization problems", Proceedings of the IEEE 86(11), 1998.
[2] K. Van Leemput, F. Maes, D. Vandermeulen and P. Suetens, "Automated model-based bias field
    correction of MR images of the brain", IEEE Transactions on Medical Imaging 18(10), 1999.
[3] Y. Linde, A. Buzo and R. Gray, "An algorithm for vector quantizer design", IEEE Transactions on
    Communications 28(1), 1980.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Array, Booleans, Floats, Integers
from gpuseg.base.errors import InputError, warn
from gpuseg.energy.constraints import prior_costs
from gpuseg.imaging.scaling import Averaging, BiasField, bias_field_at
from gpuseg.imaging.scene import Scene, Source
from gpuseg.models.base import ClassRequest
from gpuseg.models.intensity import clustering
from gpuseg.models.intensity.bias import BiasBasis
from gpuseg.models.intensity.clustering import (
    Classes,
    Points,
    beyond,
    collapsed,
    principal_component,
)
from gpuseg.models.intensity.sample import Padding, Sample, draw
from gpuseg.models.intensity.settings import ClassFitSettings

SETTINGS = ClassFitSettings()
_SPIKES = 0.35  # of a hot line, only the voxels that are sampled across it show as spikes
_SATURATED = 0.9
_AT_RIM = 0.55
_MERGED = 0.5


@dataclass(frozen=True)
class Diagnostics:
    """Figures that describe a fit. The first four have one entry for each class."""

    covariances: Floats
    """Of the class's own voxels, (classes, channels, channels)."""
    purity: tuple[float, ...]
    """The fraction of the class's voxels that lie where the image is flat."""
    rim: tuple[float, ...]
    """The fraction of the class's voxels that lie at the rim of the mask."""
    dip: tuple[float, ...]
    """The relative depth of the valley between two modes of the class's histogram."""
    unexplained: float
    """The fraction of all voxels that lie far beyond every class."""
    collapsed: tuple[int, int] | None
    """Two classes that only noise tells apart."""
    padding: Padding | None
    outlying: int | None = None
    """A class far beyond the bulk of the image, which would itself have a use for that label."""
    is_loose: bool = False
    """Whether a wide rim of the mask was left out of the fit, as it would have taken a class."""


class ClassFit(NamedTuple):
    """Everything that a fit finds. `ClassModel` keeps what turns intensities into costs."""

    sample: Sample
    """Corrected for any bias field."""
    labels: Integers
    """The class of each of its voxels."""
    classes: Classes
    field: BiasField | None
    diagnostics: Diagnostics
    prior_trust: float
    """A factor on the log of priors, so that they overrule noise but not a clean scan."""
    planes: Floats
    """(classes, channels + 1): a class costs the value of its plane at (x, 1)."""
    size_costs: Floats
    """The part of each class's cost that is due to its size."""
    averaging: Averaging | None


@blas.single_threaded()
def fit(source: Source, request: ClassRequest) -> ClassFit:
    """Fit the model to a sample of the image's voxels."""
    distinct = request.count if request.means is None else 1

    def attempt(settings: ClassFitSettings = SETTINGS, **more: Any) -> ClassFit:
        return _Fitter(draw(source, distinct, settings, **more), request, settings).run(
            source.spacing
        )

    fitted = attempt()
    padding = fitted.sample.padding
    if fitted.diagnostics.collapsed and padding and not padding.is_background:
        # The rest of the image has too few classes, so what looked like padding is one of them.
        return attempt(with_padding=True)
    if request.means is not None or fitted.sample.priors is not None:
        return fitted
    if far := suspects(fitted.sample, fitted.classes, fitted.labels, SETTINGS):
        if _is_better(rest := attempt(within=far.limits), fitted):
            return rest if far.are_artefacts else _noted(fitted, outlying=far.first)
    elif may_be_rim(fitted.diagnostics, fitted.labels):
        wide = replace(SETTINGS, rim_width=SETTINGS.loose_rim, rim_weight=SETTINGS.loose_weight)
        if _is_better(rest := attempt(wide), fitted):
            return _noted(rest, is_loose=True)
    return fitted


def _noted(fitted: ClassFit, **findings: Any) -> ClassFit:
    diagnostics = replace(fitted.diagnostics, **findings)
    return fitted._replace(diagnostics=diagnostics)


def _is_better(rest: ClassFit, whole: ClassFit) -> bool:
    """Tell whether leaving some voxels out gives classes that suit the others clearly better."""
    means = rest.sample.scale.apply(whole.sample.scale.restore(whole.classes.means).T).T
    after, before = (
        clustering.energy(rest.sample, classes, replace(SETTINGS, outlier_weight=0))
        for classes in (rest.classes, replace(rest.classes, means=means.astype(float)))
    )
    return before - after > SETTINGS.outlier_gain and not rest.diagnostics.collapsed


@dataclass(frozen=True)
class _Fitter:
    sample: Sample
    request: ClassRequest
    settings: ClassFitSettings

    @property
    def is_free(self) -> bool:
        """Whether the image alone says what the classes are."""
        return self.request.means is None and self.sample.priors is None

    @cached_property
    def prior_costs(self) -> Floats | None:
        if self.sample.priors is None:
            return None
        trust = self.request.prior_trust or self.settings.min_prior_trust
        return trust * self.request.prior_weight * prior_costs(self.sample.priors).astype(float)

    def run(self, spacing: tuple[float, ...]) -> ClassFit:
        sample, settings, field = self.sample, self.settings, None
        if self.request.bias:
            sample, classes, field = self._with_bias_field()
        else:
            classes = self._initial(sample)
        labels = classes.classify(sample.values, self.prior_costs)
        diagnostics = diagnose(sample, classes, labels, settings)

        # The unsmoothed voxels are what is classified, so their noise is added back.
        residuals = sample.raw - classes.means.T.take(labels, axis=1)
        covariance = clustering.regularised(residuals * sample.weights @ residuals.T, settings)
        classes = replace(classes, covariance=covariance)
        noisy = float(np.mean(sample.noise**2 / covariance.diagonal()))
        trust = self.request.prior_trust or min(max(noisy, settings.min_prior_trust), 1.0)
        planes = classes.planes()
        size_costs = (
            settings.size_weight * np.log(classes.sizes.max() / classes.sizes) * self.is_free
        )
        planes[:, -1] += size_costs
        if len(sample.values) == 1 and self.is_free:
            planes[1:, 1] += _threshold_shifts(classes, diagnostics.covariances, settings)
        averaging, sharpening = _against_noise(sample, classes, spacing, settings)
        planes, size_costs = sharpening * planes, sharpening * size_costs
        return ClassFit(
            sample, labels, classes, field, diagnostics, trust, planes, size_costs, averaging
        )

    def _initial(self, sample: Sample) -> Classes:
        """Fit the classes from the given means, from the priors, or from the image alone."""
        if self.request.means is not None:
            means = sample.scale.apply(self.request.means.T).T.astype(float)
            sharp = np.eye(means.shape[1]) / self.settings.bins**2
            return self._refined(sample, Classes(means, sharp, np.ones(len(means))))
        if sample.priors is not None:
            memberships = np.maximum(sample.priors, 0).astype(float) ** 2 + 1e-30
            memberships /= memberships.sum(axis=0)
            points = Points(sample.values, sample.weights)
            return self._refined(
                sample, clustering.estimate_classes(points, memberships, self.settings)
            )
        return _ordered(clustering.grow_classes(sample, self.request.count, self.settings))

    def _refined(self, sample: Sample, classes: Classes) -> Classes:
        if self.prior_costs is None:
            points = clustering.histogram(sample, self.settings)
        else:
            points = Points(sample.values, sample.weights, self.prior_costs)
        fixed = self.request.means is not None
        if self.request.anchor is not None:
            classes, fixed = replace(classes, means=self._anchored(sample, classes.means)), True
        return clustering.refine_classes(points, [classes], self.settings, fixed)[0]

    def _anchored(self, sample: Sample, means: Floats) -> Floats:
        """Return the trimmed mean of the voxels at which the priors are sure of each class.

        Clustering would put a class at its purest voxels. Where the cortex thins with age, those
        are ever fewer and brighter, and white matter would seem to shrink.
        """
        assert sample.priors is not None and self.request.anchor is not None
        *_, second, _ = np.sort(sample.priors.astype(float), axis=0)
        means, trim = means.copy(), self.settings.anchor_trim
        for k, is_sure in enumerate(sample.priors > self.request.anchor * second):
            if np.count_nonzero(is_sure) >= self.settings.least_anchors:
                anchors = np.sort(sample.raw[:, is_sure], axis=1)
                cut = int(trim * anchors.shape[1])
                means[k] = anchors[:, cut : anchors.shape[1] - cut].mean(axis=1)
        return means

    def _with_bias_field(self) -> tuple[Sample, Classes, BiasField]:
        """Improve the field and the classes in turn. Returns the corrected sample with them."""
        sample, settings = self.sample, self.settings
        darkest = np.quantile(sample.values - sample.zero, 0.1, axis=1)
        if (darkest < -sample.raw.std(axis=1) / 2).any():
            raise InputError(
                "bias=True needs intensities whose zero means no signal, but much of image is "
                "negative; undo any z-scoring or offset first"
            )
        darkest = np.quantile(sample.values - sample.zero, 0.005, axis=1)
        if (darkest < -settings.far * sample.noise - settings.undershoot).any():
            warn(
                "the image has negative values that are no noise, as after z-scoring, so its bias "
                "field will be wrong; use the intensities as they were, in which 0 means no signal"
            )
        basis = BiasBasis(sample)
        coefficients = basis.initial(sample, settings)
        sample = sample.corrected(np.exp(basis.log_field(coefficients)))
        classes = self._initial(sample)
        for _ in range(settings.max_bias_iterations):
            labels, before = classes.classify(sample.values, self.prior_costs), coefficients
            coefficients = basis.step(before, sample, labels, classes.means, settings)
            sample = self.sample.corrected(np.exp(basis.log_field(coefficients)))
            classes = self._refined(sample, classes)
            if basis.log_field(coefficients - before).std(axis=1).max() < settings.bias_tolerance:
                break
        else:
            classes = replace(classes, converged=False)
        return sample, _ordered(classes) if self.is_free else classes, basis.field(coefficients)


def _ordered(classes: Classes) -> Classes:
    """Sort the classes by their intensity in the first channel."""
    order = np.lexsort(classes.means.T[::-1])
    return replace(classes, means=classes.means[order], sizes=classes.sizes[order])


def _against_noise(
    sample: Sample, classes: Classes, spacing: tuple[float, ...], settings: ClassFitSettings
) -> tuple[Averaging | None, float]:
    """Return the averaging that the noise calls for, and the factor by which the variance falls.

    Priors overrule noise by themselves.
    """
    # Where most neighbours are of other classes, their differences overstate the noise.
    noise = sample.noise.clip(1 / settings.bins, np.sqrt(classes.covariance.diagonal()))
    gaps = np.linalg.norm((classes.means[:, None] - classes.means) / noise, axis=2)
    closest = max(gaps[np.triu_indices(len(gaps), 1)].min(), 1)
    rate = float(np.interp(1 / closest, settings.strong_noise, (0, settings.averaging_rate)))
    if not rate or sample.priors is not None or not sample.noise.any():
        return None, 1.0
    averaging = Averaging(settings.averaging_window * noise, rate)
    rates = np.array(averaging.rates(spacing))[np.array(sample.shape) > 1]
    removed = 1 - np.prod((1 - 2 * rates) ** 2 + 2 * rates**2)
    noisy = min(
        float(np.mean(sample.noise**2 / classes.covariance.diagonal())), settings.most_noise
    )
    return averaging, float(1 / (1 - settings.averaging_yield * removed * noisy))


def _threshold_shifts(classes: Classes, covariances: Floats, settings: ClassFitSettings) -> Floats:
    """Return the costs that move each threshold of one channel towards the narrower class.

    Objects of varied brightness on a uniform background would otherwise lose their dimmest.
    """
    widths = np.sqrt(covariances[:, 0, 0]) + 1 / settings.bins
    contrasts = -np.diff(widths) / (widths[:-1] + widths[1:])
    steps = np.diff(classes.means[:, 0]) ** 2 / classes.covariance[0, 0]
    return np.cumsum(settings.threshold_shift * contrasts * abs(contrasts) * steps)


class Suspects(NamedTuple):
    limits: Floats
    """(2, channels): the intensities in the image's unit beyond which a voxel is an outlier."""
    first: int
    """The index of a class beyond them."""
    are_artefacts: bool


def suspects(
    sample: Sample, classes: Classes, labels: Integers, settings: ClassFitSettings
) -> Suspects | None:
    """Find the classes that lie far beyond the bulk of the image, such as hot pixels.

    Such a class may just as well be rare and real, such as beads or a tumour. So it counts as
    outliers only if no optics could have made it, and the rest has a use for its label.
    """
    behind, ahead = sample.pairs.swapaxes(0, 1)
    medians = sample.raw.clip(np.minimum(behind, ahead), np.maximum(behind, ahead))
    ends = np.quantile(medians, [settings.bulk_tail, 1 - settings.bulk_tail], axis=1)
    low, high = ends + settings.fence * np.ptp(ends, axis=0) * [[-1], [1]]
    far = np.flatnonzero(((classes.means < low) | (classes.means > high)).any(axis=1))
    members: Booleans = np.isin(labels, far)
    if not members.any() or not np.ptp(ends, axis=0).any():
        return None

    def excess(values: Floats) -> Floats:
        outlying = values[:, members]
        return abs(outlying - outlying.clip(*ends[..., None])).max(axis=0)

    beyond_bulk = excess(sample.raw)
    is_spike = np.maximum(excess(behind), excess(ahead)) < settings.spike * beyond_bulk
    are_artefacts = (
        is_spike.mean() > _SPIKES or np.mean(beyond_bulk == beyond_bulk.max()) > _SATURATED
    )
    return Suspects(sample.scale.restore(np.array([low, high])), int(far[0]), bool(are_artefacts))


def may_be_rim(diagnostics: Diagnostics, labels: Integers) -> bool:
    """Tell whether what a loose mask lets in may have taken a class, so that two others merged."""
    largest = np.bincount(labels).max() / len(labels)
    return len(diagnostics.rim) > 2 and max(diagnostics.rim) > _AT_RIM and largest > _MERGED


def diagnose(
    sample: Sample, classes: Classes, labels: Integers, settings: ClassFitSettings
) -> Diagnostics:
    """Describe the classes, given the class of each voxel of the sample in `labels`."""
    count, weights = len(classes.means), sample.weights
    members = [np.flatnonzero(labels == k) for k in range(count)]
    residuals = sample.values - classes.means.T.take(labels, axis=1)
    scatters = [
        residuals[:, member] * weights[member] @ residuals[:, member].T for member in members
    ]
    # A detector piles up everything brighter at its maximum, which is no second mode.
    unsaturated = (sample.raw < sample.raw.max(axis=1)[:, None]).all(axis=0)

    # A rare class would seem to hold the tail of its large neighbour as a second mode.
    likely = classes.classify(sample.values, -np.log(classes.sizes)[:, None])
    counted = weights * unsaturated * (likely == labels)

    def averages(values: Array) -> tuple[float, ...]:
        return tuple(float(values[member].sum()) / max(len(member), 1) for member in members)

    return Diagnostics(
        covariances=np.array(scatters) / classes.sizes[:, None, None],
        purity=averages(sample.purity),
        rim=averages(sample.rim > 0),
        dip=tuple(_dip(sample.values[:, member], counted[member]) for member in members),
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


def field_beside_strokes(source: Source, count: int) -> BiasField | None:
    """Estimate the bias field without the strokes, so that it stays the same as they change."""
    if isinstance(source, Scene):
        source = replace(source, seeds=None, priors=None).cropped(source.box)
    try:  # a stroke's class may mix tissues, so allow one more
        return fit(source, ClassRequest([*range(min(count + 1, 8))], bias=True)).field
    except InputError:
        return fit(source, ClassRequest([0, 1], bias=True)).field


def corrected_sample(source: Source, field: BiasField | None) -> Sample:
    sample = draw(source, 1, SETTINGS)
    return sample if field is None else sample.corrected(bias_field_at(field, sample.positions))
