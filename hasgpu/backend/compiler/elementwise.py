"""The rules for functions of single values. Each means what torch means, or refuses: eager code then does the work.

torch itself is asked for the type of every result, and so for its errors too.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hasgpu.backend.compiler.graph import COMPARISONS, Untraceable
from hasgpu.backend.compiler.traced import AXES, NUMBER, RULES, Length, Traced, broadcast, graph_of, lift, rank_of

_OPERATORS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "invert", "xor", *COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
}
_FUNCTIONS = ("minimum", "maximum", "sqrt", "exp", "expm1", "log", "log1p")
_ROUNDINGS = ("floor", "ceil", "round")
_IN_FLOAT32_ALONE = ("log2", "log10", "exp2", "tanh", "pow")  # they are exact by way of float64
_ON_TRUTH_VALUES = {"add": "or", "mul": "and", "maximum": "or", "minimum": "and"}
_TYPE_OF_A_NUMBER = {bool: torch.bool, int: torch.int64, float: torch.float64}


def rule(function: Callable[..., Any]) -> Callable[..., Any]:
    RULES[function.__name__.strip("_")] = function
    return function


@functools.lru_cache(4096, typed=True)
def _ask_torch(function: Callable[..., Any], _default: torch.dtype, *described: Any) -> torch.dtype:
    def example(each: Any) -> Any:
        if not isinstance(each, tuple):
            return each
        dtype, rank = each
        values = torch.ones((1,) if rank == AXES else (), dtype=dtype, device="cpu")
        return values.item() if rank == NUMBER else values

    try:
        result = function(*map(example, described))
    except (RuntimeError, TypeError, OverflowError, ZeroDivisionError) as error:
        raise Untraceable(f"torch refuses it: {error}") from None
    if isinstance(result, torch.dtype):
        return result
    return result.dtype if isinstance(result, Tensor) else _TYPE_OF_A_NUMBER[type(result)]


def type_of(function: Callable[..., Any], *values: Any) -> torch.dtype:
    """Of what the function returns in eager code."""
    described = [(v.dtype, rank_of(v)) if isinstance(v, Traced | Tensor) else v for v in values]
    return _ask_torch(function, torch.get_default_dtype(), *described)


def _compute(op: str, dtype: torch.dtype, *values: Any) -> Traced:
    """With every operand in this type."""
    graph = graph_of(*values)
    if op in _IN_FLOAT32_ALONE and dtype != torch.float32:
        raise Untraceable(f"{op} is compiled for float32 alone")
    op = _ON_TRUTH_VALUES.get(op, op) if dtype == torch.bool else op
    result = torch.bool if op in COMPARISONS else dtype
    return broadcast(functools.partial(graph.apply, op), result, *(lift(graph, value, dtype) for value in values))


def _common_type(first: Any, second: Any) -> torch.dtype:
    are_numbers = rank_of(first) == rank_of(second) == NUMBER
    return type_of(operator.add if are_numbers else torch.result_type, first, second)


def _plain(op: str, function: Callable[..., Any], *values: Any) -> Traced:
    dtype = type_of(function, *values)
    if op in _ROUNDINGS and not dtype.is_floating_point:
        return values[0]
    return _compute(op, _common_type(*values) if op in COMPARISONS else dtype, *values)


for _op in (*_OPERATORS, *_FUNCTIONS, *_ROUNDINGS, *_IN_FLOAT32_ALONE):
    RULES[_op] = functools.partial(_plain, _op, _OPERATORS.get(_op) or getattr(torch, _op))


@rule
def _div(first: Any, second: Any) -> Traced:
    return _compute("div", type_of(operator.truediv, first, second), first, second)


@rule
def _reciprocal(values: Traced) -> Traced:
    return _div(1, values)


@rule
def _truediv(first: Any, second: Any) -> Any:
    """For a number over a tensor, torch multiplies by the reciprocal."""
    if rank_of(first) != NUMBER or rank_of(second) == NUMBER:
        return _div(first, second)
    return _reciprocal(second) if isinstance(first, int | float) and first == 1 else _reciprocal(second) * first


def _whole_division(op: str, first: Any, second: Any) -> Traced:
    dtype = type_of(getattr(operator, op), first, second)
    is_positive = isinstance(second, Length) or (type(second) is int and second > 0)
    if dtype.is_floating_point or not is_positive:
        raise Untraceable("// and % are compiled for whole numbers alone, by a fixed number above 0")
    return _compute(op, dtype, first, second)


def _shift(op: str, values: Any, places: Any) -> Traced:
    dtype = type_of(getattr(operator, op), values, places)
    if type(places) is not int or not 0 <= places < 8 * dtype.itemsize:
        raise Untraceable("a shift is compiled for a fixed number of places alone, within the type's width")
    return _compute(op, dtype, values, places)


RULES.update({op: functools.partial(_whole_division, op) for op in ("floordiv", "mod")})
RULES.update({op: functools.partial(_shift, op) for op in ("lshift", "rshift")})


def _whole_power(base: Any, exponent: int) -> Any:
    if exponent < 2:
        return base if exponent else full_like(base, 1)
    half = _whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


@rule
def _pow(base: Any, exponent: Any) -> Any:
    """The exponents that torch treats apart are so here too, as their values differ at the infinities."""
    dtype = type_of(operator.pow, base, exponent)
    if isinstance(exponent, int | float) and dtype != torch.bool:
        base = lift(base.graph, base, dtype)
        if exponent in (0, 1, 2, 3) or (not dtype.is_floating_point and exponent > 0):
            return _whole_power(base, int(exponent))
        if dtype.is_floating_point and exponent in (0.5, -0.5, -1, -2):
            positive = base.sqrt() if abs(exponent) == 0.5 else _whole_power(base, int(-exponent))
            return positive if exponent > 0 else _reciprocal(positive)
    return _compute("pow", dtype, base, exponent)


@rule
def where(test: Any, first: Any, second: Any) -> Traced:
    graph, dtype = graph_of(test, first, second), type_of(torch.where, test, first, second)
    values = lift(graph, test, torch.bool), lift(graph, first, dtype), lift(graph, second, dtype)
    return broadcast(functools.partial(graph.apply, "where"), dtype, *values)


def _ignores_nan(*limits: Any) -> bool:
    """Whether a clamp leaves out a limit that is the number NaN, on which torch's versions differ."""
    numbers = [limit if isinstance(limit, int | float) else None for limit in limits]
    return not torch.clamp(torch.ones((), dtype=torch.float64, device="cpu"), *numbers).isnan()


@rule
def _clamp(values: Any, min: Any = None, max: Any = None) -> Any:
    dtype = type_of(torch.clamp, values, min, max)
    values = lift(graph_of(values, min, max), values, dtype)
    for limit, passes, with_nan in ((min, "lt", "maximum"), (max, "gt", "minimum")):
        if isinstance(limit, float) and math.isnan(limit) and _ignores_nan(min, max):
            continue
        if isinstance(limit, int | float) and not math.isnan(limit):  # cheaper, with no care for a limit of NaN
            limit = lift(values.graph, limit, dtype)
            values = where(_compute(passes, dtype, values, limit), limit, values)
        elif limit is not None:
            values = _compute(with_nan, dtype, values, limit)
    return values


@rule
def _nan_to_num(values: Any, nan: float = 0) -> Any:
    if not values.dtype.is_floating_point:
        return values
    finite = _clamp(values, torch.finfo(values.dtype).min, torch.finfo(values.dtype).max)
    return where(values != values, nan, finite)


@rule
def _to(values: Traced, dtype: torch.dtype) -> Traced:
    return lift(values.graph, values, dtype)


@rule
def full_like(like: Traced, value: float) -> Traced:
    dtype = type_of(torch.full_like, like, value)
    return like.with_planes(lift(like.graph, value, dtype).planes * len(like.planes))


@rule
def _in_place(target: Traced, op: str, other: Any) -> Traced:
    """As in x += y. The recorder sees to it that nothing else could tell that x has not changed where it lies."""
    result: Traced = RULES[op](target, other)
    if target.rank != NUMBER:
        before, after = ((v.dtype, len(v.planes), v.graph.length_of(v.rows), v.wide, v.rank) for v in (target, result))
        if before != after:
            raise Untraceable("an operation in place changes the type or the shape; write x = x + y")
    return result


RULES.update(
    {name: functools.partial(_to, dtype=getattr(torch, name)) for name in ("float", "double", "int", "long", "bool")}
)
RULES.update(
    zeros_like=lambda x: full_like(x, 0),
    ones_like=lambda x: full_like(x, 1),
    isnan=lambda x: x != x,
    square=lambda x: _pow(x, 2),
    rsqrt=lambda x: _reciprocal(x.sqrt()),
)
