"""Whole searches with the CUDA source, against those with the C++ target, bit for bit."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

import hasgpu
from experiments.gpu_check import standin
from experiments.gpu_check.memory import GPU
from hasgpu.backend import cuda_engine
from hasgpu.backend.compiler.cuda import selfcheck, source
from hasgpu.reports.progress import Progress

ORDERS = (0, 1, 2)  # of the threads between barriers: rising, falling, shuffled
_STREAM = 0x5EED  # every other search runs on a stream that is not torch's default


class Search(NamedTuple):
    name: str
    scenario: hasgpu.Scenario
    solver: str
    keys: dict[str, Any]
    most_threads: int = 1024  # that the card allows a block
    shared_bytes: int | None = None  # likewise, if less than an H100's


def quietly() -> None:
    Progress.silenced = True
    logging.getLogger("hasgpu").setLevel(logging.ERROR)  # the planted faults would give warnings
    torch.set_num_threads(1)


def solved(search: Search, device: str) -> tuple[Any, ...]:
    solution = hasgpu.solve(search.scenario, search.solver, device=device, compile=True, **search.keys)
    return *vars(solution.decision).values(), solution.history["best_fitness"]


def mismatches(search: Search, orders: Sequence[int] = ORDERS, **machine: Any) -> list[str]:
    """One for each order in which the card's answer is not the CPU's. `machine` are the options of standin.gpu."""
    expected, found = solved(search, "cpu"), []
    with standin.gpu(**machine) as driver:
        driver.most_threads, driver.shared_bytes = search.most_threads, search.shared_bytes or driver.shared_bytes
        for order in orders:
            driver.order, driver.stream = order, _STREAM * (order % 2)
            launched = driver.calls["cuLaunchKernel"]
            difference = selfcheck.difference(solved(search, "cuda"), expected)
            idle = "no kernel was launched" if driver.calls["cuLaunchKernel"] == launched else None
            if fault := next(iter(driver.refusals), None) or cuda_engine.trust_in(GPU).fault or difference or idle:
                found.append(f"{search.solver}, {search.name}, order {order}: {fault}")
    return found


def _in_the_pso(change: Callable[[str], str]) -> Callable[[str], str]:
    return lambda text: change(text) if text.startswith("// swarm.step") else text


def _without_a_barrier(text: str) -> str:
    """The one after which the devices' costs are summed."""
    before, _, _ = text.rpartition("over_rows<add_of")
    phase = before.rpartition("PHASE ")[2].partition("(")[0]
    return text.replace(f"{source.BARRIER}\n    {phase}(step);", f"{phase}(step);")


def _with_a_spoiled_index(text: str) -> str:
    before, index, after = text.rpartition("(row, lane);")
    return before + index.replace("lane)", "(lane + 1) % LANES)") + after


FAULTS = {"a missing barrier": _in_the_pso(_without_a_barrier), "a spoiled index": _in_the_pso(_with_a_spoiled_index)}
