"""Lay a problem out in bricks."""

import math
import mmap
import threading

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, to_host
from gpuseg.base.errors import InputError
from gpuseg.base.threads import ThreadPool
from gpuseg.potts.backends.cpu import packing
from gpuseg.potts.backends.cpu.bricks import FULL_COST, FULL_FLOW, LANE_SETS, Bricks
from gpuseg.potts.backends.cpu.cells import Cells, zeros
from gpuseg.potts.backends.cpu.lanes import LANES
from gpuseg.potts.problem import NOT_FINITE, Problem, Summary
from gpuseg.potts.steps import Scheme

_POOL_BRICKS = 1 << 19
_MARGINS = {"euclidean": 0.9, "grid": 0.5}  # rounding three flows can add 0.87 to their length


def pack(
    problem: Problem, scheme: Scheme, cells: Cells, pool: ThreadPool
) -> tuple[Bricks, Summary]:
    """Return the bricks, cold-started."""
    paired = _is_paired(problem, scheme)
    reduction = _Reduction(problem, cells, _Budget(problem, scheme.int16, paired))
    pool.run(reduction.take, cells.slabs)
    reduction.budget.require()
    summary = Summary.of(reduction.summaries)

    first = np.ones(cells.count + 1, np.int64)
    packing.count_slots(reduction.sets, reduction.lanes, cells.strides[0], paired, first)
    bricks = allocate(problem, scheme, cells, first, reduction.lanes, reduction.alpha)

    def fill(rows: slice) -> None:
        part, viable = cells.of_rows(rows), reduction.viable.pop(rows.start)
        packing.fill_slots(bricks, reduction.sets, part.start, part.stop, viable)

    def touch(rows: slice) -> None:
        """New memory is slow to get, and the first tile of a sweep would fetch all of it alone."""
        for field in (bricks.q, bricks.div):
            field[cells.slots(first, rows)[1]].ravel()[:: mmap.PAGESIZE // field.itemsize] = 0

    pool.run(fill, cells.slabs)
    pool.run(touch, cells.slabs)  # only now, when the costs no longer exist twice
    return bricks, summary


def allocate(
    problem: Problem, scheme: Scheme, cells: Cells, first: Array, lanes: Array, alpha: Array
) -> Bricks:
    """Return empty bricks for the slots that `first` numbers. `alpha` is rescaled in place."""
    slots, ndim, plane = int(first[-1]), problem.ndim, cells.strides[0]
    largest = problem.max_alpha / problem.unit
    flow_unit = np.float32((largest or 1) / FULL_FLOW)
    alpha = np.divide(alpha, flow_unit, out=alpha)
    kind = np.int16 if scheme.int16 else np.float32
    return Bricks(
        u=zeros(slots, dtype=kind),
        q=zeros(slots, ndim, dtype=kind),
        div=zeros(slots, dtype=kind),
        costs=zeros(slots, dtype=kind),
        remainders=zeros(slots * scheme.int16, dtype=np.int8),
        label=np.zeros(slots, np.uint8),
        links=np.zeros((slots, 2, ndim), np.uint32),
        first=first,
        lanes=lanes,
        status=np.zeros(cells.count + 2 * plane + LANES, np.uint8),
        p=zeros(cells.count * scheme.source, dtype=kind),
        alpha=alpha,
        # The last cells look ahead.
        winner=np.full((cells.count + plane, LANES), problem.num_labels, np.uint8),
        weights=tuple(map(np.float32, problem.weights)),
        strides=cells.strides,
        num_labels=problem.num_labels,
        flow_unit=flow_unit,
        margin=np.float32(_MARGINS[problem.metric] * scheme.int16),
        cost_unit=np.float32(problem.reach / FULL_COST if scheme.int16 else 1),
        alpha_stride=int(len(alpha) > 1),
        euclidean=problem.metric == "euclidean",
        paired=_is_paired(problem, scheme),
    )


def _is_paired(problem: Problem, scheme: Scheme) -> bool:
    return problem.num_labels == 2 and not scheme.source


class _Reduction:
    """The first pass, which finds the labels that each cell needs, and keeps their costs."""

    def __init__(self, problem: Problem, cells: Cells, budget: "_Budget") -> None:
        self.problem, self.cells, self.budget = problem, cells, budget
        self.dense_alpha = problem.radius()
        self.alpha = zeros(cells.count if self.dense_alpha.ndim else 1)
        if not self.dense_alpha.ndim:
            self.alpha[:] = self.dense_alpha
        self.lanes = np.zeros((cells.count, LANE_SETS), np.uint32)
        words = -(-problem.num_labels // 32)
        self.sets = np.zeros((cells.count, packing.LABEL_SETS, words), np.uint32)
        self.viable: dict[int, Array] = {}
        self.summaries: list[Summary] = []

    def take(self, rows: slice) -> None:
        problem, cells, flags = self.problem, self.cells, self.problem.flags(rows)
        (costs, labels), part, summary = problem.given(rows), cells.of_rows(rows), None
        if problem.unit != 1 or not np.can_cast(costs.dtype, np.float32):
            costs, summary = problem.excess(costs, flags)
        slab = cells.padded(to_host(costs))
        viable = np.empty((slab.size // LANES, LANES), np.float32)
        offsets, spreads = np.zeros(LANES), np.zeros(LANES, np.float32)
        count = packing.reduce(
            slab,
            np.array(labels, np.uint8),
            cells.padded(flags[None], np.uint8),
            np.float32(problem.reach),
            (1 << LANES // cells.brick[0]) - 1,
            self.lanes[part],
            self.sets[part],
            viable,
            offsets,
            spreads,
        )
        if np.isnan(offsets).any():
            raise InputError(NOT_FINITE)
        offset, spread = summary or (offsets.sum(), spreads.max())
        spread = max(spread, problem.reach * (len(labels) < problem.num_labels))
        self.summaries.append(Summary(float(offset), float(spread)))
        self.viable[rows.start] = self.budget.keep(viable[:count])
        if self.dense_alpha.ndim:
            self.alpha[part] = cells.to_bricks(self.dense_alpha[None, rows])[:, 0]


class _Budget:
    """Counts the viable bricks, and keeps none once the solve is known not to fit."""

    def __init__(self, problem: Problem, narrow: bool, paired: bool) -> None:
        self._problem, self._count, self._lock = problem, 0, threading.Lock()
        fields = (2 if narrow else 4) * (problem.ndim + 3) + narrow
        self._each = (fields * LANES + 8 * problem.ndim + 1) / (1 + paired)
        # Small arrays would stay with the allocator once freed, and add to the solve's peak.
        self._pool_size = min(_POOL_BRICKS, problem.size * problem.num_labels // LANES)
        self._pool: Array = np.empty((0, LANES), np.float32)
        dense = self._bytes(problem.size * problem.num_labels / LANES)
        self._free = memory.available() if dense > 1 << 26 else math.inf
        if dense > self._free:
            inside = problem.size if problem.mask is None else np.count_nonzero(problem.mask)
            memory.require_for_solve(problem.shape, int(inside), problem.num_labels)

    def _bytes(self, bricks: float) -> float:
        return 12 * self._problem.size + bricks * self._each

    def keep(self, bricks: Array) -> Array:
        with self._lock:
            self._count += len(bricks)
            if self._bytes(self._count) > self._free:
                return bricks[:0].copy()
            if len(bricks) > len(self._pool):
                self._pool = np.empty((max(len(bricks), self._pool_size), LANES), np.float32)
            kept, self._pool = self._pool[: len(bricks)], self._pool[len(bricks) :]
        kept[...] = bricks
        return kept

    def require(self) -> None:
        del self._pool
        need = self._bytes(self._count)
        if need > self._free:
            what = memory.describe(self._problem.shape, self._problem.num_labels)
            raise memory.too_large(need, self._free, what)
