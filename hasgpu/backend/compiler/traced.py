"""A stand-in for a tensor, which records what a step does with it."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from hasgpu.backend.compiler.graph import TYPES, Graph, Node, Untraceable
from hasgpu.backend.layout import TASK

# By the name of the torch function, tensor method, operator or primitive of layout.py. rules.py fills it.
RULES: dict[str, Callable[..., Any]] = {}

# While a step is traced, it stands between the step and the rules.
RECORDER = contextvars.ContextVar[Callable[..., Any] | None]("recorder", default=None)

# What a value is in eager code. In torch's promotion of types, each counts for less than the next.
NUMBER, NO_AXES, AXES = range(3)


def rule_for(name: str) -> Callable[..., Any]:
    if name not in RULES:
        raise Untraceable(f"backend/compiler/rules.py has no rule for {name}")
    return RULES[name]


def _apply(name: str, *arguments: Any, **options: Any) -> Any:
    if (recorder := RECORDER.get()) is not None:
        return recorder(name, arguments, options)
    return rule_for(name)(*arguments, **options)


class Traced:
    device = torch.device("cpu")
    __array_ufunc__ = None  # so that a NumPy number leaves its operators to this class

    def __init__(
        self, graph: Graph, planes: Sequence[Node], dtype: torch.dtype, rows: int | None, wide: bool, rank: int = AXES
    ) -> None:
        self.graph, self.planes, self.dtype = graph, tuple(planes), dtype
        self.rows, self.wide, self.rank = rows, wide, rank

    @functools.cached_property
    def shape(self) -> tuple[Any, ...]:
        if self.rank != AXES:
            return ()
        rows = 1 if self.rows is None else Length(self.graph, self.rows)
        return 1, len(self.planes), rows, self.graph.lanes if self.wide else 1

    def with_planes(self, planes: Sequence[Node], dtype: torch.dtype | None = None) -> "Traced":
        return Traced(self.graph, planes, dtype or self.dtype, self.rows, self.wide, self.rank)

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        name = function.__name__
        is_operator = name.startswith("__") and not name.startswith("__i")
        return _apply(name.strip("_") if is_operator else name, *arguments, **options or {})

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(_apply, name, self)

    def __bool__(self) -> NoReturn:
        raise Untraceable("a step may not branch on a value or on the number of devices; use torch.where")

    def __getitem__(self, index: Any) -> "Traced":
        sliced: Traced = _apply("getitem", self, index)
        return sliced


def _define_operators() -> None:
    arithmetic = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift"]
    for name in (*arithmetic, "lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs"):
        setattr(Traced, f"__{name}__", lambda *operands, name=name: _apply(name, *operands))
    for name in arithmetic:
        setattr(Traced, f"__r{name}__", lambda right, left, name=name: _apply(name, left, right))
        setattr(Traced, f"__i{name}__", lambda left, right, name=name: _apply("in_place", left, name, right))


_define_operators()


class Length(Traced):
    """The length of the device axis. It is known only when the code runs, and is not 1."""

    def __init__(self, graph: Graph, of: int) -> None:
        super().__init__(graph, [graph.cast(graph.length(of), "i64")], torch.int64, None, False, NUMBER)
        self.of = of

    def __eq__(self, other: object) -> Any:
        return False if isinstance(other, int) and other == 1 else _apply("eq", self, other)


def graph_of(*values: Any) -> Graph:
    return next(value.graph for value in values if isinstance(value, Traced))


def rank_of(value: Any) -> int:
    if isinstance(value, Traced):
        return value.rank
    return (AXES if value.dim() else NO_AXES) if isinstance(value, Tensor) else NUMBER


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
        numbers = value.to(dtype).flatten().tolist()
    planes = [graph.constant(number, TYPES[dtype]) for number in numbers]
    return Traced(graph, planes, dtype, None, False, rank_of(value))


def broadcast(function: Callable[..., Node], dtype: torch.dtype, *values: Traced) -> Traced:
    """`function` of each task's planes."""
    graph, tasks = values[0].graph, max(len(value.planes) for value in values)
    if any(len(value.planes) not in (1, tasks) for value in values):
        raise Untraceable("the task axes do not broadcast")
    planes = [function(*(value.planes[task % len(value.planes)] for value in values)) for task in range(tasks)]
    rows = graph.common_rows(*(value.rows for value in values))
    wide, rank = any(value.wide for value in values), max(value.rank for value in values)
    return Traced(graph, planes, dtype, rows, wide, rank)
