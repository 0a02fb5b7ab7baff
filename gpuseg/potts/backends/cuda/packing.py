"""Reduce a problem's costs into slots, one slab at a time."""

import math
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, move, to_host, whole
from gpuseg.base.cuda.launch import SUMS, Kernels, cupy, upload
from gpuseg.base.cuda.structs import Struct, box, field, triple
from gpuseg.base.errors import InputError
from gpuseg.potts.backends.cuda.tiles import BLOCK, LABELS_IN_A_WORD, WIDEST_FLOW, TileShape
from gpuseg.potts.problem import NOT_FINITE, Problem, Summary

KERNELS = Kernels("pack.cu")
SLAB_ENTRIES = 1 << 26


class Packed(NamedTuple):
    tiles: Struct
    """Its links and owners are still unset."""
    costs: Array
    """(slots, BLOCK)."""
    summary: Summary


def pack(problem: Problem, tiling: TileShape) -> Packed:
    """A slab's slots are known only once the next has said which labels lie just ahead."""
    packer, waiting = _Packer(problem, tiling), None
    for rows in problem.slabs(SLAB_ENTRIES, tiling.sides[0]):
        surveyed = packer.survey(rows)
        if waiting is not None:
            packer.fill(*waiting)
        waiting = surveyed
    assert waiting is not None
    packer.fill(*waiting)
    del waiting, surveyed
    costs, slots = packer.joined(), packer.slots
    lists = {"links": cupy().zeros((slots, 6), np.uint32), "owners": cupy().zeros(slots, np.int64)}
    return Packed(packer.tiles | lists, costs, Summary.of(packer.summaries))


class _Packer:
    def __init__(self, problem: Problem, tiling: TileShape) -> None:
        xp, lanes = cupy(), (tiling.count, BLOCK)
        self.problem, self.tiling, self.slots = problem, tiling, 1
        self.mask = None if problem.mask is None else move(problem.mask, xp)
        self.alpha = None if isinstance(problem.alpha, float) else move(problem.alpha, xp)
        largest, words = (
            problem.max_alpha / problem.unit,
            -(-problem.num_labels // LABELS_IN_A_WORD),
        )
        first = xp.empty(tiling.count + 1, np.uint32)
        first[:1].set(np.ones(1, np.uint32))
        self.tiles: Struct = tiling.struct() | {
            "weight": triple(problem.weights, 0),
            "euclidean": problem.metric == "euclidean",
            "words": words,
            "flow_unit": (largest or 1) / WIDEST_FLOW,
            "radius": WIDEST_FLOW if largest else 0,
            "radii": None if self.alpha is None else xp.zeros(lanes, np.float32),
            "flags": xp.zeros(lanes, np.uint8),
            "sets": xp.zeros((tiling.count, words), np.uint32),
            "first": first,
        }
        self.pieces: list[Array] = []
        self.summaries: list[Summary] = []

    def survey(self, rows: slice) -> tuple[Struct, Array]:
        problem, tiles = self.problem, self.tiling.of_rows(rows)
        costs, labels = problem.given(rows)
        slab = {
            "costs": field(move(costs, cupy()), problem.ndim),
            "labels": upload(labels, np.uint8),
            "count": len(labels),
            "row": rows.start,
            "tile": tiles.start,
            "tiles": tiles.stop - tiles.start,
            "per_unit": 1 / problem.unit,
            "reach": problem.reach,
        }
        return slab, KERNELS.sum_up(
            "survey",
            slab["tiles"] * BLOCK,
            *(1, 1, 1),
            tiles=self.tiles,
            slab=slab,
            mask=field(self.mask, problem.ndim),
            scored=box(problem.scored or whole(problem.shape)),
            alpha=field(self.alpha, problem.ndim),
        )

    def fill(self, slab: Struct, totals: Array) -> None:
        rest = {name: self.tiles[name][slab["tile"] :] for name in ("sets", "first")}
        words = self.tiles["words"]
        SUMS.launch("count_slots", BLOCK, **rest, words=words, tiles=slab["tiles"], end=totals[2:])
        offset, spread, end = to_host(totals).tolist()
        if math.isnan(offset):
            raise InputError(NOT_FINITE)
        if slab["count"] < self.problem.num_labels:
            spread = max(spread, self.problem.reach)
        self.summaries.append(Summary(offset, spread))
        base, self.slots = self.slots if self.pieces else 0, int(end)
        costs = cupy().zeros((self.slots - base, BLOCK), np.float32)
        threads = slab["tiles"] * BLOCK
        KERNELS.launch("fill_costs", threads, tiles=self.tiles, slab=slab, base=base, costs=costs)
        self.pieces.append(costs)

    def joined(self) -> Array:
        if len(self.pieces) == 1:
            return self.pieces[0]
        pool = cupy().get_default_memory_pool()
        pool.free_all_blocks()  # the slabs and pieces are too small to be of use to what follows
        costs, end = cupy().empty((self.slots, BLOCK), np.float32), self.slots
        while self.pieces:
            start = end - len(self.pieces[-1])
            costs[start:end], end = self.pieces.pop(), start
        pool.free_all_blocks()
        return costs
