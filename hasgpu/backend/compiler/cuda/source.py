"""A program as CUDA."""

import functools
from pathlib import Path

from hasgpu.backend.compiler import expressions
from hasgpu.backend.compiler.cuda.buffers import Buffers, Home, Scratch
from hasgpu.backend.compiler.cuda.schedule import GATHERS, Loop, Shape, schedule, shape_of
from hasgpu.backend.compiler.expressions import name_of, plane_size, tensor_name
from hasgpu.backend.compiler.graph import Node
from hasgpu.backend.compiler.program import Program

HEADERS = expressions.ARITHMETIC_HEADER | {"gpu.h": Path(__file__).with_name("gpu.h").read_text(encoding="utf-8")}
BARRIER = "__syncthreads();"


def _place(shape: Shape, row: str = "row", lane: str = "lane") -> str:
    if shape.rows is None:
        return lane if shape.wide else "0"
    return f"{row} * LANES + {lane}" if shape.wide else row


class _Printer:
    def __init__(self, program: Program) -> None:
        self.program, self.schedule = program, schedule(program)
        self.buffers = Buffers(program, self.schedule)
        self.tensors = [tensor_name(program, number) for number in range(len(program.tensors))]
        self.tensors += [f"scratch_{each.kind}_{number}" for number, each in enumerate(self.buffers.scratch)]

    def _plane(self, home: Home, kind: str, shape: Shape) -> str:
        """A pointer to it."""
        program, plane = self.program, str(home.plane)
        if program.inputs + program.carried <= home.tensor < len(program.tensors):  # it has an axis of steps
            plane = f"step * block.drops * {program.tensors[home.tensor].tasks} + {plane}"
        return f"plane<{kind}>({self.tensors[home.tensor]}, {plane}, {plane_size(*shape)})"

    def _values(self, node: Node) -> str:
        return self._plane(self.buffers.home[node], node.kind, shape_of(node))

    def _gathered(self, node: Node) -> str:
        source, shape = node.operands[0], shape_of(node.operands[0])
        if node.op == "from_rows":
            place = _place(shape, row=f"i64({name_of(node.operands[1])})")
        else:
            place = _place(shape, lane="neighbour(lane)" if node.op == "neighbours" else name_of(node.operands[1]))
        return f"{self._values(source)}[{place}]"

    def _value(self, loop: Loop, node: Node) -> str:
        if not self.schedule.computes(loop, node):
            return f"{self._values(node)}[{_place(shape_of(node))}]"
        return self._gathered(node) if node.op in GATHERS else expressions.expression(node, "Fault()")

    def _each(self, shape: Shape, turn: int, body: list[str]) -> list[str]:
        where = "row = item / LANES, lane = item % LANES" if shape.wide else "row = item"
        return [f"EACH(item, {plane_size(*shape)}, {turn}) {{", f"const i64 {where};", *body, "}"]

    def _loop(self, loop: Loop, turn: int) -> list[str]:
        nodes, written = self.schedule.loops[loop], self.schedule.written
        values = [(node, f"const {node.kind} {name_of(node)} = {self._value(loop, node)};") for node in nodes]
        stored = [
            node
            for node in nodes
            if node in self.buffers.home and written.get(node) == loop.phase and self.schedule.computes(loop, node)
        ]
        stores = [f"{self._values(node)}[item] = {name_of(node)};" for node in stored]
        return self._each(loop.shape, turn, expressions.with_origins(values) + stores)

    def _reduction(self, node: Node, turn: int) -> str:
        source = node.operands[0]
        planes = [self._values(each) for each in (node, *node.operands)]
        rows, width = plane_size(source.rows, False), "LANES" if source.wide else "1"
        if node.op == "over_lanes":
            function, sizes = "median_of_lanes" if node.value == "median" else f"over_lanes<{node.value}_of>", [rows]
        elif node.op == "over_rows":
            function, sizes = f"over_rows<{node.value}_of, {width}>", [rows]
        elif node.op == "into_groups":
            function, sizes = f"into_groups<{node.value}_of, {width}>", [rows, f"rows{node.rows}"]
        else:
            function, sizes = f"sum_after<{width}>", [rows, f"rows{node.value}"]
            kinds = ("i32", shape_of(node)), ("i32", shape_of(node)), (node.kind, Shape(node.value, node.wide))
            planes += [self._plane(home, *kind) for home, kind in zip(self.buffers.workspace[node], kinds, strict=True)]
        return f"{function}({', '.join([*planes, *sizes, str(turn)])});"

    def _phase(self, phase: int) -> list[str]:
        """Each piece of work has a turn, by which it starts at another warp than the one before."""
        reductions = self.schedule.reductions.get(phase, [])
        lines = expressions.with_origins((node, self._reduction(node, turn)) for turn, node in enumerate(reductions))
        loops = [loop for loop in self.schedule.loops if loop.phase == phase]
        return lines + [line for turn, loop in enumerate(loops, len(reductions)) for line in self._loop(loop, turn)]

    def _late_copies(self) -> list[str]:
        return [
            f"copy({self._values(result.replaces)}, {self._values(result.node)},"
            f" {plane_size(*shape_of(result.node))}, {turn});"
            for turn, result in enumerate(self.buffers.late)
            if result.replaces is not None
        ]

    def first_state(self) -> list[str]:
        program, lines = self.program, []
        for number, tensor in enumerate(program.tensors[: program.carried]):
            shape = Shape(tensor.rows, tensor.wide)
            to, first = (self._plane(Home(each, 0), tensor.kind, shape) for each in (program.inputs + number, number))
            lines.append(f"copy({to}, {first}, {tensor.tasks} * {plane_size(*shape)}, {number});")
        return lines

    def phases(self) -> list[list[str]]:
        return [lines for lines in (*map(self._phase, range(self.buffers.phases)), self._late_copies()) if lines]


@functools.lru_cache(256)
def scratch_of(program: Program) -> list[Scratch]:
    """The tensors that follow the program's own among the kernel's arguments."""
    return Buffers(program, schedule(program)).scratch


def source(program: Program) -> str:
    printer = _Printer(program)
    phases = {f"phase{number}": body for number, body in enumerate(printer.phases())}

    def function(name: str, body: list[str]) -> list[str]:
        text = "\n".join(body)
        lengths = [f"const i64 rows{n} = block.lengths[{n}];" for n in program.lengths if f"rows{n}" in text]
        return [f"PHASE {name}(i64 step) {{", *lengths, *body, "}", ""]

    return expressions.indented(
        [
            *expressions.preamble(program, "gpu.h", printer.tensors[len(program.tensors) :]),
            *function("copy_the_first_state", printer.first_state()),
            *(line for name, body in phases.items() for line in function(name, body)),
            "KERNEL run(const Launch launch) {",
            "begin(launch);",
            BARRIER,
            "if (launch.first_step == 0) copy_the_first_state(0);",
            BARRIER,
            "for (i64 step = launch.first_step; step < launch.last_step; step++) {",
            *(line for name in phases for line in (f"{name}(step);", BARRIER)),
            "}",
            "}",
        ]
    )
