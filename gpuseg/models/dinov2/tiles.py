"""The network's features on a grid of patches, computed a tile at a time.

A volume is shown in slices. Scores and not features are interpolated to the voxels, which is the
same for a linear classifier, and needs a hundredth of the memory.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuseg.base import progress
from gpuseg.base.arrays import Box, Floats, Integers, extent, grown, overlap, shifted, whole
from gpuseg.imaging.lattice import Lattice, to_fine
from gpuseg.imaging.scaling import Scale
from gpuseg.imaging.scene import Scene
from gpuseg.models.dinov2.palette import Palette
from gpuseg.models.dinov2.settings import SETTINGS
from gpuseg.models.dinov2.weights import Dinov2

MAX_KEPT_BYTES = 1 << 29
"""The features of about 680 tiles. Further ones are computed again whenever they are needed."""

_THICK = 1.5  # the ratio of a voxel's sides from which a volume has slices of its own
_BICUBIC_REACH = 2

Kept = dict[Any, Floats]
_kept: ContextVar[Kept | None] = ContextVar("gpuseg_tiles", default=None)


@contextmanager
def kept_in(tiles: Kept) -> Iterator[None]:
    """Keep computed tiles in a dictionary, which belongs to one image and mask."""
    token = _kept.set(tiles)
    try:
        yield
    finally:
        _kept.reset(token)


def plane_of(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    """Return the axes of the pictures. Slices lie across the thick or else the shortest axis."""
    if len(shape) < 3:
        return [0, 1]
    is_thick = max(spacing) >= _THICK * min(spacing)
    across = min(range(3), key=lambda a: (-spacing[a] * is_thick, shape[a] * spacing[a]))
    return [axis for axis in range(3) if axis != across]


def side_for(shape: Sequence[int], spacing: Sequence[float], patches: float) -> float:
    """Return the length of a patch, of which about so many are to span a picture."""
    plane = plane_of(shape, spacing)
    longest, pixel = max(shape[a] * spacing[a] for a in plane), min(spacing[a] for a in plane)
    return float(pixel * np.clip(longest / pixel / patches, *SETTINGS.sides))


@dataclass(frozen=True, eq=False)
class Patches:
    """Places are in voxels of the scene, and may lie between them."""

    network: Dinov2
    scene: Scene
    scale: Scale
    palette: Palette
    side: float
    """Of a patch, in the unit of the scene's spacing."""

    @cached_property
    def _plane(self) -> list[int]:
        return plane_of(self.scene.shape, self.scene.spacing)

    @cached_property
    def centres(self) -> list[Floats]:
        """Along each axis. Slices that are thinner than half a patch are skipped."""
        lines: list[Floats] = []
        for axis, (size, step) in enumerate(zip(self.scene.shape, self.scene.spacing, strict=True)):
            if axis in self._plane:
                count = max(1, round(size * step / self.side))
                lines.append(to_fine(np.arange(count), size / count))
            else:
                count = -(-(size - 1) // max(1, int(self.side / 2 / step))) + 1
                lines.append(np.linspace(0, size - 1, count).round())
        return lines

    def at(self, places: Floats) -> Floats:
        """Return (features, n), interpolated at (axes, n)."""
        sides = [_neighbours(*pair) for pair in zip(self.centres, places, strict=True)]
        corners = list(itertools.product(*sides))
        nodes = np.array([[index for index, _ in corner] for corner in corners])
        weights = np.array(
            [np.prod([factor for _, factor in corner], axis=0) for corner in corners]
        )

        def within(tile: Box) -> Any:
            low, high = np.array([[part.start, part.stop] for part in tile]).T[..., None]
            return ((nodes >= low) & (nodes < high)).all(axis=1) & (weights > 0)

        interpolated = None
        for tile, features in self._computed([t for t in self._tiles() if within(t).any()]):
            if interpolated is None:
                interpolated = np.zeros((places.shape[1], features.shape[-1]), np.float32)
            features, corner = (
                features.astype(np.float32),
                np.array([[part.start] for part in tile]),
            )
            for node, weight, chosen in zip(nodes, weights, within(tile), strict=True):
                interpolated[chosen] += weight[chosen, None] * features[*(node[:, chosen] - corner)]
        assert interpolated is not None
        return interpolated.T

    def at_each(self, groups: Sequence[Floats | Integers]) -> list[Floats]:
        ends = np.cumsum([group.shape[1] for group in groups])
        return np.split(self.at(np.hstack(groups)), ends[:-1], axis=1)

    def mapped(
        self, function: Callable[[Floats], Floats], lattice: Lattice, corner: Sequence[int] = ()
    ) -> Floats:
        """Return (n, *coarse grid) for a function from (features, patches) to (n, patches).

        The lattice begins at the voxel `corner`.
        """
        axes = zip(self.centres, lattice.shape, lattice.factors, corner or [0] * 3, strict=False)
        sides = [
            _neighbours(line, start + to_fine(np.arange(-(-size // n)), n))
            for line, size, n, start in axes
        ]
        box = tuple(slice(int(low[0]), int(high[-1]) + 1) for (low, _), (high, _) in sides)
        scores = None
        for tile, features in self._computed(
            [t for t in self._tiles() if all(extent(overlap(t, box)))]
        ):
            part = overlap(tile, box)
            table = features[shifted(part, tile)].reshape(-1, features.shape[-1]).astype(np.float32)
            values = function(table.T)
            if scores is None:
                scores = np.empty((len(values), *extent(box)), np.float32)
            scores[:, *shifted(part, box)] = values.reshape(-1, *extent(part))
        assert scores is not None
        for axis, (pairs, run) in enumerate(zip(sides, box, strict=True), 1):
            column = (-1,) + (1,) * (scores.ndim - axis - 1)
            low, high = (scores.take(i - run.start, axis) * w.reshape(column) for i, w in pairs)
            scores = low + high
        return scores

    def _tiles(self) -> list[Box]:
        cuts = []
        for axis, line in enumerate(self.centres):
            count = -(-len(line) // SETTINGS.tile) if axis in self._plane else len(line)
            ends = np.linspace(0, len(line), count + 1).round().astype(int).tolist()
            cuts.append(list(map(slice, ends, ends[1:])))
        return list(itertools.product(*cuts))

    def _computed(self, tiles: list[Box]) -> Iterator[tuple[Box, Floats]]:
        """Yield each tile with its features, (*patches, features), in half precision."""
        kept = _kept.get()
        kept = {} if kept is None else kept
        numbers = np.concatenate([*self.scale, *self.palette, self.scene.spacing], axis=None)
        view = self.network.provenance, self.side, numbers.tobytes()
        keys = [(view, *(part.start for part in tile)) for tile in tiles]
        new = [pair for pair in zip(tiles, keys, strict=True) if pair[1] not in kept]
        yield from [(tile, kept[key]) for tile, key in zip(tiles, keys, strict=True) if key in kept]
        for tile, key in progress.steps(new, "computing the features"):
            features = self._of_tile(tile)
            if (len(kept) + 1) * features.nbytes > MAX_KEPT_BYTES:
                for other in [other for other in kept if other[0] != view]:
                    del kept[other]
            if kept is _kept.get() and (len(kept) + 1) * features.nbytes <= MAX_KEPT_BYTES:
                kept[key] = features
            yield tile, features

    def _of_tile(self, tile: Box) -> Floats:
        in_plane, counts = (
            tuple(tile[a] for a in self._plane),
            [len(self.centres[a]) for a in self._plane],
        )
        seen = grown(in_plane, SETTINGS.overlap, whole(tuple(counts)))
        index: list[Any] = [int(c[part.start]) for c, part in zip(self.centres, tile, strict=True)]
        window = []
        for axis, part, count in zip(self._plane, seen, counts, strict=True):
            size = self.scene.shape[axis]
            low, high = part.start * size / count, part.stop * size / count
            more = _BICUBIC_REACH * max(1, size / count / self.network.patch_size) + 1
            index[axis] = slice(max(int(low - more), 0), int(high + more))
            window.append((low - index[axis].start, high - index[axis].start))
        values = self.scale.apply(self.scene.values[:, *index])
        if self.scene.inside is not None:
            values *= self.scene.inside[*index]
        pixels = [count * self.network.patch_size for count in extent(seen)]
        features = self.network.features(_resized(self.palette.colours(values), window, pixels))
        return features[shifted(in_plane, seen)].astype(np.float16).reshape(*extent(tile), -1)


def _neighbours(centres: Floats, places: Floats) -> list[tuple[Any, Floats]]:
    """Return the indices of the centres on either side of each place, with their weights."""
    between = np.interp(places, centres, np.arange(len(centres)))
    weight = (between % 1).astype(np.float32)
    return [(np.floor(between).astype(int), 1 - weight), (np.ceil(between).astype(int), weight)]


def _resized(colours: Floats, window: list[tuple[float, float]], pixels: list[int]) -> Floats:
    from PIL import Image

    (top, bottom), (left, right) = window
    size, box = (pixels[1], pixels[0]), (left, top, right, bottom)
    planes = (
        Image.fromarray(colour).resize(size, Image.Resampling.BICUBIC, box) for colour in colours
    )
    return np.array([*map(np.asarray, planes)]).clip(0, 1)
