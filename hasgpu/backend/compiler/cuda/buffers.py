"""In which plane each value that outlives its loop is kept. The state is updated where it lies if that is safe."""

import dataclasses
import math
from typing import NamedTuple

from hasgpu.backend.compiler.cuda.schedule import REDUCTIONS, Loop, Schedule, Shape, shape_of
from hasgpu.backend.compiler.graph import Node
from hasgpu.backend.compiler.program import Program, Result


class OfATensor(NamedTuple):
    """A plane of one of the kernel's arguments."""

    tensor: int
    task: int


@dataclasses.dataclass(eq=False)
class Plane:
    """One that a block has for itself, while it runs. Values take turns in it."""

    kind: str
    shape: Shape
    busy: list[tuple[float, float]]  # the first and the last phase of each value

    def is_free(self, first: int, last: int) -> bool:
        """A barrier must lie between one value's last reader and the next one's writer."""
        return all(until < first or last < since for since, until in self.busy)


def _phase(read: Loop | int) -> int:
    return read.phase if isinstance(read, Loop) else read


class Buffers:
    """A kernel with many steps loads its inputs into planes of its own, and saves its state when the launch ends."""

    def __init__(self, program: Program, schedule: Schedule) -> None:
        self._schedule = schedule
        self.planes: list[Plane] = []
        self.home: dict[Node, Plane | OfATensor] = {}
        self.workspace: dict[Node, list[Plane]] = {}  # of each sum_after
        self.late = [result for result in program.results if not self._may_overwrite(result)]
        self.phases = 1 + max(schedule.written.values(), default=0)  # the late results are copied in one more
        self._place_the_arguments(program)
        self._place_the_rest()

    def _last_read(self, node: Node) -> int:
        return max(map(_phase, self._schedule.reads.get(node, ())), default=-1)

    def _may_overwrite(self, result: Result) -> bool:
        """A loop stores after it has loaded, so the thread that writes a value may itself read the old one."""
        if result.replaces is None:
            return True
        written = self._schedule.written[result.node]
        own = None if result.node.op in REDUCTIONS else Loop(written, shape_of(result.node))
        return all(read == own or _phase(read) < written for read in self._schedule.reads.get(result.replaces, ()))

    def _is_a_table(self, node: Node) -> bool:
        """Of which a step looks up a few values. It may be far larger than all else."""
        return not node.wide and not any(isinstance(read, Loop) for read in self._schedule.reads.get(node, ()))

    def _new(self, kind: str, shape: Shape, *busy: tuple[float, float]) -> Plane:
        self.planes.append(Plane(kind, shape, list(busy)))
        return self.planes[-1]

    def _place_the_arguments(self, program: Program) -> None:
        for result in program.results:
            if (old := result.replaces) is None:
                self.home[result.node] = OfATensor(result.tensor, result.task)
                continue
            written = self.phases if result in self.late else self._schedule.written[result.node]
            self.home[old] = self._new(old.kind, shape_of(old), (-1, self._last_read(old)), (written, math.inf))
            if result not in self.late:
                self.home[result.node] = self.home[old]
        for node in program.nodes:
            if node.op == "input" and node not in self.home:
                is_loaded = program.carried and not self._is_a_table(node)
                own = self._new(node.kind, shape_of(node), (-1, math.inf)) if is_loaded else None
                self.home[node] = own or OfATensor(*node.value)

    def _place_the_rest(self) -> None:
        late = {result.node for result in self.late}
        for node, first in sorted(self._schedule.written.items(), key=lambda item: item[1]):
            if node not in self.home and (node in self._schedule.reads or node in late):
                last = self.phases if node in late else self._last_read(node)
                self.home[node] = self._take(node.kind, shape_of(node), first, last)
            if node.op == "sum_after":
                needs = ("i32", shape_of(node)), ("i32", shape_of(node)), (node.kind, Shape(node.value, node.wide))
                self.workspace[node] = [self._take(kind, shape, first, first) for kind, shape in needs]

    def _take(self, kind: str, shape: Shape, first: int, last: int) -> Plane:
        alike = (plane for plane in self.planes if (plane.kind, plane.shape) == (kind, shape))
        plane = next((plane for plane in alike if plane.is_free(first, last)), None) or self._new(kind, shape)
        plane.busy.append((first, last))
        return plane
