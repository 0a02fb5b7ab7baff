"""The model of nuclei in fluorescence, which differ in brightness and whose noise grows with it.

A voxel belongs to a nucleus if the smoothed image s is above a fraction f of the local peak p, both
counted from the background b, as a peak's width is measured. A floor F, which comes from
`foreground`, keeps the background's own peaks out. With t = max(f (p - b), F), a nucleus costs

    -c (s - b - t) / t

more than the background. So the cost depends on contrast relative to the nearest nucleus alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.energy.costs import DenseTerm
from gpuseg.imaging import filters
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest, FittedModel
from gpuseg.morphometry import objects
from gpuseg.presets.nuclei import foreground
from gpuseg.presets.nuclei.foreground import Field, second_differences, some


@dataclass(frozen=True)
class NucleiSettings:
    """Lengths are relative to the radius of a typical nucleus."""

    blur: float = 0.08
    noise: float = 0.12
    """The blur grows until the noise is this fraction of a typical nucleus's brightness."""
    peak_blur: float = 0.25
    reach: float = 0.6
    """How the local peak is found: the greatest value so near, after that blur."""
    level: float = 0.35
    volume_level: float = 0.25
    """f. In a volume it is lower, as the blur along the optical axis dims a nucleus's rim."""
    glow_level: float = 0.65
    glow_gain: float = 1.6
    """In 2-D that f is taken if its outlines are so many times as steep: the cytoplasm glows."""
    haze: float = 6.0
    floors: tuple[float, float] = (0.7, 1.4)
    """F is `haze` times the 90th percentile away from nuclei, within these multiples of Li's."""
    weight: float = 8.0
    """c, in nats."""
    core: float = 0.45
    """The fraction of the nearby peak below which a line between two nuclei helps to split them."""
    hole: float = 0.3
    nucleolus: float = 0.15
    """The largest holes in the mask and in the cores that are filled, relative to a nucleus."""
    speck: float = 0.35
    """An object is left out if it is smaller than a ball of this radius."""


SETTINGS = NucleiSettings()


@dataclass(frozen=True, eq=False)
class NucleiModel(FittedModel):
    radius: float | None
    """In the shortest side of a voxel. None if there is no nucleus."""
    brightness: Floats
    """s - b."""
    thresholds: Floats
    contrast: float

    @classmethod
    @blas.single_threaded()
    def fit(cls, scene: Scene, diameter: float | None) -> "NucleiModel":
        """The scene is on the host. Its channels are added up."""
        from scipy import ndimage

        steps, scaling = objects.relative(scene.spacing), Scaling.robust(scene, None)
        inside = np.ones(scene.shape, bool) if scene.inside is None else scene.inside
        image = np.tensordot(scaling.scale.unit / scaling.scale.unit.max(), scaling.apply(scene), 1)
        field = Field.of(image.astype(np.float32), inside, steps)
        nothing = np.broadcast_to(np.float32(0), scene.shape)
        empty = cls(scaling, None, nothing, nothing + 1, 0.0)
        if (radius := diameter / 2 if diameter else field.radius()) is None:
            return empty
        width = max(SETTINGS.peak_blur * radius, 1)
        wide = field.blurred(field.values, width)
        background = field.background(wide, radius)
        image, wide = field.values - background, wide - background
        if (found := field.foreground(wide, width)) is None:
            return empty
        floor, usual = found.floor, found.usual
        noise = np.median(abs(second_differences(image, usual & (wide >= floor)))) / 1.65
        noise /= SETTINGS.noise * found.typical
        sigma = min(max(SETTINGS.blur * radius, noise / (2 * np.sqrt(np.pi))), 0.4 * radius)
        sizes = 2 * np.rint(SETTINGS.reach * radius / steps).astype(int) + 1
        peaks = field.blurred(ndimage.maximum_filter(wide, sizes), SETTINGS.peak_blur * radius)
        away = wide[usual & (peaks < floor)]
        haze = SETTINGS.haze * np.quantile(some(away), 0.9) if len(away) else 0
        least = np.clip(haze, SETTINGS.floors[0] * floor, SETTINGS.floors[1] * floor)
        is_out = (peaks < 0.9 * found.least_peak) | ~field.inside
        brightness = field.blurred(image, float(sigma))

        def thresholds(level: float) -> Floats:
            return np.where(is_out, np.inf, np.maximum(level * peaks, np.float32(least)))

        if np.count_nonzero(np.greater(scene.shape, 1)) == 3:
            chosen = thresholds(SETTINGS.volume_level)
        else:
            low, high = thresholds(SETTINGS.level), thresholds(SETTINGS.glow_level)
            glows = _slope(brightness, high) > SETTINGS.glow_gain * _slope(brightness, low)
            chosen = high if glows else low
        return cls(scaling, radius, brightness, chosen, found.contrast)

    def data_term(self, scene: Scene, request: ClassRequest) -> DenseTerm:
        excess = (self.brightness / self.thresholds - 1).clip(-1, 1) * np.float32(SETTINGS.weight)
        return DenseTerm(np.maximum(np.stack([excess, -excess]), 0))

    @blas.single_threaded()
    def objects(self, mask: Booleans, spacing: tuple[float, ...]) -> Integers:
        """Number the nuclei of the solved mask, with their holes filled and without specks."""
        from scipy import ndimage

        steps, ndim = objects.relative(spacing), mask.ndim
        if self.radius is None:  # only seeds can have marked any
            return objects.components(mask)
        ball = objects.ball(self.radius, steps)
        mask = objects.without_holes(mask, SETTINGS.hole * ball)
        peaks = ndimage.maximum_filter(
            self.brightness, 2 * np.rint(self.radius / 2 / steps).astype(int) + 1
        )
        cores = mask & (self.brightness > SETTINGS.core * filters.smoothed(peaks, [1] * ndim))
        cores = objects.without_holes(cores, SETTINGS.nucleolus * ball)
        numbered = objects.split(mask, steps, self.radius, cores)
        is_kept = np.bincount(numbered.ravel()) >= SETTINGS.speck**ndim * ball
        is_kept[0] = False
        return objects.compact(np.cumsum(is_kept) * is_kept)[numbered]

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        usual = foreground.SETTINGS.least_contrast
        if self.radius is None:
            yield "no nucleus was found: all that differs from the background may be noise"
        elif self.contrast < usual:
            yield (
                f"the nuclei are only {self.contrast:.1f} standard deviations above the "
                f"background, where over {usual:g} is usual, so they may be "
                "noise or texture; check that the image shows bright nuclei on a dark background, "
                "and give their size with --diameter (in Python, diameter=)"
            )

    def described(self) -> dict[str, Any]:
        return {
            "kind": "nuclei",
            "diameter": self.radius and 2 * self.radius,
            "contrast": self.contrast,
        }


def _slope(brightness: Floats, thresholds: Floats) -> float:
    """Return the mean step of the brightness across the outlines, along the longest two axes."""
    mask, steps = brightness > thresholds, []
    for axis in np.argsort(mask.shape)[-2:].tolist():
        steps.append(abs(np.diff(brightness, axis=axis)[np.diff(mask, axis=axis)]))
    return float(np.concatenate(steps).sum() / max(sum(map(len, steps)), 1))
