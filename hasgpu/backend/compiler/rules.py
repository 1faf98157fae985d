"""The rules for what moves values along the axes: reductions, slices, and the primitives of layout.py.

elementwise.py has the others.
"""

import functools
from typing import Any

import torch

from hasgpu.backend.compiler.elementwise import full_like, rule, where
from hasgpu.backend.compiler.graph import Graph, Node, Untraceable, unwidened
from hasgpu.backend.compiler.traced import AXES, RULES, Length, Traced, broadcast, graph_of, lift
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK


def _axis(values: Traced, dim: int) -> int:
    if values.rank != AXES or type(dim) is not int or not -4 < dim < 4 or dim == 0:
        raise Untraceable("an operation must stay within a drop")
    return dim % 4


def _require_tasks(values: Traced, dim: int) -> None:
    if _axis(values, dim) != TASK:
        raise Untraceable("only the task axis can be split or joined")


@rule
def _getitem(values: Traced, index: Any) -> Traced:
    is_pair = isinstance(index, tuple) and len(index) == 2 and all(isinstance(part, slice) for part in index)
    if not is_pair or index[0] != slice(None) or (index[1].step or 1) < 0 or not values.planes[index[1]]:
        raise Untraceable("only the task axis can be sliced, as in values[:, 1:2]")
    _require_tasks(values, TASK)
    return values.with_planes(values.planes[index[1]])


@rule
def _split(values: Traced, sizes: int | list[int], dim: int) -> tuple[Traced, ...]:
    _require_tasks(values, dim)
    tasks = len(values.planes)
    if isinstance(sizes, int):
        return tuple(values[:, start : start + sizes] for start in range(0, tasks, sizes))
    if sum(sizes) != tasks:
        raise Untraceable("the sizes of a split do not add up")
    return tuple(values[:, sum(sizes[:number]) :][:, :size] for number, size in enumerate(sizes))


@rule
def _cat(parts: list[Any], dim: int) -> Traced:
    graph, dtype = graph_of(*parts), functools.reduce(torch.promote_types, (part.dtype for part in parts))
    parts = [lift(graph, part, dtype) for part in parts]
    _require_tasks(parts[0], dim)
    if len({(part.rows is None, part.wide, part.rank) for part in parts}) > 1:
        raise Untraceable("the parts of a cat differ on another axis")
    rows = graph.common_rows(*(part.rows for part in parts))
    return Traced(graph, [plane for part in parts for plane in part.planes], dtype, rows, parts[0].wide)


@rule
def _expand_as(values: Any, like: Any) -> Traced:
    values, like = (lift(graph_of(values, like), each, each.dtype) for each in (values, like))
    expanded = broadcast(lambda plane, _: plane, values.dtype, values, like)
    if (len(expanded.planes), expanded.rows is None, expanded.wide) != (len(like.planes), like.rows is None, like.wide):
        raise Untraceable("expand_as cannot make an axis shorter")
    return expanded


@rule
def _stored(values: Traced) -> Traced:
    values.graph.kept.update(map(unwidened, values.planes))
    return values


@rule
def _positions(like: Traced, axis: int) -> Traced:
    graph, axis = like.graph, _axis(like, axis)
    rows, wide = like.rows if axis == IOT_DEVICE else None, like.wide and axis == INDIVIDUAL
    if rows is None and not wide:
        planes = [graph.constant(place, "i64") for place in range(like.shape[axis])]
    else:
        planes = [graph.cast(graph.add("position", graph.index_kind, (), rows, wide), "i64")]
    return Traced(graph, planes, torch.int64, rows, wide)


def _reduce(op: str, values: Traced, dim: int, keepdim: bool = False) -> Traced:
    """`op` is add, minimum or maximum; over individuals, also median."""
    graph, axis = values.graph, _axis(values, dim)
    if not keepdim:
        raise Untraceable("a reduction must keep its axis")
    if axis == TASK:
        return functools.reduce(RULES[op], values.split(1, TASK))
    if values.dtype == torch.bool:
        return _reduce("maximum" if op == "add" else op, values.int(), axis, True).bool()
    if (axis == IOT_DEVICE and values.rows is None) or (axis == INDIVIDUAL and not values.wide):
        return values
    rows, wide = (None, values.wide) if axis == IOT_DEVICE else (values.rows, False)
    name = "over_rows" if axis == IOT_DEVICE else "over_lanes"
    whole = [graph.spread(plane, values.rows, values.wide) for plane in values.planes]
    return Traced(graph, [graph.add(name, p.kind, (p,), rows, wide, op) for p in whole], values.dtype, rows, wide)


def _extreme(op: str, values: Any, dim: int, keepdim: bool = False) -> tuple[Traced, Traced]:
    """The least or greatest value, and the first place that has it."""
    extreme = _reduce(op, values, dim, keepdim)
    place = _positions(values, dim).to(torch.int32 if values.graph.index_kind == "i32" else torch.int64)
    there = where((values == extreme) | (values != values), place, torch.iinfo(place.dtype).max)
    return extreme, _reduce("minimum", there, dim, True).long()


def _place_of_extreme(op: str, values: Any, dim: int, keepdim: bool = False) -> Traced:
    if values.dtype == torch.bool:
        raise Untraceable("torch has no argmin or argmax of truth values")
    return _extreme(op, values, dim, keepdim)[1]


for _name, _op in (("min", "minimum"), ("max", "maximum")):
    RULES[_name] = functools.partial(_extreme, _op)
    RULES[f"a{_name}"] = functools.partial(_reduce, _op)
    RULES[f"arg{_name}"] = functools.partial(_place_of_extreme, _op)


@rule
def _sum(values: Traced, dim: int, keepdim: bool = False) -> Traced:
    return _reduce("add", values if values.dtype.is_floating_point else values.long(), dim, keepdim)


@rule
def _total(values: Traced, axis: int) -> Traced:
    return _reduce("add", values, axis, keepdim=True)


@rule
def _any(values: Traced, dim: int, keepdim: bool = False) -> Traced:
    return _reduce("maximum", values.bool(), dim, keepdim)


@rule
def _all(values: Traced, dim: int, keepdim: bool = False) -> Traced:
    return _reduce("minimum", values.bool(), dim, keepdim)


@rule
def _median(values: Traced) -> Traced:
    if values.dtype != torch.float32:
        raise Untraceable("median is compiled for float32 alone")
    return _reduce("median", values, INDIVIDUAL, keepdim=True)


def _places(graph: Graph, index: Any, count: Node) -> Traced:
    """Checked, and in the graph's type for indices, whatever the dtype says."""
    index = lift(graph, index, torch.int64)
    return index.with_planes([graph.index(plane, count) for plane in index.planes])


def _take_task(values: Traced, index: Any) -> Traced:
    graph = values.graph
    places = _places(graph, index, graph.constant(len(values.planes), "i64"))

    def choose(place: Node) -> Node:
        taken = values.planes[0]
        for task, plane in enumerate(values.planes[1:], 1):
            taken = graph.apply("where", graph.apply("eq", place, graph.constant(task, place.kind)), plane, taken)
        return taken

    return broadcast(lambda _, place: choose(place), values.dtype, values[:, :1], places)


@rule
def _take(values: Any, axis: int, index: Any) -> Traced:
    graph = graph_of(values, index)
    values = lift(graph, values, values.dtype)
    if _axis(values, axis) == TASK:
        return _take_task(values, index)
    along_rows = _axis(values, axis) == IOT_DEVICE
    if along_rows:
        count = graph.constant(1, "i64") if values.rows is None else graph.length(values.rows)
    else:
        count = graph.constant(values.shape[INDIVIDUAL], "i64")

    def gather(source: Node, place: Node) -> Node:
        if source.rows is None if along_rows else not source.wide:
            return source
        source = graph.in_memory(source)
        if along_rows:
            wide = source.wide or place.wide
            return graph.add(
                "from_rows", source.kind, (source, graph.spread(place, place.rows, wide)), place.rows, wide
            )
        rows = graph.common_rows(source.rows, place.rows)
        return graph.add("from_lanes", source.kind, (source, place), rows, place.wide)

    others = Traced(graph, values.planes, values.dtype, None if along_rows else values.rows, values.wide and along_rows)
    return broadcast(gather, values.dtype, others, _places(graph, index, count))


@rule
def _neighbours(values: Traced) -> Traced:
    graph = values.graph

    def swapped(plane: Node) -> Node:
        if not (narrow := unwidened(plane)).wide:
            return plane
        return graph.cast(
            graph.add("neighbours", narrow.kind, (graph.in_memory(narrow),), narrow.rows, True), plane.kind
        )

    return values.with_planes(list(map(swapped, values.planes)))


def _require_numbers(values: Traced) -> None:
    if values.dtype == torch.bool:
        raise Untraceable("truth values are not compiled in groups")


def _into_groups(op: str, values: Traced, group: Traced, groups: Length) -> Traced:
    graph, wide = values.graph, values.wide or group.wide
    rows = graph.common_rows(values.rows, group.rows)
    _require_numbers(values)

    def scatter(*planes: Node) -> Node:
        operands = tuple(graph.spread(plane, rows, wide) for plane in planes)
        return graph.add("into_groups", planes[0].kind, operands, groups.of, wide, op)

    planes = broadcast(scatter, values.dtype, values, _places(graph, group, graph.length(groups.of))).planes
    return Traced(graph, planes, values.dtype, groups.of, wide)


RULES["group_highest"] = functools.partial(_into_groups, "maximum")


@rule
def _group_sum(values: Traced, group: Traced, groups: Length, _most: Traced) -> Traced:
    """Both targets add in the order of the devices, so floats repeat without fixed point."""
    return _into_groups("add", values, group, groups)


@rule
def _heads_and_load(load: Traced, group: Traced, groups: Length, _most: Traced) -> tuple[Traced, ...]:
    sums = (_into_groups("add", part, group, groups) for part in (full_like(load, 1), load))
    return tuple(_take(each, IOT_DEVICE, group) for each in sums)


@rule
def _sum_after(values: Traced, group: Traced, rank: Traced, groups: Length) -> Traced:
    graph, wide = values.graph, values.wide or group.wide or rank.wide
    _require_numbers(values)
    if (rows := graph.common_rows(values.rows, group.rows, rank.rows)) is None:
        return broadcast(lambda plane, *_: plane, values.dtype, full_like(values, 0), group, rank)

    def summed(*planes: Node) -> Node:
        operands = tuple(graph.spread(plane, rows, wide) for plane in planes)
        return graph.add("sum_after", planes[0].kind, operands, rows, wide, groups.of)

    places = _places(graph, group, graph.length(groups.of)), _places(graph, rank, graph.length(rows))
    return broadcast(summed, values.dtype, values, *places)
