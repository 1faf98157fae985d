"""What a job needs in memory and time. The constants are rough estimates."""

from collections.abc import Iterable
from typing import NamedTuple

import torch

from hasgpu.backend.system import resources
from hasgpu.errors import InputError
from hasgpu.search.flat import encoding
from hasgpu.search.settings import SearchSettings
from hasgpu.search.solvers import BLACK_BOX, BOUND, CERTIFICATE, OWN, SEARCHES, STOCK
from hasgpu.search.structured.tuning import EFFORTS

ONE_DROP_AT_A_TIME = CERTIFICATE, BLACK_BOX  # they are slow, and a black box may fail: each drop is stored as it ends
ON_A_CPU_ALONE = BOUND, CERTIFICATE, BLACK_BOX
WORKER_BYTES = 400_000_000  # a process with torch and Numba loaded
_CACHE_GENES = 300_000  # about what stays in a core's share of the last cache, for eager code
_BATCH_S = 1.5  # on a CPU: longer batches lose more to a stop, and leave workers idle at the end
_EAGER_FACTOR = 25  # on a CPU
_LAUNCH_S = {"cpu": 4e-6, "cuda": 8e-6}  # of one eager operation
_GPU_FACTOR = 30  # a GPU against one core. No GPU has been timed: this only steers compile=auto
_COMPILE_S = {"has": 3, "structured": 9, BLACK_BOX: 1} | dict.fromkeys(STOCK, 2)  # at three tasks; twice that for a GPU
_BLACK_BOX_S = 2e-5  # for an evaluation, with the optimiser's own Python
_OPERATIONS = 500  # of an eager evaluation, with the step around it
_RUNS_SERVED = 5  # compiled code is stored, so a job need only pay a share of it


class Size(NamedTuple):
    devices: int
    small_cells: int
    tasks: int


def bytes_per_drop(size: Size, settings: SearchSettings | None, jobs: Iterable[str]) -> int:
    """The peak of the hungriest job, run eagerly. The bound takes one drop at a time, and far less than a worker."""
    devices, stations, tasks = size.devices, size.small_cells + 1, size.tasks
    needs = dict.fromkeys((BOUND, CERTIFICATE), devices * 60_000)
    if settings is not None:
        history, effort = 60 * (settings.ga_iterations + settings.pso_iterations), EFFORTS[settings.effort]
        needs["has"] = needs["hgp"] = settings.population * (devices * (tasks + 1) * 200 + stations * 24) + history
        generations = settings.budget // settings.population
        needs |= dict.fromkeys(STOCK, needs["has"] - history + 60 * generations)
        trials = 3 * encoding.choices(size.small_cells, settings)
        needs["greedy"] = len(settings.greedy_band_shares) * devices * (trials * (tasks + 1) * 100 + stations * 100)
        needs["structured"] = (
            devices * (min(size.small_cells, effort.small_cells) + 3) * effort.population * (tasks + 4) * 400
        )
    return devices * (stations * 100 + tasks * 400) + max((needs.get(job, 0) for job in jobs), default=0)


def drops_that_fit(size: Size, need: int, hardware: torch.device, sharers: int = 1, workers: int = 1) -> int:
    """For each of the `workers` of each of the `sharers` ranks, which all use main memory. 0 if they are too many."""
    host = resources.free_bytes(torch.device("cpu")) // sharers
    places = [("main memory", host, need)]
    if hardware.type == "cuda":
        places = [
            ("main memory", host, bytes_per_drop(size, None, [])),
            (str(hardware), resources.free_bytes(hardware), need),
        ]
    for place, free, wanted in places:
        if wanted > free:
            raise InputError(
                f"One drop of {size.devices} devices, {size.small_cells} small cells and {size.tasks} tasks needs about"
                f" {wanted / 1e9:,.1f} GB, and the limit is the {free / 1e9:,.1f} GB free in {place}. Lower"
                " scenario.devices, scenario.small_cells, scenario.tasks or search.population."
            )
    places[0] = "", (host - (workers - 1) * WORKER_BYTES) // workers, places[0][2]
    return max(int(workers == 1), min(int(0.7 * free / wanted) for _, free, wanted in places))


def seconds_per_drop(job: str, size: Size, settings: SearchSettings, compiled: bool = True) -> float:
    """On one core. A user's solver for batches counts as has does."""
    tasks, factor = size.devices * (size.tasks + 1), 1 if compiled else _EAGER_FACTOR
    if job in (BOUND, CERTIFICATE):
        return tasks * (2e-4 if job == BOUND else 0.1)
    if job == "structured":
        return tasks * factor * (3e-4 if settings.effort == "normal" else 2e-2)
    if job == BLACK_BOX:
        return settings.budget * _BLACK_BOX_S * factor
    if job in STOCK:
        return 4e-9 * settings.budget * (0.2 if job == "greedy" else 1) * tasks * factor + 1e-4
    if job in SEARCHES or job == OWN:
        evaluations = (1.4 if job == "hgp" else 2) * settings.ga_iterations + settings.pso_iterations + 1
        return 4e-9 * evaluations * settings.population * tasks * factor + 1e-4
    return 1e-4 + 1e-7 * size.devices * size.small_cells


def automatic_batch(job: str, size: Size, settings: SearchSettings, hardware: torch.device, compiled: bool) -> int:
    """A GPU wants all that fits. On a CPU, eager code slows down once a batch leaves the cache."""
    if job in ONE_DROP_AT_A_TIME:
        return 1
    if hardware.type == "cuda" and job != BOUND:
        return 4096
    if job == OWN or (job in SEARCHES and not compiled):
        return min(max(_CACHE_GENES // (size.devices * (2 * size.tasks + 2) * max(settings.population, 64)), 1), 16)
    return min(max(round(_BATCH_S / seconds_per_drop(job, size, settings)), 1), 256)


def compile_s(kind: str) -> float:
    """On one core, at three tasks. The time to load what has been compiled goes with it."""
    return _COMPILE_S.get(kind.replace("hgp", "has"), 0)


def compiling_pays(work: Iterable[tuple[str, Size, SearchSettings, int]], hardware: torch.device) -> bool:
    """Whether these solvers, on so many drops of these sizes, save more time than their share of compiling.

    It never looks in the cache: compiled and eager code round differently, and rows must not depend on that.
    """
    saved, graphs = 0.0, set()
    for solver, size, settings, drops in (each for each in work if each[0] in (*SEARCHES, BLACK_BOX)):
        launches = _OPERATIONS * (2 * settings.ga_iterations + settings.pso_iterations)
        if solver in STOCK:
            launches = _OPERATIONS * settings.budget // settings.population
        if solver == BLACK_BOX:  # it may evaluate one point at a time
            launches = _OPERATIONS * settings.budget * drops
        if solver == "structured":
            launches = 3_000_000 if settings.effort == "normal" else 50_000_000
        saved += launches * _LAUNCH_S[hardware.type]
        saved += (
            drops * seconds_per_drop(solver, size, settings, False) / (_GPU_FACTOR if hardware.type == "cuda" else 1)
        )
        graphs.add((solver.replace("hgp", "has"), size.tasks, settings.population))
    needed_s = sum(compile_s(name) * max(tasks / 3, 1) for name, tasks, _ in graphs)
    return saved * _RUNS_SERVED > needed_s * (2 if hardware.type == "cuda" else 1)
