"""The sparse storage of the `cuda` back end, which `kernels/tiles.cuh` describes."""

import math
from dataclasses import dataclass
from functools import cached_property

from gpuseg.base.arrays import Array
from gpuseg.base.cuda import source, structs
from gpuseg.base.cuda.launch import Memory, block
from gpuseg.base.cuda.structs import Struct, triple

BLOCK = block()
FULL_MEMBERSHIP = source.constant("FULL_MEMBERSHIP")
WIDEST_FLOW = source.constant("WIDEST_FLOW")
LABELS_IN_A_WORD = 32
OWNER_LABELS = 256

_ARRAYS = ("radii", "flags", "sets", "first", "links", "owners")


@dataclass(frozen=True)
class TileShape:
    """How a grid is cut into tiles."""

    shape: tuple[int, ...]

    @cached_property
    def sides(self) -> tuple[int, ...]:
        """As like a cube as the grid allows, so that few tiles meet a boundary."""
        sides = [1] * len(self.shape)
        while math.prod(sides) < BLOCK:
            order = [(n >= size, n) for n, size in zip(sides, self.shape, strict=True)]
            sides[min(reversed(range(len(sides))), key=order.__getitem__)] *= 2
        return tuple(sides)

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.shape, self.sides, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    def of_rows(self, rows: slice) -> slice:
        """Return the tiles of rows that begin with a tile."""
        plane, side = math.prod(self.counts[1:]), self.sides[0]
        return slice(rows.start // side * plane, -(-rows.stop // side) * plane)

    def struct(self) -> Struct:
        """Return a `Tiles` that knows only where each lane lies."""
        sides = triple(self.sides, 1)
        steps = [math.prod(sides[axis + 1 :]) for axis in range(3)]
        return {
            "grid": structs.grid(self.shape),
            "all": structs.grid(self.counts),
            "step": steps,
            "span": [(side - 1) * step for side, step in zip(sides, steps, strict=True)],
            "weight": (0, 0, 0),
            "ndim": len(self.shape),
            **dict.fromkeys(("euclidean", "words", "flow_unit", "radius"), 0),
            **dict.fromkeys(_ARRAYS),
        }

    def device_bytes(self, slots: int, num_labels: int, int16: bool, weighted: bool) -> int:
        """Count what a solve holds at its peak, which is while it iterates.

        `weighted` says that alpha differs from voxel to voxel.
        """
        states = 2 * (2 if int16 else 4) * (len(self.shape) + 1)  # u and the flows, twice
        spill = 4 * (num_labels > source.constant("KEPT", "iterate.cu"))
        each_slot = BLOCK * (states + 4 + spill) + 32  # with the costs; links and owner
        words = -(-num_labels // LABELS_IN_A_WORD)
        each_tile = BLOCK * (6 + 4 * weighted) + 4 * (words + 1)  # flags, rounding and radii
        return slots * each_slot + self.count * each_tile


def stored(array: Array) -> Struct:
    return {"data": Memory(array), "bytes": array.itemsize}
