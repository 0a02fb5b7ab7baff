// One iteration of Plain.iterate (gpuseg/potts/backends/plain.py) in two launches.
//
// The label update needs the old flows as well as the new. Keeping them would cost three words for
// each voxel and label, so only their effect is kept, in one: w = u + beta (div q - p). Then
//
//     u+ = max(0, w - beta (cost + 2 (div q+ - p+))).
//
// Each kernel writes only its own voxel, and reads neighbours only from arrays that it does not
// write, so blocks may run in any order.

// p+ = p + step (1 - sum u) and q+ = project(q - sigma grad u). alpha_stride is 0 for one alpha.
template <int NDIM, bool EUCLIDEAN>
__global__ void update_flows(GRID_PARAMETERS, const Byte* __restrict__ flags,
                             const float* __restrict__ alphas,
                             int alpha_stride, const float* __restrict__ u, float* __restrict__ p,
                             float* __restrict__ q, float sigma, int stepped) {
    const Grid grid = GRID;
    const Index voxel = own_voxel();
    if (voxel >= voxels) return;
    const int own = flags[voxel];
    if (!(own & INSIDE)) return;
    const float alpha = alphas[voxel * alpha_stride];

    float deficit = 1.0f;
    for (int label = 0; label < labels; ++label) {
        const Index here = grid.at(label, voxel);
        const float value = u[here];
        deficit -= value;
        float flow[NDIM];
#pragma unroll
        for (int axis = 0; axis < NDIM; ++axis) {
            const float next = (own >> axis) & 1 ? u[here + grid.stride[axis]] : value;
            flow[axis] = q[grid.flow_at(axis, label, voxel)] - sigma * grid.weight[axis] * (next - value);
        }
        const float shrink =
            EUCLIDEAN ? alpha / fmaxf(length<NDIM, true>(flow), fmaxf(alpha, 1e-18f)) : 1.0f;
#pragma unroll
        for (int axis = 0; axis < NDIM; ++axis)
            q[grid.flow_at(axis, label, voxel)] =
                EUCLIDEAN ? flow[axis] * shrink : fminf(fmaxf(flow[axis], -alpha), alpha);
    }
    if (stepped) p[voxel] += sigma * deficit;
}

// The label update. With STEP false it leaves u alone and only sets w, as a start or a new beta needs.
template <int NDIM, bool STEP>
__global__ void update_labels(GRID_PARAMETERS, const Byte* __restrict__ flags,
                              const float* __restrict__ costs, const float* __restrict__ p,
                              const float* __restrict__ q, float* __restrict__ u,
                              float* __restrict__ w, float beta, int stepped) {
    const Grid grid = GRID;
    const Index voxel = own_voxel();
    if (voxel >= voxels) return;
    if (!(flags[voxel] & INSIDE)) return;
    const float source = p[voxel];

    float level = -FORBIDDEN;
    for (int label = 0; label < labels; ++label) {
        const Index here = grid.at(label, voxel);
        const float balance = divergence<NDIM>(grid, q, label, voxel) - source;
        if (STEP) u[here] = w[here] - beta * (costs[here] + 2.0f * balance);
        w[here] = beta * balance;
        level = fmaxf(level, u[here] - 1.0f);
    }
    // Michelot's projection onto the simplex takes the place of the source flow's step.
    for (float before = -FORBIDDEN; STEP && !stepped && level > before;) {
        float sum = -1.0f, count = 0.0f;
        for (int label = 0; label < labels; ++label) {
            const float value = u[grid.at(label, voxel)];
            if (value > level) sum += value, count += 1.0f;
        }
        before = level;
        level = fmaxf(level, sum / count);
    }
    for (int label = 0; label < labels; ++label) {
        const Index here = grid.at(label, voxel);
        if (STEP) u[here] = fmaxf(u[here] - (stepped ? 0.0f : level), 0.0f);
        w[here] += u[here];
    }
}
