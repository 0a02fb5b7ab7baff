// Grid.sums (gpuseg/potts/backends/plain.py): the two energies and the lower bound.
//
// Terms are float32 and their sums float64. Every sum has a fixed order, with no atomics, so the
// result is the same on every run.

#define SUMS 3

// Finds the factor that puts u on the simplex (0 where u is all zero) and the hard label.
__global__ void normalise(Index voxels, int labels, const float* __restrict__ costs,
                          const float* __restrict__ u, float* __restrict__ scales,
                          Byte* __restrict__ winners) {
    const Index voxel = own_voxel();
    if (voxel >= voxels) return;
    float mass = 0.0f;
    for (int label = 0; label < labels; ++label) mass += u[label * voxels + voxel];
    const float scale = mass < 1e-20f ? 0.0f : 1.0f / mass;
    float best = -2.0f * FORBIDDEN;
    int winner = 0;
    for (int label = 0; label < labels; ++label) {
        const Index here = label * voxels + voxel;
        const float merit = scale > 0.0f ? u[here] * scale : -costs[here];
        if (merit > best) {
            best = merit;
            winner = label;
        }
    }
    scales[voxel] = scale;
    winners[voxel] = (Byte)winner;
}

__device__ inline float membership(float u, float scale, bool wins) {
    return scale > 0.0f ? u * scale : (wins ? 1.0f : 0.0f);
}

// Adds up `own` over the block. Every thread of the block must call it.
__device__ inline void sum_block(const double (&own)[SUMS], double* out) {
    __shared__ double tree[SUMS][BLOCK];
    const int thread = threadIdx.x;
    for (int k = 0; k < SUMS; ++k) tree[k][thread] = own[k];
    for (int half = BLOCK / 2; half > 0; half /= 2) {
        __syncthreads();
        if (thread < half)
            for (int k = 0; k < SUMS; ++k) tree[k][thread] += tree[k][thread + half];
    }
    if (thread == 0)
        for (int k = 0; k < SUMS; ++k) out[k] = tree[k][0];
}

// Writes (blocks, SUMS): energy, label energy and bound over each block's share of the voxels
// that have `flag`.
template <int NDIM, bool EUCLIDEAN>
__global__ void measure(GRID_PARAMETERS, const Byte* __restrict__ flags, int flag,
                        const float* __restrict__ alphas, int alpha_stride,
                        const float* __restrict__ costs, const float* __restrict__ u,
                        const float* __restrict__ q, const float* __restrict__ scales,
                        const Byte* __restrict__ winners, double* __restrict__ partial) {
    const Grid grid = GRID;
    double sums[SUMS] = {0.0, 0.0, 0.0};
    for (Index voxel = own_voxel(); voxel < voxels; voxel += (Index)gridDim.x * BLOCK) {
        const int own = flags[voxel];
        if (!(own & flag)) continue;
        const float alpha = alphas[voxel * alpha_stride];
        float energy = 0.0f, label_energy = 0.0f, bound = FORBIDDEN;
        for (int label = 0; label < labels; ++label) {
            const float cost = costs[grid.at(label, voxel)];
            const bool wins = winners[voxel] == label;
            const float soft = membership(u[grid.at(label, voxel)], scales[voxel], wins);
            float soft_step[NDIM], hard_step[NDIM];
#pragma unroll
            for (int axis = 0; axis < NDIM; ++axis) {
                const Index next = (own >> axis) & 1 ? voxel + grid.stride[axis] : voxel;
                const bool next_wins = winners[next] == label;
                const float next_soft = membership(u[grid.at(label, next)], scales[next], next_wins);
                soft_step[axis] = grid.weight[axis] * (next_soft - soft);
                hard_step[axis] = next_wins != wins ? grid.weight[axis] : 0.0f;
            }
            energy += soft * cost + alpha * length<NDIM, EUCLIDEAN>(soft_step);
            label_energy += (wins ? cost : 0.0f) + alpha * length<NDIM, EUCLIDEAN>(hard_step);
            bound = fminf(bound, cost + divergence<NDIM>(grid, q, label, voxel));
        }
        sums[0] += (double)energy;
        sums[1] += (double)label_energy;
        sums[2] += (double)bound;
    }
    sum_block(sums, partial + SUMS * blockIdx.x);
}

// Adds up the rows of `partial`. Launched as one block.
__global__ void total(int rows, const double* __restrict__ partial, double* __restrict__ out) {
    double sums[SUMS] = {0.0, 0.0, 0.0};
    for (int row = threadIdx.x; row < rows; row += BLOCK)
        for (int k = 0; k < SUMS; ++k) sums[k] += partial[SUMS * row + k];
    sum_block(sums, out);
}

// Replaces u by the memberships that `measure` scored.
__global__ void round_off(Index voxels, int labels, const Byte* __restrict__ flags,
                          const float* __restrict__ scales, const Byte* __restrict__ winners,
                          float* __restrict__ u) {
    const Index voxel = own_voxel();
    if (voxel >= voxels) return;
    if (!(flags[voxel] & INSIDE)) return;
    for (int label = 0; label < labels; ++label) {
        const Index here = label * voxels + voxel;
        u[here] = membership(u[here], scales[voxel], winners[voxel] == label);
    }
}
