"""Edge weights on the GPU, for one image or for all the items of a batch at once."""

import math
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, in_all_channels
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.base.inspection import all_finite, gather
from gpuseg.model.cuda import images
from gpuseg.model.edges import CAP, LEAST, MOST, SMOOTHING, Edges, fits_single, steepness
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scale, Scene

_KERNELS = Kernels("edges.cu")
_SAMPLE = 1 << 14  # voxels of each item


def of_image(alpha: float, edges: Edges, scene: Scene, items: int = 1) -> Array:
    """The scene may consist of so many equal runs of rows, each of which is weighed alone."""
    scene, size = edges.image(scene), math.prod(scene.shape)
    layout = {"grid": structs.grid(scene.shape), "pitch": scene.shape[0] // items}
    raw, mesh = images.scaled(scene, edges.scaling, MOST), images.mesh(scene)
    both = {"channels": len(raw), "raw": raw, "smoothed": images.smooth(raw, scene, SMOOTHING)}
    slopes = cupy().empty((2, size), np.float32)

    def sum_up(name: str, count: int, **arguments: Any) -> Array:
        own: Any = layout | {"slopes": slopes} | arguments
        return _KERNELS.sum_up(name, size, count * items, is_batch=items > 1, **own)

    plain = sum_up("find_slopes", 3, mesh=mesh, **both)
    del raw, both
    capped = sum_up("cap_slopes", 2, plain=plain, cap=CAP)
    curve = {"least": LEAST, "steepness": steepness(edges.weight)}
    total = sum_up("weigh", 1, plain=plain, **curve, mesh=mesh, capped=capped)
    out = cupy().empty(scene.shape, np.float32 if fits_single(alpha) else np.float64)
    _KERNELS.launch(
        "set_mean",
        size,
        **layout,
        weights=slopes,
        plain=plain,
        total=total,
        alpha=alpha,
        out=structs.field(out, out.ndim),
    )
    return out


def of_batch(alpha: float, weight: float, scene: Scene, items: int) -> Array:
    """Return the weights of joined items. One sample of them all gives each its own scale."""
    values, inside = scene.values, scene.inside
    assert inside is not None
    if not all_finite(values):
        inside = inside & in_all_channels(cupy().isfinite(values))
    size = inside.size // items
    stride = 1 + size // _SAMPLE
    index = np.arange(0, size - stride + 1, stride)
    index = index + np.random.default_rng(0).integers(stride, size=len(index))
    index = (index + size * np.arange(items)[:, None]).ravel()
    some, counts = (np.split(gather(own, index), items, axis=1) for own in (values, inside[None]))
    scales = np.ones((2, len(values), items, 1))
    for item, (own, mask) in enumerate(zip(some, counts, strict=True)):
        if mask.any():
            sample = Scene(own[:, None, mask[0]], None, (1.0, 1.0))
            scales[:, :, item, 0] = Scaling.robust(sample, None).scale
    origin, unit = upload(scales, np.float64)
    scaled = ((values.reshape(len(values), items, -1) - origin) / unit).reshape(values.shape)
    edges = Edges(weight, Scaling(Scale(np.zeros(len(values)), np.ones(len(values)))))
    return of_image(alpha, edges, Scene(scaled, inside, scene.spacing), items)
