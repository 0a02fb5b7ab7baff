// StructureTerm.costs (gpuseg/presets/brain/structure_term.py), from each voxel's candidates.
#include "image.cuh"

#ifndef CHANNELS
#define CHANNELS 1
#endif

constexpr int CANDIDATES = 4;  // a fluid, and then the tissues

// `candidates` is (*grid, 2, CANDIDATES): their classes, and their costs in `nats`. `table` has for
// each class its plane, its shift and its nearness to the deep nuclei. `costs` is (count, *slab).
extern "C" __global__ void structure_costs(Image image, const Byte* __restrict__ candidates,
                                           const float* __restrict__ table, float deep_weight,
                                           float nats, float prior_weight, float excluded,
                                           int count, Box slab, float* __restrict__ costs) {
    const Index voxel = own_thread(), size = volume(slab);
    if (voxel >= size) return;
    const Place place = place_in(slab, voxel);
    for (int k = 0; k < count; ++k) costs[k * size + voxel] = excluded;
    if (!within(image.mask, place)) return;

    const Index first = (Index)slab.corner[0] * slab.size[1] * slab.size[2];  // it has whole rows
    const Byte *classes = candidates + (first + voxel) * 2 * CANDIDATES,
               *priors = classes + CANDIDATES;
    float x[CHANNELS], some[CANDIDATES], shifts[CANDIDATES], deep = 0.0f, chances = 0.0f;
    for (int c = 0; c < CHANNELS; ++c) x[c] = scaled(image, c, place);
#pragma unroll
    for (int j = 0; j < CANDIDATES; ++j) {
        const float* row = table + classes[j] * (CHANNELS + 3);
        some[j] = row[CHANNELS];
        for (int c = 0; c < CHANNELS; ++c) some[j] += row[c] * x[c];
        const float chance = j ? expf(-nats * priors[j]) : 0.0f;
        shifts[j] = row[CHANNELS + 1];
        deep += chance * row[CHANNELS + 2];
        chances += chance;
    }
    const float cortical = 1.0f - fminf(deep / chances, 1.0f);
    float least = 0.0f, cheapest = 0.0f;
#pragma unroll
    for (int j = 1; j < CANDIDATES; ++j) {
        some[j] += cortical * shifts[j];
        least = j > 1 ? fminf(least, some[j]) : some[j];
    }
#pragma unroll
    for (int j = 0; j < CANDIDATES; ++j) {
        if (j) some[j] = (some[j] - least) * (deep_weight + cortical * (1.0f - deep_weight));
        some[j] += nats * prior_weight * priors[j];
        cheapest = j ? fminf(cheapest, some[j]) : some[j];
    }
#pragma unroll
    for (int j = CANDIDATES - 1; j >= 0; --j) costs[classes[j] * size + voxel] = some[j] - cheapest;
}
