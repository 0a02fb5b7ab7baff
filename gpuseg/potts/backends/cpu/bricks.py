"""The sparse storage of the `cpu` back end, and what its kernels share.

The grid is cut into cells of 32 voxels. A cell has a slot, with a brick each of u, cost and the
flows, only for the labels that can win in it or in the next voxels. So the outside of the mask
takes no work, and a hundred labels that each keep to one region take about as much as two.
Elsewhere u and the flows would stay zero anyway: the iterates are those of the dense scheme.

Two labels on the simplex mirror each other, so only the first is stored, with half the difference
of the costs.

Beside a state in 16 bits, a cost has 24, which resolve it as finely as float32 resolves the
greatest. The iteration reads only the upper 16. Costs are rounded away from zero, and the lower
bound allows for that, so the gap stays a true bound.

A vector field is always a triple. In 2-D its third member is a constant zero, and the tests of
`len(b.weights)` are decided at compile time.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.potts.backends.cpu import access, lanes
from gpuseg.potts.backends.cpu.access import item, load, store
from gpuseg.potts.backends.cpu.jit import inline, passed_whole
from gpuseg.potts.backends.cpu.lanes import Vector, larger, smaller, where
from gpuseg.potts.problem import FORBIDDEN

Triple: TypeAlias = tuple[Vector, Vector, Vector]

# The state has these units, so that it and its sums fit in 16 bits.
ONE = 16384.0
"""A full membership."""
FULL_FLOW = 15000.0
"""The greatest alpha."""
FULL_COST = 32760.0
"""`Problem.reach`, in 16 bits. The two ends of their range mean that a label is forbidden."""
FINE = 254.0
"""The steps of a cost's remainder in one step of its upper 16 bits."""

# Bits of a cell's `status`: what its last update has changed, and whether it has any slots.
NEW_FLOWS, NEW_U, NEW_DIV, USED = 1, 2, 4, 8
AWAKE = NEW_FLOWS | NEW_U | NEW_DIV | USED

_LOOKAHEAD = 32  # slots

# A cell's `lanes` are sets of bits. The first three say which voxels have a link along each axis.
INSIDE_LANES, SCORED_LANES, LANE_SETS = 3, 4, 5


class Bricks(NamedTuple):
    """All that the kernels read and write. Slot 0 is all zeros and stands for a missing one."""

    # One entry for each slot, ordered by cell and then by label.
    u: Array
    q: Array
    """(slots, axes, LANES)."""
    div: Array
    """That of q times beta, in the unit of u, whose step needs the last one as well as the new."""
    costs: Array
    remainders: Array
    """The lower 8 bits of costs that are integers. Otherwise it is empty."""
    label: Array
    links: Array
    """(slots, 2, axes): the slot of the same label in the next cell, and in the one before."""
    # One entry for each cell, in C order.
    first: Array
    """The cell's first slot."""
    lanes: Array
    status: Array
    """It has a margin of one plane at either end."""
    p: Array
    """The source flow. It is empty unless it takes steps."""
    alpha: Array
    """In the unit of q."""
    winner: Array
    # One entry for each axis.
    weights: tuple[np.float32, ...]
    strides: tuple[int, ...]
    """The distance between neighbouring cells."""
    num_labels: int
    flow_unit: np.float32
    margin: np.float32
    """By which flows keep within alpha, so that they still do once they are rounded."""
    cost_unit: np.float32
    alpha_stride: int
    """0 if one brick of alpha serves every cell, otherwise 1."""
    euclidean: bool
    paired: bool


passed_whole(Bricks)


@inline
def lanes_of(b: Bricks, cell: int, which: int) -> Vector:
    return lanes.chosen(item(b.lanes, cell * LANE_SETS + which))


@inline
def linked(b: Bricks, cell: int, factors: Triple) -> Triple:
    """Return the factors on the differences: zero across the border and the mask's edge."""
    return (
        lanes.where(lanes_of(b, cell, 0), factors[0], 0),
        lanes.where(lanes_of(b, cell, 1), factors[1], 0),
        lanes.where(lanes_of(b, cell, 2), factors[2], 0),
    )


@inline
def weighted(b: Bricks, sample: Vector, scale: float) -> Triple:
    """Return `scale` times the weight of each axis, as factors for vectors like `sample`."""
    return (
        lanes.fraction(sample, scale * b.weights[0]),
        lanes.fraction(sample, scale * b.weights[1]),
        lanes.fraction(sample, scale * b.weights[-1]),
    )


@inline
def radius(b: Bricks, cell: int) -> Vector:
    return larger(load(b.alpha, cell * b.alpha_stride) - b.margin, 0)


@inline
def cost(b: Bricks, slot: int) -> Vector:
    """Return a slot's costs as floats."""
    upper = lanes.widened(load(b.costs, slot))
    if not len(b.remainders):
        return upper
    costs = (upper * FINE + lanes.widened(load(b.remainders, slot))) * (b.cost_unit / FINE)
    return where(lanes.absolute(upper) > FULL_COST + 1, upper * (FORBIDDEN / 32767), costs)


@inline
def store_cost(b: Bricks, slot: int, costs: Vector) -> None:
    if not len(b.remainders):
        store(b.costs, slot, costs)
        return
    costs = costs * (1 / b.cost_unit)
    costs = costs + where(costs > 0, 0.5 / FINE, where(costs < 0, -0.5 / FINE, 0))
    costs = smaller(larger(costs, -32768), 32767)
    store(b.costs, slot, costs)
    store(b.remainders, slot, (costs - lanes.widened(load(b.costs, slot))) * FINE)


@inline
def neighbours(b: Bricks, slot: int, behind: int) -> tuple[int, int, int]:
    at, last = (2 * slot + behind) * len(b.weights), len(b.weights) - 1
    return item(b.links, at), item(b.links, at + 1), item(b.links, at + last)


@inline
def prefetch(b: Bricks, slot: int) -> None:
    """Ask for a later slot's bricks. Skipped cells mislead the processor's own prefetching."""
    access.prefetch(b.u, neighbours(b, slot, 0)[0] + _LOOKAHEAD)
    access.prefetch(b.costs, slot + _LOOKAHEAD)
    access.prefetch(b.div, slot + _LOOKAHEAD)
    for axis in range(len(b.weights)):
        access.prefetch(b.q, (slot + _LOOKAHEAD) * len(b.weights) + axis)


@inline
def ahead(b: Bricks, field: Array, here: Vector, following: tuple[int, int, int]) -> Triple:
    """Return the values at the next voxel along each axis, given the three next bricks."""
    i0, i1, i2 = following
    return (
        lanes.next0(here, load(field, i0), b.weights),
        lanes.next1(here, load(field, i1), b.weights),
        lanes.next2(here, load(field, i2), b.weights) if len(b.weights) == 3 else here,
    )


@inline
def flow(b: Bricks, slot: int) -> Triple:
    at = slot * len(b.weights)
    first = load(b.q, at)
    third = load(b.q, at + 2) if len(b.weights) == 3 else lanes.like(first, 0)
    return first, load(b.q, at + 1), third


@inline
def outflows(b: Bricks, slot: int, q: Triple) -> Triple:
    """Return the terms of the divergence before their weights, given the slot's own flows."""
    w, (i0, i1, i2) = b.weights, neighbours(b, slot, 1)
    return (
        q[0] - lanes.previous0(load(b.q, i0 * len(w)), q[0], w),
        q[1] - lanes.previous1(load(b.q, i1 * len(w) + 1), q[1], w),
        q[2] - lanes.previous2(load(b.q, i2 * 3 + 2), q[2], w) if len(w) == 3 else q[2],
    )


@inline
def dot(b: Bricks, v: Triple, w: Triple) -> Vector:
    plane = v[0] * w[0] + v[1] * w[1]
    return plane + v[2] * w[2] if len(b.weights) == 3 else plane


@inline
def widened(v: Triple) -> Triple:
    return lanes.widened(v[0]), lanes.widened(v[1]), lanes.widened(v[2])
