"""What a traced step computes for one drop: planes of [row, lane] values, one plane for each task.

Rows are the device axis, whose length is left free. Lanes are the individuals.
"""

import dataclasses
from typing import Any

import torch

TYPES = {torch.float32: "f32", torch.float64: "f64", torch.int64: "i64", torch.int32: "i32", torch.bool: "bool"}
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_WORD = 0xFFFFFFFF


class Untraceable(Exception):
    """The step does something that the compiler has no rule for."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Node:
    number: int  # operands come before their users
    op: str
    kind: str  # a C type
    operands: tuple["Node", ...]
    rows: int | None  # the input whose length it has
    wide: bool  # whether it differs between lanes
    value: Any = None


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.kept: set[Node] = set()  # what layout.stored asked to compute once
        self.lanes = 1
        self._same_as: dict[int, int] = {}

    def length_of(self, rows: int | None) -> int | None:
        """The first input that is known to be as long."""
        while rows in self._same_as:
            rows = self._same_as[rows]
        return rows

    def common_rows(self, *each: int | None) -> int | None:
        """Broadcasting shows that these lengths are equal."""
        first, *others = sorted({found for rows in each if (found := self.length_of(rows)) is not None}) or [-1]
        self._same_as.update(dict.fromkeys(others, first))
        return None if first < 0 else first

    def add(
        self, op: str, kind: str, operands: tuple[Node, ...], rows: int | None, wide: bool, value: Any = None
    ) -> Node:
        key = (op, kind, operands, rows, wide, repr(value))
        if key not in self.nodes:
            self.nodes[key] = Node(len(self.nodes), op, kind, operands, rows, wide, value)
        return self.nodes[key]

    def constant(self, value: float, kind: str) -> Node:
        return self.add("constant", kind, (), None, False, float(value) if kind[0] == "f" else int(value))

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
            return self.constant(node.value != 0 if kind == "bool" else node.value, kind)
        return self._each("cast", kind, node)

    def apply(self, op: str, *operands: Node) -> Node:
        """An elementwise operation. Where 32 bits give the same int64, they are used: they vectorise."""
        test, values = (operands[:1], operands[1:]) if op == "where" else ((), operands)
        kind = values[0].kind
        if kind == "i64":
            if op == "and" and _fits(values[1], "u32"):
                low = self.low_word(values[0])
                whole = values[1].op == "constant" and values[1].value == _WORD
                return self.cast(low if whole else self._each(op, "u32", low, self.cast(values[1], "u32")), kind)
            for short in ("i32", "u32"):
                keeps_range = op in ("and", "or", "xor", "where", "minimum", "maximum", *COMPARISONS)
                keeps_range |= op == "rshift" and values[1].op == "constant" and values[1].value < 32
                if keeps_range and all(_fits(node, short) for node in values):
                    result = self.apply(op, *test, *(self.cast(node, short) for node in values))
                    return result if op in COMPARISONS else self.cast(result, kind)
        return self._each(op, "bool" if op in COMPARISONS else kind, *operands)

    def low_word(self, node: Node, is_index: bool = False) -> Node:
        """The low 32 bits, which for sums and products follow from those of the operands."""
        node = unwidened(node)
        if node.op == "constant":
            return self.constant(node.value & _WORD, "u32")
        if node.kind == "i64" and node.op in ("add", "sub", "mul", "and", "or", "xor") and node not in self.kept:
            return self._each(node.op, "u32", *(self.low_word(operand, is_index) for operand in node.operands))
        if is_index and node.op == "cast" and node.operands[0].kind[0] == "f":
            node = self.cast(node.operands[0], "i32")
        return self.cast(node, "u32")

    def index(self, node: Node) -> Node:
        return self.cast(self.low_word(node, is_index=True), "i32")


def unwidened(node: Node) -> Node:
    widened = node.op == "cast" and node.kind == "i64" and node.operands[0].kind in ("i32", "u32")
    return node.operands[0] if widened else node


def _fits(node: Node, kind: str) -> bool:
    if node.op == "constant":
        return bool(0 <= node.value <= _WORD if kind == "u32" else -(2**31) <= node.value < 2**31)
    return unwidened(node).kind == kind
