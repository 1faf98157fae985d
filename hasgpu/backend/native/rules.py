"""What each torch function, and each primitive of layout.py, adds to the graph."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch

from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK
from hasgpu.backend.native.graph import COMPARISONS, Node, Untraceable, unwidened
from hasgpu.backend.native.traced import RULES, Length, Traced, broadcast, common_type, graph_of, lift

# kernel.h has a function of each of these names.
ARITHMETIC = "add sub mul floordiv mod and or xor lshift rshift neg invert abs minimum maximum floor ceil round"
REAL = "truediv sqrt exp expm1 log log1p log2 log10 exp2 sin cos tanh atan erf erfc power"


def _rule(function: Callable[..., Any]) -> Callable[..., Any]:
    RULES[function.__name__.strip("_")] = function
    return function


def _elementwise(op: str, *values: Any) -> Traced:
    graph, dtype = graph_of(*values), common_type(*values)
    if op in REAL.split() and not dtype.is_floating_point:
        dtype = torch.float32
    result = torch.bool if op in COMPARISONS else dtype
    return broadcast(functools.partial(graph.apply, op), result, *(lift(graph, value, dtype) for value in values))


RULES.update({op: functools.partial(_elementwise, op) for op in (*ARITHMETIC.split(), *REAL.split(), *COMPARISONS)})
RULES.update(div=RULES["truediv"], reciprocal=lambda x: 1 / x, square=lambda x: x * x, rsqrt=lambda x: 1 / x.sqrt())
RULES.update(
    {name: functools.partial(lambda t, x: x.to(t), getattr(torch, name)) for name in ("float", "double", "int", "long")}
)
RULES.update(zeros_like=lambda x: _full_like(x, 0), ones_like=lambda x: _full_like(x, 1), isnan=lambda x: x != x)


@_rule
def _pow(base: Any, exponent: Any) -> Traced:
    if type(exponent) is int and 1 <= exponent <= 4:
        return math.prod([base] * (exponent - 1), start=base)
    return _elementwise("power", base, exponent)


@_rule
def _where(test: Any, first: Any, second: Any) -> Traced:
    graph, dtype = graph_of(test, first, second), common_type(first, second)
    values = lift(graph, test, torch.bool), lift(graph, first, dtype), lift(graph, second, dtype)
    return broadcast(functools.partial(graph.apply, "where"), dtype, *values)


@_rule
def _clamp(values: Any, min: Any = None, max: Any = None) -> Any:
    values = values if min is None else _where(values < min, min, values)
    return values if max is None else _where(values > max, max, values)


@_rule
def _nan_to_num(values: Any, nan: float = 0) -> Any:
    return _clamp(_where(values != values, nan, values), torch.finfo(values.dtype).min, torch.finfo(values.dtype).max)


@_rule
def _to(values: Traced, dtype: torch.dtype) -> Traced:
    return lift(values.graph, values, dtype)


@_rule
def _full_like(like: Traced, value: float) -> Traced:
    return like.with_planes(lift(like.graph, value, like.dtype).planes * len(like.planes))


@_rule
def _expand_as(values: Traced, like: Traced) -> Traced:
    return broadcast(lambda plane, _: plane, values.dtype, values, like)


def _require_tasks(axis: int) -> None:
    if axis != TASK:
        raise Untraceable("only the task axis can be split or joined")


@_rule
def _split(values: Traced, sizes: int | list[int], axis: int) -> tuple[Traced, ...]:
    _require_tasks(axis)
    sizes = [sizes] * -(-len(values.planes) // sizes) if isinstance(sizes, int) else sizes
    return tuple(values[:, sum(sizes[:number]) :][:, :size] for number, size in enumerate(sizes))


@_rule
def _cat(parts: list[Any], axis: int) -> Traced:
    _require_tasks(axis)
    shape, dtype = sum((part[:, :1] for part in parts[1:]), parts[0][:, :1]), common_type(*parts)
    return shape.with_planes([plane for part in parts for plane in part.to(dtype).planes], dtype)


@_rule
def _stored(values: Traced) -> Traced:
    values.graph.kept.update(map(unwidened, values.planes))
    return values


@_rule
def _positions(like: Traced, axis: int) -> Traced:
    graph, rows, wide = like.graph, like.rows if axis == IOT_DEVICE else None, like.wide and axis == INDIVIDUAL
    if rows is None and not wide:
        return lift(graph, torch.arange(like.shape[axis]).view(1, -1, 1, 1), torch.int64)
    return Traced(graph, [graph.cast(graph.add("position", "i32", (), rows, wide), "i64")], torch.int64, rows, wide)


def _reduce(op: str, values: Traced, axis: int, keepdim: bool = False) -> Traced:
    """`op` is add, minimum or maximum; over individuals, also median."""
    graph = values.graph
    if not keepdim or axis not in (TASK, IOT_DEVICE, INDIVIDUAL):
        raise Untraceable("a reduction must keep its axis, and stay within a drop")
    values = values.to(torch.int64) if op == "add" and values.dtype == torch.bool else values
    if axis == TASK:
        return functools.reduce(RULES[op], values.split(1, TASK))
    if (axis == IOT_DEVICE and values.rows is None) or (axis == INDIVIDUAL and not values.wide):
        return values
    rows, wide = (None, values.wide) if axis == IOT_DEVICE else (values.rows, False)
    name = "over_rows" if axis == IOT_DEVICE else "over_lanes"
    planes = [
        graph.add(name, p.kind, (graph.spread(p, values.rows, values.wide),), rows, wide, op) for p in values.planes
    ]
    return Traced(graph, planes, values.dtype, rows, wide)


def _extreme(op: str, values: Any, axis: int, keepdim: bool = False) -> tuple[Traced, Traced]:
    """The least or greatest value, and the first place that has it."""
    extreme, place = _reduce(op, values, axis, keepdim), _positions(values, axis).int()
    first = _reduce("minimum", _where((values == extreme) | (values != values), place, 2**31 - 1), axis, True)
    return extreme, first.long()


for _name, _op in (("min", "minimum"), ("max", "maximum")):
    RULES[_name], RULES[f"a{_name}"] = functools.partial(_extreme, _op), functools.partial(_reduce, _op)
    RULES[f"arg{_name}"] = lambda *arguments, op=_op, **options: _extreme(op, *arguments, **options)[1]
RULES.update(
    sum=functools.partial(_reduce, "add"),
    total=functools.partial(_reduce, "add", keepdim=True),
    any=lambda values, *others, **options: _reduce("maximum", values.int(), *others, **options).to(torch.bool),
    all=lambda values, *others, **options: _reduce("minimum", values.int(), *others, **options).to(torch.bool),
)


@_rule
def _take(values: Traced, axis: int, index: Any) -> Traced:
    graph = values.graph
    if axis == TASK:
        taken, *others = values.split(1, TASK)
        for task, other in enumerate(others, 1):
            taken = _where(index == task, other, taken)
        return broadcast(lambda plane, _: plane, values.dtype, taken, index)
    along_rows = axis == IOT_DEVICE
    free = Traced(graph, values.planes, values.dtype, None if along_rows else values.rows, values.wide and along_rows)

    def gather(source: Node, place: Node) -> Node:
        if source.rows is None if along_rows else not source.wide:
            return source
        source, place = graph.in_memory(source), graph.index(place)
        if along_rows:
            wide = source.wide or place.wide
            operands = source, graph.spread(place, place.rows, wide)
            return graph.add("from_rows", source.kind, operands, place.rows, wide)
        rows = graph.common_rows(source.rows, place.rows)
        return graph.add(
            "from_lanes", source.kind, (source, graph.spread(place, place.rows, place.wide)), rows, place.wide
        )

    return broadcast(gather, values.dtype, free, index)


@_rule
def _neighbours(values: Traced) -> Traced:
    graph = values.graph
    narrow = map(unwidened, values.planes)
    planes = [graph.add("neighbours", p.kind, (graph.in_memory(p),), p.rows, True) if p.wide else p for p in narrow]
    return values.with_planes([graph.cast(new, old.kind) for new, old in zip(planes, values.planes, strict=True)])


def _into_groups(op: str, values: Traced, group: Traced, groups: Length) -> Traced:
    graph, rows, wide = values.graph, values.graph.common_rows(values.rows, group.rows), values.wide or group.wide

    def scatter(plane: Node, place: Node) -> Node:
        operands = graph.spread(plane, rows, wide), graph.spread(graph.index(place), rows, wide)
        return graph.add("into_groups", plane.kind, operands, groups.of, wide, op)

    return Traced(graph, broadcast(scatter, values.dtype, values, group).planes, values.dtype, groups.of, wide)


RULES["group_highest"] = functools.partial(_into_groups, "maximum")


@_rule
def _group_sum(values: Traced, group: Traced, groups: Length, _most: Traced) -> Traced:
    """One core adds in the order of the devices, so floats repeat without fixed point."""
    return _into_groups("add", values, group, groups)


@_rule
def _heads_and_load(load: Traced, group: Traced, groups: Length, _most: Traced) -> tuple[Traced, ...]:
    place = group.long()
    return tuple(
        _take(_into_groups("add", part, place, groups), IOT_DEVICE, place) for part in (_full_like(load, 1), load)
    )


@_rule
def _median(values: Traced) -> Traced:
    return _reduce("median", values, INDIVIDUAL, keepdim=True)


@_rule
def _sum_after(values: Traced, group: Traced, rank: Traced, groups: Length) -> Traced:
    graph, wide = values.graph, values.wide or group.wide or rank.wide
    if (rows := graph.common_rows(values.rows, group.rows, rank.rows)) is None:
        return _full_like(values, 0)

    def summed(plane: Node, *places: Node) -> Node:
        operands = tuple(graph.spread(node, rows, wide) for node in (plane, *map(graph.index, places)))
        return graph.add("sum_after", plane.kind, operands, rows, wide, groups.of)

    return broadcast(summed, values.dtype, values, group, rank)
