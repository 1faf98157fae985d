"""Every kernel through NVRTC, for three generations of cards."""

import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from tabulate import tabulate

from hasgpu.backend.compiler.cuda import nvrtc, source
from hasgpu.backend.compiler.program import Program
from hasgpu.backend.system import resources

ARCHITECTURES = ("sm_75", "sm_80", "sm_90")
_STEPS_OF_HAS = ("genetic.step", "swarm.step")
_ROUNDED = re.compile(r"\b(add|sub|mul|mad|fma|div|rcp|sqrt|rsqrt|ex2|lg2|sin|cos|tanh)((?:\.\w+)*)\.(f32|f64)\b")


class Use(NamedTuple):
    registers: int
    spilled_bytes: int
    shared_bytes: int


def inexact_instructions(ptx: str) -> set[str]:
    """Those that round otherwise than the CPU does. Without .rn, the assembler may also fuse them."""
    return {
        found[0]
        for found in _ROUNDED.finditer(ptx)
        if ".rn" not in found[2] or (found[3] == "f32" and ".ftz" not in found[2])
    }


def _use(text: str, architecture: str) -> Use:
    log = nvrtc.build(text, source.HEADERS, architecture, "--ptxas-options=-v").log

    def numbers(pattern: str) -> list[int]:
        if not (found := re.findall(pattern, log)):
            raise ValueError(f"NVRTC's log has no {pattern!r}: {log}")
        return list(map(int, found))

    return Use(
        max(numbers(r"Used (\d+) reg")), sum(numbers(r"(\d+) bytes spill stores")), max(numbers(r"(\d+) bytes smem"))
    )


def _build(program: Program) -> tuple[list[Use], set[str]]:
    text = source.source(program)
    ptx = nvrtc.build(text, source.HEADERS, "compute_80").image.decode()
    return [_use(text, architecture) for architecture in ARCHITECTURES], inexact_instructions(ptx)


def build_all(programs: list[tuple[str, Program]]) -> list[str]:
    """Prints what each kernel uses. Returns the faults."""
    with ThreadPoolExecutor(resources.cores()) as pool:
        built = list(pool.map(_build, [program for _, program in programs]))
    rows, faults = [], []
    for (network, program), (uses, inexact) in zip(programs, built, strict=True):
        rows.append([program.name, network, *(use.registers for use in uses), *(use.spilled_bytes for use in uses)])
        rows[-1].append(max(use.shared_bytes for use in uses))
        if inexact:
            faults.append(f"{program.name} has the inexact instructions {', '.join(sorted(inexact))}")
        if program.name in _STEPS_OF_HAS and uses[ARCHITECTURES.index("sm_80")].spilled_bytes:
            faults.append(f"{program.name} spills for sm_80, with {network}")
    columns = [f"{what}\n{architecture}" for what in ("registers", "spilled, B") for architecture in ARCHITECTURES]
    print(f"With {nvrtc.name()}:\n{tabulate(rows, ['kernel', 'first needed by', *columns, 'shared, B'])}\n", flush=True)
    return faults
