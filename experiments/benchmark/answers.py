"""python answers.py DEVICE FILE...: the cost of `structured` and the bound on each scenario, with their times.

Earlier commits run this file too, so it uses the public functions alone.
"""

import json
import sys
import time
from collections.abc import Iterable, Iterator

import hasgpu


def answers(paths: Iterable[str], device: str) -> Iterator[dict[str, float]]:
    """Compiling is left out of the times."""
    for access in ("orthogonal", "noma"):
        for small_cells in (1, 37):  # with more cells than are listed, the bound for crowds goes first
            hasgpu.lower_bound(hasgpu.draw_scenarios(devices=small_cells + 1, small_cells=small_cells, access=access))
    for scenario in map(hasgpu.load_scenario, paths):
        for _ in range(2):  # the first may compile
            start = time.perf_counter()
            decision = hasgpu.solve(scenario, "structured", device=device, compile=True).decision
        solved = time.perf_counter()
        bound = hasgpu.lower_bound(scenario).item()
        seconds = {"solve_s": solved - start, "bound_s": time.perf_counter() - solved}
        yield {"cost": -hasgpu.evaluate(scenario, decision).fitness.item(), "bound": bound} | seconds


if __name__ == "__main__":
    print(json.dumps(list(answers(sys.argv[2:], sys.argv[1]))))
