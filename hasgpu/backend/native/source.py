"""A scheduled graph as C++."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

from hasgpu.backend.native.graph import Graph, Node
from hasgpu.backend.native.schedule import ACCUMULATING, CALLS, FREE, WHOLE, Place, reads_whole, rows_of, schedule

_IN_MEMORY = {"bool": "i32"}  # as wide as a float, so that one vector of each has the same lanes


class Result(NamedTuple):
    """One plane of an output."""

    node: Node
    tensor: int
    task: int
    replaces: Node | None  # the plane of the state that it becomes


def _literal(node: Node) -> str:
    if node.kind[0] != "f":
        return f"{node.kind}({node.value}LL)"
    if math.isfinite(node.value):
        return f"{node.kind}({node.value!r})"
    return f"{node.kind}({'NOT_A_NUMBER' if math.isnan(node.value) else '-' * (node.value < 0) + 'INFINITE'})"


def _type(node: Node) -> str:
    return _IN_MEMORY.get(node.kind, node.kind)


class _Printer:
    def __init__(self, graph: Graph, results: list[Result]) -> None:
        self.graph, self.places = graph, schedule(graph, [result.node for result in results])
        self.at: dict[Place, list[Node]] = defaultdict(list)
        self.reads: dict[Node, list[tuple[Place, bool]]] = defaultdict(list)  # from memory; and whether of any row
        for node, places in self.places.items():
            for place in places:
                self.at[place].append(node)
                for operand in node.operands:
                    if node.op in CALLS or reads_whole(node, operand) or place not in self.places.get(operand, ()):
                        self.reads[operand].append((place, reads_whole(node, operand)))
        self.pointers: list[str] = []
        self.scratch: list[str] = []
        self.last_copies: list[str] = []
        self.home: dict[Node, str] = {}
        self.one_row: set[Node] = set()  # never read outside the row that wrote it
        self._house(results)

    def _size(self, node: Node) -> str:
        rows = rows_of(self.graph, node)
        return ("1" if rows < 0 or node in self.one_row else f"i64(n{rows})") + " * LANES" * node.wide

    def _point(self, node: Node, name: str, tensor: int, task: int) -> None:
        start = f"data[{tensor}] + drop * drop_bytes[{tensor}] + step * step_bytes[{tensor}]"
        self.pointers.append(f"{_type(node)} *const {name} = ({_type(node)} *)({start}) + {task} * {self._size(node)};")
        self.home[node] = name

    def _may_overwrite(self, result: Result) -> bool:
        written = self.places[result.node][0]
        hazard = result.node.op in (*CALLS, *ACCUMULATING)
        return result.replaces is None or all(
            place.loop < written.loop or (place <= written and not any_row and not hazard)
            for place, any_row in self.reads[result.replaces]
        )

    def _house(self, results: list[Result]) -> None:
        """The state is updated where it lies if that is safe. A buffer is used again once nothing will read it."""
        for node in self.graph.nodes.values():
            if node.op == "input":
                self._point(node, f"in{node.number}", *node.value)
        late = {result.node: result for result in results if not self._may_overwrite(result)}
        for node, tensor, task, replaces in (result for result in results if result.node not in late):
            if replaces is None:
                self._point(node, f"out{node.number}", tensor, task)
            else:
                self.home[node] = self.home[replaces]
        busy_until: dict[tuple[str, str], list[tuple[Place, str]]] = defaultdict(list)
        for node in sorted(self.places, key=lambda node: self.places[node][0]):
            if node in self.home or not (self.reads[node] or node in late):
                continue
            first, reads = self.places[node][0], self.reads[node]
            if node not in late and all(place.loop == first.loop and not any_row for place, any_row in reads):
                self.one_row.add(node)
                last = max(reads)[0]
            else:  # for whole loops
                first = first._replace(turn=-(10**9))
                last = Place(10**9, 0, 0) if node in late else max(reads)[0]._replace(turn=10**9)
            pool = busy_until[_type(node), self._size(node)]
            free = (
                next((entry for entry in pool if entry[0] < first), None)
                if node.wide or node.rows is not None
                else None
            )
            if free and (node in self.one_row or free[0].loop < first.loop) and self._same_use(free[1], node):
                pool.remove(free)
                self.home[node] = free[1]
            else:
                self.home[node] = f"{'row' if node in self.one_row else 'all'}{node.number}"
                self.scratch.append(
                    f"{_type(node)} *const {self.home[node]} = arena.take<{_type(node)}>({self._size(node)});"
                )
            pool.append((last, self.home[node]))
        for node, result in late.items():
            assert result.replaces is not None
            self.last_copies.append(f"copy({self.home[result.replaces]}, {self.home[node]}, {self._size(node)});")

    def _same_use(self, name: str, node: Node) -> bool:
        return name.startswith("row") == (node in self.one_row)

    def _row(self, node: Node) -> str:
        """A pointer to the node's values in the current row."""
        if node.rows is None or node in self.one_row:
            return self.home[node]
        return f"({self.home[node]} + row{' * LANES' * node.wide})"

    def _element(self, node: Node) -> str:
        return f"{self._row(node)}[{'lane' if node.wide else 0}]"

    def _name(self, node: Node) -> str:
        if node.op == "constant":
            return _literal(node)
        if node.op == "length":
            return f"n{self.graph.length_of(node.value)}"
        if node.op == "position":
            return "lane" if node.wide else "i32(row)"
        return f"v{node.number}"

    def _call(self, node: Node) -> str:
        source, *index = node.operands
        lanes = "LANES" if source.wide else "1"
        if node.op == "sum_after":
            sizes = f"n{rows_of(self.graph, node)}", f"n{self.graph.length_of(node.value)}"
            self.scratch.append(f"SumAfter<{lanes}, {_type(node)}> sum{node.number}(arena, {', '.join(sizes)});")
            return f"sum{node.number}({', '.join(self.home[each] for each in (node, *node.operands))});"
        if node.op == "into_groups":
            return (
                f"into_groups<{node.value}_of, {lanes}>({self.home[node]}, {self._row(source)}, {self._row(index[0])});"
            )
        result = self._row(node) if node in self.home else f"&v{node.number}"
        if node.op == "over_lanes":
            return f"over_lanes<{node.value}_of>({result}, {self._row(source)});"
        if node.op == "neighbours":
            return f"neighbours({result}, {self._row(source)});"
        width, places = "LANES" if node.wide else "1", self._row(index[0])
        if node.op == "from_rows":
            return f"from_rows<{width}, {lanes}>({result}, {self.home[source]}, {places});"
        return f"from_rows<{width}, 1>({result}, {self._row(source)}, {places});"

    def _statements(self, node: Node, place: Place) -> list[str]:
        name, operands = f"v{node.number}", ", ".join(map(self._name, node.operands))
        if node.op == "over_rows":
            total = f"{self.home[node]}[{'lane' if node.wide else 0}]"
            return [f"{total} = {node.value}_of::join({total}, {_type(node)}({operands}));"]
        if node.op in CALLS:
            if node.wide or node.op in ("into_groups", *WHOLE):
                return [self._call(node)]
            read_back = [f"{name} = {self._element(node)};"] if node in self.home else []
            return [f"{_type(node)} {name};", self._call(node), *read_back]
        value = (
            f"cast<{node.kind}>({operands})"
            if node.op in ("cast", "copy")
            else f"op_{node.op}<{node.operands[-1].kind}>({operands})"
        )
        keep = node in self.home and place == self.places[node][0]
        return [f"const {node.kind} {name} = {value};"] + ([f"{self._element(node)} = {name};"] if keep else [])

    def _turn(self, place: Place) -> list[str]:
        nodes = self.at[place]
        operands = dict.fromkeys(operand for node in nodes if node.op not in CALLS for operand in node.operands)
        elsewhere = [
            node
            for node in operands
            if node.op == "input" or node.op in ACCUMULATING or (node.op not in FREE and place not in self.places[node])
        ]
        narrow, wide = (
            [f"const {node.kind} v{node.number} = {self._element(node)};" for node in elsewhere if node.wide == wide]
            for wide in (False, True)
        )
        body = wide + [line for node in nodes for line in self._statements(node, place)]
        return ["{", *narrow, *(["EACH_LANE {", *body, "}"] if place.turn % 2 else body), "}"]

    def loops(self) -> list[str]:
        lines = []
        for (_, rows), group in itertools.groupby(sorted(self.at), lambda place: place.loop):
            places = list(group)
            for node in (node for place in places for node in self.at[place] if node.op in ACCUMULATING):
                start = "0" if node.op == "into_groups" else f"{node.value}_of::start<{_type(node)}>()"
                lines.append(f"fill({self.home[node]}, {_type(node)}({start}), {self._size(node)});")
            lines.append("{" if rows < 0 else f"for (i64 row = 0; row < n{rows}; row++) {{")
            lines += [*(line for place in places for line in self._turn(place)), "}"]
        return lines + self.last_copies


def source(graph: Graph, results: list[Result]) -> str:
    """`run` does steps `first_step` to `last_step` of some drops, and returns the scratch bytes that it needs."""
    printer = _Printer(graph, results)
    loops = printer.loops()  # it may add to the scratch
    lengths = sorted({rows_of(graph, node) for node in graph.nodes.values()} - {-1})
    return "\n".join(
        [
            f"#define LANES {graph.lanes}",
            '#include "kernel.h"',
            "ENTRY {",
            *(f"const i32 n{rows} = lengths[{rows}];" for rows in lengths),
            "Arena arena{scratch};",
            *printer.scratch,
            "NoDenormals while_it_runs;",
            "for (i64 drop = first_drop; drop < last_drop; drop++)",
            "for (i64 step = first_step; step < last_step; step++) {",
            *printer.pointers,
            *loops,
            "}",
            "return arena.used;",
            "}\n",
        ]
    )
