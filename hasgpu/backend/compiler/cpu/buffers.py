"""Where each value that outlives its loop is kept. The state is updated where it lies if that is safe."""

from collections import defaultdict
from typing import NamedTuple

from hasgpu.backend.compiler.cpu.schedule import ACCUMULATING, CALLS, Place, reads_whole
from hasgpu.backend.compiler.expressions import plane_size, tensor_name
from hasgpu.backend.compiler.graph import Node
from hasgpu.backend.compiler.program import Program, Result

_FAR = 10**9  # beyond every stage and turn


class _Read(NamedTuple):
    place: Place
    of_any_row: bool


def type_in_memory(node: Node) -> str:
    """A bool is as wide as a float, so that one vector of each has the same lanes."""
    return "i32" if node.kind == "bool" else node.kind


class Buffers:
    def __init__(self, program: Program, places: dict[Node, list[Place]]) -> None:
        self._program, self._places = program, places
        self.home: dict[Node, str] = {}
        self.one_row: set[Node] = set()  # never read outside the row that wrote it
        self.pointers: list[str] = []  # statements for each step
        self.scratch: list[str] = []  # statements for each call
        self._reads: dict[Node, list[_Read]] = defaultdict(list)  # from memory
        for node, own in places.items():
            for place, operand in ((place, operand) for place in own for operand in node.operands):
                if node.op in CALLS or reads_whole(node, operand) or place not in places.get(operand, ()):
                    self._reads[operand].append(_Read(place, reads_whole(node, operand)))
        self.late = {result.node: result for result in program.results if not self._may_overwrite(result)}
        self._house_tensors()
        self._house_the_rest()

    def size(self, node: Node) -> str:
        return plane_size(None if node in self.one_row else node.rows, node.wide)

    def _may_overwrite(self, result: Result) -> bool:
        if result.replaces is None:
            return True
        written = self._places[result.node][0]
        in_one_go = result.node.op not in (*CALLS, *ACCUMULATING)
        return all(
            read.place.loop < written.loop or (read.place <= written and in_one_go and not read.of_any_row)
            for read in self._reads[result.replaces]
        )

    def _point(self, node: Node, tensor: int, task: int) -> None:
        program, kind = self._program, type_in_memory(node)
        name = tensor_name(program, tensor)
        drop = "step * call.drops + drop" if tensor >= program.inputs + program.carried else "drop"
        offset = f" + {task} * {self.size(node)}" if task else ""
        self.home[node] = f"{name}_task{task}"
        self.pointers.append(f"{kind} *const {self.home[node]} = call.of<{kind}>({name}, {drop}){offset};")

    def _house_tensors(self) -> None:
        for node in self._program.nodes:
            if node.op == "input":
                self._point(node, *node.value)
        for result in self._program.results:
            if result.replaces is None:
                self._point(result.node, result.tensor, result.task)
            elif result.node not in self.late:
                self.home[result.node] = self.home[result.replaces]

    def _lifetime(self, node: Node) -> tuple[Place, Place]:
        first, reads = self._places[node][0], self._reads[node]
        if node in self.late:
            return first._replace(turn=-_FAR), Place(_FAR, 0, 0)
        last = max(reads).place
        if all(read.place.loop == first.loop and not read.of_any_row for read in reads):
            self.one_row.add(node)
            return first, last
        return first._replace(turn=-_FAR), last._replace(turn=_FAR)  # for whole loops

    def _house_the_rest(self) -> None:
        """A buffer is used again once nothing will read it."""
        busy_until: dict[tuple[str, str, bool], dict[str, Place]] = defaultdict(dict)
        for node in sorted(self._places, key=lambda node: self._places[node][0]):
            if node in self.home or not (self._reads[node] or node in self.late):
                continue
            first, last = self._lifetime(node)
            kind, size, is_one_row = type_in_memory(node), self.size(node), node in self.one_row
            pool = busy_until[kind, size, is_one_row]
            is_single_value = not node.wide and node.rows is None
            name = next((name for name, until in pool.items() if until < first and not is_single_value), None)
            if name is None:
                name = f"{'row' if is_one_row else 'plane'}{node.number}"
                self.scratch.append(f"{kind} *const {name} = arena.take<{kind}>({size});")
            self.home[node], pool[name] = name, last
