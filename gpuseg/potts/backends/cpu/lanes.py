"""SIMD vectors of 32 numbers for Numba, each holding one brick of voxels.

A brick is 2 x 2 x 8 voxels in 3-D and 4 x 8 in 2-D. LLVM splits a vector into the registers that
the processor has, so the kernels do not depend on what its auto-vectoriser can prove.

A vector holds floats, or integers of 16 bits, and one kernel serves both. Sums of the integers
saturate. In a product one factor is a `fraction`, and the result is rounded. The integers come out
the same on every processor, so no instruction that only estimates its result is used.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32
RUN = 8
"""The voxels of a brick along the last axis."""
BRICK = {2: (4, RUN), 3: (2, 2, RUN)}

Vector: TypeAlias = Any
"""In compiled code. It has + - * < > and ==, also with a scalar, and for floats /."""

Definition: TypeAlias = tuple[Any, Callable[..., Any]]
I16, I32, I64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)
FLOATS, INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(I32, LANES)
SHORTS, _TRUTHS = ir.VectorType(I16, LANES), ir.VectorType(ir.IntType(1), LANES)
_WHOLE = 1 << 15  # a fraction of 1
_NEON = 8  # the integers of 16 bits in one of its registers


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


def _llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, values)


def _processor(context: Any) -> tuple[str, list[str]]:
    """Return LLVM's triple for the processor that the code is for, and its features."""
    triple, _, features = context.codegen().magic_tuple()
    return triple, features.split(",")


def _has_neon(context: Any) -> bool:
    return _processor(context)[0].startswith(("aarch64", "arm64"))


def _x86_width(context: Any) -> int:
    """Return the integers of 16 bits in a register of AVX-512 or AVX2, or else 0."""
    features = _processor(context)[1]
    return 32 if "+avx512bw" in features else 16 if "+avx2" in features else 0


def _x86(builder: Any, name: str, element: Any, a: Any, b: Any) -> Any:
    """Apply an instruction of AVX2, or its counterpart in AVX-512, to two whole registers."""
    size = a.type.count * a.type.element.width
    name = (
        f"x86.avx2.{name}" if size == 256 else f"x86.avx512.{name.replace('add.wd', 'addw.d')}.512"
    )
    return _llvm(builder, name, ir.VectorType(element, size // element.width), a, b)


def _neon(builder: Any, name: str, result: Any, *values: Any) -> Any:
    return _llvm(builder, f"aarch64.neon.{name}", result, *values)


def _by_register(builder: Any, width: int, emit: Callable[..., Any], *values: Any) -> Any:
    """Apply `emit` to `width` lanes at a time."""
    count = values[0].type.count
    if width == count:
        return emit(builder, *values)
    parts = [
        _by_register(builder, width, emit, *(shuffle(builder, v, v, half) for v in values))
        for half in (range(count // 2), range(count // 2, count))
    ]
    return shuffle(builder, parts[0], parts[1], range(count))


def _kind(*arguments: Any) -> Any:
    return shorts if shorts in arguments else floats


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments with any scalars spread over the lanes."""

    def spread(value: Any, kind: Any) -> Any:
        value = context.cast(builder, value, kind, types.float32)
        if shorts in signature.args:
            value = _llvm(builder, "fptosi.sat.i16.f32", I16, value)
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
            return _llvm(builder, f"s{name}.sat.v{LANES}i16", SHORTS, a, b)
        return getattr(builder, f"f{name}")(a, b, flags=_FUSED)

    return _lanewise(emit)


def _product(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if shorts not in signature.args:
        return builder.fmul(*_vectors(context, builder, signature, values), flags=_FUSED)
    if width := _x86_width(context):
        return _by_register(
            builder, width, lambda _, a, b: _x86(builder, "pmul.hr.sw", I16, a, b), *values
        )
    if _has_neon(context):  # it would differ from the others only if both factors were -1
        return _by_register(
            builder, _NEON, lambda _, a, b: _neon(builder, "sqrdmulh.v8i16", a.type, a, b), *values
        )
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
    return floats(a), _lanewise(lambda builder, a: _llvm(builder, f"fabs.v{LANES}f32", FLOATS, a))


def _raw(builder: Any, a: Any) -> Any:
    return a if a.type == SHORTS else builder.bitcast(a, INTEGERS)


@intrinsic
def joined(_: Any, a: Any, b: Any) -> Definition:
    """Return the bits that are set in either vector."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.bitcast(builder.or_(_raw(builder, a), _raw(builder, b)), a.type)

    return a(a, b), _lanewise(emit)


@intrinsic
def noted(_: Any, changes: Any, a: Any, b: Any) -> Definition:
    """Join to `changes` the bits in which two vectors differ."""

    def emit(builder: Any, changes: Any, a: Any, b: Any) -> Any:
        differing = builder.xor(_raw(builder, a), _raw(builder, b))
        return builder.bitcast(builder.or_(_raw(builder, changes), differing), a.type)

    return a(changes, a, b), _lanewise(emit)


@intrinsic
def nonzero(_: Any, a: Any) -> Definition:
    """Return `bits` of the lanes in which any bit is set."""

    def emit(builder: Any, a: Any) -> Any:
        a = _raw(builder, a)
        return _bits(builder, builder.icmp_unsigned("!=", a, _all(a.type, 0)))

    return types.int64(a), _lanewise(emit)


def _bits(builder: Any, condition: Any) -> Any:
    return builder.zext(builder.bitcast(condition, I32), I64)


def _root(builder: Any, a: Any) -> Any:
    return _llvm(builder, f"sqrt.v{a.type.count}f32", a.type, a)


@intrinsic
def root(_: Any, a: Any) -> Definition:
    return floats(a), _lanewise(_root)


@intrinsic
def shrinkage(_: Any, x: Any, y: Any, z: Any, radius: Any) -> Definition:
    """Return the `fraction` that brings (x, y, z) within a `radius`, which is floats.

    Integers must be shorter than 46340, whose square has 31 bits. What becomes of a zero vector
    does not matter, as long as it is finite.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *parts, radii = values
        if x == floats:
            square, most = _all(FLOATS, 1e-30), _all(FLOATS, 1.0)
            for part in parts:
                square = builder.fadd(square, builder.fmul(part, part, flags=_FUSED), flags=_FUSED)
        else:
            radii, most = builder.fmul(radii, _all(FLOATS, _WHOLE)), _all(FLOATS, _WHOLE - 1)
            if width := _x86_width(context):
                return _by_register(builder, width, _shrinkage_in_pairs, *parts, radii)
            squares = (builder.mul(*[builder.sext(part, INTEGERS)] * 2) for part in parts)
            square = builder.sitofp(functools.reduce(builder.add, squares), FLOATS)
        ratio = builder.fdiv(radii, _root(builder, square))
        ratio = builder.select(_compare(builder, "<", ratio, most), ratio, most)
        return ratio if x == floats else builder.fptosi(ratio, SHORTS)

    return x(x, y, z, radius), emit


def _shrinkage_in_pairs(builder: Any, x: Any, y: Any, z: Any, radii: Any) -> Any:
    """The same in a third fewer instructions. The final packing restores the lanes' order."""
    width, halves = x.type.count, []
    for lanes in np.arange(width).reshape(-1, 2, 4).swapaxes(0, 1).reshape(2, -1):
        order, kept = (
            np.column_stack([lanes, lanes + width]).ravel(),
            shuffle(builder, radii, radii, lanes),
        )
        pairs = shuffle(builder, x, y, order), shuffle(builder, z, _all(z.type, 0), order)
        square = builder.add(*(_x86(builder, "pmadd.wd", I32, pair, pair) for pair in pairs))
        ratio = builder.fdiv(kept, _root(builder, builder.sitofp(square, kept.type)))
        halves.append(_truncated(builder, ratio, square.type))
    return _x86(builder, "packssdw", I16, *halves)


def _truncated(builder: Any, a: Any, kind: Any) -> Any:
    """Unlike LLVM's own conversion, this is defined for infinities."""
    if kind.count == 8:
        return _llvm(builder, "x86.avx.cvtt.ps2dq.256", kind, a)
    return _llvm(builder, "x86.avx512.mask.cvttps2dq.512", kind, a, _all(kind, 0), I16(-1), I32(4))


@intrinsic
def bits(_: Any, condition: Any) -> Definition:
    """Return an integer with one bit for each lane."""

    return types.int64(condition), _lanewise(_bits)


@intrinsic
def chosen(_: Any, bits: Any) -> Definition:
    """The reverse of `bits`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = context.cast(builder, values[0], bits, types.uint32)
        if not _has_neon(context):
            return builder.bitcast(word, _TRUTHS)
        # For NEON, LLVM would move the bits into the lanes one by one.
        halves = builder.bitcast(word, ir.VectorType(I16, 2))
        copies = shuffle(builder, halves, halves, np.arange(LANES) // 16)
        places = SHORTS([1 << lane % 16 for lane in range(LANES)])
        return builder.icmp_unsigned("!=", builder.and_(copies, places), _all(SHORTS, 0))

    return truths(bits), emit


@intrinsic
def with_bits(_: Any, a: Any, some: Any) -> Definition:
    """Return `bits` of the lanes in which whole numbers have any of some bits set."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, some = _vectors(context, builder, signature, values)
        return _bits(builder, builder.icmp_unsigned("!=", builder.and_(a, some), _all(SHORTS, 0)))

    return types.int64(shorts, some), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Definition:
    """Return the place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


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
