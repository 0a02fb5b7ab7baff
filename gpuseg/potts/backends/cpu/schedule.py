"""Cut a run of iterations into tiles that stay in a processor's cache.

A sweep through a large grid waits for memory most of the time. So the grid is cut into strips along
its second axis, and a tile takes one strip through several iterations at once. In each step, every
iteration does one layer across the first axis, a layer behind the iteration before. Each also lies
one row further back along the second axis. All that a cell reads has then just had the right
iteration, in this tile or an earlier one. Threads take the tiles in turn.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from gpuseg.potts.backends.cpu.bricks import Bricks

_CACHE_BYTES = 3 << 20  # for each thread
_MAX_DEPTH = 16  # iterations in a tile
_MIN_LAYER = 128  # cells


class Tile(NamedTuple):
    start: int
    stop: int
    """The strip's cells within a layer, in the first iteration."""
    iterations: int
    layer: int
    """The cells in a layer: one plane of them, or several if they are small and not cut."""
    lead: int
    """The further steps by which the tile before must be ahead."""


def tiles(b: Bricks, count: int, threads: int) -> list[Tile]:
    """Return the tiles of `count` iterations, in the order in which they must start."""
    plane, row = b.strides[:2]
    layer = plane * -(-_MIN_LAYER // plane)
    slot_bytes = 3 * b.u[0].nbytes + b.q[0].nbytes
    slots = np.diff(b.first[::row]).reshape(-1, plane // row)
    room = _CACHE_BYTES / slot_bytes * plane / layer  # in slots of one plane
    widest = max(1, int(slots.sum(axis=1).max()))
    # Most is reused if a strip has as many rows as its tile has iterations.
    depth = int(min(_MAX_DEPTH, max(room / widest, math.sqrt(room / widest * (plane // row)), 1)))
    passes = -(-count // depth)
    strips = 1 if layer > plane else max(1, round(widest * count / max(passes, 1) / room))
    if strips * passes < 4 * threads:  # so that the threads end together
        passes = next(n for n in itertools.count(passes) if strips * n % threads == 0)
    scheduled: list[Tile] = []
    work = slots.sum(axis=0)
    for iterations in np.diff(np.unique(count * np.arange(passes + 1) // max(passes, 1))).tolist():
        sums = np.convolve(work, np.ones(iterations)).cumsum()
        edges = (1 + sums.searchsorted(sums[-1] * np.arange(1, strips) / strips)) * row
        for start, stop in itertools.pairwise([0, *edges.tolist(), layer + iterations * row]):
            lead = scheduled[-1].iterations if scheduled and not start else 0
            scheduled.append(Tile(start, stop, iterations, layer, lead))
    return scheduled
