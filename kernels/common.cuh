// What all kernels share. gpuseg/base/cuda reads the constants, structs and parameters from these
// files, so a struct that is passed to a kernel has one plain member on each line.
#pragma once

typedef long long Index;  // arrays may pass 2^31 elements
typedef unsigned char Byte;

constexpr int BLOCK = 128;

__device__ inline Index own_thread() { return (Index)blockIdx.x * BLOCK + threadIdx.x; }
__device__ inline Index all_threads() { return (Index)gridDim.x * BLOCK; }

// A sum is taken in two steps, each in a fixed order: every thread leaves its part in a column of
// its own, and `add_up` then adds up each row.
__device__ inline double& own_column(double* columns, Index row) {
    return columns[row * all_threads() + own_thread()];
}

__device__ inline float clamp(float value, float low, float high) {
    return fmaxf(fminf(value, high), low);  // NaN gives `high`
}

struct Place {
    int at[3];
};

__device__ inline Place moved(Place place, int axis, int by) {
#pragma unroll
    for (int own = 0; own < 3; ++own) place.at[own] += own == axis ? by : 0;
    return place;
}

// A box of the grid, in C order. A 2-D one is one voxel thick along its last axis.
struct Box {
    int corner[3];
    int size[3];
};

__device__ inline Index volume(const Box& box) {
    return (Index)box.size[0] * box.size[1] * box.size[2];
}

__device__ inline Place place_in(const Box& box, Index voxel) {
    const Index line = voxel / box.size[2], plane = line / box.size[1];
    return {{box.corner[0] + (int)plane, box.corner[1] + (int)(line - plane * box.size[1]),
             box.corner[2] + (int)(voxel - line * box.size[2])}};
}

__device__ inline Index index_in(const Box& box, Place place) {
    Index voxel = 0;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis)
        voxel = voxel * box.size[axis] + place.at[axis] - box.corner[axis];
    return voxel;
}

__device__ inline bool holds(const Box& box, Place place) {
    bool all = true;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis)
        all &= (unsigned)(place.at[axis] - box.corner[axis]) < (unsigned)box.size[axis];
    return all;
}

// A caller's array, (channels, *grid), of any real type and with any strides, in bytes.
struct Field {
    Byte* data;
    Index stride[4];
    int kind;  // NumPy's letter
    int bytes;
};

__device__ inline Byte* address(const Field& field, int channel, Place place) {
    return field.data + channel * field.stride[0] + place.at[0] * field.stride[1] +
           place.at[1] * field.stride[2] + place.at[2] * field.stride[3];
}

// By hand, as cuda_fp16.h would take longer to compile than all else.
__device__ inline float from_half(int bits) {
    const int exponent = bits >> 10 & 31, digits = bits & 1023;
    const int widened = (exponent == 31 ? 255 : exponent + 112) << 23 | digits << 13;
    const float size = exponent ? __int_as_float(widened) : digits * (1.0f / (1 << 24));
    return bits >> 15 ? -size : size;
}

__device__ inline double read(const Field& field, int channel, Place place) {
    const Byte* at = address(field, channel, place);
    if (field.kind == 'f') {
        if (field.bytes == 2) return from_half(*(const unsigned short*)at);
        return field.bytes == 4 ? *(const float*)at : *(const double*)at;
    }
    const bool sign = field.kind == 'i';
    if (field.bytes == 1) return sign ? *(const signed char*)at : *at;
    if (field.bytes == 2) return sign ? *(const short*)at : *(const unsigned short*)at;
    if (field.bytes == 4) return sign ? (double)*(const int*)at : (double)*(const unsigned*)at;
    return sign ? (double)*(const Index*)at : (double)*(const unsigned long long*)at;
}

// For a field of float32 or float64.
__device__ inline void write(const Field& field, int channel, Place place, double value) {
    Byte* at = address(field, channel, place);
    if (field.bytes == 4) *(float*)at = (float)value;
    else *(double*)at = value;
}

// A mask is a field of booleans. Without data, it holds every voxel.
__device__ inline bool within(const Field& mask, Place place) {
    return !mask.data || *address(mask, 0, place);
}

// Whether a voxel of the mask has a neighbour `by` steps along an axis, in the box and the mask.
__device__ inline bool linked(const Box& box, const Field& mask, Place place, int axis, int by) {
    const Place other = moved(place, axis, by);
    return holds(box, other) && within(mask, other);
}

// The derivative along an axis, for each voxel, as numpy.gradient takes it. `of` gives the values.
template <class Values>
__device__ inline auto derivative(const Box& box, Place place, int axis, Values of) {
    const int back = holds(box, moved(place, axis, -1)), on = holds(box, moved(place, axis, 1));
    const auto change = of(moved(place, axis, on)) - of(moved(place, axis, -back));
    return back && on ? change / 2 : change;
}
