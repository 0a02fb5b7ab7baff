"""What a worker does with one block: solve it with a margin, and score its seams.

The result of the whole volume is stitched from the blocks' cores. Each flow of it is one that some
block kept within alpha, so the stitched flows prove a lower bound for the whole, however badly
neighbours agree. A term of the certificate reads the next voxels, so a block scores its inner
voxels itself, and those at its seams only once its neighbours have saved their borders.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.api import devices, pipeline
from gpuseg.api.grid import Grid
from gpuseg.base.arrays import (
    Array,
    Box,
    extent,
    grown,
    overlap,
    shifted,
    to_host,
    trailing,
    whole,
)
from gpuseg.distributed.source import Reader
from gpuseg.distributed.tiling import Key, Tiling
from gpuseg.model import edges
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries, Costs, DeviceCosts
from gpuseg.model.dense import DenseTerm
from gpuseg.model.edges import Edges
from gpuseg.model.fitted import ReusableModel
from gpuseg.model.scene import Scene
from gpuseg.potts import backends, loop, steps
from gpuseg.potts.backends import plain
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.problem import SCORED, Problem, State, Summary, Sums
from gpuseg.potts.settings import Settings
from gpuseg.potts.tally import Tally

_BLOCK_TOLERANCE = 0.85  # of tol, for a block on its own; the rest is for the seams
_HARD = 100  # a block that needs more iterations will hardly agree with its neighbours at once


class Outcome(NamedTuple):
    sums: Sums
    unit: float
    offset: float
    spread: float
    tally: Tally
    iterations: int
    backend: str
    saved: bool


@dataclass(frozen=True)
class Round:
    """One pass over the blocks."""

    reader: Reader
    tiling: Tiling
    keys: frozenset[Key]
    """The blocks that have something to segment."""
    grid: Grid
    model: ReusableModel
    request: ClassRequest
    boundaries: Boundaries
    edges: Edges | None
    settings: Settings
    labels: Any
    """The Zarr array of the result."""
    scratch: Path
    margin: int
    number: int = 0
    """Round 0 solves each block on its own. The others go on from the stitched state."""
    save: bool = False
    iterations: int = 0
    spread: float = 0.0

    @property
    def folder(self) -> Path:
        return self.scratch / f"round_{self.number}"

    @property
    def alpha_bound(self) -> float:
        levels = self.edges and self.edges.levels
        return self.boundaries.alpha / (levels.mean_weight if levels else 1)

    def costs(self, box: Box) -> Costs:
        """Return the whole volume's costs, cut to `box`."""
        volume = self.tiling.box
        wanted = grown(box, 0 if self.edges is None else edges.REACH, volume)
        support = self.model.support(shifted(wanted, volume), whole(extent(volume)))
        values, inside, _ = self.reader.read(shifted(support, volume, 1))
        corner = tuple(part.start for part in support)
        scene = Scene(values, None if inside.all() else inside, self.grid.steps, corner=corner)
        costs = self.model.costs(scene, self.request, replace(self.boundaries, edge_weight=0.0))
        costs = replace(costs, edges=self.edges).with_edges_kept()
        return costs.cropped(shifted(shifted(box, volume), support))

    def _problem(self, costs: DeviceCosts, scored: Box) -> Problem:
        return replace(costs.problem(scored), alpha_bound=self.alpha_bound)

    def solve(self, key: Key) -> Outcome:
        core, (inner, layers) = self.tiling.core(key), self.tiling.peel(key)
        box = grown(core, self.margin, self.tiling.box)
        costs, count, own = self.costs(box), self.request.count, shifted(core, box)
        values, inside = costs.scene.values, costs.scene.inside
        inside = np.ones(extent(box), bool) if inside is None else inside
        name, iterations, sums, unit, summary, state, index = pipeline.on_backend(
            costs,
            self.settings,
            devices.is_worth_a_gpu(extent(self.tiling.box), count, np),
            partial(self._solve_box, box, shifted(inner, box)),
        )
        offsets = [summary.offset]
        for place, layer in enumerate(layers):
            rim = grown(layer, 1, core)
            part = trailing(shifted(rim, box))
            problem = self._problem(costs.cropped(shifted(rim, box)).on(np), shifted(layer, rim))
            reduced, taken, _ = problem.reduce_all(problem.flags(), 1 << 20)
            offsets.append(taken.offset)
            radii = np.broadcast_to(problem.radius(), problem.shape)
            fields = inside[part], radii, reduced, state.u[part], state.q[part]
            _save(self._file(key, place), len(box), *fields)
        saved = self.save or iterations > _HARD
        if saved:
            _save(self._file(key, "state"), len(box), *(field[trailing(own)] for field in state))

        self._write(core, (index[own] + 1) * inside[own])
        tally = backends.on_cpu(
            lambda cpu: pipeline.count(cpu, index[own], values[trailing(own)], count)
        )
        offset = math.fsum(offsets)
        return Outcome(sums, unit, offset, summary.spread, tally, iterations, name, saved)

    def _solve_box(
        self, box: Box, scored: Box, costs: DeviceCosts, settings: Settings
    ) -> "_Solved":
        problem = self._problem(costs, scored)
        backend, iterations = self._iterate(problem, box, settings)
        sums, index = backend.measure(SCORED), to_host(backend.classes())
        state = State(*map(to_host, backend.state()))
        return _Solved(backend.name, iterations, sums, problem.unit, backend.summary, state, index)

    def _iterate(self, problem: Problem, box: Box, settings: Settings) -> tuple[Backend, int]:
        if self.number == 0:
            backend, alone = loop.run(
                problem, replace(settings, tol=_BLOCK_TOLERANCE * settings.tol)
            )
            return backend, alone.iterations
        before, count, ndim = replace(self, number=self.number - 1), problem.num_labels, len(box)
        pieces = [
            _Piece(before._file(k, "state"), self.tiling.core(k)) for k in self._touching(box)
        ]

        def start(rows: slice) -> State:
            part = (*shifted((rows,), box[:1], 1), *box[1:])
            u, q = np.split(_gather(part, pieces, count * (ndim + 1)), [count])
            return State(u, q.reshape(ndim, *u.shape))

        backend = backends.load(settings.backend)(problem, steps.Scheme(), start)
        # Every block takes the steps of the whole, so that they agree where they overlap.
        everything = replace(problem, shape=extent(self.tiling.box), alpha=self.boundaries.alpha)
        backend.iterate(self.iterations, steps.choose(everything, settings, self.spread))
        return backend, self.iterations

    def score_seams(self, key: Key) -> Sums:
        count, tiling, parts = self.request.count, self.tiling, [Sums(0, 0, 0)]
        pieces = [
            _Piece(self._file(other, place), grown(layer, 1, tiling.core(other)))
            for other in self._touching(grown(tiling.core(key), 1, tiling.box))
            if math.dist(other, key) <= 1  # no term reads a diagonal neighbour
            for place, layer in enumerate(tiling.peel(other)[1])
        ]
        for layer in tiling.peel(key)[1]:
            box = grown(layer, 1, tiling.box)
            fields = _gather(box, pieces, count * (len(box) + 2) + 2)
            inside, radii, costs, u, q = np.split(fields, [1, 2, count + 2, 2 * count + 2])
            problem = Problem(  # in the blocks' `Problem.unit`, which is thus 1
                extent(box),
                count,
                DenseTerm(costs).rows,
                radii[0],
                self.grid.steps,
                inside[0] != 0,
                self.boundaries.metric,
                shifted(layer, box),
                alpha_bound=1.0,
            )
            grid = plain.Grid(problem, problem.flags())
            parts.extend(grid.sums(costs, u, q.reshape(-1, *u.shape), SCORED))
        return Sums(*np.sum(parts, axis=0).tolist())

    def _touching(self, box: Box) -> list[Key]:
        return [key for key in self.tiling.touching(box) if key in self.keys]

    def _file(self, key: Key, what: int | str) -> Path:
        return self.folder / f"{'_'.join(map(str, key))}_{what}.npy"

    def _write(self, core: Box, labels: Array) -> None:
        stored = self.grid.layout.stored_box(core, self.labels.shape)
        block = np.empty(extent(stored), np.uint8)
        self.grid.layout.apply(block)[...] = labels
        self.scratch.stat()  # Zarr would make it anew, after the run's end or on another disk
        self.labels[stored] = block


class _Solved(NamedTuple):
    backend: str
    iterations: int
    sums: Sums
    unit: float
    summary: Summary
    state: State
    classes: Array


@dataclass
class _Piece:
    path: Path
    box: Box

    @cached_property
    def fields(self) -> Array:
        return np.asarray(np.load(self.path, mmap_mode="r"))


def _save(path: Path, ndim: int, *fields: Array) -> None:
    """Write fields over one box as one array, (n, *box)."""
    planes = [field[index] for field in fields for index in np.ndindex(field.shape[:-ndim])]
    header = {"descr": "<f4", "fortran_order": False, "shape": (len(planes), *planes[0].shape)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for plane in planes:
            file.write(np.ascontiguousarray(plane, "<f4").data)


def _gather(box: Box, pieces: list[_Piece], count: int) -> Array:
    """Return `count` fields over `box` from the pieces that reach into it, and zero elsewhere."""
    out: Array = np.zeros((count, *extent(box)), np.float32)
    for piece in pieces:
        shared = overlap(box, piece.box)
        if all(extent(shared)):
            out[trailing(shifted(shared, box))] = piece.fields[trailing(shifted(shared, piece.box))]
    return out
