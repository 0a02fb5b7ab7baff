// The pixel classifier on its coarse grid (gpuseg/models/classifier), between its Gaussians.
#include "common.cuh"

#ifndef CHANNELS
#define CHANNELS 1
#endif
#ifndef UNITS
#define UNITS 16
#endif

// A stack is (n + 1, *grid) with a mask, and (n, *grid) without: n images times the mask, and then
// the mask. Once it is smoothed, dividing by the last gives Coarse.blurred.
__device__ inline float unmasked(const float* stack, int n, int masked, int image, Index size,
                                 Index voxel) {
    const float value = stack[image * size + voxel];
    return masked ? value / fmaxf(stack[n * size + voxel], 1e-6f) : value;
}

struct Pooling {
    Box fine;
    Box grid;
    int factors[3];
    float limit;
};

// Coarse.of, as a stack. `values` is (CHANNELS, *fine), and 0 outside the mask.
extern "C" __global__ void pool_voxels(Pooling pooling, const float* __restrict__ values, Field mask,
                                       float* __restrict__ stack) {
    const Index cell = own_thread(), size = volume(pooling.grid);
    if (cell >= size) return;
    const Place place = place_in(pooling.grid, cell);
    Box box;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        box.corner[axis] = place.at[axis] * pooling.factors[axis];
        box.size[axis] = min(pooling.factors[axis], pooling.fine.size[axis] - box.corner[axis]);
    }
    float sums[CHANNELS] = {}, count = 0.0f;
    for (Index k = 0; k < volume(box); ++k) {
        const Place voxel = place_in(box, k);
        count += within(mask, voxel);
        for (int c = 0; c < CHANNELS; ++c)
            sums[c] += values[c * volume(pooling.fine) + index_in(pooling.fine, voxel)];
    }
    for (int c = 0; c < CHANNELS; ++c)
        stack[c * size + cell] = clamp(sums[c] / fmaxf(count, 1.0f), -pooling.limit, pooling.limit);
    if (mask.data) stack[CHANNELS * size + cell] = count > 0.0f;
}

// From a smoothed stack: the mean of its channels, and the stack of the squared detail it has lost.
extern "C" __global__ void split_detail(Index size, int masked, const float* __restrict__ stack,
                                        const float* __restrict__ smoothed,
                                        float* __restrict__ grey, float* __restrict__ squares) {
    const Index cell = own_thread();
    if (cell >= size) return;
    float mean = 0.0f, detail = 0.0f;
    for (int c = 0; c < CHANNELS; ++c) {
        const float value = unmasked(smoothed, CHANNELS, masked, c, size, cell);
        mean += value / CHANNELS;
        detail += (stack[c * size + cell] - value) / CHANNELS;
    }
    const float inside = masked ? stack[CHANNELS * size + cell] : 1.0f;
    grey[cell] = mean;
    squares[cell] = inside * detail * detail;
    if (masked) squares[size + cell] = inside;
}

struct Scales {
    const float* stack;
    const float* smoothed;   // a stack for each scale
    const float* grey;       // (count, *grid)
    const float* variances;  // a stack for each scale, which is read for those above 1
    const float* sigmas;
    int count;
    int masked;
    Box grid;
    float steps[3];
    int ndim;
    float faint;
};

struct Perceptron {
    const float* rows;    // for each feature: its mean, deviation, and weight in each unit and class
    const float* levels;  // of the units and the classes
    const float* output;  // (classes, UNITS)
    const float* size_costs;
    int classes;
    float limit;
    float weight;
    float floor;
};

// PixelClassifier.coarse_costs. `costs` is (classes, *grid). No table of features is stored.
extern "C" __global__ void classify(Scales scales, Perceptron net, float* __restrict__ costs) {
    const Box& grid = scales.grid;
    const Index cell = own_thread(), size = volume(grid);
    if (cell >= size) return;
    const Place place = place_in(grid, cell);
    float units[UNITS], *scores = costs + cell;
#pragma unroll
    for (int j = 0; j < UNITS; ++j) units[j] = net.levels[j];
    for (int k = 0; k < net.classes; ++k) scores[k * size] = net.levels[UNITS + k];
    auto add = [&](int feature, float value) {
        const float* row = net.rows + feature * (2 + UNITS + net.classes);
        value = clamp((value - row[0]) / row[1], -net.limit, net.limit);
#pragma unroll
        for (int j = 0; j < UNITS; ++j) units[j] += row[2 + j] * value;
#pragma unroll 1
        for (int k = 0; k < net.classes; ++k) scores[k * size] += row[2 + UNITS + k] * value;
    };
    auto strength = [](float squares, float faint) {
        return logf(sqrtf(fmaxf(squares, 0.0f)) + faint);
    };

    int plain = 0, texture = CHANNELS + scales.count * (CHANNELS + 1);
    for (int c = 0; c < CHANNELS; ++c) add(plain++, scales.stack[c * size + cell]);
#pragma unroll 1
    for (int scale = 0; scale < scales.count; ++scale) {
        auto grey = [&](Place at) { return scales.grey[scale * size + index_in(grid, at)]; };
        float laplacian = 0.0f, slopes = 0.0f, ridge = 0.0f;
#pragma unroll
        for (int a = 0; a < 3; ++a) {
            auto slope = [&](Place at) { return scales.steps[a] * derivative(grid, at, a, grey); };
            const float own = slope(place);
            slopes += own * own;
#pragma unroll
            for (int b = a; b < 3; ++b) {
                const float entry = scales.steps[b] * derivative(grid, place, b, slope);
                laplacian += a == b ? entry : 0.0f;
                ridge += (a == b ? 1 : 2) * entry * entry;
            }
        }
        const float sigma = scales.sigmas[scale];
        const float* smoothed = scales.smoothed + scale * (CHANNELS + scales.masked) * size;
        const float* variances = scales.variances + scale * (1 + scales.masked) * size;
        for (int c = 0; c < CHANNELS; ++c)
            add(plain++, unmasked(smoothed, CHANNELS, scales.masked, c, size, cell));
        add(plain++, laplacian);
        add(texture++, strength(slopes, scales.faint / sigma));
        ridge -= laplacian * laplacian / scales.ndim;
        add(texture++, strength(ridge, scales.faint / (sigma * sigma)));
        if (sigma > 1.0f)
            add(texture++,
                strength(unmasked(variances, 1, scales.masked, 0, size, cell), scales.faint));
    }

    float best = 0.0f, odds = 0.0f, first = 0.0f;
    for (int k = 0; k < net.classes; ++k) {
        float score = scores[k * size];
#pragma unroll
        for (int j = 0; j < UNITS; ++j) score += net.output[k * UNITS + j] * fmaxf(units[j], 0.0f);
        scores[k * size] = score;
        best = k ? fmaxf(best, score) : score;
    }
    for (int k = 0; k < net.classes; ++k) odds += expf(scores[k * size] - best);
    for (int k = 0; k < net.classes; ++k) {
        const float chance = expf(scores[k * size] - best) / odds + net.floor;
        const float cost = net.size_costs[k] - net.weight * logf(chance);
        if (!k) first = cost;
        scores[k * size] = cost - first;
    }
}
