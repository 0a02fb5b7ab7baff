"""The `cpu` back end: the iteration fused into one vectorised sweep, compiled by Numba.

Threads do not split the grid. Each runs whole sweeps, a plane or so behind the thread that has the
iteration before. That reuses the data while they are in cache, and makes every iteration the same
sequence of operations whatever the number of threads.
"""

import queue
import time
from collections.abc import Callable

import numpy as np

from gpuseg.base.arrays import Array, move, namespace
from gpuseg.potts.backends.cpu import kernels, layout, threads
from gpuseg.potts.problem import INSIDE, Problem, Start, State, Sums
from gpuseg.potts.steps import Steps

_ENTRIES_PER_THREAD = 100_000  # with less than this to do, a thread costs more than it gives
_CACHE_BYTES = 12 << 20
_MAX_DEPTH = 4
_CHUNKS_PER_TASK = 64


class Cpu:
    name = "cpu"

    def __init__(self, problem: Problem, start: Start | None = None) -> None:
        useful = max(1, problem.size * problem.num_labels // _ENTRIES_PER_THREAD)
        self.problem, self.cells = problem, layout.Cells(problem.shape)
        self.team = threads.Team(min(threads.count(), useful))
        self.bricks, self.summary = layout.pack(problem, self.cells, self.team)
        self.mirrored = start is None
        if start is not None:
            self._restore(start)

        b = self.bricks
        plane_bytes = 64 * (problem.ndim + 3) * (b.ring_mask[0] + 1)
        self.depth = max(1, min(_MAX_DEPTH, _CACHE_BYTES // (plane_bytes * self.team.size)))
        self.rings: queue.SimpleQueue[Array] = queue.SimpleQueue()
        for _ in range(self.team.size):
            self.rings.put(layout.zeros(self.depth, b.ring_start[-1] + b.ring_mask[-1] + 1))

    def iterate(self, count: int, steps: Steps) -> None:
        steps = Steps._make(map(np.float32, steps))
        if not (steps.source or self.mirrored):
            self._each_chunk(kernels.mirror, 0.5)
        progress = np.zeros((count + 1) * kernels.PAD, np.int64)
        progress[0] = len(self.bricks.chunks)
        passes = -(-count // (self.depth * self.team.size)) * self.team.size
        ends = np.unique(1 + count * np.arange(passes + 1) // passes).tolist()

        def run(index: int) -> None:
            rings, first, stop = self.rings.get(), ends[index], ends[index + 1]
            while not (
                self.team.stopped
                or kernels.sweeps(self.bricks, steps, rings, progress, first, stop)
            ):
                time.sleep(0)  # the thread ahead may be waiting for this core
            self.rings.put(rings)

        self.team.run(run, range(len(ends) - 1))
        self.mirrored = not steps.source
        if self.mirrored:
            self._each_chunk(kernels.mirror, 0.0)

    def measure(self, flag: int = INSIDE) -> Sums:
        sums = np.zeros((len(self.bricks.reads), 3))
        self._each_chunk(kernels.normalise)
        self._each_chunk(kernels.measure, flag, sums)
        return Sums(*sums.sum(axis=0).tolist())

    def state(self) -> State:
        b, problem = self.bricks, self.problem
        u = np.zeros((problem.num_labels, *problem.shape), np.float32)
        q = np.zeros((problem.ndim, *u.shape), np.float32)
        self._unpack(b.u, u)
        for axis in range(problem.ndim):
            self._unpack(np.ascontiguousarray(b.q[:, axis]), q[axis])
        return State(u, self.cells.to_grid(b.p, problem.shape), q)

    def finish(self, labels: Array, memberships: Array | None) -> None:
        xp = namespace(labels)
        labels[...] = move(self.cells.to_grid(self.bricks.winner, self.problem.shape), xp)
        if memberships is None:
            return
        self._each_chunk(kernels.round_off)
        # The flows make room for the result.
        gone = np.empty(0)
        self.bricks = self.bricks._replace(q=gone, costs=gone, after=gone, before=gone)
        host = memberships if xp is np else np.zeros(memberships.shape, np.float32)
        self._unpack(self.bricks.u, host)
        if xp is not np:
            memberships[...] = move(host, xp)

    def _each_chunk(self, kernel: Callable[..., None], *more: object) -> None:
        count = len(self.bricks.reads)
        self.team.run(
            lambda start: kernel(self.bricks, start, min(start + _CHUNKS_PER_TASK, count), *more),
            range(0, count, _CHUNKS_PER_TASK),
        )

    def _unpack(self, bricks: Array, out: Array) -> None:
        b = self.bricks
        self.team.run(
            lambda rows: self.cells.from_bricks(bricks, b.first, b.label, out, rows),
            layout.slabs(self.problem),
        )

    def _restore(self, start: Start) -> None:
        b, flags = self.bricks, self.problem.flags(np)

        def restore(rows: slice) -> None:
            part = self.cells.of_rows(rows)
            first = b.first[part.start : part.stop + 1]
            slots = slice(first[0], first[-1])
            owners = np.repeat(np.arange(len(first) - 1), np.diff(first)), b.label[slots]
            u, p, q = self.problem.admit(start, rows, flags)
            b.p[part] = self.cells.to_bricks(p[None])[:, 0]
            b.u[slots] = self.cells.to_bricks(u)[owners]
            for axis, flow in enumerate(q):
                b.q[slots, axis] = self.cells.to_bricks(flow)[owners]

        self.team.run(restore, layout.slabs(self.problem))
