"""Number the objects of a mask, and split those that touch.

An object is a connected component, in which voxels meet at their faces. To split it, a watershed
floods its distance to the background from each peak that stands clear of the pass to a higher one
(Malpica and others, "Applying watershed algorithms to the segmentation of clustered nuclei",
Cytometry 28(4), 1997). Lengths are in the shortest side of a voxel.
"""

from dataclasses import dataclass

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats, Integers, along

_BORDER = 0.8


@dataclass(frozen=True)
class SplitSettings:
    blur: float = 0.1
    """Of the distances, relative to the typical radius."""
    neck: float = 0.9
    """Two parts stay apart if the pass between them is under this fraction of the lower peak."""
    smallest_part: float = 0.35
    """A part whose peak is under this fraction of the typical radius joins its neighbour."""
    core_weight: float = 0.7
    """That of the distance within any cores, against the distance within the mask."""


SETTINGS = SplitSettings()


def relative(spacing: tuple[float, ...]) -> Floats:
    return np.divide(spacing, min(spacing))


def components(labels: Array) -> Integers:
    """Number the connected components of each label other than 0."""
    if labels.dtype == bool:
        from scipy import ndimage

        return compact(ndimage.label(labels)[0])
    from skimage.measure import label

    return compact(label(labels, connectivity=1))


def looks_like_background(mask: Booleans) -> bool:
    """Tell whether a mask has nearly all of the image's border."""
    faces = [mask.take([0, -1], axis) for axis, size in enumerate(mask.shape) if size > 2]
    return sum(map(np.count_nonzero, faces)) > _BORDER * sum(face.size for face in faces)


def largest(mask: Booleans) -> Booleans:
    numbers = components(mask)
    return numbers == 1 + np.bincount(numbers.ravel())[1:].argmax()


def without_cavities(mask: Booleans) -> Booleans:
    """Fill what has no way out to the border through the faces of voxels."""
    outside = components(~np.pad(mask, 1))
    return (outside != outside.flat[0])[(slice(1, -1),) * mask.ndim]


def without_holes(mask: Booleans, largest: float) -> Booleans:
    """Fill the cavities that have fewer than so many voxels."""
    holes = components(~mask)
    is_hole = np.bincount(holes.ravel()) < largest
    for axis in range(mask.ndim):
        is_hole[holes.take([0, -1], axis)] = False
    return mask | is_hole[holes]


def ball(radius: float, steps: Floats) -> float:
    """Return the voxels in a ball or disc."""
    return float(radius ** len(steps) * (np.pi if len(steps) == 2 else 4.19) / steps.prod())


def compact(objects: Array) -> Integers:
    """Return them in an unsigned type that all formats hold."""
    return objects.astype(np.uint16 if objects.max(initial=0) < 2**16 else np.uint32)


def depths(mask: Booleans, steps: Floats) -> Floats:
    """Return the distance to the background. An object is taken to go on beyond the border."""
    from scipy import ndimage

    if mask.all():
        return np.ones(mask.shape, np.float32)
    return ndimage.distance_transform_edt(mask, steps).astype(np.float32)


def typical_radius(depth: Floats) -> float:
    """Return the median height of the distance's peaks, weighted so that specks count little."""
    from scipy import ndimage

    peaks = np.sort(depth[(depth == ndimage.maximum_filter(depth, 5)) & (depth > 0)])
    weights = np.cumsum(peaks.astype(float) ** (depth.ndim - 1))
    return float(peaks[np.searchsorted(weights, weights[-1] / 2)]) if len(peaks) else 1.0


def split(
    mask: Booleans, steps: Floats, radius: float | None = None, cores: Booleans | None = None
) -> Integers:
    """Number the objects. `cores` is the mask without the dark lines between them."""
    from scipy import ndimage
    from skimage import morphology, segmentation

    depth = depths(mask, steps)
    radius = radius or typical_radius(depth)
    if cores is not None:
        depth += np.float32(SETTINGS.core_weight) * (depths(cores, steps) - depth)
    depth = ndimage.gaussian_filter(depth, max(SETTINGS.blur * radius, 0.5) / steps) * mask
    peaks = morphology.local_maxima(depth, connectivity=1) | (depth == depth.max())  # if it is flat
    basins = segmentation.watershed(-depth, ndimage.label(peaks & mask)[0], mask=mask)
    table = _merged(basins, depth, radius)
    return compact(np.unique(table, return_inverse=True)[1])[basins]


def _passes(basins: Integers, depth: Floats) -> tuple[Array, ...]:
    """Return the pairs of basins that touch, and the height of each one's pass."""
    keys, heights, count = [], [], np.int64(basins.max()) + 1
    for axis in range(basins.ndim):
        here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
        meet = (basins[here] != basins[there]) & (basins[here] > 0) & (basins[there] > 0)
        first, second = basins[here][meet], basins[there][meet]
        keys.append(np.minimum(first, second) * count + np.maximum(first, second))
        heights.append(np.minimum(depth[here][meet], depth[there][meet]))
    pairs, index = np.unique(np.concatenate(keys), return_inverse=True)
    highest = np.zeros(len(pairs))
    np.maximum.at(highest, index, np.concatenate(heights))
    return *np.divmod(pairs, count), highest


def _merged(basins: Integers, depth: Floats, radius: float) -> Integers:
    """Return the object of each basin. Passes are taken from the highest down."""
    first, second, heights = _passes(basins, depth)
    tops, inside = np.zeros(int(basins.max()) + 1), basins > 0
    np.maximum.at(tops, basins[inside], depth[inside].astype(float))
    parents, peaks = list(range(len(tops))), tops.tolist()

    def root(basin: int) -> int:
        while parents[basin] != basin:
            parents[basin] = parents[parents[basin]]
            basin = parents[basin]
        return basin

    order = np.argsort(-heights)
    for a, b, height in zip(*(x[order].tolist() for x in (first, second, heights)), strict=True):
        low, high = sorted((root(a), root(b)), key=peaks.__getitem__)
        if height > SETTINGS.neck * peaks[low] or peaks[low] < SETTINGS.smallest_part * radius:
            parents[low] = high
    table = np.array(parents)
    while (table != table[table]).any():
        table = table[table]
    return table
