"""A program as CUDA."""

import functools
from pathlib import Path

from hasgpu.backend.compiler import expressions
from hasgpu.backend.compiler.cuda.buffers import Buffers, OfATensor, Plane
from hasgpu.backend.compiler.cuda.pages import Page, pages
from hasgpu.backend.compiler.cuda.schedule import GATHERS, Loop, Shape, schedule, shape_of
from hasgpu.backend.compiler.expressions import name_of, plane_size, tensor_name
from hasgpu.backend.compiler.graph import Node
from hasgpu.backend.compiler.program import Program

HEADERS = expressions.ARITHMETIC_HEADER | {"gpu.h": Path(__file__).with_name("gpu.h").read_text(encoding="utf-8")}
BARRIER = "__syncthreads();"
_MOST_THREADS = 512  # in a block, which leaves each of them 128 registers
_INDEX = {"i32": "unsigned int", "i64": "unsigned long long"}  # the limits keep devices times individuals below 2^31
_COPIED_AT_ONCE = 8  # planes


def _place(shape: Shape, row: str = "row", lane: str = "lane") -> str:
    return f"{'0' if shape.rows is None else row}, {lane if shape.wide else '0'}"


def _rows(shape: Shape) -> str:
    return plane_size(shape.rows, False)


def _width(shape: Shape) -> str:
    return plane_size(None, shape.wide)


class _Printer:
    def __init__(self, program: Program) -> None:
        self.program, self.schedule = program, schedule(program)
        self.buffers = Buffers(program, self.schedule)
        self.pages = pages(self.buffers, self.schedule, program.lanes)
        self._names = {
            plane: f"page{number}({place})"
            for number, page in enumerate(self.pages)
            for place, plane in enumerate(page.planes)
        }

    def declarations(self) -> list[str]:
        """`page3(1)` is the second plane of the fourth page."""
        fixed = [f"{page.kind} page{n}[{page.stride}];" for n, page in enumerate(self.pages) if page.is_fixed]
        lines = ["__shared__ struct {", *fixed, "} fixed;"]
        for number, page in enumerate(self.pages):
            first = f"fixed.page{number}" if page.is_fixed else f"({page.kind} *)block.pages[{number}]"
            plane = f"{{{first} + plane * {_width(page.shape)}, {page.stride}}}"
            lines.append(f"INLINE Plane<{page.kind}> page{number}(i32 plane) {{ return {plane}; }}")
        return [*lines, ""]

    def _plane(self, home: Plane | OfATensor) -> str:
        if isinstance(home, Plane):
            return self._names[home]
        program, task = self.program, str(home.task)
        tensor = program.tensors[home.tensor]
        if home.tensor >= program.inputs + program.carried:  # it has an axis of steps
            task = f"step * block.drops * {tensor.tasks} + {task}"
        shape = Shape(tensor.rows, tensor.wide)
        return f"plane<{tensor.kind}, {_width(shape)}>({tensor_name(program, home.tensor)}, {task}, {_rows(shape)})"

    def _values(self, node: Node) -> str:
        return self._plane(self.buffers.home[node])

    def _gathered(self, node: Node) -> str:
        source, shape = node.operands[0], shape_of(node.operands[0])
        if node.op == "from_rows":
            place = _place(shape, row=name_of(node.operands[1]))
        else:
            place = _place(shape, lane="neighbour(lane)" if node.op == "neighbours" else name_of(node.operands[1]))
        return f"{self._values(source)}({place})"

    def _value(self, loop: Loop, node: Node) -> str:
        if not self.schedule.computes(loop, node):
            return f"{self._values(node)}({_place(shape_of(node))})"
        return self._gathered(node) if node.op in GATHERS else expressions.expression(node, "Fault()")

    def _loop(self, loop: Loop, turn: int) -> list[str]:
        nodes, written = self.schedule.loops[loop], self.schedule.written
        values = [(node, f"const {node.kind} {name_of(node)} = {self._value(loop, node)};") for node in nodes]
        stored = [
            node
            for node in nodes
            if node in self.buffers.home and written.get(node) == loop.phase and self.schedule.computes(loop, node)
        ]
        stores = [f"{self._values(node)}({_place(loop.shape)}) = {name_of(node)};" for node in stored]
        each = f"EACH({_rows(loop.shape)}, {_width(loop.shape)}, {turn}) {{"
        return [each, *expressions.with_origins(values), *stores, "}"]

    def _reduction(self, node: Node, turn: int) -> str:
        source = shape_of(node.operands[0])
        planes = [self._values(each) for each in (node, *node.operands)]
        rows, width = _rows(source), _width(source)
        if node.op == "over_lanes":
            function, sizes = "median_of_lanes" if node.value == "median" else f"over_lanes<{node.value}_of>", [rows]
        elif node.op == "over_rows":
            function, sizes = f"over_rows<{node.value}_of, {width}>", [rows]
        elif node.op == "into_groups":
            function, sizes = f"into_groups<{node.value}_of, {width}>", [rows, f"rows{node.rows}"]
        else:
            function, sizes = f"sum_after<{width}>", [rows, f"rows{node.value}"]
            planes += map(self._plane, self.buffers.workspace[node])
        return f"{function}({', '.join([*planes, *sizes, str(turn)])});"

    def _phase(self, phase: int) -> list[str]:
        """Each piece of work has a turn, by which it starts at another warp than the one before."""
        reductions = self.schedule.reductions.get(phase, [])
        lines = expressions.with_origins((node, self._reduction(node, turn)) for turn, node in enumerate(reductions))
        loops = [loop for loop in self.schedule.loops if loop.phase == phase]
        return lines + [line for turn, loop in enumerate(loops, len(reductions)) for line in self._loop(loop, turn)]

    def _copies(self, copies: list[tuple[Shape, str, str]]) -> list[str]:
        """Each goes to its first plane from its second. Those of one shape share a loop, so their loads overlap."""
        lines = []
        for turn, shape in enumerate(dict.fromkeys(shape for shape, _, _ in copies)):
            own = [(to, source) for its, to, source in copies if its == shape]
            for first in range(0, len(own), _COPIED_AT_ONCE):
                part = list(enumerate(own[first : first + _COPIED_AT_ONCE]))
                lines += [
                    f"EACH({_rows(shape)}, {_width(shape)}, {turn + first // _COPIED_AT_ONCE}) {{",
                    *(f"const auto v{number} = {source}({_place(shape)});" for number, (_, source) in part),
                    *(f"{to}({_place(shape)}) = v{number};" for number, (to, _) in part),
                    "}",
                ]
        return lines

    def _late_copies(self) -> list[str]:
        late = [(each.replaces, each.node) for each in self.buffers.late if each.replaces]
        return self._copies([(shape_of(new), self._values(old), self._values(new)) for old, new in late])

    def first_state(self) -> list[str]:
        program, copies = self.program, []
        for number, tensor in enumerate(program.tensors[: program.carried]):
            for task in range(tensor.tasks):
                to, source = (self._plane(OfATensor(each, task)) for each in (program.inputs + number, number))
                copies.append((Shape(tensor.rows, tensor.wide), to, source))
        return self._copies(copies)

    def loads(self) -> list[str]:
        loaded = [node for node, home in self.buffers.home.items() if node.op == "input" and isinstance(home, Plane)]
        return self._copies([(shape_of(n), self._values(n), self._plane(OfATensor(*n.value))) for n in loaded])

    def saves(self) -> list[str]:
        state = [result.replaces for result in self.program.results if result.replaces]
        return self._copies([(shape_of(n), self._plane(OfATensor(*n.value)), self._values(n)) for n in state])

    def phases(self) -> list[list[str]]:
        return [lines for lines in (*map(self._phase, range(self.buffers.phases)), self._late_copies()) if lines]


@functools.lru_cache(256)
def pages_of(program: Program) -> list[Page]:
    """Those that a launch has to place."""
    return [page for page in _Printer(program).pages if not page.is_fixed]


def source(program: Program) -> str:
    printer = _Printer(program)
    phases = {f"phase{number}": body for number, body in enumerate(printer.phases())}

    def function(name: str, body: list[str]) -> list[str]:
        text = "\n".join(body)
        lengths = [f"const Index rows{n} = block.lengths[{n}];" for n in program.lengths if f"rows{n}" in text]
        return [f"PHASE {name}(i64 step) {{", *lengths, *body, "}", ""]

    return expressions.indented(
        [
            *expressions.preamble(
                program,
                "gpu.h",
                [
                    f"constexpr int PAGES = {len(pages_of(program))};",
                    f"typedef {_INDEX[program.index_kind]} Index;",
                    f"#define MOST_THREADS {_MOST_THREADS}",
                ],
            ),
            *printer.declarations(),
            *function("copy_the_first_state", printer.first_state()),
            *function("load", printer.loads()),
            *(line for name, body in phases.items() for line in function(name, body)),
            *function("save", printer.saves()),
            "KERNEL run(const Launch launch) {",
            "begin(launch);",
            BARRIER,
            "if (launch.first_step == 0) copy_the_first_state(0);",
            BARRIER,
            "load(0);",
            BARRIER,
            "for (i64 step = launch.first_step; step < launch.last_step; step++) {",
            *(line for name in phases for line in (f"{name}(step);", BARRIER)),
            "}",
            "save(0);",
            "}",
        ]
    )
