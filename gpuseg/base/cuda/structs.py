"""The structs of `kernels/common.cuh`. A 2-D grid gets a third axis, one voxel thick."""

from collections.abc import Iterable
from typing import Any, TypeAlias

from gpuseg.base.arrays import Array, Box, extent, whole
from gpuseg.base.cuda.launch import Memory

Struct: TypeAlias = dict[str, Any]


def triple(values: Iterable[Any], absent: Any) -> tuple[Any, ...]:
    return (*values, absent, absent)[:3]


def box(part: Box) -> Struct:
    return {"corner": triple((side.start for side in part), 0), "size": triple(extent(part), 1)}


def grid(shape: tuple[int, ...]) -> Struct:
    return box(whole(shape))


def field(array: Array | None, ndim: int) -> Struct:
    """Describe an array on the GPU, with or without channels before the grid's `ndim` axes."""
    if array is None:
        return {"data": None, "stride": (0,) * 4, "kind": 0, "bytes": 0}
    channel = array.strides[0] if array.ndim > ndim else 0
    return {
        "data": Memory(array),
        "stride": (channel, *triple(array.strides[-ndim:], 0)),
        "kind": ord(array.dtype.kind),
        "bytes": array.itemsize,
    }
