// The partial-volume fractions of gpuseg/models/fractions.py. Their arrays are
// (count, *grid), and those of residuals (CHANNELS, *grid).
#include "image.cuh"

#ifndef CHANNELS
#define CHANNELS 1
#endif

extern "C" __global__ void one_hot(Box grid, Field classes, int count,
                                   float* __restrict__ estimate) {
    const Index voxel = own_thread();
    if (voxel >= volume(grid)) return;
    const int own = *address(classes, 0, place_in(grid, voxel));
    for (int k = 0; k < count; ++k) estimate[k * volume(grid) + voxel] = k == own;
}

// Writes (CHANNELS + 1, size): the image at some voxels, and how near each is to its own class.
extern "C" __global__ void take_sample(Image image, Box grid, Field classes,
                                       const float* __restrict__ near,
                                       const Index* __restrict__ voxels, Index size,
                                       float* __restrict__ out) {
    const Index n = own_thread();
    if (n >= size) return;
    const Place place = place_in(grid, voxels[n]);
    for (int c = 0; c < CHANNELS; ++c) out[c * size + n] = scaled(image, c, place);
    out[CHANNELS * size + n] = near[*address(classes, 0, place) * volume(grid) + voxels[n]];
}

struct Noise {
    const float* whitening;  // (CHANNELS, CHANNELS)
    const float* low;
    const float* high;
    const float* centres;  // (count, CHANNELS)
    int count;
};

extern "C" __global__ void find_residuals(Image image, Box grid, Noise noise,
                                          const float* __restrict__ estimate,
                                          float* __restrict__ residuals) {
    const Index voxel = own_thread(), size = volume(grid);
    if (voxel >= size) return;
    float x[CHANNELS];
    for (int c = 0; c < CHANNELS; ++c)
        x[c] = clamp(scaled(image, c, place_in(grid, voxel)), noise.low[c], noise.high[c]);
    for (int row = 0; row < CHANNELS; ++row) {
        float seen = 0.0f, expected = 0.0f;
        for (int c = 0; c < CHANNELS; ++c) seen += noise.whitening[row * CHANNELS + c] * x[c];
        for (int k = 0; k < noise.count; ++k)
            expected += noise.centres[k * CHANNELS + row] * estimate[k * size + voxel];
        residuals[row * size + voxel] = seen - expected;
    }
}

// Goes along the prior's covariance times the gradient, as far as is best.
extern "C" __global__ void refit_fractions(Box grid, Noise noise, const float* __restrict__ near,
                                           const float* __restrict__ residuals,
                                           const float* __restrict__ smoothed, float raw,
                                           float latitude, float* __restrict__ estimate) {
    const Index voxel = own_thread(), size = volume(grid);
    if (voxel >= size) return;
    float left[CHANNELS], mean = 0.0f, along = 0.0f, squares = 0.0f, total = 0.0f;
    for (int c = 0; c < CHANNELS; ++c)
        left[c] = raw * residuals[c * size + voxel] + (1.0f - raw) * smoothed[c * size + voxel];
    auto gradient = [&](int k) {
        float sum = 0.0f;
        for (int c = 0; c < CHANNELS; ++c) sum += noise.centres[k * CHANNELS + c] * left[c];
        return sum;
    };
    for (int k = 0; k < noise.count; ++k) mean += near[k * size + voxel] * gradient(k);
    auto gain = [&](int k) { return near[k * size + voxel] * (gradient(k) - mean); };
    float effect[CHANNELS] = {};
    for (int k = 0; k < noise.count; ++k) {
        const float own = gain(k);
        for (int c = 0; c < CHANNELS; ++c) effect[c] += noise.centres[k * CHANNELS + c] * own;
    }
    for (int c = 0; c < CHANNELS; ++c)
        along += effect[c] * left[c], squares += effect[c] * effect[c];
    const float length = fmaxf(along, 0.0f) / (squares + fabsf(along) / latitude + 1e-20f);
    for (int k = 0; k < noise.count; ++k)
        total += estimate[k * size + voxel] =
            fmaxf(estimate[k * size + voxel] + length * gain(k), 0.0f);
    for (int k = 0; k < noise.count; ++k) estimate[k * size + voxel] /= fmaxf(total, 1e-20f);
}
