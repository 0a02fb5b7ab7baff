// IntensityTerm.costs (gpuseg/model/intensity/term.py), from the image as it is stored.
#include "image.cuh"

#ifndef CHANNELS
#define CHANNELS 1
#endif

// `planes` is (count, each, CHANNELS + 1), and `costs` (count, *slab).
__global__ void intensity_costs(Image image, const float* __restrict__ planes, int count, int each,
                                Box slab, float* __restrict__ costs) {
    const Index voxel = own_thread(), size = volume(slab);
    if (voxel >= size) return;
    float x[CHANNELS], cheapest = 0.0f;
    for (int c = 0; c < CHANNELS; ++c) x[c] = scaled(image, c, place_in(slab, voxel));
    for (int k = 0; k < count; ++k) {
        float cost = 0.0f;
        for (int n = 0; n < each; ++n, planes += CHANNELS + 1) {
            float plane = 0.0f;
            for (int c = 0; c < CHANNELS; ++c) plane += planes[c] * x[c];
            plane += planes[CHANNELS];
            cost = n ? fmaxf(cost, plane) : plane;
        }
        costs[k * size + voxel] = cost;
        cheapest = k ? fminf(cheapest, cost) : cost;
    }
    for (int k = 0; k < count; ++k) costs[k * size + voxel] -= cheapest;
}
