// IntensityTerm.costs (gpuseg/models/intensity/model.py), from the image as it is stored.
#include "image.cuh"

#ifndef CHANNELS
#define CHANNELS 1
#endif

// `planes` is (count, CHANNELS + 1), and `costs` (count, *slab).
extern "C" __global__ void intensity_costs(Image image, const float* __restrict__ planes, int count,
                                           Box slab, float* __restrict__ costs) {
    const Index voxel = own_thread(), size = volume(slab);
    if (voxel >= size) return;
    float x[CHANNELS], cheapest = 0.0f;
    for (int c = 0; c < CHANNELS; ++c) x[c] = scaled(image, c, place_in(slab, voxel));
    for (int k = 0; k < count; ++k, planes += CHANNELS + 1) {
        float cost = 0.0f;
        for (int c = 0; c < CHANNELS; ++c) cost += planes[c] * x[c];
        cost += planes[CHANNELS];
        costs[k * size + voxel] = cost;
        cheapest = k ? fminf(cheapest, cost) : cost;
    }
    for (int k = 0; k < count; ++k) costs[k * size + voxel] -= cheapest;
}
