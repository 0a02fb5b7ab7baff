"""Read a volume in blocks: find its mask, and give the class fit the sample that it asks for."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuseg.base import checks, masks
from gpuseg.base.arrays import Array, Box, Integers, contiguous, enclosing, extent, shifted, whole
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import all_finite, bounding_box
from gpuseg.distributed.cluster import Workers
from gpuseg.distributed.stores import Store
from gpuseg.distributed.tiling import Key, Tiling
from gpuseg.imaging.scene import Voxels


@dataclass(frozen=True)
class Reader:
    images: tuple[Store, ...]
    mask: Store | str | None
    cut: float | None = None
    """The least value that is inside a soft mask."""
    chosen: list[int] | None = None
    """The channels to read, of those of all images."""

    def read(self, box: Box) -> tuple[Array, Array, int]:
        """Return (channels, ...), what is to be segmented, and how much NaN has taken from that.

        Both arrays keep the file's order in memory.
        """
        parts = [image.read(box) for image in self.images]
        values = np.concatenate(parts) if len(parts) > 1 else parts[0]
        values = values if self.chosen is None else values[self.chosen]
        inside = np.ones_like(values[0], bool)
        if self.mask is not None:
            marks = self.mask.read(box) if isinstance(self.mask, Store) else values
            inside &= (masks.nonzero(marks) if self.cut is None else marks >= self.cut).any(axis=0)
        if all_finite(values):
            return values, inside, 0
        finite = np.isfinite(values).all(axis=0)
        return values, inside & finite, int(np.count_nonzero(inside & ~finite))

    @property
    def names(self) -> list[str]:
        names = [name for image in self.images for name in image.names]
        return names if self.chosen is None else [names[k] for k in self.chosen]

    def channels(self, ndim: int) -> int:
        count = len(self.read(whole((1,) * ndim))[0])
        return checks.integer(count, "the number of channels of image", 1, checks.MAX_CHANNELS)


def _marks(mask: Store, every: int, core: Box) -> Array:
    marks = mask.read(core)
    return marks[masks.nonzero(marks)][::every] if len(marks) == 1 else np.empty(0)


def _look(reader: Reader, core: Box) -> tuple[int, int, Box | None]:
    if reader.mask is None and reader.read(whole((1,) * len(core)))[0].dtype.kind != "f":
        return math.prod(extent(core)), 0, core
    _, inside, lost = reader.read(core)
    count = int(np.count_nonzero(inside))
    return count, lost, shifted(bounding_box(inside), core, 1) if count else None


def _pick(reader: Reader, request: tuple[Box, list[Array]]) -> tuple[Array, Array]:
    core, index = request
    values, inside, _ = reader.read(core)
    return contiguous(np.array([channel[*index] for channel in values])), inside[*index]


class BlockSource:
    """A `Source` like the `Scene` of the whole volume, so that both give the same class model."""

    def __init__(
        self, reader: Reader, tiling: Tiling, spacing: tuple[float, ...], cluster: Workers
    ) -> None:
        self.spacing, self.cluster = spacing, cluster
        cores = [tiling.core(key) for key in tiling.touching(tiling.box)]
        counts, lost, extents = zip(*cluster.map(partial(_look, reader), cores), strict=True)
        if isinstance(reader.mask, Store) and reader.mask.array.dtype.kind != "b":
            marks = partial(_marks, reader.mask, math.ceil(sum(counts) / masks.SAMPLE) or 1)
            held = [core for core, count in zip(cores, counts, strict=True) if count]
            if held and (cut := masks.half_of(np.concatenate(cluster.map(marks, held)))):
                reader, before = replace(reader, cut=cut), sum(counts)
                counts, lost, extents = zip(*cluster.map(partial(_look, reader), held), strict=True)
                masks.warn_of_cut(cut, before - sum(counts))
        self.reader = reader
        self.count, boxes = sum(counts), [box for box in extents if box]
        if not self.count:
            raise InputError(
                "image has only NaN or infinite values where it is to be segmented"
                if sum(lost)
                else "mask is empty; it must be non-zero on the voxels to segment"
            )
        masks.warn_of_non_finite(sum(lost), "image")
        box = enclosing(boxes)
        self.tiling, self.shape = tiling.cropped(box), extent(box)
        self.keys: list[Key] = [next(self.tiling.touching(box)) for box in boxes]
        """The blocks that have something to segment."""

    def take(self, index: Integers, priors: bool = True) -> Voxels:
        tiling = self.tiling
        places: Any = np.unravel_index(index, self.shape)
        places = tuple(at + part.start for at, part in zip(places, tiling.box, strict=True))
        keys: list[Array] = [
            np.searchsorted(e, at, "right") - 1 for e, at in zip(tiling.edges, places, strict=True)
        ]
        owners: Array = np.ravel_multi_index(keys, [len(cuts) for cuts in tiling.edges])
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        requests: list[Any] = []
        for group in groups:
            core = tiling.core(tuple(int(axis[group[0]]) for axis in keys))
            local = [at[group] - part.start for at, part in zip(places, core, strict=True)]
            requests.append((core, local))
        values, inside = zip(*self.cluster.map(partial(_pick, self.reader), requests), strict=True)
        back = np.argsort(order)
        return Voxels(np.concatenate(values, axis=1)[:, back], np.concatenate(inside)[back], None)
