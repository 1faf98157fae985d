"""A GPU beside the same machine's CPU: the time to compile for each, and to run on each."""

import importlib.util
import logging
import time

import pandas as pd
import torch

import hasgpu
from experiments.benchmark.contenders import Contender
from experiments.benchmark.parts import Options, markdown, race, spread
from experiments.gpu_check import networks
from hasgpu.backend.compiler.cpu import kernel as cpu
from hasgpu.backend.compiler.cuda import nvrtc, source
from hasgpu.backend.compiler.program import Program
from hasgpu.backend.system import hardware

log = logging.getLogger("hasgpu.benchmark")

_WITHOUT_A_CARD = 80  # the compute capability that is compiled for
_BATCHES = (1024, 64, 1)  # drops


def _cpu_seconds(program: Program) -> float:
    target, start = cpu.target(), time.perf_counter()
    target.build(target.print(program))
    return time.perf_counter() - start


def _card_seconds(program: Program, architecture: str) -> float:
    """NVRTC may keep what it has compiled, so each turn gives it another text."""
    start = time.perf_counter()
    text = f"{source.source(program)}\n__device__ long long stamp = {time.time_ns()};"
    nvrtc.build(text, source.HEADERS, architecture)
    return time.perf_counter() - start


def compiling(options: Options) -> str:
    """Every kernel that the solvers may call on Table I, one after the other. This needs no card."""
    if fault := nvrtc.fault():
        return f"Not measured, as there is no NVRTC ({fault}). `make gpu-check` installs it."
    major, minor = torch.cuda.get_device_capability() if torch.cuda.is_available() else divmod(_WITHOUT_A_CARD, 10)
    architecture = nvrtc.architecture_for(10 * major + minor)
    programs = [program for _, program in networks.programs({"Table I": hasgpu.draw_scenarios()})]
    turns = pd.DataFrame(
        {
            "card": sum(_card_seconds(program, architecture) for program in programs),
            "cpu": sum(map(_cpu_seconds, programs)),
        }
        for _ in range(options.repeats)
    )
    row = {
        "kernels": len(programs),
        f"{nvrtc.name()} for {architecture}, s": spread(turns["card"], ".1f"),
        "for the CPU, s": spread(turns["cpu"], ".1f"),
        "ratio": f"{turns['card'].median() / turns['cpu'].median():.2f}",
    }
    return markdown([row])


def card(options: Options) -> str:
    """Whole solves, with their copies to the card and back."""
    if hardware.choose_device(options.device).type != "cuda":
        return "Not measured, as no GPU is in use."
    cases: list[tuple[str, int, dict[str, int]]] = [
        (solver, drops, {}) for drops in _BATCHES for solver in ("has", "structured")
    ]
    cases.append(("has", 1, {"devices": 10_000, "small_cells": 1000}))
    if importlib.util.find_spec("evosax"):
        cases.insert(2, ("evosax", _BATCHES[0], {}))
    rows = []
    for number, (solver, drops, size) in enumerate(cases):
        contenders = [Contender(device, solver, drops, size=size, device=device) for device in (options.device, "cpu")]
        timed = race(contenders, options, f"card{number}").query("stage == 'timed'")
        on_card, on_cpu = (timed[timed["name"] == each.name] for each in contenders)
        rows.append(
            {
                "": f"{solver}, {drops} drops of {size.get('devices', 35):,} devices",
                "card, s": spread(on_card["seconds"], ".3f"),
                "CPU, s": spread(on_cpu["seconds"], ".3f"),
                "the card is faster by": f"{on_cpu['seconds'].median() / on_card['seconds'].median():.2f}",
                "the same mean cost": str(timed["cost"].nunique() == 1),
            }
        )
        log.info("%s", rows[-1])  # for a run that is cut short
    return markdown(rows)
