"""`plain.Plain.iterate`, fused into one sweep over the bricks, in place.

A cell is skipped if nothing that its update reads has changed since its last update, which
therefore would change nothing again. So the iterates do not depend on the order of the work.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.potts.backends.cpu import access, bricks, lanes
from gpuseg.potts.backends.cpu.access import item, load, put, store
from gpuseg.potts.backends.cpu.bricks import NEW_DIV, NEW_FLOWS, NEW_U, ONE, USED, Bricks, Triple
from gpuseg.potts.backends.cpu.jit import inline, kernel
from gpuseg.potts.backends.cpu.lanes import LANES, Vector, larger, noted, smaller, where
from gpuseg.potts.backends.cpu.schedule import Tile
from gpuseg.potts.problem import FORBIDDEN

PAD = 16
"""Progress counters lie this far apart, so that threads do not share their cache lines."""

_FINISHED = 1 << 62


class Rates(NamedTuple):
    """The steps, in the units of the state. In 16 bits, none may be above 1."""

    of_cost: np.float32
    of_div: np.float32
    of_slope: np.float32
    of_deficit: np.float32


class _Factors(NamedTuple):
    """The rates as vectors."""

    cost_step: Vector
    div: Triple
    slope: Triple
    deficit: Vector


@inline
def _factors(b: Bricks, rates: Rates) -> _Factors:
    kind = load(b.u, 0)
    return _Factors(
        lanes.fraction(kind, rates.of_cost),
        bricks.weighted(b, kind, rates.of_div),
        bricks.weighted(b, kind, rates.of_slope),
        lanes.fraction(kind, rates.of_deficit),
    )


@inline
def _projected(b: Bricks, alpha: Vector, q0: Vector, q1: Vector, q2: Vector) -> Triple:
    """Return the nearest flows within alpha."""
    if b.euclidean:
        shrink = lanes.shrinkage(q0, q1, q2, alpha)
        return q0 * shrink, q1 * shrink, q2 * shrink
    most = lanes.like(q0, alpha)
    q0, q1, q2 = smaller(q0, most), smaller(q1, most), smaller(q2, most)
    return larger(q0, 0 - most), larger(q1, 0 - most), larger(q2, 0 - most)


@inline
def _store_flow(b: Bricks, slot: int, q: Triple) -> None:
    store(b.q, slot * len(b.weights), q[0])
    store(b.q, slot * len(b.weights) + 1, q[1])
    if len(b.weights) == 3:
        store(b.q, slot * 3 + 2, q[2])


@inline
def _update_flows(b: Bricks, cell: int, by: _Factors) -> int:
    """Step a cell's flows down the gradient of u. Returns NEW_FLOWS if any has changed."""
    sigma, alpha = bricks.linked(b, cell, by.slope), bricks.radius(b, cell)
    changes, slot, stop = lanes.like(by.cost_step, 0), item(b.first, cell), item(b.first, cell + 1)
    while True:  # an awake cell has slots
        bricks.prefetch(b, slot)
        u, (q0, q1, q2) = load(b.u, slot), bricks.flow(b, slot)
        ahead = bricks.ahead(b, b.u, u, bricks.neighbours(b, slot, 0))
        d0, d1, d2 = ahead[0] - u, ahead[1] - u, ahead[2] - u
        new = _projected(b, alpha, q0 - sigma[0] * d0, q1 - sigma[1] * d1, q2 - sigma[2] * d2)
        _store_flow(b, slot, new)
        changes = noted(noted(noted(changes, new[0], q0), new[1], q1), new[2], q2)
        slot += 1
        if slot == stop:
            return NEW_FLOWS * (lanes.nonzero(changes) != 0)


@inline
def _step(b: Bricks, slot: int, by: _Factors) -> tuple[Vector, Vector]:
    """Return a slot's new u before any projection, and the change of its divergence."""
    div = bricks.dot(b, by.div, bricks.outflows(b, slot, bricks.flow(b, slot)))
    change, cost = div - load(b.div, slot), load(b.costs, slot)
    store(b.div, slot, div)
    # The cost is taken in two halves, so that no sum saturates too early.
    half = where(cost < FORBIDDEN, by.cost_step * cost, cost)
    return load(b.u, slot) - half - (div + change) - half, change


@inline
def _store_u(b: Bricks, slot: int, u: Vector, changes: Vector) -> Vector:
    changes = noted(changes, u, load(b.u, slot))
    store(b.u, slot, u)
    return changes


@inline
def _news(of_u: Vector, of_div: Vector) -> int:
    return NEW_U * (lanes.nonzero(of_u) != 0) | NEW_DIV * (lanes.nonzero(of_div) != 0)


@inline
def _simplex_level(free: Array, count: int, level: Vector) -> Vector:
    """Michelot's projection onto the simplex, in floats, from a level that may be too low."""
    while True:
        total, above = lanes.spread(-ONE), lanes.spread(0)
        for index in range(count):
            value = lanes.widened(load(free, index))
            total = total + where(value > level, value, 0)
            above = above + where(value > level, 1, 0)
        higher = total / above
        if not lanes.bits(higher > level):
            return level
        level = where(higher > level, higher, level)


@inline
def _source_level(b: Bricks, cell: int, first: int, stop: int, by: _Factors) -> Vector:
    """Step the source flow, which is kept as the level that it takes from u."""
    deficit = lanes.like(by.cost_step, ONE)
    for slot in range(first, stop):
        deficit = deficit - load(b.u, slot)
    level = load(b.p, cell) - by.deficit * deficit
    store(b.p, cell, level)
    return level - by.deficit * deficit


@inline
def _joined_by(level: Vector, value: Vector, count: int) -> Vector:
    """Return the level of the projection once the `count`-th highest value may take part."""
    return level + lanes.fraction(level, 1 / count) * larger(value - level, 0)


@inline
def _update_pair(b: Bricks, slot: int, by: _Factors) -> int:
    value, change = _step(b, slot, by)
    value = where(load(b.costs, slot) > -FORBIDDEN / 4, value, ONE)  # the second label is forbidden
    return _news(_store_u(b, slot, smaller(larger(value, 0), ONE), lanes.like(value, 0)), change)


@inline
def _update(b: Bricks, cell: int, by: _Factors, free: Array) -> int:
    """Step a cell's u, and return what has changed. `free` takes it before its projection."""
    first, stop = item(b.first, cell), item(b.first, cell + 1)
    highest = second = third = lanes.like(by.cost_step, -np.inf)
    of_u = of_div = lanes.like(by.cost_step, 0)
    for slot in range(first, stop):
        value, change = _step(b, slot, by)
        store(free, slot - first, value)
        of_div = lanes.joined(of_div, change)
        third = larger(third, smaller(second, value))
        second = larger(second, smaller(highest, value))
        highest = larger(highest, value)
    if len(b.p):
        level, of_div = _source_level(b, cell, first, stop, by), lanes.like(of_div, 1)
    else:
        level = _joined_by(_joined_by(highest - ONE, second, 2), third, 3)
        if stop - first > 3 and lanes.bits(third > level):
            level = lanes.like(level, _simplex_level(free, stop - first, lanes.widened(level)))
    for slot in range(first, stop):
        u = larger(load(free, slot - first) - level, 0)
        of_u = _store_u(b, slot, where(load(b.costs, slot) < FORBIDDEN, u, 0), of_u)
    return _news(of_u, of_div)


@inline
def _awake(b: Bricks, start: int, ours: int, theirs: int, side: int) -> int:
    """Return a bit for each cell from `start` on that has news, or a neighbour on one side has."""
    at = start + b.strides[0]
    status = access.load_at(b.status, at)
    around = access.load_at(b.status, at + side * b.strides[0])
    around = lanes.joined(around, access.load_at(b.status, at + side * b.strides[1]))
    around = lanes.joined(around, access.load_at(b.status, at + side))
    news = lanes.with_bits(status, ours) | lanes.with_bits(around, theirs)
    return news & lanes.with_bits(status, USED)


@inline
def _sweep(b: Bricks, start: int, count: int, by: _Factors, free: Array) -> None:
    """Apply one iteration to at most LANES cells, in short loops that keep data in registers."""
    some = (1 << count) - 1
    awake = _awake(b, start, NEW_FLOWS | NEW_U, NEW_U, 1) & some
    while awake:
        cell, awake = start + lanes.lowest_bit(awake), awake & (awake - 1)
        at = cell + b.strides[0]
        put(b.status, at, item(b.status, at) & ~NEW_FLOWS | _update_flows(b, cell, by))
    awake = _awake(b, start, NEW_FLOWS | NEW_U | NEW_DIV, NEW_FLOWS, -1) & some
    while awake:
        cell, awake = start + lanes.lowest_bit(awake), awake & (awake - 1)
        at = cell + b.strides[0]
        news = _update_pair(b, item(b.first, cell), by) if b.paired else _update(b, cell, by, free)
        put(b.status, at, item(b.status, at) & (NEW_FLOWS | USED) | news)


@kernel
def sweeps(b: Bricks, rates: Rates, free: Array, tile: Tile, progress: Array, index: int) -> bool:
    """Advance a tile, which is number `index` from 1, close behind the one before.

    `progress[k * PAD]` counts the steps that tile k has done. Returns whether this one is complete.
    It gives up early when it has to wait long, or has worked for some milliseconds, so that the
    caller can yield or be interrupted.
    """
    by = _factors(b, rates)
    cells, step, worked, waited = len(b.lanes), item(progress, index * PAD), 0, 0
    while (step + 1 - tile.iterations) * tile.layer < cells:
        if worked > 1 << 20 or waited > 1 << 16:
            return False
        waited += 1
        if access.acquire(progress, (index - 1) * PAD) > step + tile.lead:
            for k in range(min(tile.iterations, step + 1)):
                corner, skew = (step - k) * tile.layer, k * b.strides[1]
                start = corner + max(tile.start - skew, 0)
                stop = min(corner + min(tile.stop - skew, tile.layer), cells)
                worked += max(stop - start, 0)
                while start < stop:
                    _sweep(b, start, min(stop - start, LANES), by, free)
                    start += LANES
            step, waited = step + 1, 0
            access.release(progress, index * PAD, step)
    access.release(progress, index * PAD, _FINISHED)
    return True


@kernel
def rescale(b: Bricks, start: int, end: int, of_div: float) -> None:
    """Compute `div` of some cells anew, for new flows or new steps."""
    for slot in range(item(b.first, start), item(b.first, end)):
        q = bricks.flow(b, slot)
        terms = bricks.outflows(b, slot, q)
        store(b.div, slot, bricks.dot(b, bricks.weighted(b, q[0], of_div), terms))


@kernel
def project(b: Bricks, start: int, end: int) -> None:
    """Bring the flows of some cells within alpha, where the sweep takes them to be."""
    for cell in range(start, end):
        for slot in range(item(b.first, cell), item(b.first, cell + 1)):
            q0, q1, q2 = bricks.flow(b, slot)
            _store_flow(b, slot, _projected(b, bricks.radius(b, cell), q0, q1, q2))
