"""Kernels that move data between ordinary arrays and bricks.

An ordinary array here is a slab, (fields, 2 a, 2 b, 8 c), that is cut into a b c cells. A cell's
labels are sets of bits, in as many words of 32 as that takes.
"""

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.potts.backends.cpu import access, bricks, lanes
from gpuseg.potts.backends.cpu.access import item, load, put, store
from gpuseg.potts.backends.cpu.bricks import AWAKE, INSIDE_LANES, LANE_SETS, ONE, Bricks
from gpuseg.potts.backends.cpu.jit import inline, kernel
from gpuseg.potts.backends.cpu.lanes import RUN, larger, smaller, where
from gpuseg.potts.problem import FORBIDDEN, INSIDE, SCORED

# A cell's sets of labels: those that can win in it; those that need a slot, as a flow into a voxel
# lives in the voxel before; and those that need one in the cell before along the first axis.
OPEN, NEEDED, ENTERING, LABEL_SETS = 0, 1, 2, 3


@inline
def _corner(slab: Array, cell: int) -> int:
    _, _, rows, columns = slab.shape
    line, column = divmod(np.uint32(cell), np.uint32(columns // RUN))
    plane, row = divmod(line, np.uint32(rows >> 1))
    return 2 * (np.int64(plane) * rows + np.int64(row)) * columns + RUN * np.int64(column)


@kernel
def gather(slab: Array, out: Array) -> None:
    """Cut a slab into (cells, fields, LANES)."""
    count, planes, rows, columns = slab.shape
    for cell in range(len(out)):
        for field in range(count):
            start = field * planes * rows * columns + _corner(slab, cell)
            store(out, cell * count + field, access.gather(slab, start, columns, rows * columns))


@kernel
def scatter(bricks: Array, first: Array, places: Array, slab: Array) -> None:
    """Write each cell's bricks, which begin at its `first`, into the fields that `places` names."""
    _, planes, rows, columns = slab.shape
    for cell in range(len(first) - 1):
        for brick in range(item(first, cell), item(first, cell + 1)):
            start = item(places, brick) * planes * rows * columns + _corner(slab, cell)
            access.scatter(slab, start, columns, rows * columns, load(bricks, brick))


@inline
def _add(sets: Array, cell: int, which: int, label: int, truth: bool) -> None:
    at = (cell * LABEL_SETS + which) * sets.shape[2] + (label >> 5)
    put(sets, at, item(sets, at) | (np.int64(truth) << (label & 31)))


@kernel
def reduce(
    slab: Array,
    labels: Array,
    flags: Array,
    reach: float,
    front: int,
    cell_lanes: Array,
    sets: Array,
    viable: Array,
    offsets: Array,
    spreads: Array,
) -> int:
    """`Problem.reduce`. Puts the bricks that are not all forbidden into `viable`, and counts them.

    `front` is the lanes that lie first along the first axis. A cost that is not finite makes one of
    `offsets` NaN.
    """
    count, planes, rows, columns = slab.shape
    area, kept, spread = rows * columns, 0, lanes.spread(0)
    for cell in range(len(cell_lanes)):
        corner = _corner(slab, cell)
        run_flags = access.gather(flags, corner, columns, area)
        if not lanes.with_bits(run_flags, INSIDE):
            continue
        inside = lanes.chosen(lanes.with_bits(run_flags, INSIDE))
        for which in range(LANE_SETS):
            put(cell_lanes, cell * LANE_SETS + which, lanes.with_bits(run_flags, 1 << which))
        cheapest, poison = lanes.spread(np.inf), lanes.spread(0)
        for field in range(count):
            cost = access.gather(slab, field * planes * area + corner, columns, area)
            cheapest, poison = smaller(cost, cheapest), poison + 0 * cost
        scored = where(lanes.chosen(lanes.with_bits(run_flags, SCORED)), cheapest, 0)
        access.add_to(offsets, 0, scored + where(inside, poison, 0))
        for field in range(count):
            excess = access.gather(slab, field * planes * area + corner, columns, area) - cheapest
            spread = larger(where(inside, excess, 0), spread)
            excess = where(inside, where(excess > reach, FORBIDDEN, excess), FORBIDDEN)
            allowed, label = lanes.bits(excess < FORBIDDEN), item(labels, field)
            store(viable, kept, excess)
            kept += allowed != 0
            _add(sets, cell, OPEN, label, allowed != 0)
            _add(sets, cell, ENTERING, label, allowed & front != 0)
            _add(sets, max(cell - 1, 0), NEEDED, label, allowed & 0x01010101 != 0)
            if rows > 2:
                _add(sets, max(cell - columns // RUN, 0), NEEDED, label, allowed & 0x00FF00FF != 0)
    store(spreads, 0, spread)
    return kept


@kernel
def count_slots(sets: Array, cell_lanes: Array, plane: int, paired: bool, first: Array) -> None:
    """Complete the sets of labels that need a slot, and number the slots."""
    count, _, words = sets.shape
    for cell in range(count):
        slots, is_inside = 0, item(cell_lanes, cell * LANE_SETS + INSIDE_LANES) != 0
        for word in range(words):
            at = cell * LABEL_SETS * words + word
            needed = item(sets, at + OPEN * words) | item(sets, at + NEEDED * words)
            if cell + plane < count:
                needed |= item(sets, at + (plane * LABEL_SETS + ENTERING) * words)
            needed = (1 if paired else needed) * is_inside
            put(sets, at + NEEDED * words, needed)
            slots += lanes.count_bits(needed)
        put(first, cell + 1, item(first, cell) + slots)


@inline
def _slot(b: Bricks, sets: Array, cell: int, word: int, bit: int) -> int:
    if not 0 <= cell < len(sets):
        return 0
    at, slot = (cell * LABEL_SETS + NEEDED) * sets.shape[2], item(b.first, cell)
    for before in range(word):
        slot += lanes.count_bits(item(sets, at + before))
    needed = item(sets, at + word)
    return (slot + lanes.count_bits(needed & (bit - 1))) * (needed & bit != 0)


@kernel
def fill_slots(b: Bricks, sets: Array, start: int, stop: int, viable: Array) -> None:
    """Give the slots of some cells their labels, links and costs, and a cold start.

    The ends of lines are linked too, which does no harm, as nothing flows there.
    """
    slot, source, words, ndim = item(b.first, start), 0, sets.shape[2], len(b.strides)
    for cell in range(start, stop):
        free = lanes.spread(ONE)
        put(b.status, cell + b.strides[0], AWAKE * (item(b.first, cell + 1) > slot))
        for word in range(words):
            at = cell * LABEL_SETS * words + word
            opened, needed = item(sets, at + OPEN * words), item(sets, at + NEEDED * words)
            while needed:
                bit = needed & -needed
                needed -= bit
                cost = load(viable, source) if opened & bit else lanes.spread(FORBIDDEN)
                source += opened & bit != 0
                taken = where(cost == 0, free, 0)
                free = free - taken
                if b.paired:
                    other = load(viable, source) if opened & 2 else lanes.spread(FORBIDDEN)
                    cost = (cost - other) / 2
                    source += opened & 2 != 0
                put(b.label, slot, 32 * word + lanes.count_bits(bit - 1))
                bricks.store_cost(b, slot, cost)
                store(b.u, slot, taken)
                for axis in range(ndim):
                    link, step = 2 * slot * ndim + axis, b.strides[axis]
                    put(b.links, link, _slot(b, sets, cell + step, word, bit))
                    put(b.links, link + ndim, _slot(b, sets, cell - step, word, bit))
                slot += 1
