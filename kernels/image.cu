// Scaling and smoothing, for edge weights, a network's corrections and fractions.
#include "image.cuh"
#include "patches.cuh"

// A thread for each entry of (channels, *grid), here and in `bias_field`.
extern "C" __global__ void scale_image(Image image, int channels, Box grid, float most,
                                       float* __restrict__ out) {
    const Index at = own_thread();
    if (at < channels * volume(grid))
        out[at] =
            clamp(scaled(image, at / volume(grid), place_in(grid, at % volume(grid))), -most, most);
}

// The field, or 1 outside the mask.
extern "C" __global__ void bias_field(Bias bias, Field mask, int channels, Box grid,
                                      float* __restrict__ out) {
    const Index at = own_thread();
    if (at >= channels * volume(grid)) return;
    const Place place = place_in(grid, at % volume(grid));
    out[at] = within(mask, place) ? expf(log_of(bias, at / volume(grid), place)) : 1.0f;
}

// One step of filters.smooth (gpuseg/imaging/filters.py), along one axis.
extern "C" __global__ void smooth(Patches patches, Field mask, int axis, float rate,
                                  const float* __restrict__ values, float* __restrict__ out) {
    const Index at = own_thread();
    if (at >= patches.starts[patches.count]) return;
    const Spot spot = spot_of(patches, at);
    const float* patch = values + patches.starts[spot.patch];
    float value = values[at];
    for (int by = 1; by >= -1 && within(mask, spot.place); by -= 2)
        if (linked(spot.box, mask, spot.place, axis, by))
            value += rate * (patch[index_in(spot.box, moved(spot.place, axis, by))] - values[at]);
    out[at] = value;
}
