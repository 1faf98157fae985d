"""A program as C++."""

import itertools
from collections import defaultdict
from pathlib import Path

from hasgpu.backend.compiler import expressions
from hasgpu.backend.compiler.cpu.buffers import Buffers, type_in_memory
from hasgpu.backend.compiler.cpu.schedule import ACCUMULATING, CALLS, WHOLE, Place, schedule
from hasgpu.backend.compiler.expressions import name_of, tensor_name
from hasgpu.backend.compiler.graph import FREE, Node
from hasgpu.backend.compiler.program import Program

HEADERS = expressions.ARITHMETIC_HEADER | {
    name: Path(__file__).with_name(name).read_text(encoding="utf-8") for name in ("cpu.h", "denormals.h")
}
_MOVES = ("from_rows", "from_lanes", "into_groups")
_MOST_MOVES = 4  # in one call: each takes two registers


class _Printer:
    def __init__(self, program: Program) -> None:
        self.places = schedule(program)
        self.buffers = Buffers(program, self.places)
        self.home = self.buffers.home
        self.at: dict[Place, list[Node]] = defaultdict(list)
        for node, places in self.places.items():
            for place in places:
                self.at[place].append(node)

    def _row(self, node: Node) -> str:
        """A pointer to the node's values in the current row."""
        if node.rows is None or node in self.buffers.one_row:
            return self.home[node]
        return f"{self.home[node]} + row{' * LANES' if node.wide else ''}"

    def _element(self, node: Node) -> str:
        has_rows = node.rows is not None and node not in self.buffers.one_row
        place = ("row * LANES + lane" if has_rows else "lane") if node.wide else ("row" if has_rows else "0")
        return f"{self.home[node]}[{place}]"

    def _result(self, node: Node) -> str:
        return self._row(node) if node in self.home else f"&{name_of(node)}"

    def _move(self, node: Node) -> tuple[str, str]:
        """Of a gather or scatter: the call up to its index, and the node's own argument."""
        source, index = node.operands
        count, width = ("LANES" if each.wide else "1" for each in (node, source))
        if node.op == "into_groups":
            function, out, values = f"into_groups<{node.value}_of, {count}>", self.home[node], self._row(source)
        elif node.op == "from_rows":
            function, out, values = f"from_rows<{count}, {width}>", self._result(node), self.home[source]
        else:  # the lanes of a row, as a table of one column
            function, out, values = f"from_rows<{count}, 1>", self._result(node), self._row(source)
        return f"{function}({self._row(index)}", f"move({out}, {values})"

    def _partners(self, nodes: list[Node]) -> dict[Node, list[Node]]:
        """Gathers or scatters by the same index go in one call, which stands where the first of them would."""
        by_call, of_this_turn = defaultdict(list), set(nodes)
        for node in nodes:
            if node.op in _MOVES and node.wide and node.operands[0] not in of_this_turn:
                by_call[self._move(node)[0]].append(node)
        partners: dict[Node, list[Node]] = {node: [] for group in by_call.values() for node in group}
        for group in by_call.values():
            for first in range(0, len(group), _MOST_MOVES):
                partners[group[first]] = group[first : first + _MOST_MOVES]
        return partners

    def _moves(self, nodes: list[Node]) -> str:
        return ", ".join([self._move(nodes[0])[0], *(self._move(node)[1] for node in nodes)]) + ");"

    def _call(self, node: Node) -> str:
        if node.op in _MOVES:
            return self._moves([node])
        if node.op == "over_lanes":
            return f"over_lanes<{node.value}_of>({self._result(node)}, {self._row(node.operands[0])});"
        if node.op == "neighbours":
            return f"neighbours({self._result(node)}, {self._row(node.operands[0])});"
        kind, sizes = f"SumAfter<{'LANES' if node.wide else 1}, {node.kind}>", f"rows{node.rows}, rows{node.value}"
        self.buffers.scratch.append(f"{kind} sum_after{node.number}(arena, {sizes});")
        return f"sum_after{node.number}({', '.join(self.home[each] for each in (node, *node.operands))});"

    def _statements(self, node: Node, place: Place) -> list[str]:
        name = name_of(node)
        if node.op == "over_rows":
            total = f"{self.home[node]}[{'lane' if node.wide else 0}]"
            return [f"{total} = {node.value}_of::join({total}, {name_of(node.operands[0])});"]
        if node.op in CALLS and (node.wide or node.op in ("into_groups", *WHOLE)):
            return [self._call(node)]
        if node.op in CALLS and node in self.home:
            return [self._call(node), f"const {node.kind} {name} = {self._element(node)};"]
        if node.op in CALLS:
            return [f"{type_in_memory(node)} {name};", self._call(node)]
        value = expressions.expression(node, "faults[lane]" if node.wide else "faults[0]")
        is_kept = node in self.home and place == self.places[node][0]
        return [f"const {node.kind} {name} = {value};"] + ([f"{self._element(node)} = {name};"] if is_kept else [])

    def _turn(self, place: Place) -> list[str]:
        nodes = self.at[place]
        operands = dict.fromkeys(operand for node in nodes if node.op not in CALLS for operand in node.operands)
        elsewhere = [
            node
            for node in operands
            if node.op == "input" or node.op in ACCUMULATING or (node.op not in FREE and place not in self.places[node])
        ]
        loads = {node: f"const {node.kind} {name_of(node)} = {self._element(node)};" for node in elsewhere}
        body = [load for node, load in loads.items() if node.wide]
        partners, statements = self._partners(nodes), []
        for node in nodes:
            if node not in partners:
                statements += [(node, line) for line in self._statements(node, place)]
            elif partners[node]:
                statements.append((node, self._moves(partners[node])))
        body += expressions.with_origins(statements)
        once = [load for node, load in loads.items() if not node.wide]
        return ["{", *once, *(["EACH_LANE {", *body, "}"] if place.turn % 2 else body), "}"]

    def step(self) -> list[str]:
        lines = []
        for (_, rows), group in itertools.groupby(sorted(self.at), lambda place: place.loop):
            places = list(group)
            for node in (node for place in places for node in self.at[place] if node.op in ACCUMULATING):
                start = f"{node.kind}(0)" if node.op == "into_groups" else f"{node.value}_of::start<{node.kind}>()"
                lines.append(f"fill({self.home[node]}, {start}, {self.buffers.size(node)});")
            turns = [line for place in places for line in self._turn(place)]
            lines += turns if rows < 0 else [f"for (i64 row = 0; row < rows{rows}; row++) {{", *turns, "}"]
        for node, result in self.buffers.late.items():
            assert result.replaces is not None
            lines.append(f"copy({self.home[result.replaces]}, {self.home[node]}, {self.buffers.size(node)});")
        return lines


def source(program: Program) -> str:
    printer = _Printer(program)
    step = printer.step()  # it may add to the scratch
    first_state = [
        f"if (first_step == 0) call.copy({tensor_name(program, program.inputs + n)}, {tensor_name(program, n)}, drop);"
        for n in range(program.carried)
    ]
    return expressions.indented(
        [
            *expressions.preamble(program, "cpu.h"),
            "// Does some steps of some drops. Returns the scratch bytes it needs, or -1 for an index out of range.",
            "EXPORTED i64 run(char *const *data, const i64 *drop_bytes, const i64 *lengths, i64 drops, char *scratch,",
            "                 i64 first_drop, i64 last_drop, i64 first_step, i64 last_step) {",
            "const Call call{data, drop_bytes, drops};",
            *(f"const i64 rows{rows} = lengths[{rows}];" for rows in program.lengths),
            "Arena arena{scratch};",
            *printer.buffers.scratch,
            "i32 faults[LANES] = {};",
            "NoDenormals while_it_runs;",
            "for (i64 drop = first_drop; drop < last_drop; drop++) {",
            *first_state,
            "for (i64 step = first_step; step < last_step; step++) {",
            *printer.buffers.pointers,
            *step,
            "}",
            "}",
            "return any_of(faults) ? -1 : arena.used;",
            "}",
        ]
    )
