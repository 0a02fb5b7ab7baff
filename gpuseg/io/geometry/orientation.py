"""Infer the orientation of a network's maps from the image, where their file does not give it."""

import itertools
from collections.abc import Iterator

import numpy as np

from gpuseg.base.arrays import Array, along, first_greatest, namespace, trailing
from gpuseg.base.cuda import arrays
from gpuseg.base.errors import warn
from gpuseg.base.inspection import gather
from gpuseg.io.geometry.affines import Layout

_ENTRIES = 1 << 21
_MOST_PAIRS = 4000
_LEAST_PAIRS = 60


def turns(shape: tuple[int, ...], target: tuple[int, ...]) -> Iterator[Layout]:
    """Yield each layout that gives a grid the shape `target`, the simplest first."""
    flips = list(itertools.product((False, True), repeat=len(shape)))
    for order, flipped in itertools.product(itertools.permutations(range(len(shape))), flips):
        if (layout := Layout(order, flipped)).pick(shape) == target:
            yield layout


def is_clearly_better(first: float, second: float) -> bool:
    return first > max(0.4, 1.5 * second + 0.1)


class Outline:
    """Pairs of voxels on either side of the boundaries between the classes of (n, *grid)."""

    def __init__(self, maps: Array, cut: float | None = None) -> None:
        """With `cut`, the maps are independent: each holds the voxels where it is above that."""
        self.shape, ndim = maps.shape[1:], maps.ndim - 1
        step = max(1, int(np.ceil((maps.size / _ENTRIES) ** (1 / ndim))))
        some = maps[trailing((slice(None, None, step),) * ndim)]
        if namespace(some) is not np:
            classes = arrays.greatest(some, cut)
        else:
            classes = first_greatest(some) if cut is None else (some > cut).sum(axis=0)
        classes = classes.astype(np.int16)
        changes = np.zeros((ndim, *classes.shape), bool)
        for axis, along_axis in enumerate(changes):
            here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
            along_axis[here] = classes[here] != classes[there]
        boundary = np.flatnonzero(changes)
        axes, *places = np.unravel_index(
            boundary[:: 1 + len(boundary) // _MOST_PAIRS], changes.shape
        )
        ends = np.transpose(places) + np.multiply.outer([0, 1], np.eye(ndim, dtype=int)[axes])
        first, second = (classes[tuple(end.T)].astype(int) for end in ends)
        ends = step * np.where((first < second)[:, None], ends, ends[::-1])
        self.ends = ends.transpose(2, 0, 1).copy()  # (axes, 2, pairs)
        self.kinds = np.minimum(first, second) * (len(maps) + 1) + np.maximum(first, second)

    def fit(self, image: Array, layout: Layout) -> float:
        """Return how steadily `image` steps the same way across each boundary, from 0 to 1."""
        if len(self.kinds) < _LEAST_PAIRS:
            return 0.0
        axes = zip(self.ends, self.shape, layout.flipped, strict=True)
        ends = [size - 1 - places if flip else places for places, size, flip in axes]
        index = np.ravel_multi_index([ends[axis] for axis in layout.order], image.shape)
        first, second = gather(image[None], index.ravel()).reshape(2, -1)
        steps = (second > first).astype(float) - (second < first)
        return float(abs(np.bincount(self.kinds, steps)).sum() / len(steps))


def warn_if_unlikely(maps: Array, image: Array, cut: float | None) -> None:
    """Warn if (n, *grid) would follow the edges of `image` much better when turned."""
    outline = Outline(maps, cut)
    layouts = list(turns(outline.shape, image.shape))
    if (as_stored := outline.fit(image, layouts[0])) > 0.6:  # nothing can be clearly better
        return
    fit, best = max(((outline.fit(image, each), each) for each in layouts), key=lambda x: x[0])
    if is_clearly_better(fit, as_stored):
        flipped = [axis for axis, flip in enumerate(best.flipped) if flip]
        changes = [f"the axes {flipped} flipped"] * bool(flipped)
        changes += [f"the axes in the order {list(best.order)}"] * (best.order != layouts[0].order)
        warn(
            f"the probabilities fit the image far better with {', and then '.join(changes)}; they "
            "are taken as they are, so if the network turned the image, turn them back"
        )
