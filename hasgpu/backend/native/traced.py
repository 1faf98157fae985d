"""A stand-in for a tensor, which records what a step does with it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK
from hasgpu.backend.native.graph import TYPES, Graph, Node, Untraceable

# By the name of the torch function, tensor method, operator or primitive of layout.py. rules.py fills it.
RULES: dict[str, Callable[..., Any]] = {}


def _apply(name: str, *arguments: Any, **options: Any) -> Any:
    if name not in RULES:
        raise Untraceable(f"backend/native/rules.py has no rule for {name}")
    return RULES[name](*arguments, **options)


class Traced:
    device = torch.device("cpu")

    def __init__(self, graph: Graph, planes: Sequence[Node], dtype: torch.dtype, rows: int | None, wide: bool) -> None:
        self.graph, self.planes, self.dtype, self.rows, self.wide = graph, list(planes), dtype, rows, wide

    @property
    def shape(self) -> tuple[int, int, Any, int]:
        rows = 1 if self.rows is None else Length(self.graph, self.rows)
        return 1, len(self.planes), rows, self.graph.lanes if self.wide else 1

    def with_planes(self, planes: Sequence[Node], dtype: torch.dtype | None = None) -> "Traced":
        return Traced(self.graph, planes, dtype or self.dtype, self.rows, self.wide)

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        return _apply(function.__name__.strip("_"), *arguments, **options or {})

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(_apply, name, self)

    def __bool__(self) -> NoReturn:
        raise Untraceable("a step may not branch on a value or on the number of devices; use torch.where")

    def __getitem__(self, index: Any) -> "Traced":
        whole = slice(None)
        if not isinstance(index, tuple) or len(index) != 2 or index[0] != whole or not isinstance(index[1], slice):
            raise Untraceable("only the task axis can be sliced, as in values[:, 1:2]")
        return self.with_planes(self.planes[index[1]])


def _define_operators() -> None:
    both_ways = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift"]
    for name in (*both_ways, *["lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs"]):
        setattr(Traced, f"__{name}__", lambda *operands, name=name: _apply(name, *operands))
    for name in both_ways:
        setattr(Traced, f"__r{name}__", lambda right, left, name=name: _apply(name, left, right))


_define_operators()


class Length(Traced):
    """The length of the device axis. It is known only when the code runs, and is not 1."""

    def __init__(self, graph: Graph, of: int) -> None:
        length = graph.add("length", "i32", (), None, False, of)
        super().__init__(graph, [graph.cast(length, "i64")], torch.int64, None, False)
        self.of = of

    def __eq__(self, other: object) -> Any:
        return False if isinstance(other, int) and other == 1 else _apply("eq", self, other)


def graph_of(*values: Any) -> Graph:
    return next(value.graph for value in values if isinstance(value, Traced))


def lift(graph: Graph, value: Any, dtype: torch.dtype) -> Traced:
    """A traced value, a number, or a tensor of one number for each task, as a traced value of this type."""
    if dtype not in TYPES:
        raise Untraceable(f"{dtype} is not among its types")
    if isinstance(value, Traced):
        return value.with_planes([graph.cast(plane, TYPES[dtype]) for plane in value.planes], dtype)
    numbers = [value]
    if isinstance(value, Tensor):
        if value.numel() != (value.shape[TASK] if value.dim() == 4 else 1):
            raise Untraceable("a tensor that is made inside a step may vary along the task axis alone")
        numbers = value.flatten().tolist()
    return Traced(graph, [graph.constant(number, TYPES[dtype]) for number in numbers], dtype, None, False)


def common_type(*values: Any) -> torch.dtype:
    """By torch's rule: a bare number changes the type only if it is of a higher kind."""
    types = [value.dtype for value in values if isinstance(value, Traced | Tensor)]
    dtype = functools.reduce(torch.promote_types, types, torch.bool)
    if not dtype.is_floating_point and any(isinstance(value, float) for value in values):
        return torch.float32
    return torch.int64 if dtype == torch.bool and any(type(value) is int for value in values) else dtype


def broadcast(function: Callable[..., Node], dtype: torch.dtype, *values: Traced) -> Traced:
    """`function` of each task's planes."""
    graph, tasks = values[0].graph, max(len(value.planes) for value in values)
    if any(len(value.planes) not in (1, tasks) for value in values):
        raise Untraceable("the task axes do not broadcast")
    planes = [function(*(value.planes[task % len(value.planes)] for value in values)) for task in range(tasks)]
    rows = graph.common_rows(*(value.rows for value in values))
    return Traced(graph, planes, dtype, rows, any(value.wide for value in values))
