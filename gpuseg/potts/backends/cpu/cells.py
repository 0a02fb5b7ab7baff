"""The division of a grid into cells, and the conversion between its rows and their bricks."""

import math

import numpy as np

from gpuseg.base.arrays import Array, Box, along, row_runs, trailing, whole
from gpuseg.potts.backends.cpu import packing
from gpuseg.potts.backends.cpu.lanes import BRICK, LANES

_SLAB_ENTRIES = 1 << 19  # smaller slabs leave the threads waiting for the interpreter


def zeros(*shape: int, dtype: type = np.float32) -> Array:
    """Allocate bricks that start on a cache line."""
    size = math.prod(shape) * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(*shape, LANES)


class Cells:
    def __init__(self, grid: tuple[int, ...], num_labels: int) -> None:
        self.grid, self.brick = grid, BRICK[len(grid)]
        self.shape = tuple(-(-size // edge) for size, edge in zip(grid, self.brick, strict=True))
        self.strides = tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(grid)))
        self.count = math.prod(self.shape)
        self.slabs = list(row_runs(grid, _SLAB_ENTRIES // num_labels, self.brick[0]))

    def of_rows(self, rows: slice) -> slice:
        edge, plane = self.brick[0], self.strides[0]
        return slice(rows.start // edge * plane, -(-rows.stop // edge) * plane)

    def slots(self, first: Array, rows: slice) -> tuple[Array, slice]:
        """Return where the slots of each cell of some rows begin, and all those slots."""
        part = self.of_rows(rows)
        first = first[part.start : part.stop + 1]
        return first - first[0], slice(first[0], first[-1])

    def within(self, box: Box, first: Array) -> tuple[Box, Array, Array, Array]:
        """Return the box of the cells that cover a box, the cells, their own `first`, and slots."""
        pairs = list(zip(box, self.brick, strict=True))
        runs = tuple(slice(part.start // edge, -(-part.stop // edge)) for part, edge in pairs)
        cells = np.ravel_multi_index(tuple(np.ogrid[runs]), self.shape).ravel()
        counts = first[cells + 1] - first[cells]
        firsts = np.append(0, counts.cumsum())
        slots = np.repeat(first[cells] - firsts[:-1], counts) + np.arange(firsts[-1])
        around = (
            slice(run.start * n, run.stop * n) for run, n in zip(runs, self.brick, strict=True)
        )
        return tuple(around), cells, firsts, slots

    def _slab(self, fields: int, rows: int, dtype: type) -> tuple[Array, Array]:
        """Return an array in the form that `packing` takes, and its view without padding.

        Only the padding is set, to zero.
        """
        counts, sides = (-(-rows // self.brick[0]), *self.shape[1:]), (rows, *self.grid[1:])
        shape = [count * edge for count, edge in zip(counts, self.brick, strict=True)]
        slab: Array = np.empty((fields, *shape), dtype)
        for axis, side in enumerate(sides, start=1):
            slab[along(axis, slice(side, None))] = 0
        view = slab[trailing(whole(sides))]
        # Four rows of an image lie like two rows in each of two planes.
        return slab if len(shape) == 3 else slab.reshape(fields, -1, 2, shape[1]), view

    def padded(self, fields: Array, dtype: type = np.float32) -> Array:
        """Return some rows of several fields, (fields, rows, ...), as a slab."""
        slab, view = self._slab(len(fields), fields.shape[1], dtype)
        if view.size == slab.size and fields.dtype == dtype and fields.flags.carray:
            return fields.reshape(slab.shape)
        view[...] = fields
        return slab

    def to_bricks(self, fields: Array) -> Array:
        """Turn some rows of several fields into (cells, fields, LANES)."""
        slab = self.padded(fields)
        out = np.empty((slab[0].size // LANES, len(slab), LANES), np.float32)
        packing.gather(slab, out)
        return out

    def from_bricks(self, bricks: Array, first: Array, places: Array, rows: slice) -> Array:
        """Return (fields, rows, ...), given each cell's `first` brick and each brick's field."""
        slab, view = self._slab(int(places.max()) + 1, rows.stop - rows.start, bricks.dtype.type)
        slab.fill(0)
        packing.scatter(bricks, first, places, slab)
        return view

    def from_cells(self, bricks: Array, rows: slice) -> Array:
        """Return (rows, ...), given one brick for each cell."""
        each, places = np.arange(len(bricks) + 1), np.zeros(len(bricks), np.uint8)
        return self.from_bricks(bricks, each, places, rows)[0]
