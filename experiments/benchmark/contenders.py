"""Each contender lives in processes of its own, so that its peak memory is its own."""

import dataclasses
import functools
import itertools
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

import hasgpu
from experiments.benchmark import peers
from hasgpu.backend import streams
from hasgpu.backend.engines import make_engine
from hasgpu.backend.system import hardware, resources
from hasgpu.model.fitness import fitness
from hasgpu.search.has import operators
from hasgpu.search.has.problem import make_problem
from hasgpu.search.settings import SearchSettings

POPULATION = 64
_ONE_CORE_EACH = ("evotorch", "pymoo")  # they solve one drop at a time, so each core gets a share of the drops
_ONE_CORE_EACH_ON_A_CPU = ("evosax",)  # where XLA makes little of a second thread
WARM_UP = 1  # iterations of the call that compiles


@dataclasses.dataclass(frozen=True)
class Contender:
    name: str
    kind: str  # a solver, fitness, bound, or a peer
    drops: int
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    size: dict[str, Any] = dataclasses.field(default_factory=dict)
    device: str | None = None  # where it differs from the benchmark's
    first_drop: int = 0


def evaluations(iterations: int) -> int:
    """Of HAS in one drop, with this many iterations of each phase. Its GA evaluates twice in each."""
    return POPULATION * (1 + 3 * iterations)


def _fitness_alone(scenario: hasgpu.Scenario, torch_device: torch.device) -> Callable[[int], Tensor]:
    """On the same cores as HAS: each makes its share of the calls, one for each population of all the drops."""
    threads = resources.cores() if torch_device.type == "cpu" else 1
    problem = make_problem(scenario.to(torch_device), SearchSettings.with_defaults({}))
    key = streams.make_key(0, "benchmark", scenario.drop.to(torch_device).view(-1, 1, 1, 1))
    genes = operators.initialise(key, problem, torch.arange(POPULATION, device=torch_device))
    call = functools.partial(make_engine(torch_device, True).call, fitness, problem.network, genes)
    call()  # so that the threads do not compile it at once

    def search(iterations: int) -> Tensor:
        def repeat(first: int) -> None:
            for _ in range(first, evaluations(iterations) // POPULATION, threads):
                call()

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(repeat, range(threads)))
        return torch.tensor(torch.nan)

    return search


def _make(contender: Contender, device: str) -> Callable[[int], Tensor]:
    scenario, kind = (
        hasgpu.draw_scenarios(contender.drops, first=contender.first_drop, **contender.size),
        contender.kind,
    )
    engine = make_engine(hardware.choose_device(device), True, resources.cores())
    if kind == "fitness":
        return _fitness_alone(scenario, engine.hardware)
    if kind == "bound":
        small = [hasgpu.draw_scenarios(devices=devices, small_cells=37) for devices in (1, 38)]  # boxes, and the pool
        list(map(hasgpu.lower_bound, small))
        return lambda iterations: hasgpu.lower_bound(scenario if iterations > WARM_UP else small[0])
    if hasattr(peers, kind):
        search = getattr(peers, kind)(scenario, POPULATION, engine, **contender.options)
        return lambda iterations: search(evaluations(iterations))

    def solve(iterations: int) -> Tensor:
        options: dict[str, Any] = {
            "compile": True,
            "ga_iterations": iterations,
            "pso_iterations": iterations,
        } | contender.options
        own = hasgpu.draw_scenarios(deadline_s=[1, 2]) if kind == "structured" and iterations == WARM_UP else scenario
        return -hasgpu.evaluate(own, hasgpu.solve(own, kind, device=device, **options).decision).fitness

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


def _shares(contender: Contender, device: str) -> list[Contender]:
    kinds = _ONE_CORE_EACH + (_ONE_CORE_EACH_ON_A_CPU if hardware.choose_device(device).type == "cpu" else ())
    count = min(resources.cores(), contender.drops) if contender.kind in kinds else 1
    edges = [contender.drops * number // count for number in range(count + 1)]
    return [
        dataclasses.replace(contender, first_drop=first, drops=stop - first)
        for first, stop in itertools.pairwise(edges)
    ]


def _take_one_core(number: int) -> None:
    allowed = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [allowed[number % len(allowed)]])  # XLA reads this, and not the variable
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


class Process:
    def __init__(self, contender: Contender, device: str) -> None:
        self.contender, self.device = contender, contender.device or device
        self._shares = _shares(contender, self.device)
        spawning, count = multiprocessing.get_context("spawn"), len(self._shares)
        self._pools = [ProcessPoolExecutor(1, spawning) for _ in range(count)]
        for number, pool in enumerate(self._pools if count > 1 else ()):
            pool.submit(_take_one_core, number).result()

    def measure(self, iterations: int) -> dict[str, Any]:
        shares, drops = self._shares, self.contender.drops
        begun = [
            pool.submit(_measure, each, self.device, iterations) for pool, each in zip(self._pools, shares, strict=True)
        ]
        measured = [future.result() for future in begun]
        return {
            "name": self.contender.name,
            "drops": drops,
            "iterations": iterations,
            "seconds": max(own["seconds"] for own in measured),
            "cost": sum(own["cost"] * each.drops for own, each in zip(measured, shares, strict=True)) / drops,
            "peak_mb": sum(own["peak_mb"] for own in measured),
        }

    def close(self) -> None:
        for pool in self._pools:
            pool.shutdown()
