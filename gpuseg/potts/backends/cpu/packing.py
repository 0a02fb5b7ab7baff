"""Kernels that move data between ordinary arrays and bricks."""

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.potts.backends.cpu import lanes
from gpuseg.potts.backends.cpu.jit import kernel
from gpuseg.potts.problem import FORBIDDEN


@kernel
def gather(fields: Array, out: Array) -> None:
    """Cut (fields, 2 a, 2 b, 4 c) into (a b c, fields, LANES)."""
    count, planes, rows, columns = fields.shape
    brick = 0
    for plane in range(0, planes, 2):
        for row in range(0, rows, 2):
            for column in range(0, columns, 4):
                for field in range(count):
                    start = ((field * planes + plane) * rows + row) * columns + column
                    lanes.store(out, brick, lanes.gather(fields, start, columns, rows * columns))
                    brick += 1


@kernel
def keep_viable(costs: Array, face_lanes: Array, faces: Array) -> int:
    """Move the bricks with a viable voxel to the front, and note which faces have one."""
    kept = 0
    for cell in range(costs.shape[0]):
        for label in range(costs.shape[1]):
            brick = lanes.load(costs, cell * costs.shape[1] + label)
            viable, touched = lanes.bits(brick < FORBIDDEN), 0
            for face in range(len(face_lanes)):
                touched |= ((viable & face_lanes[face]) != 0) << face
            faces[cell, label] = touched
            lanes.store(costs, kept, brick)
            kept += viable != 0
    return kept


@kernel
def count_slots(needed: Array, first: Array) -> None:
    for cell in range(needed.shape[0]):
        count = 0
        for label in range(needed.shape[1]):
            count += needed[cell, label] != 0
        first[cell + 1] = first[cell] + count


@kernel
def fill_slots(
    needed: Array, faces: Array, first: Array, viable: Array, labels: Array, costs: Array, u: Array
) -> None:
    """Give each slot its label and costs, and each voxel its first cheapest label."""
    slot, source = first[0], 0
    for cell in range(needed.shape[0]):
        free = lanes.spread(1)
        for label in range(needed.shape[1]):
            if needed[cell, label]:
                cost = lanes.spread(FORBIDDEN)
                if faces[cell, label]:
                    cost = lanes.load(viable, source)
                    source += 1
                taken = lanes.where(cost == 0, free, 0)
                free = free - taken
                labels[slot] = label
                lanes.store(costs, slot, cost)
                lanes.store(u, slot, taken)
                slot += 1


@kernel
def link(
    first: Array,
    labels: Array,
    shape: Array,
    strides: Array,
    after: Array,
    before: Array,
    spans: Array,
) -> None:
    """Join the slots of one label in neighbouring cells, and find the longest join on each axis."""
    for axis in range(len(shape)):
        stride, line, span = strides[axis], strides[axis] * shape[axis], 0
        for start in range(0, len(first) - 1, line):
            for cell in range(start, start + line - stride):
                other, stop = first[cell + stride], first[cell + stride + 1]
                for slot in range(first[cell], first[cell + 1]):
                    while other < stop and labels[other] < labels[slot]:
                        other += 1
                    if other < stop and labels[other] == labels[slot]:
                        after[slot, axis], before[other, axis] = other, slot
                        span = max(span, other - slot)
                        other += 1
        spans[axis] = span


@kernel
def scatter(bricks: Array, first: Array, labels: Array, out: Array, deep: int, high: int) -> None:
    """Write bricks of `deep` x `high` x 4 voxels into (labels, planes, rows, columns).

    Bricks of zeros are skipped, so that pages of `out` which stay zero never take memory.
    """
    _, planes, rows, columns = out.shape
    cell = 0
    for plane in range(0, planes, deep):
        for row in range(0, rows, high):
            for column in range(0, columns, 4):
                width = np.uint64(min(4, columns - column))
                for slot in range(first[cell], first[cell + 1]):
                    if lanes.bits(lanes.load(bricks, slot) == 0) == 0xFFFF:
                        continue
                    for i in range(min(deep, planes - plane)):
                        for j in range(min(high, rows - row)):
                            source = bricks[slot, 4 * (i * high + j) :]
                            target = out[labels[slot], plane + i, row + j, column:]
                            for k in range(width):
                                target[k] = source[k]
                cell += 1
