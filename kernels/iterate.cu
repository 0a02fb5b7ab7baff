// One iteration of Plain.iterate (gpuseg/potts/backends/plain.py) in one launch, with a block for
// each tile. It reads one copy of the state and writes another, so blocks may run in any order.
//
// The divergence at a tile's first voxels needs the new flows just behind them, which belong to
// other blocks. So warp `axis` computes those of the face behind that axis once more. A tile that
// has such a neighbour is at least 4 voxels thick, so the face has at most 32.
//
// On the simplex, a tile with one slot has nothing to decide, and is left alone.
#include "tiles.cuh"

#ifndef STATE
#define STATE short
#endif
#ifndef AXES
#define AXES 3
#endif

constexpr int WARP = 32;
constexpr int KEPT = 8;  // slots whose step waits in shared memory; any more use `spill`

// What the flow's step needs to know of a voxel. It is the same for all labels.
struct Voxel {
    int lane;
    int flags;
    float radius;
};

struct Step {
    float u;
    float before[3];
    float after[3];
};

// q+ = project(q - sigma grad u), as it will be stored. No load depends on a branch, so that they
// are all under way together. Every address is valid, because a missing slot is slot 0.
__device__ inline Step step_flow(const Tiles& tiles, const STATE* __restrict__ u,
                                 const STATE* __restrict__ q, Index slot, const Voxel& voxel,
                                 float slope) {
    Step step = {load(u, entry(slot, voxel.lane)), {}, {}};
#pragma unroll
    for (int axis = 0; axis < AXES; ++axis) {
        const Index next = tiles.links[slot * 6 + axis];
        const bool leaves = is_last(tiles, voxel.lane, axis);
        const int lane = voxel.lane + (leaves ? -tiles.span[axis] : tiles.step[axis]);
        const float rise = load(u, entry(leaves ? next : slot, lane)) - step.u;
        step.before[axis] = load(q, entry(slot * AXES + axis, voxel.lane));
        step.after[axis] =
            (voxel.flags >> axis & 1) * (step.before[axis] - slope * tiles.weight[axis] * rise);
    }
    project(tiles, sizeof(STATE), step.after, voxel.radius);
    return step;
}

// u+ = max(0, u - beta (cost + div(2 q+ - q)) - level). The level puts u on the simplex, unless
// there is a source flow `p`, which then takes a step. The launch begins at `first_tile`, and
// `next_u`, `next_q` and `spill` at the slot `base`.
extern "C" __global__ void iterate(Tiles tiles, Index first_tile, Index base, int fewest,
                                   const float* __restrict__ costs,
                                   const STATE* __restrict__ u, const STATE* __restrict__ q,
                                   STATE* __restrict__ next_u, STATE* __restrict__ next_q,
                                   float* __restrict__ p, float* __restrict__ spill, float beta,
                                   float sigma, float slope) {
    // 2 q+ - q of the tile and of its faces. Slots take turns, so one barrier for each is enough.
    __shared__ float ahead[2][AXES][BLOCK + WARP];
    __shared__ float kept[KEPT][BLOCK];
    const Index tile = first_tile + blockIdx.x, first = tiles.first[tile], to = first - base;
    const int lane = threadIdx.x, count = tiles.first[tile + 1] - first;
    if (count < fewest) return;
    const Voxel own = {lane, tiles.flags[entry(tile, lane)], radius_at(tiles, tile, lane)};

    const int face = lane / WARP;
    int behind[AXES], outer_lane = 0;
    Index outer_tile = 0;
#pragma unroll
    for (int axis = 0; axis < AXES; ++axis) {
        const int low = tiles.step[axis] - 1, bits = side_bits(tiles, axis), at = lane % WARP;
        const int on_face = (lane >> bits & ~low) | (lane & low);
        behind[axis] = lane & tiles.span[axis] ? lane - tiles.step[axis] : BLOCK + on_face % WARP;
        if (axis == face) {
            outer_lane = ((at & ~low) << bits | (at & low) | tiles.span[axis]) % BLOCK;
            outer_tile = max(tile - tile_stride(tiles, axis), (Index)0);
        }
    }
    const Voxel outer = {outer_lane, tiles.flags[entry(outer_tile, outer_lane)],
                         radius_at(tiles, outer_tile, outer_lane)};
    const bool outer_moves = (int)(tiles.first[outer_tile + 1] - tiles.first[outer_tile]) >= fewest;

    float level = -OUT_OF_REACH, mass = 0.0f;
#pragma unroll 1
    for (int k = 0; k < count; ++k) {
        const Index slot = first + k;
        const float cost = costs[entry(slot, lane)];
        const Index outer_slot = tiles.links[slot * 6 + 3 + face % AXES];
        const Step step = step_flow(tiles, u, q, slot, own, slope);
        if (face < AXES) {
            const Step other = step_flow(tiles, u, q, outer_slot, outer, slope);
            float flow = 0.0f;
#pragma unroll
            for (int axis = 0; axis < AXES; ++axis)
                if (axis == face)
                    flow = outer_moves ? 2.0f * other.after[axis] - other.before[axis]
                                       : other.before[axis];
            ahead[k % 2][face][BLOCK + lane % WARP] = flow;
        }
        float flows[AXES], push = 0.0f;
#pragma unroll
        for (int axis = 0; axis < AXES; ++axis) {
            next_q[entry((to + k) * AXES + axis, lane)] = (STATE)step.after[axis];
            ahead[k % 2][axis][lane] = flows[axis] = 2.0f * step.after[axis] - step.before[axis];
        }
        __syncthreads();
#pragma unroll
        for (int axis = 0; axis < AXES; ++axis)
            push += tiles.weight[axis] * (flows[axis] - ahead[k % 2][axis][behind[axis]]);
        const float value =
            step.u * (1.0f / FULL_MEMBERSHIP) - beta * (cost + tiles.flow_unit * push);
        if (k < KEPT) kept[k][lane] = value;
        else spill[entry(to + k, lane)] = value;
        level = fmaxf(level, value - 1.0f);
        mass += step.u;
    }
    if (!(own.flags & IN_MASK)) return;

    auto value_of = [&](int k) { return k < KEPT ? kept[k][lane] : spill[entry(to + k, lane)]; };
    if (p) {
        const float rise = sigma * (1.0f - mass * (1.0f / FULL_MEMBERSHIP));
        level = -beta * (p[entry(tile, lane)] + 2.0f * rise);
        p[entry(tile, lane)] += rise;
    }
    for (float before = -OUT_OF_REACH; !p && level > before;) {  // Michelot's projection
        float sum = -1.0f, above = 0.0f;
#pragma unroll 1
        for (int k = 0; k < count; ++k)
            if (const float value = value_of(k); value > level) sum += value, above += 1.0f;
        before = level;
        level = fmaxf(level, sum / above);
    }
#pragma unroll 1
    for (int k = 0; k < count; ++k)
        store(next_u, entry(to + k, lane),
              FULL_MEMBERSHIP * clamp(value_of(k) - level, 0.0f, p ? OUT_OF_REACH : 1.0f));
}
