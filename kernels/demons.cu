// The stages of a step of the demons (gpuseg/presets/brain/demons.py), between its filters.
#include "common.cuh"

#ifndef REAL
#define REAL float
#endif

struct Transform {
    const REAL* start;   // (3, *nodes)
    const REAL* shifts;  // the same
    Box nodes;
    int strides[3];
    REAL spacing[3];  // of the images' voxels
};

struct Moving {
    const Byte* values;
    Box grid;
    int fineness;
    REAL per_mm;
    REAL unit;
};

__device__ inline REAL limited(REAL value, REAL low, REAL high) {
    return value > low ? (value < high ? value : high) : low;
}

// Moving.at. The finer grid is not stored: its voxel is the sum of the stored ones around it.
__device__ inline REAL brightness(const Moving& moving, const REAL (&place)[3]) {
    int fine[3], sum = 0;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        const int size = moving.fineness * (moving.grid.size[axis] - 1) + 1;
        fine[axis] = (int)limited(place[axis] * moving.per_mm + (REAL)size / 2, (REAL)0, size - 1);
    }
    for (int corner = 0; corner < (moving.fineness > 1 ? 8 : 1); ++corner) {
        Place voxel;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis)
            voxel.at[axis] = (fine[axis] + (corner >> axis & 1)) >> (moving.fineness - 1);
        sum += moving.values[index_in(moving.grid, voxel)];
    }
    return sum * moving.unit;
}

// Resamples M, and writes F + M and F - M.
extern "C" __global__ void compare_images(Transform transform, Moving moving, Box grid,
                                          const REAL* __restrict__ fixed,
                                          const Byte* __restrict__ known, REAL* __restrict__ total,
                                          REAL* __restrict__ difference) {
    const Index voxel = own_thread(), size = volume(transform.nodes);
    if (voxel >= volume(grid)) return;
    const Place place = place_in(grid, voxel);
    REAL there[3] = {};
    for (int corner = 0; corner < 8; ++corner) {
        Place node;
        REAL weight = 1;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            const int stride = transform.strides[axis], upper = corner >> axis & 1;
            const REAL part = (REAL)(place.at[axis] % stride) / stride;
            node.at[axis] = min(place.at[axis] / stride + upper, transform.nodes.size[axis] - 1);
            weight *= upper ? part : 1 - part;
        }
        if (weight == 0) continue;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            const Index at = axis * size + index_in(transform.nodes, node);
            there[axis] += weight * (transform.start[at] + transform.shifts[at]);
        }
    }
    const REAL warped = brightness(moving, there);
    total[voxel] = fixed[voxel] + warped;
    difference[voxel] = known[voxel] ? fixed[voxel] - warped : 0;
}

// `terms` is (4, *grid): the slopes times the difference less any local mean, and their squares.
extern "C" __global__ void find_forces(Transform transform, Box grid,
                                       const Byte* __restrict__ known,
                                       const REAL* __restrict__ total,
                                       const REAL* __restrict__ difference,
                                       const REAL* __restrict__ mean, REAL* __restrict__ terms) {
    const Index voxel = own_thread(), size = volume(grid);
    if (voxel >= size) return;
    auto total_at = [&](Place place) { return total[index_in(grid, place)]; };
    REAL squares = 0;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        const REAL rise = derivative(grid, place_in(grid, voxel), axis, total_at);
        const REAL slope = known[voxel] ? rise / (2 * transform.spacing[axis]) : 0;
        terms[axis * size + voxel] = slope * (difference[voxel] - (mean ? mean[voxel] : 0));
        squares += slope * slope;
    }
    terms[3 * size + voxel] = squares;
}

// `sums` is those terms at the nodes. Writes the displacement after the step.
extern "C" __global__ void move_nodes(Transform transform, int composes, REAL damping, REAL longest,
                                      const REAL* __restrict__ sums, REAL* __restrict__ stepped) {
    const Index node = own_thread(), size = volume(transform.nodes);
    if (node >= size) return;
    const Place place = place_in(transform.nodes, node);
    for (Index first = 0; first < 3 * size; first += size) {
        auto coordinate = [&](Place other) {
            const Index at = first + index_in(transform.nodes, other);
            return transform.start[at] + (composes ? transform.shifts[at] : 0);
        };
        REAL shift = transform.shifts[first + node];
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            const REAL step = sums[axis * size + node] / (sums[3 * size + node] / 2 + damping);
            shift += derivative(transform.nodes, place, axis, coordinate) *
                     limited(step, -longest, longest) /
                     (transform.spacing[axis] * transform.strides[axis]);
        }
        stepped[first + node] = shift;
    }
}
