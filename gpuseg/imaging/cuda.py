"""Scale and smooth images on the GPU, and evaluate their bias field."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gpuseg.base.arrays import Array, Box, extent, whole
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.base.cuda.structs import Struct, field, triple
from gpuseg.imaging.filters import Taps
from gpuseg.imaging.scaling import DEGREE, FAR, BiasField, Scaling
from gpuseg.imaging.scene import Scene

_KERNELS = Kernels("image.cu")


def mask(scene: Scene) -> Struct:
    return field(scene.inside, len(scene.shape))


def mesh(scene: Scene) -> Struct:
    weights = (min(scene.spacing) / step for step in scene.spacing)
    return {"mask": mask(scene), "weight": triple(weights, 0)}


def image(scene: Scene, scaling: Scaling) -> Struct:
    origin, unit = scaling.scale
    return {
        "values": field(scene.values, len(scene.shape)),
        "mask": mask(scene),
        "bias": _bias_struct(scaling.field, scene.box),
        "scale": upload(np.column_stack([origin, 1 / unit]), np.float64),
        "far": FAR,
        "compressed": scaling.compressed,
    }


def _bias_struct(fitted: BiasField | None, box: Box) -> Struct:
    terms, longest = DEGREE + 1, max(extent(box))
    sizes = {"terms": terms, "longest": longest}
    if fitted is None:
        return sizes | {"coefficients": None, "basis": None, "limits": (0, 0)}
    basis, coefficients = np.zeros((3, longest, terms)), fitted.coefficients
    for axis, part in enumerate(box):
        basis[axis, : part.stop - part.start] = fitted.basis(axis)[part]
    if len(box) == 2:  # constant along the third axis
        basis[2, 0, 0], coefficients = 1, coefficients[..., None] * np.eye(terms)[0]
    arrays = {"coefficients": upload(coefficients, np.float32), "basis": upload(basis, np.float32)}
    return sizes | arrays | {"limits": fitted.limits}


def scaled(scene: Scene, scaling: Scaling, most: float, box: Box | None = None) -> Array:
    """Return `Scaling.apply`, or a box of it, clipped to within `most` of zero."""
    box = box or whole(scene.shape)
    out, grid = cupy().empty((len(scene.values), *extent(box)), np.float32), structs.box(box)
    given = image(scene, scaling)
    _KERNELS.launch(
        "scale_image", out.size, image=given, channels=len(out), grid=grid, most=most, out=out
    )
    return out


def bias_field(fitted: BiasField, scene: Scene) -> Array:
    """Return the field, (channels, *grid), and 1 outside the mask."""
    out, grid = cupy().empty(scene.values.shape, np.float32), structs.grid(scene.shape)
    given = _bias_struct(fitted, scene.box)
    _KERNELS.launch(
        "bias_field", out.size, bias=given, mask=mask(scene), channels=len(out), grid=grid, out=out
    )
    return out


def patches(boxes: Sequence[Box]) -> tuple[Struct, int]:
    """Lay boxes of the grid one after another. Also returns the number of their voxels."""
    starts = [*itertools.accumulate((math.prod(extent(box)) for box in boxes), initial=0)]
    table = [[*entry["corner"], *entry["size"]] for entry in map(structs.box, boxes)]
    arrays = {"starts": upload(starts, np.int64), "boxes": upload(table, np.int32)}
    return arrays | {"count": len(boxes)}, starts[-1]


def smooth(
    values: Array, scene: Scene, smoothing: float, passes: int = 1, layout: Struct | None = None
) -> Array:
    """Return `filters.smooth` of (channels, *grid), or of values on a `layout` of patches."""
    layout = layout or patches([whole(scene.shape)] * len(values))[0]
    for axis, step in [*enumerate(scene.spacing)] * passes:
        out, rate = cupy().empty_like(values), (min(scene.spacing) / step) ** 2 * smoothing
        given = {"patches": layout, "mask": mask(scene), "axis": axis, "rate": rate}
        _KERNELS.launch("smooth", out.size, **given, values=values, out=out)
        values = out
    return values


class Filter:
    """Filters along the last axes of one array, which can run again when its values change."""

    def __init__(self, values: Array, axes: Sequence[Taps], out: Array | None = None) -> None:
        kernels, self._launches = Kernels("filters.cu", REAL=real(values)), []
        self._arrays = [values]  # a launch does not keep them alive
        for axis, taps in enumerate(axes, values.ndim - len(axes)):
            before, after = values.shape[:axis], values.shape[axis + 1 :]
            results, count = taps.columns.shape
            tables = {
                "columns": upload(taps.columns, np.int32),
                "weights": upload(taps.weights, values.dtype),
            }
            shape = (*before, results, *after)
            self.out: Array = cupy().empty(shape, values.dtype) if after or out is None else out
            sizes = {"outer": math.prod(before), "inner": math.prod(after)}
            given = tables | {"count": count, "size": taps.size, "results": results}
            self._launches.append(
                kernels.bound(
                    "filter_lines", self.out.size, taps=given, **sizes, values=values, out=self.out
                )
            )
            self._arrays += [*tables.values(), values := self.out]

    def __call__(self) -> Array:
        for launch in self._launches:
            launch()
        return self.out


def real(values: Array) -> str:
    """Return the name in C++ of their type."""
    return "double" if values.dtype == np.float64 else "float"
