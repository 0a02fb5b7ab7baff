// What the kernels share. The host puts this text in front of the .cu files; an #include would
// escape CuPy's kernel cache, which does not look inside headers.
//
// The host defines BLOCK, INSIDE and FORBIDDEN. One thread has one voxel and loops over its
// labels. Arrays are (labels, voxels) and flows (axes, labels, voxels), so that neighbouring threads
// touch neighbouring words. No kernel needs coordinates: bit `axis` of a voxel's flags says that the
// next voxel along that axis exists, and a flow without that bit is zero.

typedef long long Index;  // arrays may pass 2^31 elements
typedef unsigned char Byte;

#define GRID_PARAMETERS \
    Index voxels, int labels, Index stride0, Index stride1, float weight0, float weight1, float weight2
#define GRID {voxels, labels, {stride0, stride1, 1}, {weight0, weight1, weight2}}

struct Grid {
    Index voxels;
    int labels;
    Index stride[3];
    float weight[3];  // min(spacing) / spacing

    __device__ Index at(int label, Index voxel) const { return label * voxels + voxel; }
    __device__ Index flow_at(int axis, int label, Index voxel) const {
        return at(axis * labels + label, voxel);
    }
};

__device__ inline Index own_voxel() { return (Index)blockIdx.x * BLOCK + threadIdx.x; }

template <int NDIM>
__device__ inline float divergence(const Grid& grid, const float* q, int label, Index voxel) {
    float sum = 0.0f;
#pragma unroll
    for (int axis = 0; axis < NDIM; ++axis) {
        const Index here = grid.flow_at(axis, label, voxel);
        // At the start of a line this reads the end of the line before, which is zero.
        const float inflow = voxel >= grid.stride[axis] ? q[here - grid.stride[axis]] : 0.0f;
        sum += grid.weight[axis] * (q[here] - inflow);
    }
    return sum;
}

template <int NDIM, bool EUCLIDEAN>
__device__ inline float length(const float (&vector)[NDIM]) {
    float sum = 0.0f;
#pragma unroll
    for (int axis = 0; axis < NDIM; ++axis)
        sum += EUCLIDEAN ? vector[axis] * vector[axis] : fabsf(vector[axis]);
    return EUCLIDEAN ? sqrtf(sum) : sum;
}
