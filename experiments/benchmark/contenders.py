"""Each contender lives in a process of its own, so that its peak memory is its own."""

import dataclasses
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor

import hasgpu
from experiments.benchmark import peers
from hasgpu.backend import hardware, streams
from hasgpu.backend.engine import Engine
from hasgpu.model.fitness import fitness
from hasgpu.search import operators
from hasgpu.search.problem import make_problem
from hasgpu.search.settings import SearchSettings

POPULATION = 64
WARM_UP = 1  # iterations of the call that compiles


@dataclasses.dataclass(frozen=True)
class Contender:
    name: str
    kind: str  # a solver, fitness, or a peer
    drops: int
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    size: dict[str, int] = dataclasses.field(default_factory=dict)


def evaluations(iterations: int) -> int:
    """Of HAS in one drop, with this many iterations of each phase. Its GA evaluates twice in each."""
    return POPULATION * (1 + 3 * iterations)


def _fitness_alone(scenario: hasgpu.Scenario, engine: Engine) -> Callable[[int], Tensor]:
    problem = make_problem(scenario, SearchSettings.with_defaults({}), engine.device)
    key = streams.make_key(0, "benchmark", scenario.drop.to(engine.device).view(-1, 1, 1, 1))
    genes, score = operators.initialise(key, problem, POPULATION), engine.bind(fitness, problem.network)

    def search(iterations: int) -> Tensor:
        for _ in range(evaluations(iterations) // POPULATION):
            score(genes)
        return torch.tensor(torch.nan)

    return search


def _make(contender: Contender, device: str) -> Callable[[int], Tensor]:
    scenario, kind = hasgpu.draw_scenarios(contender.drops, **contender.size), contender.kind
    engine = Engine(hardware.choose_device(device), compiled=True)
    if kind == "fitness":
        return _fitness_alone(scenario, engine)
    if hasattr(peers, kind):
        search = getattr(peers, kind)(scenario, POPULATION, engine, **contender.options)
        return lambda iterations: search(evaluations(iterations))

    def solve(iterations: int) -> Tensor:
        options: dict[str, Any] = {
            "compile": True,
            "ga_iterations": iterations,
            "pso_iterations": iterations,
        } | contender.options
        if iterations == WARM_UP:
            options.pop("effort", None)  # normal effort compiles the same graphs
        return -hasgpu.evaluate(scenario, hasgpu.solve(scenario, kind, device=device, **options).decision).fitness

    return solve


_searches: dict[str, Callable[[int], Tensor]] = {}


def peak_megabytes() -> float:
    with open("/proc/self/status") as status:  # getrusage would count the parent's peak too
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def _measure(contender: Contender, device: str, iterations: int) -> dict[str, float]:
    if contender.name not in _searches:
        _searches[contender.name] = _make(contender, device)
    start = time.perf_counter()
    cost = _searches[contender.name](iterations).mean().item()
    on_gpu = hardware.choose_device(device).type == "cuda"
    if on_gpu:
        torch.cuda.synchronize()
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "cost": cost,
        "peak_mb": torch.cuda.max_memory_allocated() / 2**20 if on_gpu else peak_megabytes(),
    }


class Process:
    def __init__(self, contender: Contender, device: str) -> None:
        self.contender, self.device = contender, device
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def measure(self, iterations: int) -> dict[str, Any]:
        measured = self.pool.submit(_measure, self.contender, self.device, iterations).result()
        return {"name": self.contender.name, "drops": self.contender.drops, "iterations": iterations} | measured
