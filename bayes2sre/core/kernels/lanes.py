"""Eight numbers as one numba value, so that a formula written for one quadrature node runs on eight at once.

numba vectorises only an innermost loop, and here that is over a study's rows, which are often too few.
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
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = Lanes()
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _refuse(*values: Any) -> None:
    require_jit("The likelihood of a model with free within-study sds, t tails or two stages of selection")


def intrinsic(definition: Any) -> Any:
    """Define an operation by its LLVM instructions. Without the compiler it raises an error that says why."""
    return _refuse if JIT_DISABLED else extending.intrinsic(definition)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    first = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _PLACES(None))


def _lanewise(function: Any, arity: int, emit: Any) -> None:
    """Let `function` take lanes, and lanes with numbers."""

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
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    return builder.call(get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), values)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), right, left)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), right, left)


def _exponent(builder: Any, value: Any) -> Any:
    biased = builder.trunc(builder.lshr(builder.bitcast(value, _BITS), _BITS(_FRACTION_BITS)), _PLACES)
    return builder.sitofp(builder.sub(biased, _PLACES(_EXPONENT_BIAS)), _FLOATS)


def _mantissa(builder: Any, value: Any) -> Any:
    fraction = builder.and_(builder.bitcast(value, _BITS), _BITS(2**_FRACTION_BITS - 1))
    return builder.bitcast(builder.or_(fraction, _BITS(_EXPONENT_BIAS << _FRACTION_BITS)), _FLOATS)


def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _PLACES), _PLACES(_EXPONENT_BIAS))
    return builder.bitcast(builder.shl(builder.zext(biased, _BITS), _BITS(_FRACTION_BITS)), _FLOATS)


def _defined(name: str, arity: int, emit: Any) -> Any:
    """A function that exists in compiled code alone."""

    def function(*values: Any) -> Any:
        _refuse()
        raise TypeError(f"{name} takes lanes, and so runs only under numba")

    _lanewise(function, arity, emit)
    return function


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (_name, f"i{_name}"):
        _lanewise(getattr(operator, _operator), 2, getattr(ir.IRBuilder, _instruction))
sqrt = _defined("sqrt", 1, lambda builder, value: _call(builder, "sqrt", value))
copysign = _defined("copysign", 2, lambda builder, size, sign: _call(builder, "copysign", size, sign))
larger, smaller = _defined("larger", 2, _larger), _defined("smaller", 2, _smaller)
exponent, mantissa = _defined("exponent", 1, _exponent), _defined("mantissa", 1, _mantissa)
_rounded = _defined("rounded", 1, lambda builder, value: _call(builder, "rint", value))
_two_to_the = _defined("two_to_the", 1, _power_of_two)


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    return _LANES(value), lambda context, builder, signature, values: _as_lanes(context, builder, values[0], value)


@intrinsic
def counting(typing: Any) -> Any:
    """0, 1, 2 and so on."""
    return _LANES(), lambda *_: _FLOATS([float(place) for place in range(WIDTH)])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, values[0])
    start = builder.add(builder.mul(values[1], builder.extract_value(table.shape, 1)), values[2])
    return builder.bitcast(builder.gep(table.data, [start]), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """From a C-ordered matrix of doubles, which must reach to column + WIDTH."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(table, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, table: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp, _LANES), emit


def _reduction(combine: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        for shift in (WIDTH >> halvings for halvings in range(1, WIDTH.bit_length())):
            turned = builder.shuffle_vector(value, value, _PLACES([place ^ shift for place in range(WIDTH)]))
            value = combine(builder, value, turned)
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(lambda typing, lanes: (types.float64(_LANES), emit))


total, largest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@inlined
def exp(x: Any) -> Any:
    """Good to 1e-10, with x held between -300 and 300: arithmetic near underflow is slow."""
    power = smaller(larger(x, -300.0), 300.0) * (1 / _LOG_2)
    whole = _rounded(power)
    return evaluate(_EXP2, power - whole) * _two_to_the(whole)


@inlined
def log(x: Any) -> Any:
    """Good to 1e-9, for positive x."""
    return evaluate(_LOG, mantissa(x) - 1.5) + exponent(x) * _LOG_2
