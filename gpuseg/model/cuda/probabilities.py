"""Check a network's output on the GPU."""

import numpy as np

from gpuseg.base.arrays import Array, to_host
from gpuseg.base.cuda.arrays import KERNELS
from gpuseg.base.cuda.launch import cupy
from gpuseg.base.cuda.structs import field, grid
from gpuseg.base.inspection import count_true


def check(
    maps: Array, inside: Array | None, logits: bool, slack: float, sum_slack: float
) -> tuple[bool, Array | None]:
    """Tell whether the maps are valid. Also returns the mask without the voxels of no class."""
    covered = cupy().empty(maps.shape[1:], np.bool_)
    totals = KERNELS.sum_up(
        "check_maps",
        covered.size,
        2,
        grid=grid(covered.shape),
        maps=field(maps, covered.ndim),
        count=len(maps),
        mask=field(inside, covered.ndim),
        logits=logits,
        slack=slack,
        sum_slack=sum_slack,
        covered=covered,
    )
    wrong, empty = to_host(totals).tolist()
    if not empty:
        return not wrong, inside
    return not wrong and count_true(covered) > 0, covered
