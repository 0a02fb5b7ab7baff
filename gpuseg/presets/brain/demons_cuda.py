"""A round of the demons on the GPU. Its steps allocate nothing, and do not wait for each other."""

from collections.abc import Callable

import numpy as np

from gpuseg.base.arrays import Floats, to_host
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.imaging.cuda import Filter, real
from gpuseg.presets.brain.demons import Demons, Round


def run(demons: Demons, places: Floats, fixed: Floats, settings: Round) -> Floats:
    """Return what `Demons.run` does."""
    xp, dtype, template = cupy(), demons.start.dtype, demons.moving
    kernels, smoothings = Kernels("demons.cu", REAL=real(demons.start)), demons.smoothings(settings)
    shifts, fixed = upload(places - demons.start, dtype), upload(fixed, dtype)
    transform = {
        "start": upload(demons.start, dtype),
        "shifts": shifts,
        "nodes": structs.grid(places.shape[1:]),
        "strides": demons.strides,
        "spacing": demons.spacing,
    }
    moving = {
        "values": upload(template.values, np.uint8),
        "grid": structs.grid(template.values.shape),
        "fineness": template.fineness,
        "per_mm": template.fineness / template.voxel_mm,
        "unit": template.unit / template.fineness**3,
    }
    images = {
        "transform": transform,
        "grid": structs.grid(fixed.shape),
        "known": upload(demons.known, bool),
        "total": xp.empty_like(fixed),
        "difference": xp.empty_like(fixed),
    }
    terms, stepped = xp.empty((4, *fixed.shape), dtype), xp.empty_like(shifts)
    local = Filter(images["difference"], smoothings.local) if smoothings.local else None
    to_nodes = Filter(terms, smoothings.to_nodes)
    step = {"composes": demons.composes, "damping": settings.damping, "longest": settings.longest}
    stages: list[Callable[[], object]] = [
        kernels.bound("compare_images", fixed.size, **images, moving=moving, fixed=fixed),
        *([local] if local else []),
        kernels.bound("find_forces", fixed.size, **images, mean=local and local.out, terms=terms),
        to_nodes,
        kernels.bound(
            "move_nodes",
            places[0].size,
            transform=transform,
            **step,
            sums=to_nodes.out,
            stepped=stepped,
        ),
        Filter(stepped, smoothings.elastic, shifts),
    ]
    for stage in stages * settings.steps:
        stage()
    return demons.start + to_host(shifts)
