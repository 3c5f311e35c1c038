"""A vector of eight floats (four complex numbers) for numba.

The compiler does not vectorise loops over a few channels by itself. These intrinsics emit portable LLVM
vector code, which becomes AVX on x86 and pairs of NEON registers on ARM. Indices count floats from the
start of a contiguous array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import models, overload, register_model

# The decorated functions are called without their first argument, and return what their generators build.
intrinsic: Callable[[Callable[..., Any]], Any] = typed_intrinsic

WIDTH = 8
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, WIDTH)


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="SolvarVector")


vector = VectorType()


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), pointee.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=4)

    return vector(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _VECTOR), align=4)

    return types.void(array, types.intp, vector), generate


def _repeating_load(floats: int) -> Any:
    def typed(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            unit = ir.VectorType(_FLOAT if floats == 1 else ir.DoubleType(), 1)
            value = builder.load(_address(context, builder, signature, arguments, unit), align=4)
            return builder.bitcast(_shuffle(builder, value, value, [0] * (WIDTH // floats)), _VECTOR)

        return vector(array, types.intp), generate

    return intrinsic(typed)


splat = _repeating_load(1)  # one float in every lane
splat_pair = _repeating_load(2)  # one complex number, four times


@intrinsic
def zero(_: Any) -> Any:
    return vector(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def sums(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The sum of each vector's four complex numbers, as one vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fold(a: Any, b: Any, lanes: list[int], step: int) -> Any:
            return builder.fadd(_shuffle(builder, a, b, lanes), _shuffle(builder, a, b, [i + step for i in lanes]))

        pairs = [0, 1, 8, 9, 4, 5, 12, 13]
        low, high = fold(*arguments[:2], pairs, 2), fold(*arguments[2:], pairs, 2)  # type: ignore[call-arg]
        return fold(low, high, [0, 1, 2, 3, 8, 9, 10, 11], 4)

    return vector(vector, vector, vector, vector), generate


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
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return vector(vector, vector), generate

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares this signature with the lambda's
        return (lambda left, right: apply(left, right)) if left == right == vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
