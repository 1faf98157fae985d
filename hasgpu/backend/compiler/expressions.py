"""What the two printers print alike: names, numbers, and each operation on single values."""

import math
from collections.abc import Iterable
from pathlib import Path

from hasgpu.backend.compiler.graph import Node
from hasgpu.backend.compiler.program import Program

ARITHMETIC_HEADER = {"arithmetic.h": Path(__file__).with_name("arithmetic.h").read_text(encoding="utf-8")}

_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lshift": "<<"}
_LOGIC = {"and": "&", "or": "|", "xor": "^", "rshift": ">>"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
# The other operations are functions of arithmetic.h: signed integers must wrap, and float64 must lose its denormals.
_SYMBOLS = {
    "f32": _ARITHMETIC | _COMPARISONS,
    "u32": _ARITHMETIC | _LOGIC | _COMPARISONS,
    "i32": _LOGIC | _COMPARISONS,
    "i64": _LOGIC | _COMPARISONS,
    "bool": _LOGIC | _COMPARISONS,
    "f64": {},
}
_SUFFIXES = {"f32": "f", "f64": "", "i32": "", "u32": "u", "i64": "LL"}


def _literal(value: float, kind: str) -> str:
    if kind == "bool":
        return str(value).lower()
    if math.isnan(value):
        return f"op::not_a_number<{kind}>()"
    if math.isinf(value) or (kind, value) in (("i32", -(2**31)), ("i64", -(2**63))):
        return f"op::{'highest' if value > 0 else 'lowest'}<{kind}>()"
    digits = repr(float(f"{value:.9g}")) if kind == "f32" else repr(value)  # nine name every float32
    return digits + _SUFFIXES[kind]


def name_of(node: Node) -> str:
    if node.op == "constant":
        return _literal(node.value, node.kind)
    if node.op == "length":
        return f"{node.kind}(rows{node.value})"
    if node.op == "position":
        return f"{node.kind}({'lane' if node.wide else 'row'})"
    return f"v{node.number}"


def expression(node: Node, fault: str) -> str:
    """Of an elementwise node. `fault` is where an index that is out of range is noted."""
    operands = list(map(name_of, node.operands))
    if node.op == "copy":
        return operands[0]
    if node.op == "where" and node.kind == "bool":  # g++ does not vectorise a selection between truth values
        return "({0} & {1}) | (!{0} & {2})".format(*operands)
    if node.op == "where":
        return "{} ? {} : {}".format(*operands)
    if node.op == "cast":
        return f"op::to<{node.kind}>({operands[0]})"
    if symbol := _SYMBOLS[node.operands[0].kind].get(node.op):
        return f" {symbol} ".join(operands)
    return f"op::{node.op}({', '.join([*operands, fault] if node.op == 'checked' else operands)})"


def plane_size(rows: int | None, wide: bool) -> str:
    factors = None if rows is None else f"rows{rows}", "LANES" if wide else None
    return " * ".join(filter(None, factors)) or "1"


def tensor_name(program: Program, tensor: int) -> str:
    return f"{program.tensors[tensor].name}_{tensor}"


def preamble(program: Program, header: str, definitions: Iterable[str] = ()) -> list[str]:
    """The `definitions` are for the header."""
    names = [tensor_name(program, tensor) for tensor in range(len(program.tensors))]
    name = "".join(character for character in program.name if character.isalnum() or character in "._")
    return [
        f"// {name}, as hasgpu compiles it. A row is a device, a lane an individual, and a plane one task's rows.",
        f"constexpr int LANES = {program.lanes}, INPUTS = {program.inputs};",
        "enum Tensor {",
        *(f"{name}," for name in names),
        "TENSORS",
        "};",
        *definitions,
        f'#include "{header}"',
        "",
    ]


def with_origins(statements: Iterable[tuple[Node, str]]) -> list[str]:
    """Under comments that name the functions which they come from."""
    lines, origin = [], ""
    for node, statement in statements:
        if node.origin not in ("", origin) and node.origin.isascii():
            lines.append(f"// {(origin := node.origin)}")
        lines.append(statement)
    return lines


def indented(lines: Iterable[str]) -> str:
    text, depth = [], 0
    for line in lines:
        depth -= line.startswith("}")
        text.append("  " * depth + line)
        depth += line.endswith("{")
    return "\n".join(text) + "\n"
