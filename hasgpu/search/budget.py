"""What a job needs in memory and time. The constants are rough estimates."""

from collections.abc import Iterable
from typing import NamedTuple

import torch

from hasgpu.backend import hardware
from hasgpu.errors import InputError
from hasgpu.search.settings import SearchSettings
from hasgpu.search.solvers import SEARCHES

BOUND = "lower_bound"  # stands beside the solvers' names

_COMPILE_SECONDS = {"has": 150, "structured": 120}
_CACHE_GENES = 1_200_000  # about what stays in a CPU's last cache


class Size(NamedTuple):
    devices: int
    small_cells: int
    tasks: int


def bytes_per_drop(size: Size, settings: SearchSettings | None, jobs: Iterable[str]) -> int:
    """The peak of the hungriest job, run eagerly."""
    devices, stations, tasks = size.devices, size.small_cells + 1, size.tasks
    needs = {
        "structured": devices * (tasks + 4) * 30_000,
        BOUND: devices * tasks * 30_000 + (devices + stations) * 500_000,
    }
    if settings is not None:
        history = 60 * (settings.ga_iterations + settings.pso_iterations)
        needs["has"] = needs["hgp"] = settings.population * (devices * (tasks + 1) * 200 + stations * 24) + history
    return devices * (stations * 100 + tasks * 400) + max((needs.get(job, 0) for job in jobs), default=0)


def drops_that_fit(size: Size, need: int, device: torch.device, sharers: int = 1) -> int:
    """Scenarios are drawn in main memory, which `sharers` processes use, whatever device solves them."""
    host = hardware.free_bytes(torch.device("cpu")) // sharers
    places = [("main memory", host, need)]
    if device.type == "cuda":
        places = [
            ("main memory", host, bytes_per_drop(size, None, [])),
            (str(device), hardware.free_bytes(device), need),
        ]
    for place, free, wanted in places:
        if wanted > free:
            raise InputError(
                f"One drop of {size.devices} devices, {size.small_cells} small cells and {size.tasks} tasks needs about"
                f" {wanted / 1e9:,.1f} GB, and the limit is the {free / 1e9:,.1f} GB free in {place}. Lower"
                " scenario.devices, scenario.small_cells, scenario.tasks or search.population."
            )
    return max(1, min(int(0.7 * free / wanted) for _, free, wanted in places))


def automatic_batch(size: Size, settings: SearchSettings, fitting: int, device: torch.device) -> int:
    """A GPU wants all that fits; a CPU slows down once a population leaves its cache."""
    if device.type == "cuda":
        return min(fitting, 4096)
    threads, genes = torch.get_num_threads(), size.devices * (2 * size.tasks + 2) * max(settings.population, 64)
    return min(fitting, threads * min(max(_CACHE_GENES // 4 // genes, 1), 16))


def compiling_pays(work: Iterable[tuple[str, Size, SearchSettings, int]]) -> bool:
    """Whether these solvers, on so many drops of these sizes, save more time than compiling takes."""
    saved, graphs = 0.0, set()
    for solver, size, settings, drops in work:
        if solver == "structured":
            saved += (6 + 8e-3 * size.devices * (size.tasks + 3) * drops) * (8 if settings.effort == "high" else 1)
            graphs.add(solver)
        elif solver in SEARCHES:
            steps = 2 * settings.ga_iterations + settings.pso_iterations
            saved += steps * (2e-3 + 1e-7 * settings.population * size.devices * (size.tasks + 1) * drops)
            graphs.add("has")  # hgp shares its graphs
    return saved > sum(_COMPILE_SECONDS[solver] for solver in graphs)
