"""SIMD vectors of 16 numbers for Numba, each holding one brick of voxels.

A brick is 2 x 2 x 4 voxels in 3-D and 4 x 4 in 2-D. LLVM splits a vector into the registers that
the processor has, so the kernels do not depend on what its auto-vectoriser can prove.

A vector holds floats, or integers of 16 bits, and one kernel serves both. Sums of the integers
saturate. In a product one factor is a `fraction`, and the result is rounded.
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
"""In compiled code. It has + - * < > and ==, also with a scalar, and for floats /."""

Definition: TypeAlias = tuple[Any, Callable[..., Any]]
I32, I64 = ir.IntType(32), ir.IntType(64)
FLOATS, INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(I32, LANES)
SHORTS, _TRUTHS = ir.VectorType(ir.IntType(16), LANES), ir.VectorType(ir.IntType(1), LANES)
_WHOLE = 1 << 15  # a fraction of 1


class _Vector(types.Type):
    pass


floats, shorts, truths = (_Vector(f"gpuseg.{name}") for name in ("floats", "shorts", "truths"))
_IN_LLVM = {floats: FLOATS, shorts: SHORTS, truths: _TRUTHS}
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IN_LLVM[kind]))


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    indices = ir.Constant(ir.VectorType(I32, len(order)), [int(index) for index in order])
    return builder.shuffle_vector(first, second, indices)


def _all(kind: Any, number: float) -> Any:
    return kind([number] * kind.count)


def _llvm(builder: Any, name: str, result: Any, *values: Any, fastmath: Any = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, values, fastmath=fastmath)


def _has_avx2(context: Any) -> bool:
    return "+avx2" in context.codegen().magic_tuple()[2]


def _kind(*arguments: Any) -> Any:
    return shorts if shorts in arguments else floats


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments with any scalars spread over the lanes."""

    def spread(value: Any, kind: Any) -> Any:
        value = context.cast(builder, value, kind, types.float32)
        if shorts in signature.args:
            value = _llvm(builder, "fptosi.sat.i16.f32", SHORTS.element, value)
        vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, I32(0))
        return shuffle(builder, vector, vector, [0] * LANES)

    pairs = zip(values, signature.args, strict=True)
    return [value if kind in _IN_LLVM else spread(value, kind) for value, kind in pairs]


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(
        builder, *_vectors(context, builder, signature, values)
    )


def _operator(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    type_callable(function)(
        lambda _: lambda a, b: (result or _kind(a, b)) if a in _IN_LLVM or b in _IN_LLVM else None
    )
    for pair in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *pair)(emit)


_FUSED = ("contract",)  # allows multiply-add, and no reordering


def _sum(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if a.type == SHORTS:
            return _llvm(builder, f"s{name}.sat.v16i16", SHORTS, a, b)
        return getattr(builder, f"f{name}")(a, b, flags=_FUSED)

    return _lanewise(emit)


def _product(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if shorts not in signature.args:
        return builder.fmul(*_vectors(context, builder, signature, values), flags=_FUSED)
    if _has_avx2(context):
        return _llvm(builder, "x86.avx2.pmul.hr.sw", SHORTS, *values)
    exact = builder.mul(*(builder.sext(value, INTEGERS) for value in values))
    rounded = builder.add(exact, _all(INTEGERS, _WHOLE // 2))
    return builder.trunc(builder.ashr(rounded, _all(INTEGERS, 15)), SHORTS)


def _compare(builder: Any, how: str, a: Any, b: Any) -> Any:
    return (builder.icmp_signed if a.type == SHORTS else builder.fcmp_ordered)(how, a, b)


def _comparison(how: str) -> Callable[..., Any]:
    return _lanewise(lambda builder, a, b: _compare(builder, how, a, b))


def _pick(how: str) -> Callable[..., Any]:
    return _lanewise(lambda builder, a, b: builder.select(_compare(builder, how, a, b), a, b))


_operator(operator.add, _sum("add"))
_operator(operator.sub, _sum("sub"))
_operator(operator.mul, _product)
_operator(operator.truediv, _lanewise(lambda builder, a, b: builder.fdiv(a, b)))
_operator(operator.lt, _comparison("<"), truths)
_operator(operator.gt, _comparison(">"), truths)
_operator(operator.eq, _comparison("=="), truths)


def to_floats(builder: Any, vector: Any) -> Any:
    return vector if vector.type == FLOATS else builder.sitofp(vector, FLOATS)


def to_integers(builder: Any, vector: Any, kind: Any) -> Any:
    """Round floats to the nearest integers, which must fit."""
    vector = builder.fadd(vector, _all(FLOATS, 1.5 * 2**23))  # its last bits are the integer
    return builder.trunc(builder.bitcast(vector, INTEGERS), kind)


@intrinsic
def widened(_: Any, a: Any) -> Definition:
    return floats(a), _lanewise(to_floats)


@intrinsic
def spread(_: Any, scalar: Any) -> Definition:
    return floats(scalar), _lanewise(lambda builder, a: a)


@intrinsic
def like(_: Any, sample: Any, a: Any) -> Definition:
    """Return a scalar, or floats that fit, as a vector of the kind of `sample`."""

    def emit(builder: Any, sample: Any, a: Any) -> Any:
        return a if a.type == sample.type else to_integers(builder, a, SHORTS)

    return sample(sample, a), _lanewise(emit)


@intrinsic
def fraction(_: Any, sample: Any, scalar: Any) -> Definition:
    """Return a factor for vectors like `sample`. For integers it must lie between 0 and 1."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = values[1]
        if sample == shorts:
            number = builder.fadd(builder.fmul(number, number.type(_WHOLE)), number.type(0.5))
        return _vectors(context, builder, signature, (values[0], number))[1]

    return sample(sample, types.float32), emit


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Definition:
    return _kind(a, b)(condition, a, b), _lanewise(lambda builder, *values: builder.select(*values))


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Definition:
    return _kind(a, b)(a, b), _pick(">")


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Definition:
    return _kind(a, b)(a, b), _pick("<")


@intrinsic
def absolute(_: Any, a: Any) -> Definition:
    return floats(a), _lanewise(lambda builder, a: _llvm(builder, "fabs.v16f32", FLOATS, a))


@intrinsic
def joined(_: Any, a: Any, b: Any) -> Definition:
    """Return a vector that is zero only where both are. Its other values mean nothing."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        raw = a.type if a.type == SHORTS else INTEGERS
        return builder.bitcast(builder.or_(*(builder.bitcast(v, raw) for v in (a, b))), a.type)

    return a(a, b), _lanewise(emit)


@intrinsic
def is_zero(_: Any, a: Any) -> Definition:
    """Test whether no bit is set in any lane."""

    def emit(builder: Any, a: Any) -> Any:
        whole = ir.IntType(LANES * (16 if a.type == SHORTS else 32))
        return builder.icmp_unsigned("==", builder.bitcast(a, whole), whole(0))

    return types.boolean(a), _lanewise(emit)


def _inverse_root(builder: Any, a: Any) -> Any:
    root = _llvm(builder, f"sqrt.v{a.type.count}f32", a.type, a, fastmath=("fast",))
    return builder.fdiv(_all(a.type, 1.0), root, flags=("fast",))


@intrinsic
def inverse_root(_: Any, a: Any) -> Definition:
    """Return 1 / sqrt(a) for positive floats, to within a few units in the last place."""
    return floats(a), _lanewise(_inverse_root)


@intrinsic
def shrinkage(_: Any, x: Any, y: Any, z: Any, radius: Any) -> Definition:
    """Return the `fraction` that brings (x, y, z) within a `radius`, which is floats.

    Integers must be shorter than 46340, whose square has 31 bits.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if x == shorts and _has_avx2(context):
            return _shrinkage_in_pairs(builder, *values)
        square = _all(FLOATS, 1e-30)
        for value in values[:3]:
            value = to_floats(builder, value)
            square = builder.fadd(square, builder.fmul(value, value, flags=_FUSED), flags=_FUSED)
        ratio, one = builder.fmul(values[3], _inverse_root(builder, square)), _all(FLOATS, 1.0)
        if x == floats:
            return builder.select(_compare(builder, "<", ratio, one), ratio, one)
        ratio, most = builder.fmul(ratio, _all(FLOATS, _WHOLE)), _all(FLOATS, _WHOLE - 1)
        return builder.fptosi(
            builder.select(_compare(builder, "<", ratio, most), ratio, most), SHORTS
        )

    return x(x, y, z, radius), emit


def _shrinkage_in_pairs(builder: Any, x: Any, y: Any, z: Any, radius: Any) -> Any:
    """The same in a third fewer instructions. The final packing restores the lanes' order."""
    integers, half = ir.VectorType(I32, 8), ir.VectorType(ir.FloatType(), 8)
    halves = []
    for lanes in np.arange(LANES).reshape(2, 2, 4).swapaxes(0, 1).reshape(2, 8):
        order = np.column_stack([lanes, lanes + LANES]).ravel()
        pairs = shuffle(builder, x, y, order), shuffle(builder, z, _all(SHORTS, 0), order)
        square = builder.add(*(_llvm(builder, "x86.avx2.pmadd.wd", integers, p, p) for p in pairs))
        root = _llvm(builder, "sqrt.v8f32", half, builder.sitofp(square, half))
        most = builder.fmul(shuffle(builder, radius, radius, lanes), _all(half, _WHOLE))
        # What this makes of a zero vector does not matter.
        halves.append(_llvm(builder, "x86.avx.cvtt.ps2dq.256", integers, builder.fdiv(most, root)))
    return _llvm(builder, "x86.avx2.packssdw", SHORTS, *halves)


@intrinsic
def bits(_: Any, condition: Any) -> Definition:
    """Return an integer with one bit for each lane."""

    def emit(builder: Any, a: Any) -> Any:
        return builder.zext(builder.bitcast(a, SHORTS.element), I64)

    return types.int64(condition), _lanewise(emit)


@intrinsic
def chosen(_: Any, bits: Any) -> Definition:
    """The reverse of `bits`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(context.cast(builder, values[0], bits, types.uint16), _TRUTHS)

    return truths(bits), emit


@intrinsic
def has_bit(_: Any, a: Any, bit: Any) -> Definition:
    """Test whole numbers for a bit."""

    def emit(builder: Any, *values: Any) -> Any:
        a, bit = (builder.fptosi(value, INTEGERS) for value in values)
        return builder.icmp_unsigned("==", builder.and_(a, bit), bit)

    return truths(a, bit), _lanewise(emit)


@intrinsic
def count_bits(_: Any, word: Any) -> Definition:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


def _shift(axis: int, offset: int) -> Any:
    @intrinsic
    def shift(_: Any, first: Any, second: Any, axes: Any) -> Definition:
        """Take a brick out of two that follow each other along an axis; `len(axes)` is ndim."""
        brick = (*BRICK[len(axes)], 1)[:3]
        lanes = np.arange(LANES).reshape(brick)
        pair = np.concatenate([lanes, lanes + LANES], axis=axis)
        start = offset if offset > 0 else brick[axis] + offset
        order = pair.take(range(start, start + brick[axis]), axis=axis).ravel()
        return first(first, second, axes), lambda _, builder, __, values: shuffle(
            builder, values[0], values[1], order
        )

    return shift


# next0(here, ahead, axes) has in each lane the value of the next voxel along axis 0;
# previous0(behind, here, axes) that of the one before.
next0, next1, next2 = (_shift(axis, 1) for axis in range(3))
previous0, previous1, previous2 = (_shift(axis, -1) for axis in range(3))
