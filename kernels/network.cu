// NetworkTerm (gpuseg/models/network/term.py) and its corrections (curvature.py).
#include "patches.cuh"

// Some classes in some rows.
struct Maps {
    Field values;          // its first row is the slab's
    const Byte* channels;  // where `values` has each; null if it is one foreground map
    const Byte* labels;
    int count;
    int logits;
    float floor;
    Box slab;
};

__device__ inline float output(const Maps& maps, int k, Place place) {
    place = moved(place, 0, -maps.slab.corner[0]);
    const float value = (float)read(maps.values, maps.channels ? maps.channels[k] : 0, place);
    if (maps.channels) return value;
    const float foreground = clamp(value, -1e30f, 1e30f);
    return k ? foreground : maps.logits ? 0.0f : 1.0f - foreground;
}

// Calls `visit(k, cost)` for each class.
template <class Visit>
__device__ inline void each_cost(const Maps& maps, Place place, Visit visit) {
    float top = output(maps, 0, place);
    for (int k = 1; maps.logits && k < maps.count; ++k) top = fmaxf(top, output(maps, k, place));
    for (int k = 0; k < maps.count; ++k) {
        const float value = output(maps, k, place);
        visit(k, maps.logits ? fminf(top - value, -logf(maps.floor))
                             : -logf(clamp(value, maps.floor, 2.0f)));
    }
}

extern "C" __global__ void network_costs(Maps maps, float* __restrict__ costs) {
    const Index voxel = own_thread(), size = volume(maps.slab);
    if (voxel < size)
        each_cost(maps, place_in(maps.slab, voxel),
                  [&](int k, float cost) { costs[k * size + voxel] = cost; });
}

// Finds each voxel's likeliest class, or else `outside`, and its probability.
extern "C" __global__ void find_likeliest(Maps maps, Box grid, Field mask, int outside,
                                          Byte* __restrict__ classes,
                                          float* __restrict__ confidence) {
    if (own_thread() >= volume(maps.slab)) return;
    const Place place = place_in(maps.slab, own_thread());
    float least = 0.0f, odds = 0.0f, probability = 0.0f;
    int winner = outside;
    if (within(mask, place)) {
        each_cost(maps, place, [&](int k, float cost) {
            if (!k || cost < least) least = cost, winner = maps.labels[k];
            odds += expf(-cost);
        });
        probability = maps.logits ? 1.0f / odds : expf(-least);
    }
    const Index voxel = index_in(grid, place);
    classes[voxel] = winner;
    confidence[voxel] = probability;
}

// Rows 6 k and on are maxima: how far class k reaches from the end of each axis, and from its
// start.
extern "C" __global__ void find_boxes(Box grid, const Byte* __restrict__ classes, int count,
                                      double* __restrict__ columns) {
    for (Index voxel = own_thread(); voxel < volume(grid); voxel += all_threads()) {
        if (classes[voxel] >= count) continue;
        const Place place = place_in(grid, voxel);
#pragma unroll
        for (int side = 0; side < 6; ++side) {
            const int at = place.at[side % 3];
            double& reach = own_column(columns, 6 * classes[voxel] + side);
            reach = fmax(reach, side < 3 ? grid.size[side % 3] - at : at + 1.0);
        }
    }
}

// Row k counts the voxels that class k has lost, and row count + k those that it has gained.
extern "C" __global__ void count_changes(Box grid, const Byte* __restrict__ before, Field after,
                                         int count, double* __restrict__ columns) {
    for (Index voxel = own_thread(); voxel < volume(grid); voxel += all_threads()) {
        const int now = *address(after, 0, place_in(grid, voxel));
        if (now == before[voxel]) continue;
        own_column(columns, before[voxel]) += 1.0;
        own_column(columns, count + now) += 1.0;
    }
}

// Whether `values` is `wanted` or `ignored` all over the cube of three voxels around a place.
__device__ inline bool is_all_around(const Box& grid, const Byte* values, Place place, int wanted,
                                     int ignored) {
    bool all = true;
#pragma unroll 1
    for (int k = 0; k < 27; ++k) {
        const Place other = {
            {place.at[0] + k / 9 - 1, place.at[1] + k / 3 % 3 - 1, place.at[2] + k % 3 - 1}};
        const int value = holds(grid, other) ? values[index_in(grid, other)] : wanted;
        all &= value == wanted || value == ignored;
    }
    return all;
}

// Connected components by union-find. Voxel k is node k + 1, and a parent is never above its child.
// Node 0 is the root of every component that is anchored: by a voxel of which the network is sure,
// or by an inner one. The trees depend on the order of the threads, but their roots do not.
extern "C" __global__ void find_anchors(Box grid, const Byte* __restrict__ classes, int count,
                                        const float* __restrict__ confidence, float sure,
                                        Index* __restrict__ parents) {
    const Index voxel = own_thread();
    if (voxel >= volume(grid)) return;
    const bool is_anchor =
        classes[voxel] >= count || confidence[voxel] > sure ||
        is_all_around(grid, classes, place_in(grid, voxel), classes[voxel], count);
    parents[voxel + 1] = is_anchor ? 0 : voxel + 1;
}

// It halves the path on its way. Whatever other threads write meanwhile is an ancestor too.
__device__ inline Index root_of(volatile Index* parents, Index node) {
    for (Index parent = parents[node]; parent != node; parent = parents[node]) {
        const Index above = parents[parent];
        if (above != parent) parents[node] = above;
        node = above;
    }
    return node;
}

extern "C" __global__ void join_components(Box grid, const Byte* __restrict__ classes,
                                           Index* parents) {
    const Index voxel = own_thread();
    if (voxel >= volume(grid)) return;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        const Place next = moved(place_in(grid, voxel), axis, 1);
        if (!holds(grid, next) || classes[index_in(grid, next)] != classes[voxel]) continue;
        for (Index own = voxel + 1, other = index_in(grid, next) + 1;;) {
            own = root_of(parents, own), other = root_of(parents, other);
            const unsigned long long low = min(own, other), high = max(own, other);
            if (low == high || atomicCAS((unsigned long long*)parents + high, high, low) == high)
                break;
        }
    }
}

extern "C" __global__ void mark_anchored(Box grid, Index* parents, Byte* __restrict__ anchored) {
    if (own_thread() < volume(grid)) anchored[own_thread()] = !root_of(parents, own_thread() + 1);
}

extern "C" __global__ void clear_uncertain(Box grid, const Byte* __restrict__ anchored,
                                           float* __restrict__ confidence) {
    const Index voxel = own_thread();
    if (voxel < volume(grid) && !is_all_around(grid, anchored, place_in(grid, voxel), 1, 1))
        confidence[voxel] = 0.0f;
}

// Each patch surrounds one of `labels`, here and below.
extern "C" __global__ void mark_shapes(Patches patches, const Byte* __restrict__ labels, Box grid,
                                       const Byte* __restrict__ classes,
                                       float* __restrict__ levels) {
    const Index at = own_thread();
    if (at >= patches.starts[patches.count]) return;
    const Spot spot = spot_of(patches, at);
    levels[at] = classes[index_in(grid, spot.place)] == labels[spot.patch];
}

struct Confidence {
    const float* confidence;
    float unsure;
    float sure;
    Field weights;
    double alpha;  // without `weights`
    float faint;
};

// Adds div(alpha n) of each smoothed shape to the costs of the slab, which has it at `places`.
extern "C" __global__ void add_corrections(Patches patches, const Byte* __restrict__ places,
                                           Mesh mesh, Box grid, const float* __restrict__ levels,
                                           Confidence weight, Box slab, float* __restrict__ costs) {
    const Index at = own_thread();
    if (at >= patches.starts[patches.count]) return;
    const Spot spot = spot_of(patches, at);
    if (!holds(slab, spot.place)) return;
    const float* level = levels + patches.starts[spot.patch];
    auto scale = [&](Place place) {
        const float sureness = weight.confidence[index_in(grid, place)] - weight.unsure;
        const double alpha = weight.weights.data ? read(weight.weights, 0, place) : weight.alpha;
        return clamp(sureness / (weight.sure - weight.unsure), 0.0f, 1.0f) *
               (float)fmin(alpha, 1e30) /
               fmaxf(slope(mesh, spot.box, level, 1, place), weight.faint);
    };
    const float own = scale(spot.place);
    float correction = 0.0f;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        const Place before = moved(spot.place, axis, -1);
        float flow = own * rise(mesh, spot.box, level, spot.place, axis);
        if (holds(spot.box, before))
            flow -= scale(before) * rise(mesh, spot.box, level, before, axis);
        correction += mesh.weight[axis] * flow;
    }
    costs[places[spot.patch] * volume(slab) + index_in(slab, spot.place)] += correction;
}
