"""The model of nuclei in fluorescence, which differ in brightness and whose noise grows with it.

A voxel belongs to a nucleus if the smoothed image s is above a fraction f of the local peak p, both
counted from the background b, as a peak's width is measured. A floor F, which comes from Li's
threshold [1], keeps the background's own peaks out. With t = max(f (p - b), F), a nucleus costs

    -c (s - b - t) / t

more than the background. So the cost depends on contrast relative to the nearest nucleus alone.

[1] C. Li and P. Tam, "An iterative algorithm for minimum cross entropy thresholding", Pattern
    Recognition Letters 19(8), 1998.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.energy.costs import DenseTerm
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest, FittedModel
from gpuseg.morphometry import objects


@dataclass(frozen=True)
class NucleiSettings:
    """Lengths are relative to the radius of a typical nucleus."""

    blur: float = 0.08
    noise: float = 0.12
    """The blur grows until the noise is this fraction of a typical nucleus's brightness."""
    peak_blur: float = 0.25
    reach: float = 0.6
    """How the local peak is found: the greatest value so near, after that blur."""
    background: float = 3.5
    """The background is what remains of the image when all that is narrower has been taken away."""
    level: float = 0.35
    """f."""
    haze: float = 6.0
    floors: tuple[float, float] = (0.7, 1.1)
    """F is `haze` times the 90th percentile away from nuclei, within these multiples of Li's."""
    weight: float = 8.0
    """c, in nats."""
    core: float = 0.45
    """The fraction of the nearby peak below which a line between two nuclei helps to split them."""
    speck: float = 0.35
    """An object is left out if it is smaller than a ball of this radius."""
    least_contrast: float = 5.0
    """Of the nuclei, in standard deviations of the background. Below it there is a warning."""


SETTINGS = NucleiSettings()


@dataclass(frozen=True, eq=False)
class NucleiModel(FittedModel):
    radius: float
    """In the shortest side of a voxel."""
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
        image = _without_spikes(image.astype(np.float32), inside)

        def blurred(values: Floats, sigma: float) -> Floats:
            return filters.smoothed(values, sigma / steps, truncate=3)

        radius = diameter / 2 if diameter else _radius(blurred(image, 1.5), inside, steps)
        wide = blurred(image, max(SETTINGS.peak_blur * radius, 1))
        background = _background(wide, inside, steps, radius)
        image, wide = image - background, wide - background
        floor = _li(wide[inside])
        typical = float(np.median(wide[inside & (wide >= floor)]))
        noise = _noise(image, inside & (wide >= floor)) / max(SETTINGS.noise * typical, 1e-12)
        sigma = min(max(SETTINGS.blur * radius, noise / (2 * np.sqrt(np.pi))), 0.4 * radius)
        sizes = 2 * np.rint(SETTINGS.reach * radius / steps).astype(int) + 1
        peaks = blurred(ndimage.maximum_filter(wide, sizes), SETTINGS.peak_blur * radius)
        away = wide[inside & (peaks < floor)]
        haze = SETTINGS.haze * np.quantile(_some(away), 0.9) if len(away) else 0
        least = np.clip(haze, SETTINGS.floors[0] * floor, SETTINGS.floors[1] * floor) + 1e-9
        thresholds = np.maximum(SETTINGS.level * peaks, np.float32(least))
        rest = wide[inside & (wide < floor)]
        contrast = (typical - np.median(rest)) / (rest.std() + 1e-12) if len(rest) else 0
        return cls(scaling, radius, blurred(image, sigma), thresholds, float(contrast))

    def data_term(self, scene: Scene, request: ClassRequest) -> DenseTerm:
        excess = (self.brightness / self.thresholds - 1).clip(-1, 1) * np.float32(SETTINGS.weight)
        return DenseTerm(np.maximum(np.stack([excess, -excess]), 0))

    @blas.single_threaded()
    def objects(self, mask: Booleans, spacing: tuple[float, ...]) -> Integers:
        """Number the nuclei of the solved mask, with their holes filled and without specks."""
        from scipy import ndimage

        steps, ndim = objects.relative(spacing), mask.ndim
        ball = self.radius**ndim * (np.pi if ndim == 2 else 4.19) / steps.prod()
        holes = ndimage.label(~mask)[0]
        sizes = np.bincount(holes.ravel())
        is_hole = sizes < 0.3 * ball
        is_hole[np.concatenate([holes.take([0, -1], a).ravel() for a in range(ndim)])] = False
        mask = mask | is_hole[holes]
        peaks = ndimage.maximum_filter(
            self.brightness, 2 * np.rint(self.radius / 2 / steps).astype(int) + 1
        )
        cores = mask & (self.brightness > SETTINGS.core * filters.smoothed(peaks, [1] * ndim))
        numbered = objects.split(mask, steps, self.radius, cores)
        is_kept = np.bincount(numbered.ravel()) >= SETTINGS.speck**ndim * ball
        is_kept[0] = False
        return objects.compact(np.cumsum(is_kept) * is_kept)[numbered]

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        if self.contrast < SETTINGS.least_contrast:
            yield (
                f"the nuclei are only {self.contrast:.1f} standard deviations above the "
                f"background, where over {SETTINGS.least_contrast:g} is usual, so they may be "
                "noise or texture; check that the image shows bright nuclei on a dark background, "
                "and give their size with --diameter (in Python, diameter=)"
            )

    def described(self) -> dict[str, Any]:
        return {"kind": "nuclei", "diameter": 2 * self.radius, "contrast": self.contrast}


def _without_spikes(image: Floats, inside: Booleans) -> Floats:
    """Hold each voxel to the greatest of its neighbours, which removes hot pixels."""
    from scipy import ndimage

    image = np.where(inside, image, np.float32(np.quantile(_some(image[inside]), 0.2)))
    cross = ndimage.generate_binary_structure(image.ndim, 1)
    cross[(1,) * image.ndim] = False
    return np.minimum(image, ndimage.maximum_filter(image, footprint=cross, mode="mirror"))


def _some(values: Floats) -> Floats:
    return values[:: 1 + len(values) // (1 << 18) | 1]


def _li(values: Floats) -> float:
    """Li's threshold, for values that are counted from the background."""
    from skimage.filters import threshold_li

    values = _some(values).astype(float)
    values = values.clip(0, np.quantile(values, 0.9995))
    return float(threshold_li(values, tolerance=1e-4 * values.max())) if np.ptp(values) else 0.0


def _radius(smooth: Floats, inside: Booleans, steps: Floats) -> float:
    """Estimate it twice, the second time without a background that varies."""
    radius, signal = 0.0, smooth - np.quantile(_some(smooth[inside]), 0.05)
    for _ in range(2):
        mask = inside & (signal > _li(signal[inside]))
        radius = max(objects.typical_radius(objects.depths(mask, steps)), 2.0)
        signal = smooth - _background(smooth, inside, steps, radius)
    return radius


def _background(smooth: Floats, inside: Booleans, steps: Floats, radius: float) -> Floats:
    """Return a grey opening, on a coarse grid, raised to the middle of the noise."""
    from scipy import ndimage

    lattice = Lattice.of(smooth.shape, tuple(steps.tolist()), max(radius / 2, 1))
    reach = SETTINGS.background * radius / np.array(lattice.spacing)
    coarse = ndimage.grey_opening(lattice.pooled(smooth), 2 * reach.astype(int) + 1)
    background = lattice.restored(filters.smoothed(coarse, reach / 2))
    return background + np.float32(np.quantile(_some((smooth - background)[inside]), 0.2))


def _noise(image: Floats, where: Booleans) -> float:
    """Return its standard deviation, from the second differences along the longest axis."""
    axis = int(np.argmax(image.shape))
    if image.shape[axis] < 3:
        return 0.0
    changes = np.diff(image, 2, axis)[where.take(range(1, image.shape[axis] - 1), axis)]
    return float(np.median(abs(_some(changes)))) / 1.65 if len(changes) else 0.0
