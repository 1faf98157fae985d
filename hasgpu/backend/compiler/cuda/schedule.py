"""In which phase each node is computed.

A step is a row of phases with a barrier after each. Within a phase no thread reads what another has
written, so a phase ends wherever values go from one row or lane to another.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

from hasgpu.backend.compiler.graph import FREE, Node
from hasgpu.backend.compiler.program import Program

GATHERS = ("from_rows", "from_lanes", "neighbours")  # read their first operand at another row or lane
REDUCTIONS = ("over_rows", "over_lanes", "into_groups", "sum_after")  # have loops of their own, in a fixed order


class Shape(NamedTuple):
    rows: int | None
    wide: bool


class Loop(NamedTuple):
    """Over every row and lane of a shape. A thread keeps the values of one of them in registers."""

    phase: int
    shape: Shape


class Schedule(NamedTuple):
    loops: dict[Loop, list[Node]]  # what each computes or loads, in order
    reductions: dict[int, list[Node]]  # by phase
    written: dict[Node, int]  # the phase in which each node is computed for good
    reads: dict[Node, list[Loop | int]]  # from memory: at the thread's own place in a loop, or anywhere in a phase

    def computes(self, loop: Loop, node: Node) -> bool:
        """Else the loop loads it."""
        return node.op != "input" and loop not in self.reads.get(node, ())


def shape_of(node: Node) -> Shape:
    return Shape(node.rows, node.wide)


def reads_anywhere(user: Node) -> tuple[Node, ...]:
    """The operands that it needs whole, in memory."""
    return user.operands if user.op in REDUCTIONS else user.operands[:1] if user.op in GATHERS else ()


def reads_in_place(user: Node) -> tuple[Node, ...]:
    """The operands that it needs at its own row and lane."""
    return user.operands[len(reads_anywhere(user)) :]


def _earliest(nodes: list[Node], cheap: set[Node]) -> dict[Node, int]:
    earliest: dict[Node, int] = {}

    @functools.cache
    def computable(node: Node, shape: Shape) -> int:
        """The first phase in which a loop of this shape has all its operands."""
        phases = [earliest[operand] + 1 for operand in reads_anywhere(node) if operand.op not in FREE]
        for operand in reads_in_place(node):
            if operand in cheap:
                phases.append(computable(operand, shape))
            elif operand.op not in FREE:
                is_the_same_thread = shape_of(operand) == shape and operand.op not in REDUCTIONS
                phases.append(earliest[operand] + (0 if is_the_same_thread else 1))
        return max(phases, default=0)

    for node in nodes:
        earliest[node] = computable(node, shape_of(node))
    return earliest


def _phases(program: Program, nodes: list[Node], cheap: set[Node]) -> dict[Node, int]:
    """Results and reductions go as early as they can, and all else as late, so that little passes through memory."""
    earliest, phases = _earliest(nodes, cheap), dict[Node, int]()
    wanted: dict[Node, set[Loop]] = defaultdict(set)
    early = {result.node for result in program.results}.union(*map(reads_anywhere, nodes))
    for node in reversed(nodes):
        loops = wanted[node]
        if node not in cheap:
            is_early = node in early or node.op in REDUCTIONS or any(loop.shape != shape_of(node) for loop in loops)
            phases[node] = earliest[node] if is_early else min(loop.phase for loop in loops)
            loops = {Loop(phases[node], shape_of(node))}
        for operand in reads_in_place(node):
            wanted[operand] |= loops
    return dict(reversed(phases.items()))


def schedule(program: Program) -> Schedule:
    nodes = [node for node in program.nodes if node.op not in FREE]
    in_memory = set[Node]().union(*map(reads_anywhere, nodes))
    cheap = program.cheap(node for node in nodes if node.op not in REDUCTIONS and node not in in_memory)
    written = _phases(program, nodes, cheap)
    loops: dict[Loop, dict[Node, None]] = defaultdict(dict)
    reductions: dict[int, list[Node]] = defaultdict(list)
    reads: dict[Node, list[Loop | int]] = defaultdict(list)

    def compute(node: Node, loop: Loop) -> None:
        for operand in reads_anywhere(node):
            reads[operand].append(loop.phase)
        for operand in reads_in_place(node):
            if operand in loops[loop] or (operand.op in FREE and operand.op != "input"):
                continue
            if operand in cheap:
                compute(operand, loop)
            else:
                reads[operand].append(loop)
                loops[loop][operand] = None
        loops[loop][node] = None

    for node, phase in written.items():
        if node.op in REDUCTIONS:
            reductions[phase].append(node)
            for operand in node.operands:
                reads[operand].append(phase)
        else:
            compute(node, Loop(phase, shape_of(node)))
    return Schedule({loop: list(own) for loop, own in loops.items()}, dict(reductions), written, dict(reads))
