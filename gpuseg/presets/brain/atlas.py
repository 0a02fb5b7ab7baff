"""The probability of each of six classes throughout an average head. See `icbm152/NOTICE.md`.

Its coordinates are those of `template`: in mm along R, A and S, from the centre of the grid.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.presets.brain import template
from gpuseg.presets.brain.demons import Moving

CSF, GREY, WHITE, BONE, SOFT_TISSUE, AIR = range(6)
CLASSES = 6
BRAIN = slice(CSF, WHITE + 1)
TISSUE = slice(GREY, WHITE + 1)
LEVELS = np.array([0.25, 0.65, 1, 0.1, 0, 0], np.float32)
"""A brightness for each class that falls from the inside of the brain outwards."""

_DEPTH = 6  # the entry after the classes: the distance to the brain's surface, in thirds of a mm
_LEVEL = 7


@dataclass(frozen=True)
class Atlas:
    entries: Array
    """One for each voxel, of eight bytes, so that a single look-up fetches all classes."""
    shape: Integers
    voxel_mm: float
    origin: Floats
    """The index of the origin of the coordinates."""

    def index(self, places: Floats) -> Integers:
        """Return the flat index of the voxel nearest to each of (3, ...), also beyond the grid."""
        index = np.zeros(places.shape[1:], np.int32)
        for line, origin, size in zip(
            places, self.origin.tolist(), self.shape.tolist(), strict=True
        ):
            index *= size
            index += (
                (line * (1 / self.voxel_mm) + (origin + 0.5)).clip(1, size - 2).astype(np.int32)
            )
        return index

    def _bytes(self, index: Integers) -> Array:
        return self.entries.take(index.ravel()).view(np.uint8).reshape(-1, 8)

    def classes(self, index: Integers) -> Floats:
        """Return the probabilities, (classes, n)."""
        return np.multiply(self._bytes(index).T[:CLASSES], np.float32(1 / 255), order="C")

    def depth(self, index: Integers) -> Floats:
        """Return the distance in mm to the surface of the brain, positive inside."""
        return (self._bytes(index)[:, _DEPTH].reshape(index.shape) - np.float32(128)) / 3

    @cached_property
    def image(self) -> Moving:
        """The mean of `LEVELS`."""
        levels = self.entries.view(np.uint8)[_LEVEL::8].reshape(self.shape)
        return Moving(levels.copy(), 1 / 255, self.voxel_mm)

    def slopes(self, index: Integers) -> Floats:
        """Return the change of the probabilities for each mm, (3, classes, n)."""
        strides = self.shape[1] * self.shape[2], self.shape[2], 1
        changes = [
            self.classes(index + stride) - self.classes(index - stride) for stride in strides
        ]
        return np.array(changes) / np.float32(2 * self.voxel_mm)


@cache
def load() -> tuple[Atlas, Atlas]:
    """Return the atlas at 2 mm, and a smoothed one at 4 mm."""
    stored = template.stored("icbm152/head.npz")
    centre = (np.array(stored["fine"].shape[1:]) - 1) / 2

    def packed(maps: Array, step: int) -> Atlas:
        entries, shape = np.stack(list(maps), -1).view(np.uint64).ravel(), np.array(maps.shape[1:])
        return Atlas(entries, shape, step * template.VOXEL_MM, centre / step)

    return packed(stored["fine"], 1), packed(stored["coarse"], 2)
