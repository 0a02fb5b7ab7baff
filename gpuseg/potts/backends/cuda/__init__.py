"""The `cuda` back end: the host's side of the solver's kernels in `kernels/`."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, Module, extent, move, to_host, whole
from gpuseg.base.cuda import source, structs, tallies
from gpuseg.base.cuda.launch import Kernels, cupy
from gpuseg.base.cuda.structs import Struct
from gpuseg.potts import coarse
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.backends.cuda import packing, unpacking, waiting
from gpuseg.potts.backends.cuda.tiles import BLOCK, FULL_MEMBERSHIP, TileShape, stored
from gpuseg.potts.problem import INSIDE, SCORED, Filler, Problem, Start, State, Sums
from gpuseg.potts.steps import MAX_INT16_ITERATIONS, Scheme, Steps, suit_16_bits
from gpuseg.potts.tally import Tally

_CERTIFICATE, _START = unpacking.KERNELS, Kernels("start.cu")
_KEPT = source.constant("KEPT", "iterate.cu")
_PARTS = 32
REGISTERS = 64  # so that a multiprocessor holds 32 warps of the iteration
_FLAGS = {INSIDE: int(source.constant("IN_MASK")), SCORED: int(source.constant("IN_SUMS"))}


class Cuda(Backend):
    name = "cuda"
    is_cramped = False
    """Whether the GPU has had no room for a second copy of the state."""

    def __init__(self, problem: Problem, scheme: Scheme, start: Start | None = None) -> None:
        self.problem, self.tiling, self.done = problem, TileShape(problem.shape), 0
        self.tiles, self.costs, self.summary = packing.pack(problem, self.tiling)
        xp, lanes, slots = cupy(), (self.tiling.count, BLOCK), len(self.costs)
        kind = np.int16 if scheme.int16 and not scheme.source else np.float32
        self.u = xp.zeros((slots, BLOCK), kind)
        self.q = xp.zeros((slots, problem.ndim, BLOCK), kind)
        self.p = xp.zeros(lanes, np.float32) if scheme.source else None
        self.rounding = {
            "masses": xp.empty(lanes, np.float32),
            "winners": xp.empty(lanes, np.uint8),
        }
        self.lanes = math.prod(lanes)
        self.fewest = 1 if scheme.source else 2  # slots that a tile needs to be iterated
        packing.KERNELS.launch(
            "start_cold", self.lanes, tiles=self.tiles, costs=self.costs, u=stored(self.u)
        )
        if start is not None:
            self._start_from(start)

    def iterate(self, count: int, steps: Steps) -> None:
        self.done += count
        if self.u.dtype == np.int16:
            if self.problem.reach and not suit_16_bits(self.problem, steps):
                self._widen()
            elif self.done > MAX_INT16_ITERATIONS:
                with contextlib.suppress(MemoryError):
                    self._widen()
        kind, (beta, sigma) = "short" if self.u.dtype == np.int16 else "float", steps
        kernels = Kernels("iterate.cu", STATE=kind, AXES=self.problem.ndim, REGISTERS=REGISTERS)
        shared = {
            "tiles": self.tiles,
            "fewest": self.fewest,
            "costs": self.costs,
            "p": self.p,
            "beta": beta,
            "sigma": sigma,
            "slope": sigma / (FULL_MEMBERSHIP * self.tiles["flow_unit"]),
        }
        bound = partial(kernels.bound, "iterate", **shared)
        if not self.is_cramped:
            try:
                return self._iterate_whole(count, bound)
            except MemoryError:  # leaving this block lets go of what had been allocated
                self.is_cramped = True
        self._iterate_in_parts(count, bound)

    def _spill(self, slots: int) -> Array | None:
        may_spill = self.problem.num_labels > _KEPT
        return cupy().empty((slots, BLOCK), np.float32) if may_spill else None

    def _iterate_whole(self, count: int, bound: Callable[..., Callable[[], None]]) -> None:
        states = [(self.u, self.q), self._second_state()]
        rest = {"first_tile": 0, "base": 0, "spill": self._spill(len(self.u))}
        launches = [
            bound(self.lanes, **rest, u=u, q=q, next_u=to_u, next_q=to_q)
            for (u, q), (to_u, to_q) in (states, states[::-1])
        ]
        for index in range(count):
            launches[index % 2]()
        self.u, self.q = states[count % 2]

    def _second_state(self) -> tuple[Array, Array]:
        """It starts as a copy, because an iteration leaves some tiles alone."""
        u, q = cupy().empty_like(self.u), cupy().empty_like(self.q)
        _copy((u, q), (self.u, self.q))
        return u, q

    def _iterate_in_parts(self, count: int, bound: Callable[..., Callable[[], None]]) -> None:
        """Give the same iterates with a second copy of only two runs of rows of tiles.

        A run's new state replaces its old one as soon as the next run, which reads that, is done.
        """
        rows, plane = self.tiling.counts[0], math.prod(self.tiling.counts[1:])
        tiles = np.unique(np.linspace(0, rows, _PARTS + 1).astype(int)) * plane
        slots = to_host(self.tiles["first"])[tiles].tolist()
        most, state = int(np.diff(slots).max()), (self.u, self.q)
        rooms = [[cupy().empty((most, *a.shape[1:]), a.dtype) for a in state] for _ in range(2)]
        rest = {"u": self.u, "q": self.q, "spill": self._spill(most)}
        tasks: list[Callable[[], None]] = []
        replacements: list[Callable[[], None]] = []
        for part, (start, end) in enumerate(itertools.pairwise(slots)):
            old, new = [a[start:end] for a in state], [a[: end - start] for a in rooms[part % 2]]
            place = {"first_tile": tiles[part], "base": start, "next_u": new[0], "next_q": new[1]}
            launch = bound(int(tiles[part + 1] - tiles[part]) * BLOCK, **place, **rest)
            tasks += [partial(_copy, new, old), launch, *replacements]
            replacements = [partial(_copy, old, new)]
        for task in [*tasks, *replacements] * count:
            task()

    def measure_items(self, flag: int = INSIDE) -> list[Sums]:
        shared = {
            "tiles": self.tiles,
            "costs": self.costs,
            "u": stored(self.u),
            "rounding": self.rounding,
        }
        _CERTIFICATE.launch("find_winners", self.lanes, **shared, labels=self.problem.num_labels)
        items = self.problem.items
        arguments = {
            "q": stored(self.q),
            "flag": _FLAGS[flag],
            "pitch": self.problem.shape[0] // items,
        }
        totals = _CERTIFICATE.sum_up(
            "measure", self.lanes, 3 * items, is_batch=items > 1, **shared, **arguments
        )
        return [Sums(*sums) for sums in to_host(totals).reshape(items, 3).tolist()]

    def state(self) -> State:
        problem, unpack = self.problem, partial(unpacking.unpack, self.tiling, self.tiles["owners"])
        u = cupy().zeros((problem.num_labels, *problem.shape), np.float32)
        q = cupy().zeros((problem.ndim, *u.shape), np.float32)
        unpack(self.u, u, 1 / FULL_MEMBERSHIP)
        for axis in range(problem.ndim):
            unpack(self.q, q[axis], self.tiles["flow_unit"], axis)
        return State(u, q)

    def classes(self) -> Array:
        out = cupy().empty(self.problem.shape, np.uint8)
        _CERTIFICATE.launch(
            "unpack_winners", out.size, tiles=self.tiles, rounding=self.rounding, classes=out
        )
        return out

    def memberships(self, xp: Module = np) -> Filler:
        """Where memory is short, they take that of the flows, so the solve cannot go on."""
        if self.is_cramped:
            self.q = cupy().empty(0)
        cupy().get_default_memory_pool().free_all_blocks()  # or they would pin a larger block
        owners, memberships = self.tiles["owners"], cupy().zeros(self.u.shape, np.float32)
        _CERTIFICATE.launch(
            "round_off",
            memberships.size - BLOCK,
            owners=owners,
            u=stored(self.u),
            rounding=self.rounding,
            memberships=memberships,
        )
        if xp is np:
            return waiting.Memberships(self.tiling, owners, memberships)
        return partial(unpacking.unpack, self.tiling, owners, memberships)

    @staticmethod
    def tally(classes: Array, values: Array, count: int) -> Tally:
        totals = tallies.by_class(classes, values, count)
        return Tally(totals[:, 0].astype(np.int64), totals[:, 1:])

    def coarsened(self) -> Problem:
        """Return `coarse.coarsen` of the problem, from the slots."""
        problem, xp = self.problem, cupy()
        shape = tuple(-(-size // 2) for size in problem.shape)
        mask = xp.empty(shape, bool)
        alpha = None if isinstance(problem.alpha, float) else xp.empty(shape, np.float32)
        grid = structs.grid(shape)
        _START.launch("coarsen_grid", mask.size, tiles=self.tiles, box=grid, mask=mask, alpha=alpha)

        def costs(rows: slice) -> Array:
            box = (rows, *whole(shape)[1:])
            out = xp.empty((problem.num_labels, *extent(box)), np.float32)
            _START.launch(
                "coarsen_costs",
                out.size,
                tiles=self.tiles,
                costs=self.costs,
                reach=problem.reach,
                face=coarse.face(problem),
                labels=problem.num_labels,
                box=structs.box(box),
                out=out,
            )
            return out

        return replace(
            problem,
            shape=shape,
            costs=costs,
            alpha=problem.alpha / problem.unit if alpha is None else alpha,
            mask=mask,
            scored=None,
            items=1,
        )

    def restart(self, small: "Cuda") -> None:
        """Go on from the state of the `coarsened` problem."""
        _START.launch(
            "start_from_coarse",
            self.lanes,
            **self._to_start(),
            coarse=small.tiles,
            coarse_u=stored(small.u),
            coarse_q=stored(small.q),
            unit=small.tiles["flow_unit"] * small.problem.unit,
        )
        self.done = 0

    def _start_from(self, start: Start) -> None:
        problem, ndim = self.problem, self.problem.ndim
        for rows in problem.slabs(packing.SLAB_ENTRIES // 4, max(2, self.tiling.sides[0])):
            tiles, (u, q) = self.tiling.of_rows(rows), start(rows)
            _START.launch(
                "start_given",
                (tiles.stop - tiles.start) * BLOCK,
                **self._to_start(),
                first_tile=tiles.start,
                row=rows.start,
                labels=problem.num_labels,
                memberships=structs.field(move(u, cupy()), ndim),
                flows=structs.field(move(q, cupy()).reshape(-1, *u.shape[1:]), ndim),
            )

    def _to_start(self) -> Struct:
        return {
            "tiles": self.tiles,
            "fewest": self.fewest,
            "u": stored(self.u),
            "q": stored(self.q),
        }

    def _widen(self) -> None:
        """Convert the state from 16-bit integers to floats."""
        self.u, self.q = self.u.astype(np.float32), self.q.astype(np.float32)


def _copy(targets: Sequence[Any], sources: Sequence[Array]) -> None:
    """CuPy's own assignment would compile a kernel."""
    for target, array in zip(targets, sources, strict=True):
        target.data.copy_from_device_async(array.data, array.nbytes)
