"""The division of a volume into blocks. All boxes are in the layout that is solved."""

import itertools
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from gpuseg.base.arrays import Box, extent, grown
from gpuseg.io.geometry.affines import Layout

Key: TypeAlias = tuple[int, ...]
"""A block's place along each axis."""


class Layer(NamedTuple):
    """A block's voxels at one seam, less those that lie at a seam across an earlier axis."""

    key: Key
    axis: int
    place: int
    """Along that axis."""


@dataclass(frozen=True)
class Tiling:
    edges: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], layout: Layout, side: int) -> "Tiling":
        """Cut at multiples of `side` in the stored grid, so that blocks share no output chunk."""
        edges = []
        for size, flip in zip(shape, layout.flipped, strict=True):
            cuts = (*range(0, size, side), size)
            edges.append(tuple(size - cut for cut in reversed(cuts)) if flip else cuts)
        return cls(layout.pick(tuple(edges)))

    def cropped(self, box: Box) -> "Tiling":
        """Keep the cuts inside `box`."""
        return Tiling(
            tuple(
                (part.start, *(cut for cut in cuts if part.start < cut < part.stop), part.stop)
                for cuts, part in zip(self.edges, box, strict=True)
            )
        )

    @property
    def box(self) -> Box:
        return tuple(slice(cuts[0], cuts[-1]) for cuts in self.edges)

    def core(self, key: Key) -> Box:
        return tuple(slice(*cuts[k : k + 2]) for cuts, k in zip(self.edges, key, strict=True))

    def touching(self, box: Box) -> Iterator[Key]:
        spans = (
            range(bisect_right(cuts, part.start) - 1, bisect_right(cuts, part.stop - 1))
            for cuts, part in zip(self.edges, box, strict=True)
        )
        return itertools.product(*spans)

    def peel(self, key: Key) -> tuple[Box, list[Layer]]:
        """Split a block into the voxels whose neighbours it holds, and the layers at its seams."""
        inner, layers = list(self.core(key)), []
        for axis, cuts in enumerate(self.edges):
            for at_seam, is_low in ((key[axis] > 0, True), (key[axis] < len(cuts) - 2, False)):
                if at_seam and all(extent(tuple(inner))):
                    start, stop = inner[axis].start, inner[axis].stop
                    inner[axis] = slice(start + 1, stop) if is_low else slice(start, stop - 1)
                    layers.append(Layer(key, axis, start if is_low else stop - 1))
        return tuple(inner), layers

    def box_of(self, layer: Layer) -> Box:
        (key, axis, place), inner = layer, self.peel(layer.key)[0]
        return (*inner[:axis], slice(place, place + 1), *self.core(key)[axis + 1 :])

    def border_of(self, layer: Layer) -> Box:
        """Return the layer with its neighbours in the same block."""
        return grown(self.box_of(layer), 1, self.core(layer.key))
