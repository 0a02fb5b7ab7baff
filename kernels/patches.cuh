// Boxes of the grid whose values lie one after another: the channels of an image, or the
// surroundings of each class.
#pragma once
#include "common.cuh"

struct Patches {
    const Index* starts;  // of each, and the end of the last
    const int* boxes;     // (count, 6)
    int count;
};

struct Spot {
    int patch;
    Box box;
    Place place;
};

__device__ inline Spot spot_of(const Patches& patches, Index at) {
    int low = 0;
    for (int high = patches.count; high - low > 1;) {
        const int middle = (low + high) / 2;
        if (patches.starts[middle] <= at) low = middle;
        else high = middle;
    }
    const Box box = ((const Box*)patches.boxes)[low];
    return {low, box, place_in(box, at - patches.starts[low])};
}

// What differences are taken over.
struct Mesh {
    Field mask;
    float weight[3];  // min(spacing) / spacing
};

// How much the values on a box rise towards the next voxel along an axis, times its weight.
__device__ inline float rise(const Mesh& mesh, const Box& box, const float* values, Place place,
                             int axis) {
    if (!within(mesh.mask, place) || !linked(box, mesh.mask, place, axis, 1)) return 0.0f;
    const float next = values[index_in(box, moved(place, axis, 1))];
    return mesh.weight[axis] * (next - values[index_in(box, place)]);
}

// filters.slope (gpuseg/imaging/filters.py) of (channels, *box).
__device__ inline float slope(const Mesh& mesh, const Box& box, const float* values, int channels,
                              Place place) {
    float sum = 0.0f;
    for (int channel = 0; channel < channels; ++channel)
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            const float step = rise(mesh, box, values + channel * volume(box), place, axis);
            sum += step * step;
        }
    return sqrtf(sum);
}
