"""Vectors of floats for numba.

The compiler does not vectorise loops over a few channels by itself. These intrinsics emit portable LLVM
vector code, which becomes AVX on x86 and NEON on ARM. Indices count floats from the start of a contiguous array and
are not checked.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import models, overload, register_model

# The decorated functions are called without their first argument, and return what their generators build.
intrinsic: Callable[[Callable[..., Any]], Any] = typed_intrinsic

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
# Shuffles that interleave two registers' floats, pairs and halves: the lanes of one result, and the step to the next.
_TRANSPOSING = ([0, 8, 1, 9, 4, 12, 5, 13], 2), ([0, 1, 8, 9, 4, 5, 12, 13], 2), ([0, 1, 2, 3, 8, 9, 10, 11], 4)


def _has_avx512() -> bool:
    chosen = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512f" in (binding.get_host_cpu_features().flatten() if chosen is None else chosen)


# A number given as the length of a tuple is part of its type. A vector's size is so given, in units of 8 floats.
Count = tuple[int, ...]
UNIT = 8
NARROW: Count = (0,)
WIDE: Count = (0, 0) if _has_avx512() else NARROW  # a whole register
WIDTH = UNIT * len(WIDE)


class VectorType(types.Type):
    """Held as whole registers, and a narrow one for the rest. LLVM's own splitting of long vectors is slow."""

    def __init__(self, floats: int) -> None:
        self.floats = floats
        self.pieces = [range(start, min(start + WIDTH, floats)) for start in range(0, floats, WIDTH)]
        self.ir = ir.LiteralStructType([ir.VectorType(_FLOAT, len(lanes)) for lanes in self.pieces])
        super().__init__(name=f"SolvarVector{floats}")

    def split(self, builder: Any, value: Any) -> list[Any]:
        return cgutils.unpack_tuple(builder, value, len(self.pieces))


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: VectorType) -> None:
        super().__init__(manager, numba_type, numba_type.ir)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any, offset: int = 0) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(builder.gep(array.data, [arguments[1]]), [_INT(offset)]), pointee.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _loading(source_of: Callable[[int], int]) -> Any:
    """A load that fills each lane with the float that lies `source_of(lane)` after the index."""

    def typed(_: Any, array: Any, index: Any, size: Any) -> Any:
        vector = VectorType(UNIT * len(size))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pieces = []
            for lanes in vector.pieces:
                first, sources = source_of(lanes[0]), [source_of(lane) - source_of(lanes[0]) for lane in lanes]
                stored = ir.VectorType(_FLOAT, max(sources) + 1)
                value = builder.load(_address(context, builder, signature, arguments, stored, first), align=4)
                pieces.append(_shuffle(builder, value, value, sources))
            return cgutils.pack_struct(builder, pieces)

        return vector(array, types.intp, size), generate

    return intrinsic(typed)


load = _loading(lambda lane: lane)
load_twice = _loading(lambda lane: lane // 2)  # real factors for complex numbers
splat = _loading(lambda lane: 0)  # one float in every lane
splat_pair = _loading(lambda lane: lane % 2)  # one complex number, repeated


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lanes, piece in zip(value.pieces, value.split(builder, arguments[2]), strict=True):
            builder.store(piece, _address(context, builder, signature, arguments, piece.type, lanes[0]), align=4)

    return types.void(array, types.intp, value), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Of eight narrow registers."""
    for lanes, step in _TRANSPOSING:
        both = lanes, [lane + step for lane in lanes]
        rows = [_shuffle(builder, rows[at], rows[at + 1], each) for each in both for at in (0, 2, 4, 6)]
    return [rows[at] for at in (0, 2, 1, 3, 4, 6, 5, 7)]


def _strided(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The addresses of eight narrow vectors, from an array, an index and a stride."""
    array, index, stride = arguments[:3]
    indices = (builder.add(index, builder.mul(stride, stride.type(row))) for row in range(UNIT))
    return [_address(context, builder, signature, (array, at), ir.VectorType(_FLOAT, UNIT)) for at in indices]


@intrinsic
def load_across(_: Any, array: Any, index: Any, stride: Any) -> Any:
    """Eight narrow vectors. Lane j of the k-th is the float at `index + j * stride + k`."""
    result = types.UniTuple(VectorType(UNIT), UNIT)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [builder.load(address, align=4) for address in _strided(context, builder, signature, arguments)]
        return context.make_tuple(
            builder, result, [cgutils.pack_struct(builder, [v]) for v in _transposed(builder, rows)]
        )

    return result(array, types.intp, types.intp), generate


@intrinsic
def store_across(_: Any, array: Any, index: Any, stride: Any, values: Any) -> Any:
    """The reverse of `load_across`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [builder.extract_value(arguments[3], [row, 0]) for row in range(UNIT)]
        for row, address in zip(
            _transposed(builder, rows), _strided(context, builder, signature, arguments), strict=True
        ):
            builder.store(row, address, align=4)

    return types.void(array, types.intp, types.intp, values), generate


@intrinsic
def zero(_: Any, size: Any) -> Any:
    vector = VectorType(UNIT * len(size))
    return vector(size), lambda *_: ir.Constant(vector.ir, None)


@intrinsic
def folded(_: Any, value: Any) -> Any:
    """The sum of the units of one register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (whole,) = value.split(builder, arguments[0])
        units = (_shuffle(builder, whole, whole, [*range(at, at + UNIT)]) for at in range(0, value.floats, UNIT))
        return cgutils.pack_struct(builder, [reduce(builder.fadd, units)])

    return VectorType(UNIT)(value), generate


@intrinsic
def sums(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The sum of each narrow vector's four complex numbers, as one vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fold(a: Any, b: Any, lanes: list[int], step: int) -> Any:
            return builder.fadd(_shuffle(builder, a, b, lanes), _shuffle(builder, a, b, [i + step for i in lanes]))

        (a,), (b,), (c,), (d,) = (first.split(builder, argument) for argument in arguments)
        pairs = [0, 1, 8, 9, 4, 5, 12, 13]
        total = fold(fold(a, b, pairs, 2), fold(c, d, pairs, 2), [0, 1, 2, 3, 8, 9, 10, 11], 4)
        return cgutils.pack_struct(builder, [total])

    return first(first, first, first, first), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])

    return types.void(array, types.intp), generate


@intrinsic
def widen(_: Any, bits: Any) -> Any:
    """The finite float16 with these bits, as float32. Needs no float16 hardware."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = builder.zext(arguments[0], _INT)
        size = builder.and_(word, _INT(0x7FFF))
        normal = builder.bitcast(builder.add(builder.shl(size, _INT(13)), _INT(112 << 23)), _FLOAT)
        tiny = builder.fmul(builder.sitofp(size, _FLOAT), _FLOAT(2.0**-24))
        value = builder.select(builder.icmp_signed("<", size, _INT(0x400)), tiny, normal)
        sign = builder.shl(builder.and_(word, _INT(0x8000)), _INT(16))
        return builder.bitcast(builder.or_(builder.bitcast(value, _INT), sign), _FLOAT)

    return types.float32(types.int16), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(*(left.split(builder, argument) for argument in arguments), strict=True)
            combine = getattr(builder, instruction)
            return cgutils.pack_struct(builder, [combine(*pair, flags=("contract",)) for pair in pairs])

        return left(left, left), generate

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares this signature with the lambda's
        return (lambda left, right: apply(left, right)) if isinstance(left, VectorType) and left == right else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
