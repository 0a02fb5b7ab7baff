// IntensityTerm.costs and AveragedTerm.costs (gpuseg/models/intensity/model.py).
#include "image.cuh"

#ifndef CHANNELS
#define CHANNELS 1
#endif

// `planes` is (count, CHANNELS + 1), and a voxel's costs are `size` apart.
__device__ inline void write_costs(const float (&x)[CHANNELS], const float* planes, int count,
                                   Index size, float* costs) {
    float cheapest = 0.0f;
    for (int k = 0; k < count; ++k, planes += CHANNELS + 1) {
        float cost = 0.0f;
        for (int c = 0; c < CHANNELS; ++c) cost += planes[c] * x[c];
        cost += planes[CHANNELS];
        costs[k * size] = cost;
        cheapest = k ? fminf(cheapest, cost) : cost;
    }
    for (int k = 0; k < count; ++k) costs[k * size] -= cheapest;
}

// From the image as it is stored. `costs` is (count, *slab).
extern "C" __global__ void intensity_costs(Image image, const float* __restrict__ planes, int count,
                                           Box slab, float* __restrict__ costs) {
    const Index voxel = own_thread();
    if (voxel >= volume(slab)) return;
    float x[CHANNELS];
    for (int c = 0; c < CHANNELS; ++c) x[c] = scaled(image, c, place_in(slab, voxel));
    write_costs(x, planes, count, volume(slab), costs + voxel);
}

struct Noisy {
    const float* values;  // (CHANNELS, *box), scaled
    Box box;
    Field mask;
    const float* per_window;
    float rates[3];
};

__device__ inline float value_at(const Noisy& image, int channel, Place place) {
    return image.values[channel * volume(image.box) + index_in(image.box, place)];
}

// Averaging.of_rows (gpuseg/imaging/scaling.py), after so many axes.
template <int DONE>
__device__ inline void averaged(const Noisy& image, Place place, float (&x)[CHANNELS]) {
    if constexpr (DONE == 0) {
        for (int c = 0; c < CHANNELS; ++c) x[c] = value_at(image, c, place);
    } else {
        float centre[CHANNELS] = {}, beside[CHANNELS];
#pragma unroll 1
        for (int turn = 0; turn < 3; ++turn) {
            const int by = turn < 2 ? turn : -1;
            if (by && !linked(image.box, image.mask, place, DONE - 1, by)) continue;
            const Place other = moved(place, DONE - 1, by);
            averaged<DONE - 1>(image, other, beside);
            float apart = 0.0f;
            for (int c = 0; c < CHANNELS; ++c) {
                const float step = value_at(image, c, other) - value_at(image, c, place);
                apart = fmaxf(apart, fabsf(step) * image.per_window[c]);
            }
            const float part = image.rates[DONE - 1] * clamp(2 - 2 * apart * apart, 0.0f, 1.0f);
            for (int c = 0; c < CHANNELS; ++c)
                if (by) x[c] += part * (beside[c] - centre[c]);
                else x[c] = centre[c] = beside[c];
        }
    }
}

extern "C" __global__ void averaged_costs(Noisy image, const float* __restrict__ planes, int count,
                                          Box slab, float* __restrict__ costs) {
    const Index voxel = own_thread();
    if (voxel >= volume(slab)) return;
    float x[CHANNELS] = {};
    if (within(image.mask, place_in(slab, voxel))) averaged<3>(image, place_in(slab, voxel), x);
    write_costs(x, planes, count, volume(slab), costs + voxel);
}
