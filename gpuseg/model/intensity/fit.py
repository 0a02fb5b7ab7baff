"""Fit the mixture and its bias field to an image. Alpha has no say in this."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Floats
from gpuseg.base.errors import InputError
from gpuseg.model.classes import ClassRequest
from gpuseg.model.constraints import prior_costs
from gpuseg.model.intensity import diagnostics, discriminants, search
from gpuseg.model.intensity.mixture import Mixture
from gpuseg.model.intensity.parameters import IntensityModel
from gpuseg.model.intensity.points import Points
from gpuseg.model.intensity.sample import Neighbourhoods, Sample, count_distinct
from gpuseg.model.intensity.shading import Shading, thinning
from gpuseg.model.scene import Source

_RESOLUTIONS = (8e-3, 1e-3, 1e-4)
"""Shares of the range. A finer one is taken only if the coarser cannot tell the classes apart."""
_STEPS = 60
_STEPS_PER_ROUND = 6
_MAX_ROUNDS = 15  # where shading has put a whole region in the wrong class, it yields slowly
_SETTLED = 0.02  # the change of the field in a round, in standard deviations of the classes
_AGREED = 0.5
_LEAST_TRUST = 0.2  # even in a clean scan, priors must tell apart classes that look alike
_FIT_TRUST = 0.3  # at their full weight, the classes would widen to agree with them
_MAX_MOMENTS = 1 << 21


@blas.single_threaded()
def fit(source: Source, request: ClassRequest) -> IntensityModel:
    drawn = Neighbourhoods(source, 1 if request.means is not None else request.count)
    if request.means is None:
        _check_distinct(drawn.values[:, 0], 2 if drawn.priors is not None else request.count)
    # A fill is no class, unless it is the background or the rest has too few.
    with_fill = drawn.fill is None or drawn.fill.is_background
    samples = [drawn.sample(with_fill)]
    model = _Fit(samples[0], request, _RESOLUTIONS[0]).run()
    if not model.diagnostics.twins:
        return model
    if not with_fill:
        samples.append(drawn.sample(True))
    fits = [_Fit(sample, request, step) for step in _RESOLUTIONS for sample in samples]
    others = (other.run() for other in fits[1:])
    return next((other for other in others if not other.diagnostics.twins), model)


def _check_distinct(values: Floats, count: int) -> None:
    found = count_distinct(values, count)
    if found == 1:
        raise InputError("image is constant where it is to be segmented, so it has no classes")
    if found < count:
        raise InputError(
            f"image has only {found} distinct values where it is to be segmented, too few for "
            f"labels={count}; ask for at most {found}"
        )


@dataclass(frozen=True)
class _Fit:
    sample: Sample
    request: ClassRequest
    resolution: float

    @property
    def is_free(self) -> bool:
        """Whether the image alone says what the classes are."""
        return self.request.means is None and self.sample.priors is None

    def run(self) -> IntensityModel:
        sample, field = self.sample, None
        mixture = self._started(sample)
        if self.request.bias:
            shading, mixture = self._with_shading(mixture)
            sample, field = shading.corrected, shading.field()
        mixture = mixture.fitted(self._binned(sample), _STEPS)

        # Labels are given to raw voxels, so the classes get back the noise that was averaged out.
        every = self._every(len(sample.depth))
        points = self._points(sample, every)
        verdicts = mixture.verdicts(points)
        raw = Points.of(sample.raw[:, every], points.weights, self.resolution / 2)
        shares = verdicts.shares * raw.weights
        covariances = mixture.scatter(
            mixture.means, shares @ raw.moments.T, shares.sum(axis=1) + 1e-12
        )
        order = np.lexsort(mixture.means.T[::-1]) if self.is_free else np.arange(mixture.count)
        classes = discriminants.classes_of(mixture, covariances, order, self.is_free)
        found = diagnostics.measure(sample, every, mixture, points, verdicts, order, self.is_free)
        noisy = np.mean(sample.noise**2 / classes.covariance.diagonal())
        trust = float(np.clip(noisy, _LEAST_TRUST, 1))
        return IntensityModel(
            sample.scale, classes, discriminants.planes(classes), field, found, trust
        )

    def _every(self, count: int) -> slice:
        """Thin the sample where many channels or classes would make its moments too large."""
        rows = max(len(self.sample.raw) ** 2, 7 * self.request.count)
        return slice(None, None, -(-count * rows // _MAX_MOMENTS))

    def _points(self, sample: Sample, every: slice) -> Points:
        points = Points.of(
            sample.denoised[:, every], sample.weights[every], self.resolution, sample.lone_share
        )
        if sample.priors is None:
            return points
        costs = (
            _FIT_TRUST * min(self.request.prior_weight, 20) * prior_costs(sample.priors[:, every])
        )
        priors = np.exp(costs.min(axis=0) - costs, dtype=float)
        priors /= priors.sum(axis=0)
        return replace(points, priors=priors / (priors @ points.weights)[:, None])

    def _binned(self, sample: Sample) -> Points:
        count = len(sample.depth)  # voxels with priors cannot be binned
        every = self._every(count if sample.priors is None else 16 * count)
        return self._points(sample, every).binned(self.resolution / 2)

    def _started(self, sample: Sample) -> Mixture:
        points, given = self._binned(sample), self.request.means
        if given is not None:
            means = sample.scale.apply(given.T).T.astype(float)
            ways = points.values.T[:, None] - means
            nearest = (ways**2).sum(axis=2).argmin(axis=1)
            residuals = ways[np.arange(len(nearest)), nearest]
            common = residuals.T * points.weights @ residuals
            common += (self.resolution**2 + 1e-9 * common.trace()) * np.eye(len(common))
            sizes = np.bincount(nearest, points.weights, len(means)) + 0.01
            start = Mixture.start(means, np.tile(common, (len(means), 1, 1)), sizes)
            return replace(start, given=True).fitted(points, _STEPS)
        if sample.priors is not None:
            every = self._every(16 * len(sample.depth))
            shares = np.maximum(sample.priors[:, every].astype(float), 0)
            shares /= shares.sum(axis=0) + 1e-300
            return search.from_shares(points, shares**2).fitted(points, _STEPS)
        return search.search(sample, points, self.request.count)

    def _with_shading(self, mixture: Mixture) -> tuple[Shading, Mixture]:
        """Fit the field, and keep the share of it on which the classes agree."""
        noise = np.sqrt(np.einsum("kii->ki", mixture.covariances))
        if (mixture.means < self.sample.zero.T - 2 * noise - self.sample.raw.std(axis=1) / 4).any():
            raise InputError(
                "bias=True needs intensities whose zero means no signal, but a class of image is "
                "negative; undo any z-scoring or offset first"
            )
        flat = Shading.flat(self.sample)
        shading, mixture, agreed = self._alternated(flat, mixture)
        if agreed.max() < _AGREED:
            # Shading can split a large class into a dark and a bright side, which then disagree on
            # the field. A guess without classes undoes that, but can take anatomy for shading.
            guess = flat.guessed()
            other = self._alternated(guess, self._started(guess.corrected))
            if other[2].max() >= _AGREED and other[1].objective > mixture.objective:
                shading, mixture, agreed = other
        if self.is_free and agreed.max() >= _AGREED:  # without its shading, it may show others
            sample = shading.corrected
            again = self._started(sample)
            if search.best(sample, [mixture, again]) is again:
                shading, mixture, agreed = self._alternated(shading, again)
        return shading.scaled(agreed), mixture

    def _thinned(self, sample: Sample) -> Points:
        return self._points(sample, thinning(len(sample.depth)))

    def _alternated(self, shading: Shading, mixture: Mixture) -> tuple[Shading, Mixture, Floats]:
        """Improve each in turn. Also returns how far the classes agree on each channel's field."""
        sample = shading.corrected
        for _ in range(_MAX_ROUNDS):
            shading = shading.improved(mixture, self._thinned(sample))
            before, sample = sample, shading.corrected
            mixture = mixture.fitted(self._binned(sample), _STEPS_PER_ROUND)
            variances = mixture.sizes @ np.einsum("kii->ki", mixture.covariances)
            if ((sample.denoised - before.denoised).var(axis=1) < _SETTLED**2 * variances).all():
                break
        return shading, mixture, shading.agreement(mixture, self._thinned(sample))
