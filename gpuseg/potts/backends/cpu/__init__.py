"""The `cpu` back end: the iteration fused into one vectorised sweep, compiled by Numba.

Every iteration is the same sequence of operations, whatever the number of threads.
"""

import itertools
import time
from collections.abc import Callable

import numpy as np

from gpuseg.base import memory, threads
from gpuseg.base.arrays import Array, Box, Module, extent, shifted, trailing, whole
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.backends.cpu import certificate, layout, schedule, sweep, unpacking
from gpuseg.potts.backends.cpu.bricks import AWAKE, FULL_FLOW, INSIDE_LANES, ONE
from gpuseg.potts.backends.cpu.cells import Cells, zeros
from gpuseg.potts.backends.cpu.lanes import LANES
from gpuseg.potts.problem import INSIDE, Filler, Problem, Start, State, Sums
from gpuseg.potts.steps import MAX_INT16_ITERATIONS, Scheme, Steps, suit_16_bits
from gpuseg.potts.tally import Tally

_ENTRIES_PER_THREAD = 100_000  # with less than this to do, a thread costs more than it gives
_SLOTS_PER_TASK = 1 << 13


class Cpu(Backend):
    name = "cpu"

    def __init__(self, problem: Problem, scheme: Scheme, start: Start | None = None) -> None:
        useful = max(1, problem.size * problem.num_labels // _ENTRIES_PER_THREAD)
        self.problem, self.cells = problem, Cells(problem.shape, problem.num_labels)
        self.pool = threads.ThreadPool(min(threads.count(), useful) if useful > 1 else 1)
        self.scheme = scheme._replace(int16=scheme.int16 and problem.reach > 0)
        self.bricks, self.summary = layout.pack(problem, self.scheme, self.cells, self.pool)
        self.done, self.steps, self.flowing = 0, Steps(0, 0), start is not None
        first, each = self.bricks.first, self.cells.count // problem.items
        cuts = first.searchsorted(np.arange(0, first[-1], _SLOTS_PER_TASK))
        self.cuts = np.union1d(cuts, each * np.arange(problem.items + 1)).tolist()
        """Between the cells of one task and those of the next. No task spans two items."""
        if start is not None:
            self._restore(start)

    def iterate(self, count: int, steps: Steps) -> None:
        rates = self._prepared(steps, self.done + count)
        b = self.bricks
        tiles = schedule.tiles(b, count, self.pool.size)
        progress = np.zeros((len(tiles) + 1) * sweep.PAD, np.int64)
        progress[0] = np.iinfo(np.int64).max

        def run(index: int) -> None:
            free = zeros(self.problem.num_labels, dtype=b.u.dtype.type)
            arguments = b, rates, free, tiles[index], progress, index + 1
            while not (self.pool.stopped or sweep.sweeps(*arguments)):
                time.sleep(0)  # the thread ahead may be waiting for this core

        self.pool.run(run, range(len(tiles)))
        self.done += count

    def measure_items(self, flag: int = INSIDE) -> list[Sums]:
        b, counted, items = self.bricks, flag.bit_length() - 1, self.problem.items
        self.normalised = memberships = zeros(len(b.u)) if len(b.p) else b.u
        self._each_task(lambda start, end: certificate.normalise(b, start, end, memberships))
        cuts, sums = self.cuts, np.zeros((items, 3))
        parts = np.zeros((len(cuts) - 1, 3, LANES))

        def add(task: int) -> None:
            certificate.measure(b, *cuts[task : task + 2], memberships, counted, parts[task])

        self.pool.run(add, range(len(parts)))
        np.add.at(sums, np.array(cuts[:-1]) // (self.cells.count // items), parts.sum(axis=2))
        return [Sums(*row) for row in (sums / (ONE, ONE, 1)).tolist()]

    def state(self) -> State:
        return self._state_in(whole(self.problem.shape))

    def states(self, boxes: list[Box]) -> list[State]:
        return [*map(self._state_in, boxes)]

    def _state_in(self, box: Box) -> State:
        b, count = self.bricks, self.problem.num_labels
        around, cells, first, slots = self.cells.within(box, b.first)
        part, label = Cells(extent(around), count), b.label[slots]
        u = np.zeros((count, *part.grid), np.float32)
        q = np.zeros((len(box), *u.shape), np.float32)
        wholes = b.lanes[cells, INSIDE_LANES] if b.paired else None
        unpacking.Field(part, first, label, b.u[slots], 1 / ONE, wholes)(u)
        wholes = None if wholes is None else 0 * wholes
        for axis, flow in enumerate(q):
            unpacking.Field(part, first, label, b.q[slots, axis], float(b.flow_unit), wholes)(flow)
        inner = trailing(shifted(box, around))
        return State(np.ascontiguousarray(u[inner]), np.ascontiguousarray(q[inner]))

    def classes(self) -> Array:
        def place(rows: slice) -> None:
            out[rows] = self.cells.from_cells(self.bricks.winner[self.cells.of_rows(rows)], rows)

        out = np.empty(self.problem.shape, np.uint8)
        self.pool.run(place, self.cells.slabs)
        return out

    def memberships(self, xp: Module = np) -> Filler:
        b = self.bricks
        wholes = b.lanes[:, INSIDE_LANES].copy() if b.paired else None
        return unpacking.Field(self.cells, b.first, b.label, self.normalised, 1 / ONE, wholes)

    @staticmethod
    def tally(classes: Array, values: Array, count: int) -> Tally:
        return unpacking.tally(classes, values, count)

    def _each_task(self, task: Callable[[int, int], None]) -> None:
        self.pool.run(lambda ends: task(*ends), itertools.pairwise(self.cuts))

    def _restore(self, start: Start) -> None:
        b, flags, to_bricks = self.bricks, self.problem.flags(), self.cells.to_bricks

        def restore(rows: slice) -> None:
            first, slots = self.cells.slots(b.first, rows)
            owners = np.repeat(np.arange(len(first) - 1), np.diff(first)), b.label[slots]
            u, q = self.problem.admit(start, rows, flags)
            if b.paired:
                u, q = (u[:1] - u[1:] + u.any(axis=0)) / 2, (q[:, :1] - q[:, 1:]) / 2
            u, q = u * ONE, q / b.flow_unit
            if self.scheme.int16:
                u, q = np.rint(u.clip(0, ONE)), np.rint(q.clip(-FULL_FLOW, FULL_FLOW))
            b.u[slots] = to_bricks(u)[owners]
            for axis, flow in enumerate(q):
                b.q[slots, axis] = to_bricks(flow)[owners]

        self.pool.run(restore, self.cells.slabs)
        self._each_task(lambda start, end: sweep.project(b, start, end))

    def _prepared(self, steps: Steps, until: int) -> sweep.Rates:
        """Make the state fit for these steps, up to this iteration, and return their rates."""
        (beta, sigma), unit = steps, float(self.bricks.flow_unit)
        div, slope = beta * ONE * unit, sigma / (ONE * unit)
        if self.scheme.int16:
            fits = max(div, slope) < 1 and suit_16_bits(self.problem, steps)
            if not fits or (until > MAX_INT16_ITERATIONS and self._has_room()):
                self._widen()
        b = self.bricks
        if steps != self.steps and self.flowing:
            self._each_task(lambda start, end: sweep.rescale(b, start, end, np.float32(div)))
            b.status[b.status != 0] = AWAKE
        self.steps, self.flowing = steps, True
        cost_step = beta * ONE / 2 * float(b.cost_unit)
        return sweep.Rates._make(map(np.float32, (cost_step, div, slope, beta * sigma)))

    def _has_room(self) -> bool:
        need = 5 * self.bricks.q.nbytes + 12 * self.problem.size  # as `layout.pack` counts it
        return need < 1 << 26 or need < memory.available()

    def _widen(self) -> None:
        """Go on in floats. The costs are packed again, and get the same slots."""
        u, q, p = self.bricks.u, self.bricks.q, self.bricks.p
        del self.bricks
        self.scheme, self.steps = self.scheme._replace(int16=False), Steps(0, 0)
        self.bricks = b = layout.pack(self.problem, self.scheme, self.cells, self.pool)[0]
        b.u[...], b.q[...], b.p[...] = u, q, p
