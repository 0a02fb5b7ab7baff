"""`plain.Plain.iterate` and `plain.Grid.sums`, fused, on the bricks of `layout.Bricks`.

A vector field is always a triple. In 2-D its third member is a constant zero, and the tests of
`len(b.weights)` are decided at compile time.
"""

from typing import TypeAlias

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.potts.backends.cpu import lanes
from gpuseg.potts.backends.cpu.jit import inline, kernel
from gpuseg.potts.backends.cpu.lanes import Vector, flagged, larger, load, smaller, store, where
from gpuseg.potts.backends.cpu.layout import Bricks
from gpuseg.potts.problem import FORBIDDEN, INSIDE
from gpuseg.potts.steps import Steps

Triple: TypeAlias = tuple[Vector, Vector, Vector]

PAD = 16
"""Progress counters lie this far apart, so that threads do not share their cache lines."""


@inline
def _links(b: Bricks, cell: int, scale: float) -> Triple:
    """Return the factors on the differences: zero across the border and the mask's edge."""
    return (
        where(flagged(b.flags, cell, 1), scale * b.weights[0], 0),
        where(flagged(b.flags, cell, 2), scale * b.weights[1], 0),
        where(flagged(b.flags, cell, 4), scale * b.weights[-1], 0),
    )


@inline
def _ahead(b: Bricks, field: Array, here: Vector, i0: int, i1: int, i2: int) -> Triple:
    """Return the values at the next voxel along each axis, given the three next bricks."""
    return (
        lanes.next0(here, load(field, i0), b.weights),
        lanes.next1(here, load(field, i1), b.weights),
        lanes.next2(here, load(field, i2), b.weights) if len(b.weights) == 3 else here,
    )


@inline
def _neighbours(b: Bricks, table: Array, slot: int) -> tuple[int, int, int]:
    at, last = np.int64(slot) * len(b.weights), len(b.weights) - 1
    return lanes.item(table, at), lanes.item(table, at + 1), lanes.item(table, at + last)


@inline
def _u_ahead(b: Bricks, slot: int, u: Vector) -> Triple:
    i0, i1, i2 = _neighbours(b, b.after, slot)
    return _ahead(b, b.u, u, i0, i1, i2)


@inline
def _flow(b: Bricks, slot: int) -> Triple:
    at = slot * len(b.weights)
    third = load(b.q, at + 2) if len(b.weights) == 3 else lanes.spread(0)
    return load(b.q, at), load(b.q, at + 1), third


@inline
def _div(b: Bricks, q: Triple, field: Array, i0: int, i1: int, i2: int) -> Vector:
    """Return the divergence, given where `field` has the flows of the three previous bricks."""
    w = b.weights
    div = w[0] * (q[0] - lanes.previous0(load(field, i0), q[0], w))
    div = div + w[1] * (q[1] - lanes.previous1(load(field, i1), q[1], w))
    if len(w) == 3:
        div = div + w[-1] * (q[2] - lanes.previous2(load(field, i2), q[2], w))
    return div


@inline
def _length(b: Bricks, v0: Vector, v1: Vector, v2: Vector) -> Vector:
    if b.euclidean:
        return lanes.root(v0 * v0 + v1 * v1 + v2 * v2)
    return lanes.absolute(v0) + lanes.absolute(v1) + lanes.absolute(v2)


@inline
def _in_ring(b: Bricks, axis: int, slot: int) -> int:
    """Return the place of a slot's 2 q+ - q, which is kept until the next brick has used it."""
    return b.ring_start[axis] + (slot & b.ring_mask[axis])


@inline
def _sweep(b: Bricks, chunk: int, steps: Steps, ring: Array) -> None:
    """Apply one iteration to some cells, in place: those ahead still hold the old u."""
    ndim, last, paired = len(b.weights), len(b.weights) - 1, steps.source == 0
    most = lanes.spread(1 if paired else np.inf)
    for cell in range(b.chunks[chunk], b.chunks[chunk + 1]):
        first, stop = lanes.item(b.first, cell), lanes.item(b.first, cell + 1)
        if first == stop:
            continue
        if paired:  # the second label mirrors the first, and is left until `mirror`
            if stop - first == 1:  # one label alone: nothing moves, and nothing flows out
                for place in (
                    _in_ring(b, 0, first),
                    _in_ring(b, 1, first),
                    _in_ring(b, last, first),
                ):
                    store(ring, place, lanes.spread(0))
                continue
            stop -= 1
            p_bar = 0.5 * (load(b.costs, first) + load(b.costs, stop))
        else:
            deficit = lanes.spread(1)
            for slot in range(first, stop):
                deficit = deficit - load(b.u, slot)
            source_step = steps.source / larger(load(b.options, cell), steps.fewest)
            p_new = load(b.p, cell) + source_step * deficit
            p_bar = p_new + source_step * deficit
            store(b.p, cell, p_new)

        alpha = load(b.alpha, cell * b.alpha_stride)
        sigma = _links(b, cell, steps.sigma)
        for slot in range(first, stop):
            u, q = load(b.u, slot), _flow(b, slot)
            ahead = _u_ahead(b, slot, u)
            q0 = q[0] - sigma[0] * (ahead[0] - u)
            q1 = q[1] - sigma[1] * (ahead[1] - u)
            q2 = q[2] - sigma[2] * (ahead[2] - u) if ndim == 3 else q[2]
            if b.euclidean:
                shrink = alpha / larger(_length(b, q0, q1, q2), larger(alpha, 1e-18))
                q0, q1, q2 = q0 * shrink, q1 * shrink, q2 * shrink
            else:
                q0 = smaller(larger(q0, 0 - alpha), alpha)
                q1 = smaller(larger(q1, 0 - alpha), alpha)
                q2 = smaller(larger(q2, 0 - alpha), alpha)
            q_bar = (q0 + q0 - q[0], q1 + q1 - q[1], q2 + q2 - q[2])

            i0, i1, i2 = _neighbours(b, b.before, slot)
            i0 = _in_ring(b, 0, i0) if i0 else 0  # place 0 is never written, and so holds zeros
            i1 = _in_ring(b, 1, i1) if i1 else 0
            i2 = _in_ring(b, last, i2) if i2 else 0
            slack = load(b.costs, slot) - p_bar + _div(b, q_bar, ring, i0, i1, i2)
            store(b.u, slot, smaller(larger(u - steps.beta * slack, 0), most))
            store(b.q, slot * ndim, q0)
            store(ring, _in_ring(b, 0, slot), q_bar[0])
            store(b.q, slot * ndim + 1, q1)
            store(ring, _in_ring(b, 1, slot), q_bar[1])
            if ndim == 3:
                store(b.q, slot * ndim + 2, q2)
                store(ring, _in_ring(b, last, slot), q_bar[2])


@kernel
def sweeps(b: Bricks, steps: Steps, rings: Array, progress: Array, first: int, stop: int) -> bool:
    """Advance iterations `first` to `stop - 1`, each close behind the one before.

    `progress[k * PAD]` counts the chunks that iteration k has done; another thread may be running
    iteration `first - 1`. Returns whether they are complete. It gives up early when it has to wait
    long, or has worked for some milliseconds, so that the caller can yield or be interrupted.
    """
    count, worked, waited = len(b.chunks) - 1, 0, 0
    while progress[(stop - 1) * PAD] < count:
        if worked > 2000 or waited > 20000:
            return False
        waited += 1
        for k in range(first, stop):
            chunk = progress[k * PAD]
            if chunk < count and lanes.acquire(progress, (k - 1) * PAD) > b.reads[chunk]:
                _sweep(b, chunk, steps, rings[k - first])
                lanes.release(progress, k * PAD, chunk + 1)
                worked, waited = worked + 1, 0
    return True


@kernel
def mirror(b: Bricks, start: int, end: int, share: float) -> None:
    """Make two labels complement each other, giving the second this `share` of the say."""
    ndim = len(b.weights)
    for cell in range(b.chunks[start], b.chunks[end]):
        first, count = b.first[cell], b.first[cell + 1] - b.first[cell]
        inside = where(flagged(b.flags, cell, INSIDE), 1, 0)
        if count == 2:
            u = (1 - share) * load(b.u, first) + share * (inside - load(b.u, first + 1))
            store(b.u, first, u)
            store(b.u, first + 1, inside - u)
            for at in range(first * ndim, (first + 1) * ndim):
                q = (1 - share) * load(b.q, at) - share * load(b.q, at + ndim)
                store(b.q, at, q)
                store(b.q, at + ndim, 0 - q)
        elif count == 1 and share:
            store(b.u, first, inside)
            for at in range(first * ndim, (first + 1) * ndim):
                store(b.q, at, lanes.spread(0))


@kernel
def normalise(b: Bricks, start: int, end: int) -> None:
    """Find for some chunks the factor that puts u on the simplex (0 if none) and the label."""
    for cell in range(b.chunks[start], b.chunks[end]):
        first, stop = b.first[cell], b.first[cell + 1]
        if first == stop:
            continue
        mass = lanes.spread(0)
        for slot in range(first, stop):
            mass = mass + load(b.u, slot)
        empty = mass < 1e-20
        scale = where(empty, 0, 1 / larger(mass, 1e-20))
        best, label = lanes.spread(-2 * FORBIDDEN), lanes.spread(0)
        for slot in range(first, stop):
            merit = load(b.u, slot) * scale
            if lanes.bits(empty):
                merit = where(empty, 0 - load(b.costs, slot), merit)
            label = where(merit > best, b.label[slot], label)
            best = larger(merit, best)
        store(b.scale, cell, scale)
        store(b.winner, cell, label)


@inline
def _memberships(u: Vector, scale: Vector, winner: Vector, label: int) -> tuple[Vector, Vector]:
    """Return a label's relaxed and hard membership."""
    hard = where(winner == label, 1, 0)
    return where(scale > 0, u * scale, hard), hard


@kernel
def measure(b: Bricks, start: int, end: int, flag: int, sums: Array) -> None:
    """Add each chunk's terms of the certificate to its row of `sums`."""
    ndim, last, stride = len(b.weights), len(b.weights) - 1, b.strides
    for chunk in range(start, end):
        for cell in range(b.chunks[chunk], b.chunks[chunk + 1]):
            if b.first[cell] == b.first[cell + 1]:
                continue
            c0, c1, c2 = cell + stride[0], cell + stride[1], cell + stride[last]
            scale, winner = load(b.scale, cell), load(b.winner, cell)
            scales = _ahead(b, b.scale, scale, c0, c1, c2)
            winners = _ahead(b, b.winner, winner, c0, c1, c2)
            alpha, w = load(b.alpha, cell * b.alpha_stride), _links(b, cell, np.float32(1))
            energy, label_energy, bound = lanes.spread(0), lanes.spread(0), lanes.spread(FORBIDDEN)
            for slot in range(b.first[cell], b.first[cell + 1]):
                u, cost, label = load(b.u, slot), load(b.costs, slot), b.label[slot]
                ahead = _u_ahead(b, slot, u)
                v, h = _memberships(u, scale, winner, label)
                v0, h0 = _memberships(ahead[0], scales[0], winners[0], label)
                v1, h1 = _memberships(ahead[1], scales[1], winners[1], label)
                v2, h2 = _memberships(ahead[2], scales[2], winners[2], label)
                edge = _length(b, w[0] * (v0 - v), w[1] * (v1 - v), w[2] * (v2 - v))
                energy = energy + (v * cost + alpha * edge)
                edge = _length(b, w[0] * (h0 - h), w[1] * (h1 - h), w[2] * (h2 - h))
                label_energy = label_energy + (h * cost + alpha * edge)
                i0, i1, i2 = _neighbours(b, b.before, slot)
                div = _div(b, _flow(b, slot), b.q, i0 * ndim, i1 * ndim + 1, i2 * ndim + last)
                bound = smaller(bound, cost + div)
            scored = flagged(b.flags, cell, flag)
            sums[chunk, 0] += lanes.total(where(scored, energy, 0))
            sums[chunk, 1] += lanes.total(where(scored, label_energy, 0))
            sums[chunk, 2] += lanes.total(where(scored, bound, 0))


@kernel
def round_off(b: Bricks, start: int, end: int) -> None:
    """Replace u by the memberships that `measure` scored."""
    for cell in range(b.chunks[start], b.chunks[end]):
        for slot in range(b.first[cell], b.first[cell + 1]):
            scale, winner = load(b.scale, cell), load(b.winner, cell)
            relaxed = _memberships(load(b.u, slot), scale, winner, b.label[slot])[0]
            store(b.u, slot, where(flagged(b.flags, cell, INSIDE), relaxed, 0))
