"""The inner loop of geodesic distances, whose planes are too small for NumPy's calls to pay."""

from gpuseg.base.arrays import Floats, Integers
from gpuseg.potts.backends.cpu.jit import kernel


@kernel
def relax(planes: Floats, index: Integers, costs: Floats, step: int) -> None:
    """Lower (planes, sets, voxels) from each plane to the one `step` further, 1 or -1."""
    for k in range(len(costs)):
        gap = k if step > 0 else len(costs) - 1 - k
        source, target = gap + (step < 0), gap + (step > 0)
        for group in range(planes.shape[1]):
            for move in range(len(index)):
                for voxel in range(planes.shape[2]):
                    distance = planes[source, group, index[move, voxel]] + costs[gap, move, voxel]
                    planes[target, group, voxel] = min(planes[target, group, voxel], distance)
