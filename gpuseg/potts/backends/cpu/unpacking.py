"""Results of the `cpu` back end as ordinary arrays."""

from dataclasses import dataclass

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Array, move, namespace, row_runs
from gpuseg.potts.backends.cpu.access import item
from gpuseg.potts.backends.cpu.cells import Cells
from gpuseg.potts.backends.cpu.jit import kernel
from gpuseg.potts.backends.cpu.lanes import LANES
from gpuseg.potts.tally import Tally

_TURNS = 4  # sums that take turns, so that one addition need not wait for the last


@dataclass(frozen=True)
class Field:
    """A brick for each slot, and what it takes to put them in their places."""

    cells: Cells
    first: Array
    label: Array
    bricks: Array
    unit: float
    wholes: Array | None
    """For a pair of labels, the lanes of each cell in which they add up to 1. Elsewhere to 0."""

    def __call__(self, out: Array) -> None:
        host = out if namespace(out) is np else np.zeros(out.shape, np.float32)
        threads.each(lambda rows: self._fill(host, rows), self.cells.slabs)
        if host is not out:
            out[...] = move(host, namespace(out))

    def _fill(self, out: Array, rows: slice) -> None:
        first, slots = self.cells.slots(self.first, rows)
        if not first[-1]:
            return
        present = np.bincount(self.label[slots]) > 0
        places = (np.cumsum(present) - 1).astype(np.uint8).take(self.label[slots])
        bricks = np.ascontiguousarray(self.bricks[slots])
        fields = self.cells.from_bricks(bricks, first, places, rows)
        for label, field in zip(np.flatnonzero(present), fields, strict=True):
            np.multiply(field, np.float32(self.unit), out=out[label, rows])
        if self.wholes is not None:
            bits = self.wholes[self.cells.of_rows(rows)].astype("<u4").view(np.uint8)
            wholes = np.unpackbits(bits, bitorder="little").reshape(-1, LANES)
            np.subtract(self.cells.from_cells(wholes, rows), out[0, rows], out=out[1, rows])


def tally(classes: Array, values: Array, count: int) -> Tally:
    runs = list(row_runs(classes.shape, 1 << 18))
    voxels = np.zeros((len(runs), count + 1, _TURNS), np.int64)
    sums = np.zeros((len(runs), len(values), count + 1, _TURNS))
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64

    def take(run: int) -> None:
        index = classes[runs[run]].flatten()
        if not len(values):
            add(index, np.zeros(len(index), np.float32), voxels[run], np.zeros(voxels[0].shape))
        for channel, total in zip(values, sums[run], strict=True):
            voxels[run] = 0
            with np.errstate(invalid="ignore"):  # anything may lie outside the mask
                add(index, channel[runs[run]].astype(dtype, "C").ravel(), voxels[run], total)

    threads.each(take, range(len(runs)))
    with np.errstate(invalid="ignore"):
        return Tally(voxels.sum(axis=(0, 2))[:count], sums.sum(axis=(0, 3)).T[:count])


@kernel
def add(classes: Array, values: Array, voxels: Array, sums: Array) -> None:
    for index in range(len(classes)):
        winner, turn = np.uint64(item(classes, index)), np.uint64(index % _TURNS)
        voxels[winner, turn] += 1
        sums[winner, turn] += values[np.uint64(index)]
