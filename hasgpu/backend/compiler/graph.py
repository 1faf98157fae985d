"""What a traced step computes for one drop: planes of [row, lane] values, one plane for each task.

Rows are the device axis, whose length is left free. Lanes are the individuals.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

TYPES = {torch.float32: "f32", torch.float64: "f64", torch.int64: "i64", torch.int32: "i32", torch.bool: "bool"}
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
FREE = ("input", "constant", "length", "position")  # at hand everywhere

_FLOATS: dict[str, Any] = {"f32": np.float32, "f64": np.float64}
_RANGES = {"i32": range(-(2**31), 2**31), "u32": range(2**32), "i64": range(-(2**63), 2**63)}
_WORD = 0xFFFFFFFF
_KEEP_THE_RANGE = ("and", "or", "xor", "where", "minimum", "maximum", *COMPARISONS)


class Untraceable(Exception):
    """The step does something that the compiler has no exact rule for."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Node:
    number: int  # operands come before their users
    op: str
    kind: str  # a C type
    operands: tuple["Node", ...]
    rows: int | None  # the input whose length it has
    wide: bool  # whether it differs between lanes
    value: Any = None
    origin: str = ""  # the function that computes it, for those who read the generated code


def _as_kind(value: float, kind: str) -> float:
    """A denormal is zero, here as in all compiled code."""
    if kind == "bool":
        return value != 0
    if kind in _FLOATS:
        with np.errstate(over="ignore"):
            rounded = float(_FLOATS[kind](value))
        return math.copysign(0, rounded) if abs(rounded) < np.finfo(_FLOATS[kind]).tiny else rounded
    if not math.isfinite(value) or int(value) not in _RANGES[kind]:
        raise Untraceable(f"{value} does not fit its integer type")
    return int(value)


class Graph:
    def __init__(self, lanes: int, index_kind: str) -> None:
        self.lanes, self.index_kind = lanes, index_kind
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.kept: set[Node] = set()  # what layout.stored asked to compute once
        self.origin = ""  # of the nodes that are added now
        self._same_as: dict[int, int] = {}

    def length_of(self, rows: int | None) -> int | None:
        """The first input that is known to be as long."""
        while rows in self._same_as:
            rows = self._same_as[rows]
        return rows

    def common_rows(self, *each: int | None) -> int | None:
        """Broadcasting shows that these lengths are equal."""
        lengths = sorted({found for rows in each if (found := self.length_of(rows)) is not None})
        if not lengths:
            return None
        self._same_as.update(dict.fromkeys(lengths[1:], lengths[0]))
        return lengths[0]

    def add(
        self, op: str, kind: str, operands: tuple[Node, ...], rows: int | None, wide: bool, value: Any = None
    ) -> Node:
        key = (op, kind, operands, rows, wide, repr(value))
        if key not in self.nodes:
            self.nodes[key] = Node(len(self.nodes), op, kind, operands, rows, wide, value, self.origin)
        return self.nodes[key]

    def constant(self, value: float, kind: str) -> Node:
        return self.add("constant", kind, (), None, False, _as_kind(value, kind))

    def length(self, rows: int) -> Node:
        return self.add("length", self.index_kind, (), None, False, rows)

    def spread(self, node: Node, rows: int | None, wide: bool) -> Node:
        """The node, repeated to fill this shape."""
        fits = self.length_of(node.rows) == self.length_of(rows) and node.wide == wide and node.operands
        return node if fits else self.add("copy", node.kind, (node,), rows, wide)

    def in_memory(self, node: Node) -> Node:
        return self.spread(node, node.rows, node.wide) if node.op == "position" else node

    def _each(self, op: str, kind: str, *operands: Node) -> Node:
        rows = self.common_rows(*(node.rows for node in operands))
        return self.add(op, kind, operands, rows, any(node.wide for node in operands))

    def cast(self, node: Node, kind: str) -> Node:
        node = node if node.kind == kind else unwidened(node)
        if node.kind == kind:
            return node
        if node.op == "constant":
            return self.constant(node.value, kind)
        return self._each("cast", kind, node)

    def apply(self, op: str, *operands: Node) -> Node:
        """An elementwise operation. Where 32 bits give the same int64, they are used: they vectorise."""
        test, values = (operands[:1], operands[1:]) if op == "where" else ((), operands)
        kind = values[0].kind
        if kind == "i64" and op == "and" and _fits(values[1], "u32"):
            low = self._low_word(values[0])
            is_whole_word = values[1].op == "constant" and values[1].value == _WORD
            return self.cast(low if is_whole_word else self._each(op, "u32", low, self.cast(values[1], "u32")), kind)
        if kind == "i64" and (op in _KEEP_THE_RANGE or (op == "rshift" and values[1].value < 32)):
            for short in ("i32", "u32"):
                if all(_fits(node, short) for node in values):
                    result = self.apply(op, *test, *(self.cast(node, short) for node in values))
                    return result if op in COMPARISONS else self.cast(result, kind)
        return self._each(op, "bool" if op in COMPARISONS else kind, *operands)

    def _low_word(self, node: Node, is_index: bool = False) -> Node:
        """The low 32 bits, which for sums and products follow from those of the operands."""
        node = unwidened(node)
        if node.op == "constant":
            return self.constant(node.value & _WORD, "u32")
        if node.kind == "i64" and node.op in ("add", "sub", "mul", "and", "or", "xor") and node not in self.kept:
            return self._each(node.op, "u32", *(self._low_word(operand, is_index) for operand in node.operands))
        if is_index and node.op == "cast" and node.operands[0].kind in _FLOATS:
            node = self.cast(node.operands[0], "i32")
        return self.cast(node, "u32")

    def index(self, node: Node, count: Node) -> Node:
        """An int64 as a place among so many. One that is out of range reads place 0, and the call fails afterwards."""
        if self.index_kind == "i32":
            node = self.cast(self._low_word(node, is_index=True), "i32")
        return self._each("checked", self.index_kind, node, self.cast(count, self.index_kind))


def unwidened(node: Node) -> Node:
    widened = node.op == "cast" and node.kind == "i64" and node.operands[0].kind in ("i32", "u32")
    return node.operands[0] if widened else node


def _fits(node: Node, kind: str) -> bool:
    return node.value in _RANGES[kind] if node.op == "constant" else unwidened(node).kind == kind
