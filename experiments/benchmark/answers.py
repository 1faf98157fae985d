"""python answers.py DEVICE FILE...: the cost of `structured` and the bound on each scenario, with their time.

Earlier commits run this file too, so it uses the public functions alone.
"""

import json
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

import hasgpu

_PROVES = "lower_bound" in hasgpu.Solution.__annotations__  # in earlier commits the bound is a search of its own


def answer(scenario: hasgpu.Scenario, device: str, **keys: Any) -> dict[str, float]:
    start = time.perf_counter()
    solution = hasgpu.solve(scenario, "structured", device=device, compile=True, **keys)
    bound: Any = solution.lower_bound if _PROVES else hasgpu.lower_bound(scenario)
    seconds = time.perf_counter() - start
    return {
        "cost": -hasgpu.evaluate(scenario, solution.decision).fitness.item(),
        "bound": bound.item(),
        "seconds": seconds,
    }


def compile_the_bound() -> None:
    for access in ("orthogonal", "noma"):
        for small_cells in (1, 37):  # with more cells than are listed, the bound for crowds goes first
            hasgpu.lower_bound(hasgpu.draw_scenarios(devices=small_cells + 1, small_cells=small_cells, access=access))
        hasgpu.lower_bound(hasgpu.draw_scenarios(devices=1, small_cells=1, access=access))  # by the branch and price


def answers(paths: Iterable[str], device: str) -> Iterator[dict[str, float]]:
    """Compiling is left out of the times."""
    compile_the_bound()
    for scenario in map(hasgpu.load_scenario, paths):
        without_proof: dict[str, Any] = {"gap": 1} if _PROVES else {}
        hasgpu.solve(scenario, "structured", device=device, compile=True, **without_proof)  # it may compile
        yield answer(scenario, device)


if __name__ == "__main__":
    print(json.dumps(list(answers(sys.argv[2:], sys.argv[1]))))
