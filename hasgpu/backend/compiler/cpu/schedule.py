"""In which loop each node is computed.

A step is a row of stages, each a loop over rows. A sum over the rows, or a read from another row, ends
one. Inside the loop, passes of plain statements (even) alternate with vector loops over the lanes (odd).
"""

from collections import defaultdict
from typing import NamedTuple

from hasgpu.backend.compiler.graph import FREE, Node
from hasgpu.backend.compiler.program import Program

ACCUMULATING = ("over_rows", "into_groups")  # whole only when their loop has ended
WHOLE = ("sum_after",)  # have loops over the rows of their own
CALLS = ("over_lanes", "from_lanes", "from_rows", "neighbours", "into_groups", *WHOLE)  # read whole rows from memory


class Place(NamedTuple):
    """Places sort in the order in which they run."""

    stage: int
    rows: int  # -1 for what has no rows
    turn: int

    @property
    def loop(self) -> tuple[int, int]:
        return self.stage, self.rows


def rows_of(node: Node) -> int:
    return -1 if node.rows is None else node.rows


def reads_whole(user: Node, operand: Node) -> bool:
    return operand.op in ACCUMULATING or user.op in WHOLE or (user.op == "from_rows" and operand is user.operands[0])


def _in_lane_loop(node: Node) -> bool:
    return node.wide and node.op not in CALLS


def _earliest(nodes: list[Node]) -> dict[Node, Place]:
    earliest: dict[Node, Place] = {}
    for node in nodes:
        rows = -1 if node.op in WHOLE else rows_of(node.operands[0] if node.op in ACCUMULATING else node)
        stage, turn = 0, 0
        for operand in (operand for operand in node.operands if operand.op not in FREE):
            before = earliest[operand]
            if reads_whole(node, operand) or before.rows != rows:
                stage, turn = max((stage, turn), (before.stage + (before.rows >= 0 or rows < 0), 0))
            else:
                stage, turn = max((stage, turn), (before.stage, before.turn))
        earliest[node] = Place(stage, rows, turn + (turn % 2 != _in_lane_loop(node)))
    return earliest


def schedule(program: Program) -> dict[Node, list[Place]]:
    """Results and sums go as early as they can, and all else as late, so that little passes through memory."""
    nodes = [node for node in program.nodes if node.op not in FREE]
    earliest, results = _earliest(nodes), {result.node for result in program.results}
    cheap = program.cheap(node for node in nodes if node.rows is not None and node.op not in (*CALLS, *ACCUMULATING))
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
