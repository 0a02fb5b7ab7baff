"""The sparse storage of the `cpu` back end.

The grid is cut into cells of 16 voxels. A cell has a slot, with a brick each of u, cost and the
flows, only for the labels that can win in it or in the next voxels. So the outside of the mask
takes no work, and a hundred labels that each keep to one region take about as much as two.
Elsewhere u and the flows would stay zero anyway: the iterates are those of the dense scheme.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, along, to_host, whole
from gpuseg.potts.backends.cpu import packing
from gpuseg.potts.backends.cpu.lanes import BRICK, LANES
from gpuseg.potts.backends.cpu.threads import Team
from gpuseg.potts.problem import FORBIDDEN, Problem, Summary

_SLAB_ENTRIES = 1 << 18  # a slab of costs and its temporaries stay in cache
_CHUNK_SLOTS = 256
_POOL_BRICKS = 1 << 20


class Bricks(NamedTuple):
    """All that the kernels read and write. Slot 0 is all zeros and stands for a missing one."""

    # One entry for each slot, ordered by cell and then by label.
    u: Array
    q: Array
    costs: Array
    label: Array
    after: Array
    """(slots, axes): the slot of the same label in the next cell."""
    before: Array
    # One entry for each cell, in C order.
    first: Array
    """The cell's first slot."""
    p: Array
    flags: Array
    options: Array
    alpha: Array
    scale: Array
    winner: Array
    # One entry for each chunk: the run of cells in which work is handed out.
    chunks: Array
    """The chunk's first cell."""
    reads: Array
    """The last chunk whose u it reads."""
    # One entry for each axis.
    weights: tuple[np.float32, ...]
    strides: tuple[int, ...]
    """The distance between neighbouring cells."""
    ring_start: tuple[int, ...]
    ring_mask: tuple[int, ...]
    alpha_stride: int
    """0 if one brick of alpha serves every cell, otherwise 1."""
    euclidean: bool


def zeros(*shape: int, dtype: type = np.float32) -> Array:
    """Allocate bricks that start on a cache line."""
    size = math.prod(shape) * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(*shape, LANES)


class Cells:
    """The division of a grid into cells."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.brick = BRICK[len(shape)]
        self.shape = tuple(-(-size // edge) for size, edge in zip(shape, self.brick, strict=True))
        self.strides = tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(shape)))
        self.count = math.prod(self.shape)

    def of_rows(self, rows: slice) -> slice:
        edge, plane = self.brick[0], self.strides[0]
        return slice(rows.start // edge * plane, -(-rows.stop // edge) * plane)

    def to_bricks(self, fields: Array, fill: float = 0) -> Array:
        """Turn some rows of several fields, (fields, rows, ...), into (cells, fields, LANES)."""
        counts = (-(-fields.shape[1] // self.brick[0]), *self.shape[1:])
        shape = [count * edge for count, edge in zip(counts, self.brick, strict=True)]
        padded = np.full((len(fields), *shape), fill, np.float32)
        padded[whole(fields.shape)] = fields
        if len(shape) == 2:  # four rows of an image lie like two rows in each of two planes
            padded = padded.reshape(len(fields), -1, 2, shape[1])
        out = np.empty((math.prod(counts), len(fields), LANES), np.float32)
        packing.gather(padded, out)
        return out

    def to_grid(self, bricks: Array, shape: tuple[int, ...]) -> Array:
        """Turn one brick for each cell into an ordinary array."""
        ndim, run = len(shape), np.dtype((np.void, 4 * bricks.itemsize))
        runs = bricks[: self.count].view(run).reshape(*self.shape, *self.brick[:-1], 1)
        order = [axis + part for axis in range(ndim) for part in (0, ndim)]
        padded = [count * edge for count, edge in zip(self.shape, self.brick, strict=True)]
        return runs.transpose(order).copy().view(bricks.dtype).reshape(padded)[whole(shape)]

    def from_bricks(
        self, bricks: Array, first: Array, label: Array, out: Array, rows: slice
    ) -> None:
        """Write some rows of sparse `bricks` into `out`, (labels, *grid), which starts as zeros."""
        cells = self.of_rows(rows)
        target = out[:, rows] if out.ndim == 4 else out[:, rows, None]
        first, edge = first[cells.start : cells.stop + 1], self.brick[0]
        packing.scatter(bricks, first, label, target, edge, 4 // edge)


def slabs(problem: Problem) -> list[slice]:
    return list(problem.slabs(_SLAB_ENTRIES, BRICK[problem.ndim][0]))


def pack(problem: Problem, cells: Cells, team: Team) -> tuple[Bricks, Summary]:
    """Lay a problem out, cold-started."""
    varying = not isinstance(problem.alpha, float)
    inside = problem.size if problem.mask is None else int(np.count_nonzero(to_host(problem.mask)))
    memory.require_for_solve(problem.shape, inside, problem.num_labels)
    dense_flags, dense_alpha = problem.flags(np), problem.radius(np)
    flags, options = zeros(cells.count, dtype=np.uint8), zeros(cells.count, dtype=np.uint8)
    alpha = zeros(cells.count if varying else 1)
    faces = np.zeros((cells.count, problem.num_labels), np.uint8)
    face_lanes = _face_lanes(cells.brick)
    viable: dict[int, Array] = {}
    summaries: list[Summary] = []
    budget = _Budget(problem)

    def take(rows: slice) -> None:
        part, reduced = cells.of_rows(rows), problem.reduce(rows, dense_flags)
        costs = cells.to_bricks(reduced.costs, FORBIDDEN)
        touched = np.empty(costs.shape[:2], np.uint8)
        count = packing.keep_viable(costs, face_lanes, touched)
        faces[part, reduced.labels] = touched
        viable[rows.start] = budget.keep(costs.reshape(-1, LANES)[:count])
        summaries.append(reduced.summary)
        flags[part] = cells.to_bricks(dense_flags[None, rows])[:, 0]
        options[part] = cells.to_bricks(reduced.options[None])[:, 0]
        if varying:
            alpha[part] = cells.to_bricks(dense_alpha[None, rows])[:, 0]

    team.run(take, slabs(problem))
    budget.require()
    if not varying:
        alpha[:] = dense_alpha

    needed = _needed(faces, flags, cells)
    first = np.ones(cells.count + 1, np.int64)
    packing.count_slots(needed, first)
    slots = int(first[-1])
    label, costs, u = np.zeros(slots, np.uint8), zeros(slots), zeros(slots)

    def fill(rows: slice) -> None:
        part = cells.of_rows(rows)
        source = viable.pop(rows.start)
        packing.fill_slots(needed[part], faces[part], first[part], source, label, costs, u)

    team.run(fill, slabs(problem))
    after, before = np.zeros((2, slots, problem.ndim), np.uint32)
    spans = np.zeros(problem.ndim, np.int64)
    packing.link(first, label, np.array(cells.shape), np.array(cells.strides), after, before, spans)
    ring_sizes = [1 << int(span).bit_length() for span in spans]
    starts = np.searchsorted(first, np.arange(1, slots, _CHUNK_SLOTS))
    chunks = np.unique(np.append(starts, cells.count))
    furthest = np.minimum(chunks[1:] - 1 + cells.strides[0], cells.count - 1)
    padded = cells.count + cells.strides[0]  # the last cells look ahead, over a cut link
    bricks = Bricks(
        u=u,
        q=zeros(slots, problem.ndim),
        costs=costs,
        label=label,
        after=after,
        before=before,
        first=first,
        p=zeros(cells.count),
        flags=flags,
        options=options,
        alpha=alpha,
        scale=zeros(padded),
        winner=zeros(padded, dtype=np.uint8),
        chunks=chunks,
        reads=np.searchsorted(chunks, furthest, side="right") - 1,
        weights=tuple(map(np.float32, problem.weights)),
        strides=cells.strides,
        ring_start=tuple(1 + sum(ring_sizes[:axis]) for axis in range(problem.ndim)),
        ring_mask=tuple(size - 1 for size in ring_sizes),
        alpha_stride=int(varying),
        euclidean=problem.metric == "euclidean",
    )
    return bricks, Summary.of(summaries)


class _Budget:
    """Counts the viable bricks, and keeps none once the solve is known not to fit."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._count, self._lock = problem, 0, threading.Lock()
        # Small arrays would stay with the allocator once freed, and add to the solve's peak.
        self._pool_size = min(_POOL_BRICKS, problem.size * problem.num_labels // LANES)
        self._pool: Array = np.empty((0, LANES), np.float32)
        dense = self._bytes(problem.size * problem.num_labels / LANES)
        self._free = memory.available() if dense > 1 << 26 else math.inf

    def _bytes(self, bricks: float) -> float:
        return 12 * self._problem.size + bricks * (64 * (self._problem.ndim + 2) + 25)

    def keep(self, bricks: Array) -> Array:
        with self._lock:
            self._count += len(bricks)
            if self._bytes(self._count) > self._free:
                return bricks[:0].copy()
            if len(bricks) > len(self._pool):
                self._pool = np.empty((max(len(bricks), self._pool_size), LANES), np.float32)
            kept, self._pool = np.split(self._pool, [len(bricks)])
        kept[...] = bricks
        return kept

    def require(self) -> None:
        del self._pool
        need = self._bytes(self._count)
        if need > self._free:
            what = memory.describe(self._problem.shape, self._problem.num_labels)
            raise memory.too_large(need, self._free, what)


def _face_lanes(brick: tuple[int, ...]) -> Array:
    """Return as bit sets the lanes that lie first along each axis, and then all lanes."""
    lanes = 1 << np.arange(LANES).reshape(brick)
    faces = [lanes[along(axis, 0)].sum() for axis in range(len(brick))]
    return np.array([*faces, lanes.sum()], np.uint16)


def _needed(faces: Array, flags: Array, cells: Cells) -> Array:
    """Return which labels each cell needs: flows into a viable voxel live in the voxel before."""
    faces = faces.reshape(*cells.shape, -1)
    needed = faces.copy()
    for axis in range(len(cells.shape)):
        needed[along(axis, slice(None, -1))] |= faces[along(axis, slice(1, None))] & (1 << axis)
    needed = needed.reshape(cells.count, -1)
    halves = flags.view(np.uint64)
    needed *= ((halves[:, 0] | halves[:, 1]) != 0)[:, None]
    return needed
