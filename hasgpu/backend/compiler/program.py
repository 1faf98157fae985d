"""A traced function in the form that both printers take: only what its results need, with multiply-adds fused."""

import dataclasses
import functools
import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from hasgpu.backend.compiler.graph import Graph, Node

_DEAR = ("div", "floordiv", "mod", "sqrt", "exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "tanh", "pow")
_WORTH_STORING = 5  # operations


class Result(NamedTuple):
    """One plane of an output."""

    node: Node
    tensor: int
    task: int
    replaces: Node | None  # the plane of the state that it becomes


class Argument(NamedTuple):
    """A tensor that the compiled code reads or writes."""

    name: str
    kind: str
    tasks: int
    rows: int | None  # the input whose length it has
    wide: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Its tensors are the inputs, then the outputs. A step's first inputs and first outputs are its state.

    The state is copied from those inputs to those outputs before step 0, and from then on is updated where it lies.
    """

    name: str
    lanes: int
    index_kind: str
    tensors: list[Argument]
    inputs: int  # how many tensors are
    carried: int  # how many tensors the state has
    nodes: list[Node]
    kept: set[Node]  # what layout.stored asked to compute once
    results: list[Result]

    @functools.cached_property
    def digest(self) -> str:
        """Of all that the compiled code depends on. Names and origins are for readers alone."""
        nodes = [
            (
                node.op,
                node.kind,
                [each.number for each in node.operands],
                node.rows,
                node.wide,
                node.value,
                node in self.kept,
            )
            for node in self.nodes
        ]
        results = [(result.node.number, result.tensor, result.task) for result in self.results]
        tensors = [argument[1:] for argument in self.tensors]
        described = self.lanes, self.index_kind, tensors, self.inputs, self.carried, nodes, results
        return hashlib.sha256(repr(described).encode()).hexdigest()

    def cheap(self, candidates: Iterable[Node]) -> set[Node]:
        """Those of these nodes that each loop computes again, as that costs less than keeping them in memory."""
        held, cost = self.kept | {result.node for result in self.results}, dict[Node, int]()
        for node in candidates:
            if node not in held:
                own = _WORTH_STORING if node.op in _DEAR else 1
                cost[node] = own + sum(cost.get(operand, 0) for operand in node.operands if operand.wide == node.wide)
        return {node for node, operations in cost.items() if operations < _WORTH_STORING}

    @property
    def lengths(self) -> list[int]:
        """The inputs whose lengths the code needs."""
        return sorted({argument.rows for argument in self.tensors if argument.rows is not None})


def _needed(graph: Graph, results: list[Result]) -> list[Node]:
    needed = {result.node for result in results} | {result.replaces for result in results}
    for node in reversed(graph.nodes.values()):
        if node in needed:
            needed.update(node.operands)
    return [node for node in graph.nodes.values() if node in needed]


def _products_to_fuse(graph: Graph, nodes: list[Node], results: list[Result]) -> dict[Node, Node]:
    """For each sum or difference, a product of its own shape that nothing else needs."""
    uses = Counter([operand for node in nodes for operand in node.operands] + [result.node for result in results])
    products = {}
    for node in nodes:
        for operand in node.operands if node.op in ("add", "sub") and node.kind in ("f32", "f64") else ():
            same_shape = graph.length_of(operand.rows) == graph.length_of(node.rows) and operand.wide == node.wide
            if operand.op == "mul" and uses[operand] == 1 and same_shape and operand not in graph.kept:
                products[node] = operand
    return products


def finished(graph: Graph, results: list[Result]) -> tuple[list[Node], set[Node], list[Result]]:
    """A program's nodes, those of them that are kept, and its results. No compiler may fuse anything else."""
    needed = _needed(graph, results)
    products = _products_to_fuse(graph, needed, results)
    fused, new = set(products.values()), dict[Node, Node]()
    for node in needed:
        if node in fused:
            continue
        op, operands = node.op, node.operands
        if product := products.get(node):
            comes_first = product is operands[0]
            op = "multiply_add" if op == "add" else "multiply_subtract" if comes_first else "subtract_product"
            operands = *product.operands, operands[1] if comes_first else operands[0]
        new[node] = dataclasses.replace(
            node,
            number=len(new),
            op=op,
            operands=tuple(new[operand] for operand in operands),
            rows=graph.length_of(node.rows),
            value=graph.length_of(node.value) if op in ("length", "sum_after") else node.value,
        )
    renamed = [each._replace(node=new[each.node], replaces=each.replaces and new[each.replaces]) for each in results]
    return list(new.values()), {new[node] for node in graph.kept if node in new}, renamed
