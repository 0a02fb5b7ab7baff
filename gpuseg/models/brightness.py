"""Bring a new image to the brightness of the images that a model was trained on.

Normalising every image by its own statistics suits photographs and micrographs, whose exposure
varies. It ruins calibrated data, where a slice with fewer pores would be made to look darker. So
each image gets the normalisation s that best explains its histogram h_s as a mixture of the
training classes' histograms H_k, in any proportions p:

    misfit(s) = min over p of KL(h_s || sum_k p_k H_k).

The candidates are the normalisations of the training images, which change nothing, and then the
image's own median and standard deviation. The least misfit also says how far the image is from
the training images.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers
from gpuseg.imaging.scaling import Scale
from gpuseg.models.intensity.sample import Sample


@dataclass(frozen=True)
class BrightnessSettings:
    preference: float = 0.01
    """The misfit in nats by which a change of brightness must be better than none."""
    speck: tuple[float, float] = (0.99, 3.0)
    """In an image's own scale, a value counts as at most this quantile's offset times this."""
    max_misfit: float = 0.15
    """The misfit that gives a warning. Images of one kind mostly stay below 0.1."""
    max_gain: float = 4.0
    """The factor on the contrast, either way, that gives a warning."""
    max_shift: float = 5.0
    """The change of the median that does so, in standard deviations."""
    max_roughness: float = 2.2
    """The factor on the differences between neighbours that does so. A blur does little harm."""


SETTINGS = BrightnessSettings()

_BINS = 64  # over the inverse hyperbolic sine, which resolves the middle and keeps the tails
_FLOOR = 1e-5
_STEPS = 60


class Intensities(NamedTuple):
    """A sample of an image, in its own unit and corrected for any bias field."""

    values: Floats
    """(channels, n)."""
    roughness: Floats
    """The mean difference between neighbours, in each channel."""

    @classmethod
    def of(cls, sample: Sample) -> "Intensities":
        steps = abs(sample.pairs[:, 1] - sample.raw).mean(axis=1)
        return cls(sample.scale.restore(sample.raw.T).T, steps * sample.scale.unit)

    def own_scale(self, is_robust: bool = True) -> Scale:
        median = np.median(self.values[:, ::4], axis=1)
        offsets = self.values - median[:, None]
        if is_robust:
            quantile, factor = SETTINGS.speck
            limits = factor * np.quantile(abs(offsets[:, ::4]), quantile, axis=1, keepdims=True)
            offsets = np.where(limits > 0, offsets.clip(-limits, limits), offsets)
        largest = abs(offsets).max(axis=1)  # dividing by it keeps the squares finite
        largest = np.where(largest > 0, largest, np.where(median != 0, abs(median), 1))
        spread = (offsets / largest[:, None]).std(axis=1)
        return Scale(median, largest * np.where(spread > 0, spread, 1))


class Match(NamedTuple):
    scale: Scale
    source: int | None
    """The training image whose scale this is. None if the brightness was changed."""
    misfit: float
    differences: tuple[str, ...]
    """The ways in which the image is far from the training images."""

    def warnings(self) -> Iterator[str]:
        if self.differences:
            yield (
                "the image is far from those that the model was trained on: "
                f"{' and '.join(self.differences)}; check the result, and train the model on "
                "images like this one"
            )

    def described(self) -> dict[str, Any]:
        return {
            "brightness": "normalised" if self.source is None else "kept",
            "misfit": self.misfit,
        }


@dataclass(frozen=True)
class Reference:
    """What the training images looked like."""

    scales: tuple[Scale, ...]
    """The normalisation of each."""
    histograms: Floats
    """(n, channels, bins): of each class in each image, normalised."""
    roughness: Floats
    """Of each image, normalised."""
    is_robust: bool = True
    """Whether bright specks are kept out of an image's own scale. In format 1 they are not."""

    @classmethod
    def of(
        cls, images: Sequence[Intensities], scales: Sequence[Scale], labels: Sequence[Integers]
    ) -> "Reference":
        """`labels` has the class of each voxel of each sample."""
        histograms, roughness = [], []
        for image, scale, classes in zip(images, scales, labels, strict=True):
            counts = _counts(scale.apply(image.values), classes)
            histograms += [each / each[0].sum() for each in counts if each.any()]
            roughness.append(np.mean(image.roughness / scale.unit))
        return cls(tuple(scales), np.round(histograms, 6), np.array(roughness))

    def match(self, image: Intensities, may_change: bool = True) -> Match:
        """Choose the normalisation of an image."""
        scales = [*self.scales, *[image.own_scale(self.is_robust)] * may_change]
        misfits = self._misfits(image.values[:, ::2], scales)
        is_new = np.arange(len(scales)) == len(self.scales)
        best = int((misfits + SETTINGS.preference * is_new).argmin())
        scale, misfit = scales[best], float(misfits[best])
        differences = tuple(self._differences(image, scale, misfit))
        return Match(scale, None if is_new[best] else best, misfit, differences)

    def _misfits(self, values: Floats, scales: Sequence[Scale]) -> Floats:
        """Fit the proportions by expectation-maximisation, for all scales at once."""
        everything = np.zeros(values.shape[1], np.intp)
        seen = np.array([_counts(scale.apply(values), everything).ravel() for scale in scales])
        seen /= seen.sum(axis=1, keepdims=True)
        known = self.histograms.reshape(len(self.histograms), -1) / len(values)
        proportions = np.full((len(scales), len(known)), 1 / len(known))
        for _ in range(_STEPS):
            proportions *= seen / (proportions @ known + _FLOOR) @ known.T + 1e-30
            proportions /= proportions.sum(axis=1, keepdims=True)
        return (seen * np.log((seen + _FLOOR) / (proportions @ known + _FLOOR))).sum(axis=1).clip(0)

    def _differences(self, image: Intensities, scale: Scale, misfit: float) -> Iterator[str]:
        if misfit > SETTINGS.max_misfit:
            yield "its histogram is no mixture of their classes"
        origins, units = np.array(self.scales).swapaxes(0, 1)
        gains = np.log(scale.unit / units).mean(axis=1)
        shifts = abs(scale.origin - origins) / np.maximum(units, scale.unit)
        if abs(gain := gains[abs(gains).argmin()]) > np.log(SETTINGS.max_gain):
            yield f"its contrast is {np.exp(gain):.2g} times theirs"
        elif shifts.mean(axis=1).min() > SETTINGS.max_shift:
            yield f"its median is {scale.origin.mean():.4g}, where theirs is {origins.mean():.4g}"
        ratios = np.log((np.mean(image.roughness / scale.unit) + 0.01) / (self.roughness + 0.01))
        if (ratio := ratios.min()) > np.log(SETTINGS.max_roughness):
            yield f"it has {np.exp(ratio):.2g} times their noise and fine detail"

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Reference":
        scales = tuple(Scale(*pair) for pair in np.array(stored["scales"], float))
        arrays = np.array(stored["histograms"]), np.array(stored["roughness"])
        return cls(scales, *arrays, stored.get("is_robust", False))


def _counts(values: Floats, labels: Integers) -> Floats:
    """Return the smoothed histograms of normalised (channels, n), (classes, channels, bins)."""
    doubled = 2 * abs(values)  # NumPy's own arcsinh is several times slower
    places = np.copysign(np.log(doubled + np.sqrt(doubled**2 + 1)), values) * 8 + _BINS / 2
    cells, size = places.clip(0, _BINS - 1).astype(np.intp) + _BINS * labels, labels.max() + 1
    counts = np.array([np.bincount(line, minlength=size * _BINS) for line in cells], float)
    kernel = np.exp(-(np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) ** 2) / 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    return counts.reshape(len(values), size, _BINS).swapaxes(0, 1) @ kernel
