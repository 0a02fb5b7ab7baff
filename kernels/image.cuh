// An image as the model sees it: Scaling.apply (gpuseg/imaging/scaling.py).
#pragma once
#include "common.cuh"

struct Bias {
    const float* coefficients;  // (channels, terms, terms, terms); null without a bias field
    const float* basis;         // (3, longest, terms): the polynomials along each axis
    int terms;
    int longest;
    float limits[2];
};

__device__ inline float log_of(const Bias& bias, int channel, Place place) {
    const int terms = bias.terms;
    auto basis = [&](int axis, int k) {
        return bias.basis[((Index)axis * bias.longest + place.at[axis]) * terms + k];
    };
    const float* next = bias.coefficients + channel * terms * terms * terms;
    float sum = 0.0f;
#pragma unroll 1
    for (int i = 0; i < terms; ++i)
#pragma unroll 1
        for (int j = 0; j < terms; ++j) {
            float line = 0.0f;
            for (int k = 0; k < terms; ++k) line += *next++ * basis(2, k);
            sum += basis(0, i) * basis(1, j) * line;
        }
    return clamp(sum, bias.limits[0], bias.limits[1]);
}

struct Image {
    Field values;
    Field mask;
    Bias bias;
    const double* scale;  // (channels, 2): the origin, and 1 / unit
    float far;
    int compressed;
};

__device__ inline float scaled(const Image& image, int channel, Place place) {
    if (!within(image.mask, place)) return 0.0f;
    double value = read(image.values, channel, place);
    if (image.bias.coefficients) value *= expf(-log_of(image.bias, channel, place));
    value = (value - image.scale[2 * channel]) * image.scale[2 * channel + 1];
    const float near = clamp((float)value, -image.far, image.far);
    return image.compressed ? asinhf(near) : near;
}
