"""What a worker does with one block: solve it with a margin, and score its seams.

The result of the whole volume is stitched from the blocks' cores. Each flow of it is one that some
block kept within alpha, so the stitched flows prove a lower bound for the whole, however badly
neighbours agree. A term of the certificate reads the next voxels, so a block scores its inner
voxels itself, and those at its seams only once its neighbours have left their rims on disk.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.arrays import Array, Box, extent, grown, move, overlap, shifted, to_host
from gpuseg.distributed.survey import Reader
from gpuseg.distributed.tiling import Key, Tiling
from gpuseg.inputs import Grid
from gpuseg.model import classes
from gpuseg.model.energy import Options
from gpuseg.model.fit import ClassModel
from gpuseg.potts import backends, loop, steps
from gpuseg.potts.backends import plain
from gpuseg.potts.problem import SCORED, Problem, State, Sums
from gpuseg.potts.settings import Settings

_BLOCK_SHARE = 0.85  # of tol, for a block on its own; the rest is for the seams
_HARD = 100  # a block that needs more iterations will hardly agree with its neighbours at once


class Outcome(NamedTuple):
    sums: Sums
    unit: float
    offset: float
    spread: float
    tally: Array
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
    model: ClassModel
    options: Options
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

    def problem(self, box: Box, values: Array, inside: Array, scored: Box, xp: Any) -> Problem:
        """Return the whole volume's problem, cut to `box`."""
        model, placed, values = self.model, shifted(box, self.tiling.box), move(values, xp)

        def costs(rows: slice) -> Array:
            part = (*shifted((rows,), placed[:1], 1), *placed[1:])
            return model.costs(model.corrected(values[:, rows], None, part))

        options, mask = self.options, None if inside.all() else inside
        count, alpha, metric = options.wish.count, options.alpha, options.metric
        scored = shifted(scored, box)
        return Problem(extent(box), count, costs, alpha, self.grid.steps, mask, metric, scored)

    def solve(self, key: Key) -> Outcome:
        core, (inner, layers) = self.tiling.core(key), self.tiling.peel(key)
        box = grown(core, self.margin, self.tiling.box)
        values, inside, _ = self.reader.read(box)
        count, own = self.options.wish.count, shifted(core, box)

        def job(name: str) -> tuple[Any, ...]:
            problem = self.problem(box, values, inside, inner, backends.array_module(name))
            backend, iterations = self._iterate(problem, box, replace(self.settings, backend=name))
            sums, index = backend.measure(SCORED), np.zeros(extent(box), np.uint8)
            state = State(*map(to_host, backend.state()))
            backend.finish(index, None)
            return name, iterations, sums, problem.unit, backend.summary, state, index[own]

        name, iterations, sums, unit, summary, state, index = backends.dispatch(
            self.settings.backend, extent(box), count, job
        )
        offsets = [summary.offset]
        for place, layer in enumerate(layers):
            rim = grown(layer, 1, core)
            part = (..., *shifted(rim, box))
            problem = self.problem(rim, values[part], inside[part], layer, np)
            costs, _, reduced, _ = problem.reduce_all(problem.flags(np), 1 << 20)
            offsets.append(reduced.offset)
            _save(self._file(key, place), inside[part], costs, state.u[part], state.q[part])
        saved = self.save or iterations > _HARD
        if saved:
            _save(self._file(key, "state"), *(field[(..., *own)] for field in state))

        index = np.where(inside[own], index, np.uint8(count))
        self._write(core, np.where(inside[own], index + 1, 0))
        tally = classes.tally(index, values[(..., *own)], count)
        offset = math.fsum(offsets)
        return Outcome(sums, unit, offset, summary.spread, tally, iterations, name, saved)

    def _iterate(self, problem: Problem, box: Box, settings: Settings) -> tuple[Any, int]:
        if self.number == 0:
            backend, alone = loop.run(problem, replace(settings, tol=_BLOCK_SHARE * settings.tol))
            return backend, alone.iterations
        before, count, ndim = replace(self, number=self.number - 1), problem.num_labels, len(box)
        pieces = [
            _Piece(before._file(k, "state"), self.tiling.core(k)) for k in self._touching(box)
        ]

        def start(rows: slice) -> State:
            part = (*shifted((rows,), box[:1], 1), *box[1:])
            u, p, q = np.split(_gather(part, pieces, count * (ndim + 1) + 1), [count, count + 1])
            return State(u, p[0], q.reshape(ndim, *u.shape))

        backend = backends.load(settings.backend)(problem, start)
        # Every block takes the steps of the whole, so that they agree where they overlap.
        everything = replace(problem, shape=extent(self.tiling.box))
        backend.iterate(self.iterations, steps.choose(everything, settings, self.spread))
        return backend, self.iterations

    def score_seams(self, key: Key) -> Sums:
        count, tiling, parts = self.options.wish.count, self.tiling, [Sums(0, 0, 0)]
        pieces = [
            _Piece(self._file(other, place), grown(layer, 1, tiling.core(other)))
            for other in self._touching(grown(tiling.core(key), 1, tiling.box))
            if math.dist(other, key) <= 1  # no term reads a diagonal neighbour
            for place, layer in enumerate(tiling.peel(other)[1])
        ]
        for layer in tiling.peel(key)[1]:
            box = grown(layer, 1, tiling.box)
            fields = _gather(box, pieces, count * (len(box) + 2) + 1)
            inside, costs, u, q = np.split(fields, [1, count + 1, 2 * count + 1])
            problem = self.problem(box, inside, inside[0] != 0, layer, np)
            grid = plain.Grid(problem, problem.flags(np))
            parts.append(grid.sums(costs, u, q.reshape(-1, *u.shape), SCORED))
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


@dataclass
class _Piece:
    path: Path
    box: Box

    @cached_property
    def fields(self) -> Array:
        return np.asarray(np.load(self.path, mmap_mode="r"))


def _save(path: Path, *fields: Array) -> None:
    """Write fields over one box as one array, (n, *box)."""
    ndim = min(field.ndim for field in fields)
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
            out[(..., *shifted(shared, box))] = piece.fields[(..., *shifted(shared, piece.box))]
    return out
