// A filter along one axis (gpuseg/imaging/filters.py), such as a Gaussian.
#include "common.cuh"

#ifndef REAL
#define REAL float
#endif

struct Taps {
    const int* columns;   // (results, count)
    const REAL* weights;  // the same
    int count;
    int size;  // of a line that is read
    int results;
};

// `values` is (outer, taps.size, inner), and `out` (outer, taps.results, inner).
extern "C" __global__ void filter_lines(Taps taps, Index outer, Index inner,
                                        const REAL* __restrict__ values, REAL* __restrict__ out) {
    const Index at = own_thread(), line = at / inner;
    if (line >= outer * taps.results) return;
    const Index first = line % taps.results * taps.count;
    values += line / taps.results * taps.size * inner + at % inner;
    REAL sum = 0;
    for (Index tap = first; tap < first + taps.count; ++tap)
        sum += taps.weights[tap] * values[taps.columns[tap] * inner];
    out[at] = sum;
}
