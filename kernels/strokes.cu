// StrokeTerm.costs (gpuseg/models/strokes/term.py): what each class looks like, and where it lies.
#include "image.cuh"

#ifndef CHANNELS
#define CHANNELS 1
#endif

struct Appearance {
    const float* table;  // (count, steps) for one channel, or null
    int steps;
    float low;
    float rate;
    const float* gaussians;  // of each Gaussian: its mean, its whitening and its level
    const int* first;        // each class's first Gaussian, and the end of the last
    float floor;
};

struct Position {
    const float* costs;  // (count, *coarse)
    Box coarse;
    int factors[3];
};

// The negative log of the density of class k.
__device__ inline float mixture_cost(const Appearance& appearance, int k,
                                     const float (&x)[CHANNELS]) {
    float least = 0.0f, sum = 0.0f;
    for (int gaussian = appearance.first[k]; gaussian < appearance.first[k + 1]; ++gaussian) {
        const float* mean =
            appearance.gaussians + (Index)gaussian * (CHANNELS * (CHANNELS + 1) + 1);
        const float* next = mean + CHANNELS;
        float squares = 0.0f;
        for (int row = 0; row < CHANNELS; ++row) {
            float whitened = 0.0f;
            for (int c = 0; c < CHANNELS; ++c) whitened += *next++ * (x[c] - mean[c]);
            squares += whitened * whitened;
        }
        const float cost = squares / 2 - *next, lower = sum > 0.0f ? fminf(least, cost) : cost;
        sum = (sum > 0.0f ? sum * expf(lower - least) : 0.0f) + expf(lower - cost);
        least = lower;
    }
    return least - logf(sum);
}

// Lattice.restored (gpuseg/imaging/lattice.py).
__device__ inline float position_cost(const Position& position, int k, Place place) {
    float sum = 0.0f;
    for (int corner = 0; corner < 8; ++corner) {
        Place node;
        float weight = 1.0f;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            const int last = position.coarse.size[axis] - 1, upper = corner >> axis & 1;
            const float at =
                clamp((place.at[axis] + 0.5f) / position.factors[axis] - 0.5f, 0.0f, last);
            node.at[axis] = min((int)at + upper, last);
            weight *= upper ? at - (int)at : 1.0f - (at - (int)at);
        }
        sum +=
            weight * position.costs[k * volume(position.coarse) + index_in(position.coarse, node)];
    }
    return sum;
}

extern "C" __global__ void stroke_costs(Image image, Appearance appearance, float gain,
                                        Position position, int count, Box slab,
                                        float* __restrict__ costs) {
    const Index voxel = own_thread(), size = volume(slab);
    if (voxel >= size) return;
    const Place place = place_in(slab, voxel);
    float x[CHANNELS], *own = costs + voxel, least = 0.0f, odds = 0.0f, cheapest = 0.0f;
    for (int c = 0; c < CHANNELS; ++c) x[c] = scaled(image, c, place);
    for (int k = 0; k < count && !appearance.table; ++k) {
        own[k * size] = mixture_cost(appearance, k, x);
        least = k ? fminf(least, own[k * size]) : own[k * size];
    }
    for (int k = 0; k < count && !appearance.table; ++k) odds += expf(least - own[k * size]);
    const int step =
        clamp((x[0] - appearance.low) * appearance.rate + 0.5f, 0.0f, appearance.steps - 1);
    for (int k = 0; k < count; ++k) {
        const float look = appearance.table
                               ? appearance.table[k * appearance.steps + step]
                               : -logf(expf(least - own[k * size]) / odds + appearance.floor);
        own[k * size] = gain * look + position_cost(position, k, place);
        cheapest = k ? fminf(cheapest, own[k * size]) : own[k * size];
    }
    for (int k = 0; k < count; ++k) own[k * size] -= cheapest;
}
