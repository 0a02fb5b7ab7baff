"""Read and write contiguous arrays from compiled code. Nothing here checks bounds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuseg.potts.backends.cpu.lanes import (
    I32,
    I64,
    LANES,
    RUN,
    SHORTS,
    Definition,
    floats,
    shorts,
    shuffle,
    to_integers,
)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Address the `values[1]`-th run of `count` elements in the contiguous array `values[0]`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    element = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(
        builder.gep(data, [builder.mul(index, I64(count))]),
        (element if count == 1 else ir.VectorType(element, count)).as_pointer(),
    )


@intrinsic
def item(_: Any, array: Any, index: Any) -> Definition:
    """Read an integer by its flat index, without Python's test for a negative one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, values, 1))
        return context.cast(builder, value, array.dtype, types.int64)

    return types.int64(array, index), emit


def _kind(dtype: Any) -> Any:
    return floats if dtype == types.float32 else shorts


def _from_memory(builder: Any, vector: Any, dtype: Any) -> Any:
    if dtype.bitwidth == 8:
        return (builder.sext if dtype.signed else builder.zext)(vector, SHORTS)
    return vector


def _for_memory(context: Any, builder: Any, vector: Any, dtype: Any) -> Any:
    kind = ir.VectorType(context.get_data_type(dtype), LANES)
    if vector.type == SHORTS:
        return builder.trunc(vector, kind)
    return vector if vector.type == kind else to_integers(builder, vector, kind)


@intrinsic
def load(_: Any, array: Any, brick: Any) -> Definition:
    """Read one brick, from an array of float32 or of integers of up to 16 bits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, LANES)
        return _from_memory(builder, builder.load(pointer, align=1), array.dtype)

    return _kind(array.dtype)(array, brick), emit


@intrinsic
def load_at(_: Any, array: Any, index: Any) -> Definition:
    """Read a vector from any index on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _pointer(context, builder, signature, values, 1)
        kind = ir.VectorType(context.get_data_type(array.dtype), LANES)
        vector = builder.load(builder.bitcast(first, kind.as_pointer()), align=1)
        return _from_memory(builder, vector, array.dtype)

    return _kind(array.dtype)(array, index), emit


@intrinsic
def store(_: Any, array: Any, brick: Any, vector: Any) -> Definition:
    """Write one brick. Floats are rounded for an array of integers, and must fit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _for_memory(context, builder, values[2], array.dtype)
        builder.store(vector, _pointer(context, builder, signature, values, LANES), align=1)

    return types.none(array, brick, vector), emit


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Definition:
    """The reverse of `item`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        number = context.cast(builder, values[2], value, array.dtype)
        builder.store(number, _pointer(context, builder, signature, values, 1))

    return types.none(array, index, value), emit


@intrinsic
def add_to(_: Any, array: Any, brick: Any, vector: Any) -> Definition:
    """Add to one brick of a float64 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _pointer(context, builder, signature, values, LANES)
        wide = builder.fpext(values[2], ir.VectorType(ir.DoubleType(), LANES))
        builder.store(builder.fadd(builder.load(pointer, align=8), wide), pointer, align=8)

    return types.none(array, brick, vector), emit


def _runs(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    first = _pointer(context, builder, signature, values, 1)
    run = ir.VectorType(context.get_data_type(signature.args[0].dtype), RUN).as_pointer()
    offsets = I64(0), values[2], values[3], builder.add(values[2], values[3])
    return [builder.bitcast(builder.gep(first, [offset]), run) for offset in offsets]


@intrinsic
def gather(_: Any, array: Any, start: Any, near: Any, far: Any) -> Definition:
    """Read a brick from an ordinary flat array: four runs, `near` and `far` apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (
            builder.load(run, align=1) for run in _runs(context, builder, signature, values)
        )
        low, high = shuffle(builder, a, b, range(2 * RUN)), shuffle(builder, c, d, range(2 * RUN))
        return _from_memory(builder, shuffle(builder, low, high, range(LANES)), array.dtype)

    return _kind(array.dtype)(array, start, types.int64, types.int64), emit


@intrinsic
def scatter(_: Any, array: Any, start: Any, near: Any, far: Any, vector: Any) -> Definition:
    """The reverse of `gather`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _for_memory(context, builder, values[4], array.dtype)
        for index, run in enumerate(_runs(context, builder, signature, values)):
            positions = range(RUN * index, RUN * (index + 1))
            builder.store(shuffle(builder, vector, vector, positions), run, 1)

    return types.none(array, start, types.int64, types.int64, vector), emit


@intrinsic
def acquire(_: Any, counters: Any, index: Any) -> Definition:
    """Read an int64, and see all that the thread which released it wrote before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_pointer(context, builder, signature, values, 1), "acquire", 8)

    return types.int64(counters, index), emit


@intrinsic
def release(_: Any, counters: Any, index: Any, value: Any) -> Definition:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _pointer(context, builder, signature, values, 1)
        builder.store_atomic(values[2], pointer, "release", 8)

    return types.none(counters, index, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, brick: Any) -> Definition:
    """Start to load a brick into the cache. It may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(
            _pointer(context, builder, signature, values, LANES), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, I32(0), I32(3), I32(1)])  # to read, all levels, data

    return types.none(array, brick), emit
