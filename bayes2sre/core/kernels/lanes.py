"""A numba type that holds eight numbers (lanes), so that a formula written for one quadrature node runs on eight at
once.

numba vectorises only an innermost loop, and here that is over a study's rows, which are often too few. `load`, `filled`
and `counting` make lanes, and `store`, `total` and `largest` take them apart. Two functions are approximated by
polynomials: exp(x) = 2^n 2^f, where x / log 2 = n + f with n an integer, and log(x) = log(mantissa) + exponent log 2.
"""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import lower_builtin, models, register_model, type_callable

from bayes2sre.core.kernels.jit import JIT_DISABLED, inlined, require_jit
from bayes2sre.core.kernels.polynomials import evaluate, interpolant

WIDTH = 8
_FLOATS, _BITS, _PLACES = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64), ir.IntType(32)))
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_EXP2, _LOG = interpolant(np.exp2, -0.5, 0.5, 7), interpolant(np.log, 1.0, 2.0, 11)
_LOG_2 = math.log(2)


class Lanes(types.Type):
    """The numba type of WIDTH doubles in one LLVM vector."""

    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = Lanes()
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _refuse(*values: Any) -> None:
    """Raise the error that explains why lanes cannot be used, if numba's compiler is switched off."""
    require_jit(
        "The likelihood of a model with a separate within-study variance for each study, t tails or two stages of "
        "selection"
    )


def intrinsic(definition: Any) -> Any:
    """Define an operation by its LLVM instructions. Without the compiler it raises an error that says why."""
    return _refuse if JIT_DISABLED else extending.intrinsic(definition)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Emit code that copies a number into every lane. Lanes pass through."""
    if kind == _LANES:
        return value
    first = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _PLACES(None))


def _lanewise(function: Any, arity: int, emit: Any) -> None:
    """Register `function` with numba for lanes, and for lanes mixed with numbers. `emit` writes its instructions."""

    def unary(value: Any) -> Any:
        return _LANES if value == _LANES else None

    def binary(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in pairs))

    type_callable(function)(lambda context: unary if arity == 1 else binary)
    for kinds in [(Lanes,)] if arity == 1 else [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
        lower_builtin(function, *kinds)(lower)


def _call(builder: Any, name: str, *values: Any) -> Any:
    """Emit a call to the LLVM vector intrinsic of this name."""
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    return builder.call(get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), values)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), right, left)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), right, left)


def _exponent(builder: Any, value: Any) -> Any:
    """Emit the binary exponent of positive numbers."""
    biased = builder.trunc(builder.lshr(builder.bitcast(value, _BITS), _BITS(_FRACTION_BITS)), _PLACES)
    return builder.sitofp(builder.sub(biased, _PLACES(_EXPONENT_BIAS)), _FLOATS)


def _mantissa(builder: Any, value: Any) -> Any:
    """Emit the binary mantissa of positive numbers, which lies in [1, 2)."""
    fraction = builder.and_(builder.bitcast(value, _BITS), _BITS(2**_FRACTION_BITS - 1))
    return builder.bitcast(builder.or_(fraction, _BITS(_EXPONENT_BIAS << _FRACTION_BITS)), _FLOATS)


def _power_of_two(builder: Any, whole: Any) -> Any:
    """Emit 2 to the power of whole numbers, by writing the exponent's bits."""
    biased = builder.add(builder.fptosi(whole, _PLACES), _PLACES(_EXPONENT_BIAS))
    return builder.bitcast(builder.shl(builder.zext(biased, _BITS), _BITS(_FRACTION_BITS)), _FLOATS)


def _define(name: str, arity: int, emit: Any) -> Any:
    """Define a function of lanes, which exists only in compiled code."""

    def function(*values: Any) -> Any:
        _refuse()
        raise TypeError(f"{name} takes lanes, and so runs only under numba")

    _lanewise(function, arity, emit)
    return function


# Arithmetic, and the functions below, act on each lane separately.
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (_name, f"i{_name}"):
        _lanewise(getattr(operator, _operator), 2, getattr(ir.IRBuilder, _instruction))
sqrt = _define("sqrt", 1, lambda builder, value: _call(builder, "sqrt", value))
copysign = _define("copysign", 2, lambda builder, size, sign: _call(builder, "copysign", size, sign))
larger, smaller = _define("larger", 2, _larger), _define("smaller", 2, _smaller)
exponent, mantissa = _define("exponent", 1, _exponent), _define("mantissa", 1, _mantissa)
_rounded = _define("rounded", 1, lambda builder, value: _call(builder, "rint", value))
_two_to_the = _define("two_to_the", 1, _power_of_two)


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return lanes that all hold `value`."""
    return _LANES(value), lambda context, builder, signature, values: _as_lanes(context, builder, values[0], value)


@intrinsic
def counting(typing: Any) -> Any:
    """Return the lanes 0, 1, 2 and so on."""
    return _LANES(), lambda *_: _FLOATS([float(place) for place in range(WIDTH)])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit a pointer to the lanes that start at table[row, column]."""
    table = context.make_array(signature.args[0])(context, builder, values[0])
    start = builder.add(builder.mul(values[1], builder.extract_value(table.shape, 1)), values[2])
    return builder.bitcast(builder.gep(table.data, [start]), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """Read table[row, column : column + WIDTH]. The matrix must be C-ordered doubles; bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(table, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, table: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Write lanes to table[row, column : column + WIDTH], under the same conditions as `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp, _LANES), emit


def _reduction(combine: Any) -> Any:
    """Define a function that reduces lanes to one number, by applying `combine` to pairs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        for shift in (WIDTH >> halvings for halvings in range(1, WIDTH.bit_length())):
            swapped = builder.shuffle_vector(value, value, _PLACES([place ^ shift for place in range(WIDTH)]))
            value = combine(builder, value, swapped)
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(lambda typing, lanes: (types.float64(_LANES), emit))


# The sum and the maximum of the eight lanes, as ordinary numbers.
total, largest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@inlined
def exp(x: Any) -> Any:
    """Return the exponential, good to 1e-10. x is clipped to 300 in size, as arithmetic near underflow is slow."""
    power = smaller(larger(x, -300.0), 300.0) * (1 / _LOG_2)
    whole = _rounded(power)
    return evaluate(_EXP2, power - whole) * _two_to_the(whole)


@inlined
def log(x: Any) -> Any:
    """Return the logarithm of positive x, good to 1e-9."""
    return evaluate(_LOG, mantissa(x) - 1.5) + exponent(x) * _LOG_2
