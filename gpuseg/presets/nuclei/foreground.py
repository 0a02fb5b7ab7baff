"""Tell nuclei from the background, its noise, bright debris and regions without data.

Li's threshold [1] is taken only among values that noise does not reach. So a few nuclei in a large
field are found, and an empty field has none. Below it, the same threshold is tried again: if that
reveals other objects, which are larger in all, then the first were debris or unusually bright.

[1] C. Li and P. Tam, "An iterative algorithm for minimum cross entropy thresholding", Pattern
    Recognition Letters 19(8), 1998.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import Lattice
from gpuseg.morphometry import objects


@dataclass(frozen=True)
class ForegroundSettings:
    background: float = 3.5
    """The background is what remains when all that is narrower than so many radii is taken away."""
    significance: float = 6.5
    """The least peak of a nucleus, in standard deviations of the smoothed noise."""
    correlation: float = 15.0
    """By how much the smoothed noise may exceed that of independent pixels."""
    least_contrast: float = 5.0
    """Of clear nuclei, in standard deviations of the background."""
    dim_area: float = 0.5
    """The area of dimmer objects, relative to that of the brighter, from which they are typical."""
    hole: float = 0.6
    """The largest that is filled before the radius is measured, relative to a nucleus."""
    crowded: float = 0.35
    """The fraction of the image in nuclei from which holes are more likely gaps between them."""
    blank_side: int = 9
    """Of the smallest constant region that can be one without data."""


SETTINGS = ForegroundSettings()
_OUTLINE = 0.6  # of the least peak: the least threshold


class Foreground(NamedTuple):
    """Its values are counted from the background."""

    least_peak: float
    floor: float
    """Li's threshold."""
    typical: float
    """The median above it."""
    contrast: float
    """That of `typical`, in standard deviations of all below the threshold."""
    usual: Booleans
    """The voxels that are not part of far brighter objects."""


@dataclass(frozen=True)
class Field:
    """An image of one channel without its hot pixels."""

    values: Floats
    inside: Booleans
    steps: Floats
    noise: float
    """The standard deviation of a voxel, if its noise were independent of its neighbours'."""

    @classmethod
    def of(cls, image: Floats, inside: Booleans, steps: Floats) -> "Field":
        """Hold each voxel to the greatest of its neighbours, and fill all that has no data."""
        from scipy import ndimage

        inside = inside & ~_white(image, inside)
        inside &= ~_blank(image, inside)
        changes = abs(second_differences(image, ndimage.minimum_filter(inside, 3)))
        median, most = np.quantile(changes, [0.5, 0.99])
        noise = float(np.sqrt(np.mean(changes.clip(0, min(10 * median or most, most)) ** 2) / 6))
        if np.mean(changes == 0) > 0.5:  # single photons have a far longer tail
            noise *= 2
        image = np.where(inside, image, np.float32(np.quantile(some(image[inside]), 0.2)))
        cross = ndimage.generate_binary_structure(image.ndim, 1)
        cross[(1,) * image.ndim] = False
        neighbours = ndimage.maximum_filter(image, footprint=cross, mode="mirror")
        return cls(np.minimum(image, neighbours), inside, steps, noise)

    def blurred(self, values: Floats, sigma: float) -> Floats:
        return filters.smoothed(values, sigma / self.steps, truncate=3)

    def background(self, smooth: Floats, radius: float | None) -> Floats:
        """Return a grey opening, raised into the noise. Without a radius, it is a constant."""
        from scipy import ndimage

        background = np.zeros((), np.float32)
        if radius is not None:
            lattice = Lattice.of(smooth.shape, tuple(self.steps.tolist()), max(radius / 2, 1))
            reach = SETTINGS.background * radius / np.array(lattice.spacing)
            coarse = ndimage.grey_opening(lattice.pooled(smooth), 2 * reach.astype(int) + 1)
            # Smoothing must not wear down a step between two tiles.
            kept = coarse - np.float32(self.noise / 2)
            background = lattice.restored(np.maximum(filters.smoothed(coarse, reach / 2), kept))
        return background + np.float32(np.quantile(some((smooth - background)[self.inside]), 0.2))

    def foreground(self, signal: Floats, sigma: float) -> Foreground | None:
        """`signal` is the image, blurred by `sigma`, less its background. None if it is empty."""
        from scipy import ndimage

        gains = np.minimum(self.steps / (2 * np.sqrt(np.pi) * sigma), 1)
        smoothed = self.noise * np.sqrt(gains.prod())
        # In noise these are each a standard deviation apart. In a crowded field they are not.
        low, middle, high = np.quantile(some(signal[self.inside]), [0.006, 0.067, 0.31])
        spread = middle - low if high - middle < 2 * (middle - low) else 0
        noise = np.clip(spread, smoothed, SETTINGS.correlation * smoothed)
        least = max(float(SETTINGS.significance * noise), self.noise, 1e-4)
        found = lower = _split(signal, self.inside, least)
        for _ in range(3):  # the glare around debris can take a step or two
            if found is None or lower is None:
                break
            lower = _split(signal, found.usual & (signal < lower.floor), least)
            if lower is None or lower.contrast < SETTINGS.least_contrast:
                break
            parts, count = ndimage.label(found.usual & (signal >= lower.floor))
            is_old, bright = np.zeros(count + 1, bool), found.usual & (signal >= found.floor)
            is_old[parts[bright]] = True
            new = np.bincount(parts.ravel())[1:] @ ~is_old[1:]
            if new >= SETTINGS.dim_area * np.count_nonzero(bright):
                dim = _split(signal, found.usual & ~is_old[parts], least)
                if dim is not None and dim.contrast >= SETTINGS.least_contrast:
                    found = lower = dim
        return found

    def radius(self) -> float | None:
        """Estimate that of a typical nucleus, in the shortest side of a voxel."""
        smooth = self.blurred(self.values, 1.5)
        radius, contrast = self._radius_from(smooth, None)
        if contrast < SETTINGS.least_contrast:  # uneven light may have been taken for a nucleus
            side = float(np.max(smooth.shape * self.steps))
            local, local_contrast = self._radius_from(smooth, max(side / 32, 2))
            if local is None or radius is None or local_contrast >= SETTINGS.least_contrast:
                return local
        return radius

    def _radius_from(self, smooth: Floats, radius: float | None) -> tuple[float | None, float]:
        """Also returns the contrast. A second estimate has the background that the first gives."""
        for _ in range(2):
            signal = smooth - self.background(smooth, radius)
            if (found := self.foreground(signal, 1.5)) is None:
                return None, 0.0
            mask = found.usual & (signal > found.floor)
            radius = max(objects.typical_radius(objects.depths(mask, self.steps)), 2.0)
            # A dark nucleolus would halve the radius.
            filled = objects.without_holes(mask, SETTINGS.hole * objects.ball(radius, self.steps))
            if mask.mean() < filled.mean() < SETTINGS.crowded:
                radius = max(objects.typical_radius(objects.depths(filled, self.steps)), 2.0)
        is_background = _rim(mask).mean() > 0.2 and radius > max(mask.shape * self.steps) / 10
        return radius, 0.0 if is_background or found is None else found.contrast


def _split(signal: Floats, usable: Booleans, least_peak: float) -> Foreground | None:
    values, least = signal[usable], _OUTLINE * least_peak
    if not len(values) or values.max() < least_peak:
        return None
    all_high = values[values >= least]  # a sample of all values could miss a few nuclei
    high = np.sort(some(all_high)).astype(float)
    high = high.clip(0, high[int(0.998 * len(high))])
    weight, others = len(all_high) / len(high), len(values) - len(all_high)
    sums = np.append(0, high.cumsum() * weight)
    low = float(values.clip(0).sum(dtype=float, where=values < least))
    floor = max((low + sums[-1]) / len(values), least)
    for _ in range(50):
        n = min(int(np.searchsorted(high, floor)), len(high) - 1)
        below = max((low + sums[n]) / max(others + n * weight, 1), 1e-3 * least)
        above = (sums[-1] - sums[n]) / ((len(high) - n) * weight)
        floor = max((above - below) / max(np.log(above / below), 1e-9), least)
    floor = min(floor, high[-1])
    typical, rest = float(np.median(high[high >= floor])), some(values)
    rest = rest[rest < floor]
    contrast = (typical - np.median(rest)) / (rest.std() + 1e-12) if len(rest) else 0
    return Foreground(least_peak, float(floor), typical, float(contrast), usable)


def _white(image: Floats, inside: Booleans) -> Booleans:
    """Find a region of the greatest value that reaches the border, and is larger than a nucleus."""
    if (white := inside & (image == image[inside].max())).mean() > 0.1 and (inside & ~white).any():
        white = objects.largest(white)
        if white.mean() > 0.1 and _rim(white).mean() > 0.1:
            return white
    return np.zeros(image.shape, bool)


def _rim(mask: Booleans) -> Booleans:
    """Return the voxels at the ends of the two longest axes."""
    return np.concatenate([mask.take([0, -1], k).ravel() for k in np.argsort(mask.shape)[-2:]])


def _blank(image: Floats, inside: Booleans) -> Booleans:
    """Find regions of the least value that lie clearly below the background of the rest.

    Where that value is itself the background, the rest falls apart into nuclei.
    """
    from scipy import ndimage

    least, nothing = image[inside].min(), np.zeros(image.shape, bool)
    is_least, sides = inside & (image == least), np.minimum(SETTINGS.blank_side, image.shape)
    if np.count_nonzero(is_least) < sides.prod():
        return nothing
    blank = ndimage.binary_propagation(ndimage.minimum_filter(is_least, sides), mask=is_least)
    if not blank.any() or not (rest := inside & ~blank).any():
        return nothing
    low, middle = np.quantile(some(image[rest]), [0.02, 0.3])
    if low - least < middle - low:
        return nothing
    largest = objects.largest(rest)
    return blank if largest.mean() > (0.1 if _rim(largest).any() else 0.3) else nothing


def some(values: Floats) -> Floats:
    return values[:: 1 + len(values) // (1 << 18) | 1]


def second_differences(image: Floats, where: Booleans) -> Floats:
    """Return a sample of those along the longest axis, or a zero."""
    axis = int(np.argmax(image.shape))
    changes = np.diff(image, 2, axis)[where.take(range(1, image.shape[axis] - 1), axis)]
    return some(changes) if len(changes) else np.zeros(1)
