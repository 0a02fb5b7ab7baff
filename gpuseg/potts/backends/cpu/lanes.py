"""A SIMD vector of 16 floats for Numba, holding one brick of voxels.

A brick is 2 x 2 x 4 voxels in 3-D and 4 x 4 in 2-D. LLVM splits the vector into the registers
that the processor has, so the kernels do not depend on what its auto-vectoriser can prove.
Nothing here checks bounds. Numba's cache does not see changes to this file: after one, touch the
modules that use it.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
BRICK = {2: (4, 4), 3: (2, 2, 4)}

Vector: TypeAlias = Any
"""In compiled code, 16 floats. They have + - * / < > and ==, also with a scalar."""

_Definition: TypeAlias = tuple[Any, Callable[..., Any]]
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class _Floats(types.Type):
    pass


class _Truths(types.Type):
    pass


floats, truths = _Floats("gpuseg.floats"), _Truths("gpuseg.truths")
register_model(_Floats)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_Truths)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), LANES))
)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    indices = ir.Constant(ir.VectorType(_I32, len(order)), [int(index) for index in order])
    return builder.shuffle_vector(first, second, indices)


def _repeat(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _I32(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments with any scalars spread over the lanes."""
    return [
        value
        if kind in (floats, truths)
        else _repeat(builder, context.cast(builder, value, kind, types.float32))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(
        builder, *_vectors(context, builder, signature, values)
    )


def _operator(function: Any, result: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: result if floats in (a, b) else None)
    for pair in ((_Floats, _Floats), (_Floats, types.Number), (types.Number, _Floats)):
        lower_builtin(function, *pair)(_lanewise(emit))


_FUSED = ("contract",)  # allows multiply-add, and no reordering
_operator(operator.add, floats, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_operator(operator.sub, floats, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_operator(operator.mul, floats, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_operator(operator.truediv, floats, lambda builder, a, b: builder.fdiv(a, b))
_operator(operator.lt, truths, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_operator(operator.gt, truths, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_operator(operator.eq, truths, lambda builder, a, b: builder.fcmp_ordered("==", a, b))


def _llvm(builder: Any, name: str, result: Any, *values: Any, fastmath: Any = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, fastmath=fastmath)


@intrinsic
def spread(_: Any, scalar: Any) -> _Definition:
    return floats(scalar), _lanewise(lambda builder, a: a)


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> _Definition:
    return floats(condition, a, b), _lanewise(lambda builder, *values: builder.select(*values))


def _pick(comparison: str) -> Callable[..., Any]:
    return _lanewise(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)
    )


@intrinsic
def larger(_: Any, a: Any, b: Any) -> _Definition:
    return floats(a, b), _pick(">")


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> _Definition:
    return floats(a, b), _pick("<")


@intrinsic
def root(_: Any, a: Any) -> _Definition:
    return floats(a), _lanewise(lambda builder, a: _llvm(builder, "llvm.sqrt.v16f32", _FLOATS, a))


@intrinsic
def absolute(_: Any, a: Any) -> _Definition:
    return floats(a), _lanewise(lambda builder, a: _llvm(builder, "llvm.fabs.v16f32", _FLOATS, a))


@intrinsic
def total(_: Any, a: Any) -> _Definition:
    """Return the sum of the lanes, in float64."""

    def emit(builder: Any, a: Any) -> Any:
        double = ir.DoubleType()
        wide = builder.fpext(a, ir.VectorType(double, LANES))
        name = "llvm.vector.reduce.fadd.v16f64"
        return _llvm(builder, name, double, double(0), wide, fastmath=("reassoc",))

    return types.float64(a), _lanewise(emit)


@intrinsic
def bits(_: Any, condition: Any) -> _Definition:
    """Return an integer with one bit for each lane."""
    return types.uint16(condition), _lanewise(lambda builder, a: builder.bitcast(a, ir.IntType(16)))


def _pointer(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Address the `values[1]`-th run of `count` elements in the contiguous array `values[0]`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    element = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(
        builder.gep(data, [builder.mul(index, _I64(count))], inbounds=True),
        (element if count == 1 else ir.VectorType(element, count)).as_pointer(),
    )


@intrinsic
def item(_: Any, array: Any, index: Any) -> _Definition:
    """Read an integer by its flat index, without Python's test for a negative one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, values, 1))
        return context.cast(builder, value, array.dtype, types.int64)

    return types.int64(array, index), emit


def _widen(builder: Any, vector: Any) -> Any:
    return vector if vector.type == _FLOATS else builder.uitofp(vector, _FLOATS)


@intrinsic
def load(_: Any, array: Any, brick: Any) -> _Definition:
    """Read one brick of a float32 or uint8 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, LANES)
        return _widen(builder, builder.load(pointer, align=1))

    return floats(array, brick), emit


@intrinsic
def store(_: Any, array: Any, brick: Any, vector: Any) -> _Definition:
    """Write one brick of a float32 or uint8 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = values[2]
        if array.dtype == types.uint8:
            vector = builder.fptoui(vector, ir.VectorType(ir.IntType(8), LANES))
        builder.store(vector, _pointer(context, builder, signature, values, LANES), align=1)

    return types.none(array, brick, vector), emit


@intrinsic
def flagged(_: Any, flags: Any, brick: Any, flag: Any) -> _Definition:
    """Test one brick of a uint8 array for a bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        raw = builder.load(_pointer(context, builder, signature, values, LANES), align=1)
        wide = builder.zext(raw, ir.VectorType(_I32, LANES))
        bit = _repeat(builder, context.cast(builder, values[2], flag, types.int32))
        return builder.icmp_unsigned("==", builder.and_(wide, bit), bit)

    return truths(flags, brick, flag), emit


@intrinsic
def gather(_: Any, array: Any, start: Any, near: Any, far: Any) -> _Definition:
    """Read a brick from an ordinary flat array: four runs of four, `near` and `far` apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _pointer(context, builder, signature, values, 1)
        run = ir.VectorType(context.get_data_type(array.dtype), 4).as_pointer()
        a, b, c, d = (
            builder.load(builder.bitcast(builder.gep(first, [offset]), run), align=1)
            for offset in (_I64(0), values[2], values[3], builder.add(values[2], values[3]))
        )
        low, high = _shuffle(builder, a, b, range(8)), _shuffle(builder, c, d, range(8))
        return _widen(builder, _shuffle(builder, low, high, range(LANES)))

    return floats(array, start, types.int64, types.int64), emit


def _shift(axis: int, offset: int) -> Any:
    @intrinsic
    def shift(_: Any, first: Any, second: Any, axes: Any) -> _Definition:
        """Take a brick out of two that follow each other along an axis; `len(axes)` is ndim."""
        brick = (*BRICK[len(axes)], 1)[:3]
        lanes = np.arange(LANES).reshape(brick)
        pair = np.concatenate([lanes, lanes + LANES], axis=axis)
        start = offset if offset > 0 else brick[axis] + offset
        order = pair.take(range(start, start + brick[axis]), axis=axis).ravel()
        return floats(first, second, axes), lambda _, builder, __, values: _shuffle(
            builder, values[0], values[1], order
        )

    return shift


# next0(here, ahead, axes) has in each lane the value of the next voxel along axis 0;
# previous0(behind, here, axes) that of the one before.
next0, next1, next2 = (_shift(axis, 1) for axis in range(3))
previous0, previous1, previous2 = (_shift(axis, -1) for axis in range(3))


@intrinsic
def acquire(_: Any, counters: Any, index: Any) -> _Definition:
    """Read an int64, and see all that the thread which released it wrote before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_pointer(context, builder, signature, values, 1), "acquire", 8)

    return types.int64(counters, index), emit


@intrinsic
def release(_: Any, counters: Any, index: Any, value: Any) -> _Definition:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _pointer(context, builder, signature, values, 1)
        builder.store_atomic(values[2], pointer, "release", 8)

    return types.none(counters, index, types.int64), emit
