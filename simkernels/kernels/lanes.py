"""A numba type for sixteen single-precision numbers that are worked on at once.

LLVM turns these into whatever vector instructions the processor has. Arithmetic and comparisons mix lanes with plain
numbers, as NumPy would. Arrays are bare pointers, so kernels allocate nothing and need no runtime.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from simkernels.kernels.native import WIDTH

Lanes = Mask = Pointer = Any  # for annotations; numba infers the real types

inline = njit(error_model="numpy", forceinline=True)

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class _Vector(types.Type):
    def __init__(self, name: str, llvm: ir.Type) -> None:
        super().__init__(name)
        self.llvm = llvm


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


_lanes, _mask = _Vector("Lanes", _FLOATS), _Vector("Mask", _FLAGS)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INTEGERS, order))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if not isinstance(kind, types.Number):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    one = builder.insert_element(ir.Constant(_FLOATS, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, one, one, [0] * WIDTH)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation for an operation on lanes, with plain numbers spread over them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widen(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return lower


def _operator(function: Any, operand: _Vector, result: _Vector, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> _Vector | None:
        known = all(kind == operand or isinstance(kind, types.Number) for kind in (left, right))
        return result if known and operand in (left, right) else None

    type_callable(function)(lambda context: typer)
    for pair in [(operand, operand), (operand, types.Number), (types.Number, operand)]:
        lower_builtin(function, *pair)(_lowering(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fusing a product with a sum is the only liberty taken: NaN must survive to be reported.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _choice(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32"), values)

    return emit


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        for step in (8, 4, 2, 1):
            value = combine(builder, value, _shuffle(builder, value, value, [lane ^ step for lane in range(WIDTH)]))
        return builder.extract_element(value, ir.IntType(32)(0))

    return emit


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a: (result(a), _lowering(emit)))


def _binary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: (result(a, b), _lowering(emit)))


for _function, _name in [(operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")]:
    _operator(_function, _lanes, _lanes, _arithmetic(_name))
_operator(operator.truediv, _lanes, _lanes, _arithmetic("fdiv"))
for _function, _name in [(operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")]:
    _operator(_function, _lanes, _mask, _comparison(_name))
_operator(operator.and_, _mask, _mask, ir.IRBuilder.and_)
_operator(operator.or_, _mask, _mask, ir.IRBuilder.or_)


def _integers(value: int) -> ir.Constant:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _scale(builder: Any, value: Any, biased: Any) -> Any:
    exponent = builder.shl(builder.bitcast(biased, _INTEGERS), _integers(23))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), exponent), _FLOATS)


def _exponent(builder: Any, value: Any) -> Any:
    above = builder.sub(builder.bitcast(value, _INTEGERS), _integers(0x3F3504F3))  # the bits of √½
    return builder.sitofp(builder.ashr(above, _integers(23)), _FLOATS)


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


spread = _unary(_lanes, lambda builder, a: a)
absolute = _unary(_lanes, _builtin("fabs"))
sqrt = _unary(_lanes, _builtin("sqrt"))
nearest = _unary(_lanes, _builtin("rint"))
copysign = _binary(_lanes, _builtin("copysign"))
maximum = _binary(_lanes, _choice(">"))
minimum = _binary(_lanes, _choice("<"))
largest = _unary(types.float32, _reduction(_choice(">")))
total = _unary(types.float32, _reduction(_arithmetic("fadd")))
negate = _unary(_mask, ir.IRBuilder.not_)
some = _unary(types.boolean, _any)
lane_numbers = intrinsic(lambda typing: (_lanes(), lambda *_: ir.Constant(_FLOATS, list(map(float, range(WIDTH))))))
where = intrinsic(lambda typing, mask, a, b: (_lanes(mask, a, b), _lowering(ir.IRBuilder.select)))
_times_power_of_two = _binary(_lanes, _scale)
_nearest_exponent = _unary(_lanes, _exponent)


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, *values), align=4, typ=_FLOATS)

    return _lanes(array, types.int64), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(builder, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, _lanes), lower


@intrinsic
def skewed_sum(typing: Any, array: Any, index: Any) -> Any:
    """Of the 2·WIDTH vectors from `index` on, add up lane l of vector WIDTH + m − l into lane m."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(builder, *values)
        rows = [builder.load(builder.gep(first, [ir.IntType(32)(t)]), align=4, typ=_FLOATS) for t in range(2 * WIDTH)]
        terms = [
            _shuffle(builder, rows[r], rows[WIDTH + r], [WIDTH + m - r for m in range(WIDTH)]) for r in range(WIDTH)
        ]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return _lanes(array, types.int64), lower


@inline
def take(array: Pointer, start: int, stop: int, fill: float) -> Lanes:
    """The lanes from `start` on, with `fill` in those at or beyond `stop`."""
    if start + WIDTH <= stop:
        return load(array, start)
    value = spread(fill)
    for index in range(start, stop):
        value = where(absolute(lane_numbers() - (index - start)) < 0.5, array[index], value)
    return value


@inline
def put(array: Pointer, start: int, stop: int, value: Lanes) -> None:
    """Store the lanes that come before `stop`."""
    if start + WIDTH <= stop:
        store(array, start, value)
        return
    for index in range(start, stop):
        array[index] = total(where(absolute(lane_numbers() - (index - start)) < 0.5, value, 0.0))


# The polynomials below are minimax fits. Adding this number leaves the nearest integer in a float's lowest bits.
_ROUNDER = 1.5 * 2**23


@inline
def exp2(x: Lanes) -> Lanes:
    """2^x to 2e-7, for x below 127. It stops falling at 2^-120, short of the subnormal numbers, which are slow."""
    x = maximum(x, -120.0)
    biased = x + _ROUNDER
    f = x - (biased - _ROUNDER)
    power = 1.0 + f * (0.693146978 + f * (0.24022242 + f * (0.0555073377 + f * (0.0096715204 + f * 0.00132647461))))
    return _times_power_of_two(power, biased)


@inline
def log2(x: Lanes) -> Lanes:
    """log₂ x to 4e-7, for positive normal x."""
    exponent = _nearest_exponent(x)
    f = _times_power_of_two(x, _ROUNDER - exponent) - 1.0
    high = -0.358961513 + f * (0.297263344 + f * (-0.272701221 + f * 0.170635961))
    return exponent + f * (1.44269973 + f * (-0.72137588 + f * (0.480464959 + f * high)))


@inline
def half_erfc(x: Lanes) -> Lanes:
    """erfc(x)/2 for x ≥ 0, to 7e-7 and to 5e-4 of itself. It stops falling at 2e-20."""
    x = minimum(x, 6.5)
    high = 0.0329728423 + x * (-0.00483915924 + x * (0.000413829788 - x * 1.53017268e-05))
    return exp2(x * (-1.62798216 + x * (-0.91761125 + x * (-0.151353883 + x * high))) - 1.0)
