// constrained (gpuseg/energy/constraints.py): priors, forbidden places and seeds, in one pass.
#include "common.cuh"

// Any of the fields may be without data. `forbidden` has the slab's rows only, for each of
// `barred`.
extern "C" __global__ void constrain(Field priors, float prior_weight, float atlas_error_rate,
                                     Field forbidden, const Byte* __restrict__ barred,
                                     int barred_count, Field seeds, float ruled_out, int count,
                                     Box slab, float* __restrict__ costs) {
    const Index size = volume(slab);
    if (own_thread() >= size) return;
    const Place place = place_in(slab, own_thread());
    float* own = costs + own_thread();
    if (priors.data) {
        auto prior = [&](int k) { return fmaxf((float)read(priors, k, place), 0.0f); };
        float sum = 0.0f;
        for (int k = 0; k < count; ++k) sum += prior(k);
        for (int k = 0; k < count; ++k) {
            const float probability = fminf(prior(k) / fmaxf(sum, 1e-30f), 1.0f);
            own[k * size] -= prior_weight * logf((1.0f - atlas_error_rate) * probability +
                                                 atlas_error_rate / count);
        }
    }
    float costliest = own[0];
    for (int k = 1; k < count && barred_count; ++k) costliest = fmaxf(costliest, own[k * size]);
    for (int n = 0; n < barred_count; ++n)
        if (*address(forbidden, n, moved(place, 0, -slab.corner[0])))
            own[barred[n] * size] = costliest + ruled_out;
    const int seed = seeds.data ? *address(seeds, 0, place) : 0;
    for (int k = 0; k < count && seed; ++k) own[k * size] = k + 1 == seed ? 0.0f : ruled_out;
}
