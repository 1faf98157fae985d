"""In which loop each node is computed.

A step is a row of stages, each a loop over rows. A sum over the rows, or a read from another row, ends
one. Inside the loop, passes of plain statements (even) alternate with vector loops over the lanes (odd).
"""

from collections import defaultdict
from typing import NamedTuple

from hasgpu.backend.native.graph import Graph, Node

FREE = ("input", "constant", "length", "position")  # at hand everywhere
ACCUMULATING = ("over_rows", "into_groups")  # whole only when their loop has ended
WHOLE = ("sum_after",)  # have loops over the rows of their own
CALLS = ("over_lanes", "from_lanes", "from_rows", "neighbours", "into_groups", *WHOLE)  # read whole rows from memory
_DEAR = ("truediv", "floordiv", "mod", "sqrt", "exp", "expm1", "log", "log1p", "power")
_WORTH_STORING = 5  # operations; anything cheaper is computed again by each loop that needs it


class Place(NamedTuple):
    """Places sort in the order in which they run."""

    stage: int
    rows: int  # -1 for what has no rows
    turn: int

    @property
    def loop(self) -> tuple[int, int]:
        return self.stage, self.rows


def rows_of(graph: Graph, node: Node) -> int:
    rows = graph.length_of(node.rows)
    return -1 if rows is None else rows


def reads_whole(user: Node, operand: Node) -> bool:
    return operand.op in ACCUMULATING or user.op in WHOLE or (user.op == "from_rows" and operand is user.operands[0])


def _in_lane_loop(node: Node) -> bool:
    return node.wide and node.op not in CALLS


def _earliest(graph: Graph, nodes: list[Node]) -> dict[Node, Place]:
    earliest: dict[Node, Place] = {}
    for node in nodes:
        rows = -1 if node.op in WHOLE else rows_of(graph, node.operands[0] if node.op in ACCUMULATING else node)
        stage, turn = 0, 0
        for operand in (operand for operand in node.operands if operand.op not in FREE):
            before = earliest[operand]
            if reads_whole(node, operand) or before.rows != rows:
                stage, turn = max((stage, turn), (before.stage + (before.rows >= 0 or rows < 0), 0))
            else:
                stage, turn = max((stage, turn), (before.stage, before.turn))
        earliest[node] = Place(stage, rows, turn + (turn % 2 != _in_lane_loop(node)))
    return earliest


def _cheap(graph: Graph, nodes: list[Node], outputs: set[Node]) -> set[Node]:
    cost: dict[Node, int] = {}
    for node in nodes:
        held = node in graph.kept or node in outputs or node.op in (*CALLS, *ACCUMULATING)
        if not held and node.rows is not None:
            own = _WORTH_STORING if node.op in _DEAR else 1
            cost[node] = own + sum(cost.get(operand, 0) for operand in node.operands if operand.wide == node.wide)
    return {node for node, operations in cost.items() if operations < _WORTH_STORING}


def schedule(graph: Graph, outputs: list[Node]) -> dict[Node, list[Place]]:
    """Results and sums go as early as they can, and all else as late, so that little passes through memory."""
    needed = set(outputs)
    for node in reversed(graph.nodes.values()):
        needed.update(node.operands if node in needed else ())
    nodes = [node for node in graph.nodes.values() if node in needed and node.op not in FREE]
    earliest, results = _earliest(graph, nodes), set(outputs)
    cheap = _cheap(graph, nodes, results)
    wanted: dict[Node, set[Place]] = defaultdict(set)
    places: dict[Node, list[Place]] = {}
    for node in reversed(nodes):
        if node in results or node.op in ACCUMULATING:
            wanted[node].add(earliest[node])
        places[node] = sorted(wanted[node])[: None if node in cheap else 1]
        for operand in (operand for operand in node.operands if operand.op not in FREE):
            for place in places[node]:
                if reads_whole(node, operand) or earliest[operand].rows != place.rows:
                    wanted[operand].add(earliest[operand])
                else:
                    wanted[operand].add(place._replace(turn=place.turn - (place.turn % 2 != _in_lane_loop(operand))))
    return {node: places[node] for node in nodes}
