"""Where each value that outlives its loop is kept. The state is updated where it lies if that is safe."""

from collections import defaultdict
from typing import NamedTuple

from hasgpu.backend.compiler.cuda.schedule import REDUCTIONS, Loop, Schedule, Shape, shape_of
from hasgpu.backend.compiler.graph import Node
from hasgpu.backend.compiler.program import Program, Result


class Home(NamedTuple):
    tensor: int  # past the program's own come those of the scratch
    plane: int


class Scratch(NamedTuple):
    """A tensor of planes that the code needs for itself, in each drop."""

    kind: str
    shape: Shape
    planes: int


def _phase(read: Loop | int) -> int:
    return read.phase if isinstance(read, Loop) else read


class Buffers:
    def __init__(self, program: Program, schedule: Schedule) -> None:
        self._program, self._schedule = program, schedule
        self._busy_until: dict[tuple[str, Shape], list[int]] = defaultdict(list)  # the last phase of each plane
        self.home = {node: Home(*node.value) for node in program.nodes if node.op == "input"}
        self.workspace: dict[Node, list[Home]] = {}  # of each sum_after
        self.late = [result for result in program.results if not self._may_overwrite(result)]
        self.home |= {each.node: Home(each.tensor, each.task) for each in program.results if each not in self.late}
        self.phases = 1 + max(schedule.written.values(), default=0)  # the late results are copied in one more
        late = {result.node for result in self.late}
        for node, first in sorted(schedule.written.items(), key=lambda item: item[1]):
            if node not in self.home and (node in schedule.reads or node in late):
                last = self.phases if node in late else max(map(_phase, schedule.reads[node]))
                self.home[node] = self._take(node.kind, shape_of(node), first, last)
            if node.op == "sum_after":
                needs = ("i32", shape_of(node)), ("i32", shape_of(node)), (node.kind, Shape(node.value, node.wide))
                self.workspace[node] = [self._take(kind, shape, first, first) for kind, shape in needs]

    @property
    def scratch(self) -> list[Scratch]:
        return [Scratch(kind, shape, len(planes)) for (kind, shape), planes in self._busy_until.items()]

    def _may_overwrite(self, result: Result) -> bool:
        """A loop stores after it has loaded, so the thread that writes a value may itself read the old one."""
        if result.replaces is None:
            return True
        written = self._schedule.written[result.node]
        own = None if result.node.op in REDUCTIONS else Loop(written, shape_of(result.node))
        return all(read == own or _phase(read) < written for read in self._schedule.reads.get(result.replaces, ()))

    def _take(self, kind: str, shape: Shape, first: int, last: int) -> Home:
        """A plane is used again once a barrier lies between its last reader and its next writer."""
        planes = self._busy_until[kind, shape]
        plane = next((number for number, until in enumerate(planes) if until < first), len(planes))
        planes[plane : plane + 1] = [last]
        return Home(len(self._program.tensors) + list(self._busy_until).index((kind, shape)), plane)
