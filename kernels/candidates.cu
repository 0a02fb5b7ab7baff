// Candidates.packed (gpuseg/presets/brain/structure_term.py), for every voxel of a box.
#include "common.cuh"

constexpr int CANDIDATES = 4;

// The right half of the template, onto which the left one is mirrored.
struct Atlas {
    const Byte* entries;  // for each voxel, the kinds of its candidates and then their costs
    const Byte* parcels;  // for each voxel; null without parcels
    const Byte* classes;  // of each kind on the left, and then on the right
    int kinds;
    int first_parcel;
    Box grid;  // of both halves
};

// `places` is (3, size), in the template's coordinates.
extern "C" __global__ void find_candidates(Atlas atlas, const float* __restrict__ places, Index size,
                                           Byte* __restrict__ packed) {
    const Index voxel = own_thread();
    if (voxel >= size) return;
    Place nearest;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        const float mm = axis ? places[axis * size + voxel] : fabsf(places[voxel]);
        const int side = atlas.grid.size[axis];
        nearest.at[axis] = (int)clamp(mm + side / 2.0f, 0.0f, side - 1);
    }
    const Index at = index_in(atlas.grid, moved(nearest, 0, -(atlas.grid.size[0] / 2)));
    const Byte* entry = atlas.entries + at * 2 * CANDIDATES;
    packed += voxel * 2 * CANDIDATES;
    for (int j = 0; j < CANDIDATES; ++j) {
        const int found = atlas.classes[entry[j] + (places[voxel] > 0.0f) * atlas.kinds];
        packed[j] = found + (atlas.parcels && found >= atlas.first_parcel ? atlas.parcels[at] : 0);
        packed[CANDIDATES + j] = entry[CANDIDATES + j];
    }
}
