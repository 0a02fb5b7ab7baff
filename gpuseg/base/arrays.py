"""The few things that differ between NumPy and CuPy arrays. Never imports CuPy unasked."""

import functools
import math
import operator
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from gpuseg.base import threads
from gpuseg.base.errors import BackendError, InputError

Array: TypeAlias = NDArray[Any]
"""A NumPy or a CuPy array. CuPy has no types of its own, and is checked against NumPy's."""

# Arrays that are on the host.
Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Booleans: TypeAlias = NDArray[np.bool_]

Module: TypeAlias = Any
"""`numpy` or `cupy`; by custom a variable of this type is called `xp`."""

Box: TypeAlias = tuple[slice, ...]

_DLPACK_CUDA = (2, 13)  # kDLCUDA and kDLCUDAManaged


def namespace(array: object) -> Module:
    """Return the module that `array` belongs to."""
    cupy = sys.modules.get("cupy")
    return cupy if cupy is not None and isinstance(array, cupy.ndarray) else np


def is_on_gpu(value: Any) -> bool:
    return hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] in _DLPACK_CUDA


def move(array: Array, xp: Module) -> Array:
    """Return `array` as an array of `xp`, on the current device. It is copied only if need be."""
    source: Any = namespace(array)
    if source is xp and (xp is np or cast(Any, array).device.id == xp.cuda.runtime.getDevice()):
        return array
    on_host = array if source is np else source.asnumpy(array)  # GPUs may lack peer access
    return on_host if xp is np else xp.asarray(contiguous(on_host))


def to_host(array: Array) -> NDArray[Any]:
    return move(array, np)


def device_of(array: Array) -> AbstractContextManager[Any]:
    """Make the device that holds `array` the current one."""
    return nullcontext() if namespace(array) is np else cast(Any, array).device


def as_real_array(value: Any, name: str) -> Array:
    """Accept anything array-like, leaving data that are on a GPU there."""
    if namespace(value) is np:
        value = _from_foreign(value, name)
    if value.dtype.kind == "c":
        raise InputError(f"{name} has complex values; pass their magnitude, abs({name})")
    if value.dtype.kind not in "buif":
        raise InputError(f"{name} must be an array of real numbers, not of {value.dtype}")
    return value


def _from_foreign(value: Any, name: str) -> Array:
    if getattr(value, "requires_grad", False):
        value = value.detach()
    if re.search("bfloat16|float8", str(getattr(value, "dtype", ""))):  # NumPy has neither
        value = value.float() if hasattr(value, "float") else value.astype(np.float32)
    if is_on_gpu(value):
        try:
            import cupy
        except ImportError as error:
            raise BackendError(
                f"{name} is on a GPU, which needs CuPy: install the cuda13 or cuda12 extra"
            ) from error
        with cupy.cuda.Device(value.__dlpack_device__()[1]):
            return cupy.from_dlpack(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} is a masked array; pass its data, and its valid part as mask=")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error


def in_any_channel(marks: Array) -> Array:
    """Return `marks.any(axis=0)`, without the reduction that CuPy would compile for it."""
    return functools.reduce(operator.or_, marks)


def in_all_channels(marks: Array) -> Array:
    return functools.reduce(operator.and_, marks)


def along(axis: int, part: slice | int) -> tuple[slice | int, ...]:
    """Return the index that takes `part` of one axis."""
    return (*(slice(None),) * axis, part)


def trailing(box: Iterable[slice | int]) -> tuple[Any, ...]:
    """Return the index that takes a box of an array's last axes."""
    return (..., *box)


def contiguous(array: Array) -> Array:
    """Return `array` in C order and native byte order, copying only if it is not."""
    dtype = np.float64 if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    if namespace(array) is not np or array.flags.c_contiguous:
        return array.astype(dtype, order="C", copy=False)
    out = np.empty(array.shape, dtype)
    copy_into(out, array)
    return out


def copy_into(out: Array, array: Array) -> None:
    """Copy on all threads. Between C and Fortran order it is up to ten times as fast as NumPy."""
    if out.size < 1 << 20:
        return np.copyto(out, array, "unsafe")
    axes = {axis for axis, size in enumerate(out.shape) if size > 1}
    inner = {min(axes, key=lambda axis: abs(operand.strides[axis])) for operand in (out, array)}
    across = max(axes - inner or inner, key=lambda axis: abs(out.strides[axis]))
    step = max(1, (1 << 17) * out.shape[across] // out.size)

    def copy(start: int) -> None:
        part = along(across, slice(start, start + step))
        # A compact copy of the part stays in cache while it is transposed.
        np.copyto(out[part], array[part].copy("K") if len(inner) > 1 else array[part], "unsafe")

    threads.each(copy, range(0, out.shape[across], step))


def row_runs(shape: tuple[int, ...], entries: int, multiple: int = 1) -> Iterator[slice]:
    """Split the first axis into runs of a `multiple` of rows that hold about `entries`."""
    rows = max(1, entries // (math.prod(shape[1:]) * multiple)) * multiple
    for start in range(0, shape[0], rows):
        yield slice(start, min(start + rows, shape[0]))


def whole(shape: tuple[int, ...]) -> Box:
    return tuple(slice(0, size) for size in shape)


def grown(box: Box, margin: int, within: Box) -> Box:
    return overlap(tuple(slice(part.start - margin, part.stop + margin) for part in box), within)


def overlap(first: Box, second: Box) -> Box:
    """Return what two boxes share. If that is nothing, its `extent` has a zero."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def enclosing(boxes: Iterable[Box]) -> Box:
    """Return the smallest box that holds all of these."""
    axes = zip(*boxes, strict=True)
    return tuple(slice(min(p.start for p in parts), max(p.stop for p in parts)) for parts in axes)


def shifted(box: Box, origin: Box, sign: int = -1) -> Box:
    """Return `box` as counted from the corner of `origin`; with `sign` 1, the reverse."""
    return tuple(
        slice(part.start + sign * base.start, part.stop + sign * base.start)
        for part, base in zip(box, origin, strict=True)
    )


def extent(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def unravelled(index: Integers, shape: tuple[int, ...]) -> Integers:
    """Return `numpy.unravel_index` as (axes, n), in a fraction of its time."""
    out = np.empty((len(shape), len(index)), np.intp)
    for axis in range(len(shape) - 1, 0, -1):
        index, rest = index // shape[axis], index
        np.subtract(rest, index * shape[axis], out=out[axis])
    out[0] = index
    return out


def first_greatest(scores: Array) -> Integers:
    """Return `scores.argmax(axis=0)`, several times as fast for a few long rows."""
    best = scores.max(axis=0)
    behind, index = np.ones(best.shape, bool), np.zeros(best.shape, np.uint16)
    for row in scores[:-1]:
        behind &= row < best
        index += behind
    return index.astype(np.intp)
