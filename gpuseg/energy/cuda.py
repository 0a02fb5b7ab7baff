"""The energy on the GPU: data terms, edge weights, and priors, seeds and forbidden regions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats, extent, grown, in_all_channels, whole
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.base.cuda.structs import Struct, box, field
from gpuseg.base.inspection import all_finite, gather
from gpuseg.energy.constraints import ATLAS_ERROR_RATE, ruled_out
from gpuseg.energy.edges import CAP, LEAST, MOST, Edges, fits_single, steepness
from gpuseg.imaging import cuda as images
from gpuseg.imaging.filters import SMOOTHING
from gpuseg.imaging.scaling import FAR, Averaging, Scale, Scaling
from gpuseg.imaging.scene import Scene

_EDGES = Kernels("edges.cu")
_CONSTRAINTS = Kernels("constraints.cu")
_SAMPLE = 1 << 14  # voxels of each item


def of_image(alpha: float, edges: Edges, scene: Scene, items: int = 1) -> Array:
    """The scene may consist of so many equal runs of rows, each of which is weighed alone."""
    scene, size = edges.image(scene), math.prod(scene.shape)
    layout = {"grid": structs.grid(scene.shape), "pitch": scene.shape[0] // items}
    raw, mesh = images.scaled(scene, edges.scaling, MOST), images.mesh(scene)
    both = {"channels": len(raw), "raw": raw, "smoothed": images.smooth(raw, scene, SMOOTHING)}
    slopes = cupy().empty((2, size), np.float32)

    def sum_up(name: str, count: int, **arguments: Any) -> Array:
        given: Any = layout | {"slopes": slopes} | arguments
        return _EDGES.sum_up(name, size, count * items, is_batch=items > 1, **given)

    plain = sum_up("find_slopes", 3, mesh=mesh, **both)
    del raw, both
    capped = sum_up("cap_slopes", 2, plain=plain, cap=CAP)
    curve = {"least": LEAST, "steepness": steepness(edges.weight)}
    total = sum_up("weigh", 1, plain=plain, **curve, mesh=mesh, capped=capped)
    out = cupy().empty(scene.shape, np.float32 if fits_single(alpha) else np.float64)
    _EDGES.launch(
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
    some, counts = (
        np.split(gather(array, index), items, axis=1) for array in (values, inside[None])
    )
    scales = np.ones((2, len(values), items, 1))
    for item, (sample_values, mask) in enumerate(zip(some, counts, strict=True)):
        if mask.any():
            sample = Scene(sample_values[:, None, mask[0]], None, (1.0, 1.0))
            scales[:, :, item, 0] = Scaling.robust(sample, None).scale
    origin, unit = upload(scales, np.float64)
    scaled = ((values.reshape(len(values), items, -1) - origin) / unit).reshape(values.shape)
    edges = Edges(weight, Scaling(Scale(np.zeros(len(values)), np.ones(len(values)))))
    return of_image(alpha, edges, Scene(scaled, inside, scene.spacing), items)


def constrained(
    costs: Array,
    scene: Scene,
    rows: slice,
    prior_weight: float,
    forbidden: Mapping[int, Booleans],
    alpha: float,
) -> Array:
    """Works in place."""
    ndim = len(scene.shape)
    _CONSTRAINTS.launch(
        "constrain",
        costs[0].size,
        priors=field(scene.priors, ndim),
        prior_weight=prior_weight,
        atlas_error_rate=ATLAS_ERROR_RATE,
        forbidden=field(upload([*forbidden.values()], bool) if forbidden else None, ndim),
        barred=upload([*forbidden], np.uint8) if forbidden else None,
        barred_count=len(forbidden),
        seeds=field(scene.seeds, ndim),
        ruled_out=ruled_out(alpha),
        count=len(costs),
        slab=box((rows, *whole(scene.shape)[1:])),
        costs=costs,
    )
    return costs


@dataclass(frozen=True)
class FusedTerm:
    """A data term that one kernel computes from the image."""

    file: str
    kernel: str
    scaling: Scaling
    count: int
    scene: Scene
    arguments: Struct
    """Those of the kernel besides the image, the count, the slab and the costs."""

    @cached_property
    def _image(self) -> Struct:
        return images.image(self.scene, self.scaling)

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array:
        slab = (rows, *whole(scene.shape)[1:])
        costs = cupy().empty((self.count, *extent(slab)), np.float32)
        given = {"image": self._image, "count": self.count, "slab": structs.box(slab)}
        Kernels(self.file, CHANNELS=len(scene.values)).launch(
            self.kernel, costs[0].size, **self.arguments, **given, costs=costs
        )
        return costs


def averaged_costs(
    scene: Scene, scaling: Scaling, averaging: Averaging, planes: Floats, slab: Box
) -> Array:
    """Return the values of `planes` at the averaged intensities in a box, less the least."""
    around = grown(slab, 1, whole(scene.shape))
    costs = cupy().empty((len(planes), *extent(slab)), np.float32)
    image = {
        "values": images.scaled(scene, scaling, FAR, around),
        "box": box(around),
        "mask": images.mask(scene),
        "per_window": upload(1 / averaging.windows, np.float32),
        "rates": structs.triple(averaging.rates(scene.spacing), 0),
    }
    given = {"planes": upload(planes, np.float32), "count": len(planes), "slab": box(slab)}
    Kernels("intensity.cu", CHANNELS=len(scene.values)).launch(
        "averaged_costs", costs[0].size, image=image, **given, costs=costs
    )
    return costs


@dataclass(frozen=True)
class UploadedTerm:
    """A data term that has no kernel, so that its rows are computed on the CPU."""

    rows: Callable[[slice], Array]

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array:
        return upload(self.rows(rows), np.float32)
