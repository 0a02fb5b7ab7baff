"""What a worker does with one block: solve it with a margin, and hand in its borders.

The result of the whole volume is stitched from the blocks' cores. Each flow of it is one that some
block kept within alpha, so the stitched flows prove a lower bound for the whole, however badly
neighbours agree. A term of the certificate reads the next voxels, so a block scores only its inner
voxels itself, and `seams.py` the rest.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.api.pipeline import costs_of
from gpuseg.base.arrays import (
    Array,
    Box,
    contiguous,
    copy_into,
    extent,
    grown,
    shifted,
    to_host,
    trailing,
    whole,
)
from gpuseg.distributed import seams
from gpuseg.distributed.seams import Seams
from gpuseg.distributed.source import Reader
from gpuseg.distributed.tiling import Key, Tiling
from gpuseg.energy import edges, solving
from gpuseg.energy.costs import Boundaries, Costs, DeviceCosts
from gpuseg.energy.edges import Edges
from gpuseg.imaging.scene import Grid, Scene
from gpuseg.models.base import ClassRequest, ReusableModel
from gpuseg.potts import backends, devices, loop, steps
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.problem import SCORED, Problem, State, Summary, Sums
from gpuseg.potts.settings import SolverSettings
from gpuseg.potts.tally import Tally

_BLOCK_TOLERANCE = 0.85  # of tol, for a block on its own; the rest is for the seams


class BlockResult(NamedTuple):
    sums: list[Sums]
    """Of its inner voxels, and of the layers at seams that it has completed."""
    unit: float
    offset: float
    spread: float
    tally: Tally
    iterations: int
    backend: str


@dataclass(frozen=True)
class Round:
    """One pass over the blocks."""

    reader: Reader
    seams: Seams
    grid: Grid
    model: ReusableModel
    request: ClassRequest
    boundaries: Boundaries
    edges: Edges | None
    settings: SolverSettings
    labels: Any
    """The array of the result."""
    scratch: Path
    margin: int
    number: int = 0
    """Round 0 solves each block on its own. The others go on from the stitched state."""
    save: bool = False
    """Whether the blocks write their state, for a further round."""
    iterations: int = 0
    spread: float = 0.0

    @property
    def tiling(self) -> Tiling:
        return self.seams.tiling

    @property
    def folder(self) -> Path:
        return self.scratch / f"round_{self.number}"

    @property
    def alpha_bound(self) -> float:
        levels = self.edges and self.edges.levels
        return self.boundaries.alpha / (levels.mean_weight if levels else 1)

    @property
    def bytes_of_a_block(self) -> int:
        """Return about the most that one takes in 16 bits, with dense costs and edge weights."""
        sides = (max(np.diff(cuts)) + 2 * self.margin for cuts in self.tiling.edges)
        return int(math.prod(sides)) * (20 * self.request.count + 40)

    def costs(self, box: Box) -> Costs:
        """Return the whole volume's costs, cut to `box`."""
        volume = self.tiling.box
        wanted = grown(box, 0 if self.edges is None else edges.REACH, volume)
        support = self.model.support(shifted(wanted, volume), whole(extent(volume)))
        values, inside, _ = self.reader.read(shifted(support, volume, 1))
        corner = tuple(part.start for part in support)
        mask = None if inside.all() else contiguous(inside)
        scene = Scene(contiguous(values), mask, self.grid.steps, corner=corner)
        plain = replace(self.boundaries, edge_weight=0.0)  # `edges` has the whole volume's levels
        costs = costs_of(self.model, scene, self.request, plain)
        costs = replace(costs, edges=self.edges).with_edges_kept()
        return costs.cropped(shifted(shifted(box, volume), support))

    def _problem(self, costs: DeviceCosts, scored: Box) -> Problem:
        return replace(costs.problem(scored), alpha_bound=self.alpha_bound)

    def import_all(self) -> None:
        """Import what a block needs, which is not safe on another thread than the main one."""
        self.costs(tuple(slice(part.start, part.start + 1) for part in self.tiling.box)).on(np)
        shape = extent(self.tiling.box)
        with_gpu = devices.is_worth_a_gpu(shape, self.request.count, np)
        devices.dispatch(self.settings.backend, shape, self.request.count, with_gpu, str)

    def solve(self, key: Key) -> BlockResult:
        core, (inner, layers) = self.tiling.core(key), self.tiling.peel(key)
        box = grown(core, self.margin, self.tiling.box)
        costs, count, in_box = self.costs(box), self.request.count, shifted(core, box)
        rims = [self.tiling.border_of(layer) for layer in layers]
        wanted = [shifted(part, box) for part in (*rims, *[core] * self.save)]
        name, iterations, sums, unit, summary, states, index = solving.on_backend(
            costs,
            self.settings,
            devices.is_worth_a_gpu(extent(self.tiling.box), count, np),
            partial(self._solve_box, box, shifted(inner, box), wanted),
        )
        if self.save:
            u, q = states.pop()
            np.save(self._file(key), np.concatenate([u, *q]))
        offsets, borders = [summary.offset], {}
        for layer, rim, state in zip(layers, rims, states, strict=True):
            scored = shifted(self.tiling.box_of(layer), rim)
            problem = self._problem(costs.cropped(shifted(rim, box)).on(np), scored)
            reduced, taken, _ = problem.reduce_all(problem.flags(), 1 << 20)
            offsets.append(taken.offset)
            borders[layer] = seams.border(problem, reduced, state)

        index, values = index[in_box], costs.scene.values[trailing(in_box)]
        self._write(core, (index + 1) * (index < count))
        tally = backends.on_cpu(lambda cpu: solving.count(cpu, index, values, count))
        parts = [sums, *self.seams.add(borders)]
        return BlockResult(parts, unit, math.fsum(offsets), summary.spread, tally, iterations, name)

    def _solve_box(
        self, box: Box, scored: Box, wanted: list[Box], costs: DeviceCosts, settings: SolverSettings
    ) -> "_Solved":
        problem = self._problem(costs, scored)
        backend, iterations = self._iterate(problem, box, settings)
        sums, index = backend.measure(SCORED), to_host(backend.classes())
        states = backend.states(wanted)
        return _Solved(backend.name, iterations, sums, problem.unit, backend.summary, states, index)

    def _iterate(self, problem: Problem, box: Box, settings: SolverSettings) -> tuple[Backend, int]:
        if self.number == 0:
            backend, alone = loop.run(
                problem, replace(settings, tol=_BLOCK_TOLERANCE * settings.tol)
            )
            return backend, alone.iterations
        before = replace(self, number=self.number - 1)
        keys = [key for key in self.tiling.touching(box) if key in self.seams.keys]
        pieces = [(self.tiling.core(key), np.load(before._file(key), "r")) for key in keys]

        def start(rows: slice) -> State:
            part = (*shifted((rows,), box[:1], 1), *box[1:])
            u, q = np.split(seams.gather(part, pieces), [problem.num_labels])
            return State(u, q.reshape(-1, *u.shape))

        backend = backends.load(settings.backend)(problem, steps.Scheme(), start)
        # Every block takes the steps of the whole, so that they agree where they overlap.
        everything = replace(problem, shape=extent(self.tiling.box), alpha=self.boundaries.alpha)
        backend.iterate(self.iterations, steps.choose(everything, settings, self.spread))
        return backend, self.iterations

    def _file(self, key: Key) -> Path:
        return self.folder / f"{'_'.join(map(str, key))}.npy"

    def _write(self, core: Box, labels: Array) -> None:
        stored = self.grid.layout.stored_box(core, self.labels.shape)
        if isinstance(self.labels, np.ndarray):
            copy_into(self.grid.layout.apply(self.labels[stored]), labels)
            return
        block = np.empty(extent(stored), np.uint8)
        copy_into(self.grid.layout.apply(block), labels)
        self.scratch.stat()  # Zarr would make it anew, after the run's end or on another disk
        self.labels[stored] = block


class _Solved(NamedTuple):
    backend: str
    iterations: int
    sums: Sums
    unit: float
    summary: Summary
    states: list[State]
    classes: Array
