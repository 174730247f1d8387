"""SIMD: a row of float32 values that compiled loops treat as one, where LLVM does not vectorise by itself.

The instructions are LLVM's portable ones, which it maps to AVX-512, AVX2 or NEON. Each function here emits them: it
gets LLVM's builder before its arguments, and a compiled loop calls it without.
"""

from collections.abc import Callable
from typing import Any

from kviff_ros.accel.dispatch import UNAVAILABLE, Loop
from kviff_ros.accel.loops.fast_exp import EXP2, LEAST_POWER, TO_POWER

WIDTH = 16  # One AVX-512 register, or two of AVX2, which then overlap.

if not UNAVAILABLE:
    from llvmlite import ir
    from numba import extending, types
    from numba.core import cgutils

    class _Simd(types.Type):
        pass

    _SIMD, _VECTOR = _Simd("simd"), ir.VectorType(ir.FloatType(), WIDTH)
    extending.register_model(_Simd)(lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR))


def _instruction(emit: Callable[..., Any]) -> Loop:
    """An array argument arrives as a pointer to its rows of `WIDTH`, and a float32 as that value in every element."""
    if UNAVAILABLE:
        return emit

    def typed(_context: Any, *given: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            def converted(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return builder.bitcast(context.make_array(kind)(context, builder, value).data, _VECTOR.as_pointer())
                return _spread(builder, value) if kind == types.float32 else value

            return emit(builder, *map(converted, given, cgutils.unpack_tuple(builder, packed[0])))

        return _SIMD(types.StarArgTuple(given)), generate

    typed.__name__ = emit.__name__
    return extending.intrinsic(typed)  # type: ignore[no-any-return]


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


@_instruction
def load(builder: Any, rows: Any, index: Any) -> Any:
    return builder.load(builder.gep(rows, [index]), align=4)


@_instruction
def store(builder: Any, rows: Any, index: Any, value: Any) -> Any:
    builder.store(value, builder.gep(rows, [index]), align=4)
    return value


@_instruction
def times(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@_instruction
def add_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b"""
    return builder.fadd(total, builder.fmul(a, b))


@_instruction
def add_squared_gap(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """total + (a − b)²"""
    gap = builder.fsub(a, b)
    return builder.fadd(total, builder.fmul(gap, gap))


@_instruction
def fast_gaussians(builder: Any, squared: Any) -> Any:
    """`fast_exp.fast_gaussian` of each element."""
    power, floor = builder.fmul(squared, _VECTOR(TO_POWER)), _VECTOR(LEAST_POWER)
    power = builder.select(builder.fcmp_ordered(">", floor, power), floor, power)
    rounding = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.rint.v{WIDTH}f32"
    )
    whole, integers = builder.call(rounding, [power]), ir.VectorType(ir.IntType(32), WIDTH)
    rest, series = builder.fsub(power, whole), _VECTOR(EXP2[0])
    for coefficient in EXP2[1:]:
        series = builder.fadd(builder.fmul(series, rest), _VECTOR(coefficient))
    exponent = builder.shl(builder.add(builder.fptosi(whole, integers), integers(127)), integers(23))
    return builder.fmul(series, builder.bitcast(exponent, _VECTOR))
