r"""Fit the intensity classes and the bias field to an image. Alpha plays no part in this.

Voxel i has intensities x_i and a weight w_i, which is small at the rim of the mask and where two
classes mix. With memberships u_ik that sum to 1 over the classes k, the fit minimises

    sum_i w_i sum_k u_ik (d_ik + T log u_ik) + log det(S) / 2,
    d_ik = (x_i / b_i - m_k)' inv(S) (x_i / b_i - m_k) / 2 - c log p_ik,

over the means m_k, one shared covariance S, and a bias field b whose logarithm is a cubic
polynomial. The priors p_ik are optional. This is soft k-means [1] with the bias field of [2]. The
classes are initialised by repeated splitting [3], and splits are compared by their Potts energy.
The same energy decides whether far intensities, or a loose mask's rim, are `outliers`.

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
from gpuseg.base.arrays import Floats, Integers
from gpuseg.base.errors import InputError, warn
from gpuseg.model.classes import ClassRequest
from gpuseg.model.constraints import prior_costs
from gpuseg.model.intensity import clustering, outliers
from gpuseg.model.intensity.bias import BiasBasis
from gpuseg.model.intensity.clustering import Points
from gpuseg.model.intensity.diagnostics import diagnose
from gpuseg.model.intensity.parameters import BiasField, Classes, IntensityModel
from gpuseg.model.intensity.sample import Sample, draw
from gpuseg.model.intensity.settings import Settings
from gpuseg.model.scene import Source

SETTINGS = Settings()


class Fit(NamedTuple):
    model: IntensityModel
    sample: Sample
    """Corrected for any bias field."""
    labels: Integers
    """The class of each of its voxels."""


@blas.single_threaded()
def fit(source: Source, request: ClassRequest) -> Fit:
    """Fit the model to a sample of the image's voxels."""
    distinct = request.count if request.means is None else 1

    def attempt(settings: Settings = SETTINGS, **more: Any) -> Fit:
        return _Fit(draw(source, distinct, settings, **more), request, settings).run()

    found = attempt()
    padding = found.sample.padding
    if found.model.diagnostics.collapsed and padding and not padding.is_background:
        # The rest of the image has too few classes, so what looked like padding is one of them.
        return attempt(with_padding=True)
    if request.means is not None or found.sample.priors is not None:
        return found
    if suspects := outliers.suspects(found.sample, found.model.classes, found.labels, SETTINGS):
        if _is_better(rest := attempt(within=suspects.limits), found):
            return rest if suspects.are_artefacts else _noted(found, outlying=suspects.first)
    elif outliers.may_be_rim(found.model.diagnostics, found.labels):
        wide = replace(SETTINGS, rim_width=SETTINGS.loose_rim, rim_weight=SETTINGS.loose_weight)
        if _is_better(rest := attempt(wide), found):
            return _noted(rest, is_loose=True)
    return found


def _noted(found: Fit, **findings: Any) -> Fit:
    diagnostics = replace(found.model.diagnostics, **findings)
    return found._replace(model=replace(found.model, diagnostics=diagnostics))


def _is_better(rest: Fit, whole: Fit) -> bool:
    """Tell whether leaving some voxels out gives classes that suit the others clearly better."""
    means = rest.sample.scale.apply(whole.sample.scale.restore(whole.model.classes.means).T).T
    after, before = (
        clustering.energy(rest.sample, classes, replace(SETTINGS, outlier_weight=0))
        for classes in (rest.model.classes, replace(rest.model.classes, means=means.astype(float)))
    )
    return before - after > SETTINGS.outlier_gain and not rest.model.diagnostics.collapsed


@dataclass(frozen=True)
class _Fit:
    sample: Sample
    request: ClassRequest
    settings: Settings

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

    def run(self) -> Fit:
        sample, settings, field = self.sample, self.settings, None
        if self.request.bias:
            sample, classes, field = self._with_bias_field()
        else:
            classes = self._initial(sample)
        labels = classes.classify(sample.values, self.prior_costs)
        found = diagnose(sample, classes, labels, settings)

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
            planes[1:, 1] += _threshold_shifts(classes, found.covariances, settings)
        model = IntensityModel(sample.scale, classes, field, found, trust, planes, size_costs)
        return Fit(model, sample, labels)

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
            return self._refined(sample, clustering.estimated(points, memberships, self.settings))
        return _ordered(clustering.grown(sample, self.request.count, self.settings))

    def _refined(self, sample: Sample, classes: Classes) -> Classes:
        if self.prior_costs is None:
            points = clustering.histogram(sample, self.settings)
        else:
            points = Points(sample.values, sample.weights, self.prior_costs)
        fixed = self.request.means is not None
        if self.request.anchor is not None:
            classes, fixed = replace(classes, means=self._anchored(sample, classes.means)), True
        return clustering.refined(points, [classes], self.settings, fixed)[0]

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
                own = np.sort(sample.raw[:, is_sure], axis=1)
                cut = int(trim * own.shape[1])
                means[k] = own[:, cut : own.shape[1] - cut].mean(axis=1)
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


def _threshold_shifts(classes: Classes, covariances: Floats, settings: Settings) -> Floats:
    """Return the costs that move each threshold of one channel towards the narrower class.

    Objects of varied brightness on a uniform background would otherwise lose their dimmest.
    """
    widths = np.sqrt(covariances[:, 0, 0]) + 1 / settings.bins
    contrasts = -np.diff(widths) / (widths[:-1] + widths[1:])
    steps = np.diff(classes.means[:, 0]) ** 2 / classes.covariance[0, 0]
    return np.cumsum(settings.threshold_shift * contrasts * abs(contrasts) * steps)
