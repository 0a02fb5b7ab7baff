"""Read and write contiguous arrays from compiled code. Nothing here checks bounds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpuseg.potts.backends.cpu.lanes import (
    FLOATS,
    I64,
    INTEGERS,
    LANES,
    SHORTS,
    Definition,
    floats,
    shorts,
    shuffle,
    to_floats,
    to_integers,
)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Address the `values[1]`-th run of `count` elements in the contiguous array `values[0]`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    element = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(
        builder.gep(data, [builder.mul(index, I64(count))], inbounds=True),
        (element if count == 1 else ir.VectorType(element, count)).as_pointer(),
    )


@intrinsic
def item(_: Any, array: Any, index: Any) -> Definition:
    """Read an integer by its flat index, without Python's test for a negative one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, values, 1))
        return context.cast(builder, value, array.dtype, types.int64)

    return types.int64(array, index), emit


def _from_memory(builder: Any, vector: Any, dtype: Any) -> Any:
    return to_floats(builder, builder.zext(vector, INTEGERS)) if dtype == types.uint8 else vector


def _for_memory(context: Any, builder: Any, vector: Any, dtype: Any) -> Any:
    kind = ir.VectorType(context.get_data_type(dtype), LANES)
    if vector.type == SHORTS:
        return builder.trunc(vector, kind)
    return vector if vector.type == kind else to_integers(builder, vector, kind)


@intrinsic
def load(_: Any, array: Any, brick: Any) -> Definition:
    """Read one brick: integers from an array of int16, floats from one of float32 or uint8."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, LANES)
        return _from_memory(builder, builder.load(pointer, align=1), array.dtype)

    return (shorts if array.dtype == types.int16 else floats)(array, brick), emit


@intrinsic
def load_at(_: Any, array: Any, index: Any) -> Definition:
    """Read 16 floats, from any index on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, 1)
        return builder.load(builder.bitcast(pointer, FLOATS.as_pointer()), align=1)

    return floats(array, index), emit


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
    run = ir.VectorType(context.get_data_type(signature.args[0].dtype), 4).as_pointer()
    offsets = I64(0), values[2], values[3], builder.add(values[2], values[3])
    return [builder.bitcast(builder.gep(first, [offset]), run) for offset in offsets]


@intrinsic
def gather(_: Any, array: Any, start: Any, near: Any, far: Any) -> Definition:
    """Read a brick from an ordinary flat array: four runs of four, `near` and `far` apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (
            builder.load(run, align=1) for run in _runs(context, builder, signature, values)
        )
        low, high = shuffle(builder, a, b, range(8)), shuffle(builder, c, d, range(8))
        return _from_memory(builder, shuffle(builder, low, high, range(LANES)), array.dtype)

    return floats(array, start, types.int64, types.int64), emit


@intrinsic
def scatter(_: Any, array: Any, start: Any, near: Any, far: Any, vector: Any) -> Definition:
    """The reverse of `gather`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _for_memory(context, builder, values[4], array.dtype)
        for index, run in enumerate(_runs(context, builder, signature, values)):
            builder.store(shuffle(builder, vector, vector, range(4 * index, 4 * index + 4)), run, 1)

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
