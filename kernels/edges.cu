// edges.weigh (gpuseg/energy/edges.py). Each kernel takes the sums of the one before on the GPU.
// Each run of `pitch` rows is an item of a batch, and has sums of its own.
#include "patches.cuh"

// Writes (2, *grid), the slopes of the raw and the smoothed image. Sums up each, and the mask.
extern "C" __global__ void find_slopes(Mesh mesh, Box grid, int pitch, int channels,
                                       const float* __restrict__ raw,
                                       const float* __restrict__ smoothed,
                                       float* __restrict__ slopes, double* __restrict__ columns) {
    for (Index voxel = own_thread(); voxel < volume(grid); voxel += all_threads()) {
        const Place place = place_in(grid, voxel);
        const int row = 3 * (place.at[0] / pitch);
        own_column(columns, row) += slopes[voxel] = slope(mesh, grid, raw, channels, place);
        own_column(columns, row + 1) += slopes[volume(grid) + voxel] =
            slope(mesh, grid, smoothed, channels, place);
        own_column(columns, row + 2) += within(mesh.mask, place);
    }
}

// Sums up the slopes again, with none above `cap` times the mean.
extern "C" __global__ void cap_slopes(Box grid, int pitch, const float* __restrict__ slopes,
                                      const double* __restrict__ plain, float cap,
                                      double* __restrict__ columns) {
    for (Index voxel = own_thread(); voxel < volume(grid); voxel += all_threads()) {
        const int item = place_in(grid, voxel).at[0] / pitch;
        for (int row = 0; row < 2; ++row) {
            const float most = cap * (float)(plain[3 * item + row] / plain[3 * item + 2]);
            own_column(columns, 2 * item + row) += fminf(slopes[row * volume(grid) + voxel], most);
        }
    }
}

// Replaces the first slopes by the weights, and sums those up over the mask.
extern "C" __global__ void weigh(Mesh mesh, Box grid, int pitch, float* __restrict__ slopes,
                                 const double* __restrict__ plain,
                                 const double* __restrict__ capped, float least, float steepness,
                                 double* __restrict__ columns) {
    for (Index voxel = own_thread(); voxel < volume(grid); voxel += all_threads()) {
        const Place place = place_in(grid, voxel);
        const int item = place.at[0] / pitch;
        const float raw = capped[2 * item] / plain[3 * item + 2];
        const float smoothed = capped[2 * item + 1] / plain[3 * item + 2];
        float strength = 0.0f;
        if (raw > 0.0f && smoothed > 0.0f)
            strength = fminf(slopes[voxel] / raw, slopes[volume(grid) + voxel] / smoothed);
        slopes[voxel] = least + (1.0f - least) / (1.0f + steepness * strength * strength);
        if (within(mesh.mask, place)) own_column(columns, item) += slopes[voxel];
    }
}

extern "C" __global__ void set_mean(Box grid, int pitch, const float* __restrict__ weights,
                                    const double* __restrict__ plain,
                                    const double* __restrict__ total, double alpha, Field out) {
    const Index voxel = own_thread();
    if (voxel >= volume(grid)) return;
    const Place place = place_in(grid, voxel);
    const int item = place.at[0] / pitch;
    const double gain = total[item] > 0.0 ? plain[3 * item + 2] / total[item] : 1.0;
    write(out, 0, place, weights[voxel] * (alpha * gain));
}
