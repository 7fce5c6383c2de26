"""A vector of doubles for Numba.

Numba's loop vectoriser gives up on `exp`, on reductions and on register blocking. With an
explicit LLVM vector type the kernels are vectorised by construction, on any instruction set.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

# Four AVX2 registers: enough independent chains to hide the latency of a multiply-add.
LANES = 16

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
Lanes = Any  # the annotation for a vector inside a kernel


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchbss.Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with each scalar repeated in every lane."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _lanes:
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        vectors.append(value)
    return vectors


def _lanewise(emit: Callable[..., Any], *argument_types: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    return _lanes(*argument_types), generate


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, values)

    return emit


def _define_operator(python: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y), a, b)

    overload(python)(lambda a, b: (lambda a, b: apply(a, b)) if _lanes in (a, b) else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def splat(typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, x: x, a)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return _lanewise(_call("fmuladd"), a, b, c)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _lanewise(_call("sqrt"), a)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, x: Any, y: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), first, second)

    return _lanewise(emit, a, b, then, otherwise)


@intrinsic
def low_bits_to_exponent(typing: Any, a: Any) -> Any:
    """The double whose sign and exponent fields are the lowest twelve bits of `a`."""

    def emit(builder: Any, x: Any) -> Any:
        shifted = builder.shl(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * LANES))
        return builder.bitcast(shifted, _DOUBLES)

    return _lanewise(emit, a)


@intrinsic
def exponent_field(typing: Any, a: Any) -> Any:
    """The biased exponent of a positive `a`, as a double."""

    def emit(builder: Any, x: Any) -> Any:
        field = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * LANES))
        large = _DOUBLES([2.0**52] * LANES)
        joined = builder.or_(field, builder.bitcast(large, _INTEGERS))
        return builder.fsub(builder.bitcast(joined, _DOUBLES), large)

    return _lanewise(emit, a)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _DOUBLES.as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """LANES entries of a contiguous array, from the flat index `start`. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """One entry of a contiguous array by flat index, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return types.float64(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, value), generate


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.DoubleType()(0.0)
        for lane in range(LANES):
            result = builder.fadd(result, builder.extract_element(values[0], ir.IntType(32)(lane)))
        return result

    return types.float64(a), generate


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """From a tuple of coefficients, the highest power first.

    The even and the odd powers are two Horner chains in x², which halves the latency.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = cgutils.unpack_tuple(builder, values[1])
        terms = _vectors(context, builder, _lanes(*coefficients), scalars)[::-1]
        fused, square = partial(_call("fmuladd"), builder), builder.fmul(values[0], values[0])
        even, odd = (
            reduce(lambda value, term: fused(value, square, term), half[::-1])
            for half in (terms[::2], terms[1::2])
        )
        return fused(odd, values[0], even)

    return _lanes(x, coefficients), generate
