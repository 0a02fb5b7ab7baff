"""`plain.normalise` and `plain.Grid.sums` on the bricks, with the costs in full precision."""

from gpuseg.base.arrays import Array
from gpuseg.potts.backends.cpu import access, bricks, lanes
from gpuseg.potts.backends.cpu.access import item, load, put, store
from gpuseg.potts.backends.cpu.bricks import AWAKE, FINE, ONE, Bricks, Triple
from gpuseg.potts.backends.cpu.jit import inline, kernel
from gpuseg.potts.backends.cpu.lanes import Vector, larger, smaller, where
from gpuseg.potts.problem import FORBIDDEN


@inline
def _greatest(u: Array, first: int, stop: int) -> tuple[Vector, Vector]:
    """Return the place among these slots of the first with the greatest u, and the sum of u."""
    mass = best = load(u, first)
    place = lanes.like(mass, 0)
    for slot in range(first + 1, stop):
        value = load(u, slot)
        place = where(value > best, slot - first, place)
        mass, best = mass + value, larger(value, best)
    return place, mass


@kernel
def normalise(b: Bricks, start: int, end: int, out: Array) -> None:
    """Put u of some cells exactly on the simplex, in `out`, and find each voxel's label.

    Unless the source flow takes steps, only rounding keeps it from there, and `out` is u itself.
    """
    for cell in range(start, end):
        first, stop = item(b.first, cell), item(b.first, cell + 1)
        if first == stop:
            continue
        inside = bricks.lanes_of(b, cell, bricks.INSIDE_LANES)
        if b.paired:
            store(b.winner, cell, where(inside, where(load(b.u, first) < ONE / 2, 1, 0), 2))
            continue
        place, mass = _greatest(b.u, first, stop)
        if len(b.p):
            total = lanes.widened(mass)
            scale = where(total < 1e-20 * ONE, 0, ONE / total)
            for slot in range(first, stop):
                store(out, slot, scale * lanes.widened(load(b.u, slot)))
            mass = lanes.like(mass, where(scale > 0, ONE, 0))
        rest = where(inside, ONE - mass, 0)
        if lanes.nonzero(rest):
            put(b.status, cell + b.strides[0], AWAKE)
        if lanes.bits(rest == ONE):  # a voxel with no membership takes its cheapest label
            for slot in range(stop - 1, first - 1, -1):
                place = where(
                    bricks.cost(b, slot) == 0,
                    where(rest == ONE, lanes.like(place, slot - first), place),
                    place,
                )
        winner, best = lanes.like(mass, b.num_labels), lanes.like(mass, 0)
        for slot in range(first, stop):
            value = load(out, slot) + where(place == slot - first, rest, 0)
            store(out, slot, value)
            winner, best = where(value > best, item(b.label, slot), winner), larger(value, best)
        store(b.winner, cell, winner)


@inline
def _length(b: Bricks, weights: Triple, v: Vector, ahead: Triple) -> Vector:
    d = weights[0] * (ahead[0] - v), weights[1] * (ahead[1] - v), weights[2] * (ahead[2] - v)
    if b.euclidean:
        return lanes.root(bricks.dot(b, d, d))
    return lanes.absolute(d[0]) + lanes.absolute(d[1]) + lanes.absolute(d[2])


@inline
def _is(winners: Triple, label: int) -> Triple:
    return (
        where(winners[0] == label, ONE, 0),
        where(winners[1] == label, ONE, 0),
        where(winners[2] == label, ONE, 0),
    )


@kernel
def measure(b: Bricks, start: int, end: int, memberships: Array, counted: int, sums: Array) -> None:
    """Add the terms of some cells to `sums`, (3, LANES), over the lanes of the set `counted`.

    `memberships` is u on the simplex. The two energies come out ONE times too large.
    """
    zero, slack = lanes.spread(0), b.cost_unit / FINE * (len(b.remainders) > 0) * (1 + b.paired)
    of_div, steps = bricks.weighted(b, zero, b.flow_unit), bricks.weighted(b, zero, 1)
    for cell in range(start, end):
        first, stop = item(b.first, cell), item(b.first, cell + 1)
        if first == stop:
            continue
        following = cell + b.strides[0], cell + b.strides[1], cell + b.strides[-1]
        winner = load(b.winner, cell)
        winners = bricks.ahead(b, b.winner, winner, following)
        weights = bricks.linked(b, cell, steps)
        data, label_data, edge, label_edge, bound = zero, zero, zero, zero, zero + FORBIDDEN
        for slot in range(first, stop):
            bricks.prefetch(b, slot)
            u, cost, label = load(memberships, slot), bricks.cost(b, slot), item(b.label, slot)
            outflows = bricks.widened(bricks.outflows(b, slot, bricks.flow(b, slot)))
            div = bricks.dot(b, of_div, outflows)
            v, h = lanes.widened(u), where(winner == label, ONE, 0)
            if b.paired:
                cost, other = larger(2 * cost, 0), larger(-2 * cost, 0)
                data, label_data = (ONE - v) * other, (ONE - h) * other
                bound = larger(other - slack, 0) - div
            bound = smaller(bound, larger(cost - slack, 0) + div)
            ahead = bricks.ahead(b, memberships, u, bricks.neighbours(b, slot, 0))
            if lanes.nonzero(
                lanes.joined(lanes.joined(u, ahead[0]), lanes.joined(ahead[1], ahead[2]))
            ):
                data, label_data = data + v * cost, label_data + h * cost
                edge = edge + _length(b, weights, v, bricks.widened(ahead))
                label_edge = label_edge + _length(b, weights, h, _is(winners, label))
        alpha = load(b.alpha, cell * b.alpha_stride) * (b.flow_unit * (1 + b.paired))
        scored = bricks.lanes_of(b, cell, counted)
        access.add_to(sums, 0, where(scored, data + alpha * edge, 0))
        access.add_to(sums, 1, where(scored, label_data + alpha * label_edge, 0))
        access.add_to(sums, 2, where(scored, bound, 0))
