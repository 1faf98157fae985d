"""Batches and compile=auto, from what the methods are estimated to need."""

from collections.abc import Iterable

import torch

from hasgpu.backend.system import resources
from hasgpu.errors import InputError
from hasgpu.search.method import Method, Size, Solver
from hasgpu.search.settings import SearchSettings

WORKER_BYTES = 400_000_000  # a process with torch and Numba loaded
_CACHE_GENES = 300_000  # about what stays in a core's share of the last cache, for eager code
_BATCH_S = 1.5  # on a CPU: longer batches lose more to a stop, and leave workers idle at the end
_EAGER_FACTOR = 25  # on a CPU
_LAUNCH_S = {"cpu": 4e-6, "cuda": 8e-6}  # of one eager operation
_GPU_FACTOR = 30  # a GPU against one core. No GPU has been timed: this only steers compile=auto
_RUNS_SERVED = 5  # compiled code is stored, so a job need only pay a share of it


def scenario_bytes(size: Size) -> int:
    """Of one drop, with what it takes to draw and to evaluate it."""
    return size.devices * ((size.small_cells + 1) * 100 + size.tasks * 400)


def bytes_per_drop(size: Size, settings: SearchSettings, methods: Iterable[Method]) -> int:
    """The peak of the hungriest method."""
    return scenario_bytes(size) + max(method.cost.peak_bytes(size, settings) for method in methods)


def drops_that_fit(size: Size, need: int, hardware: torch.device, sharers: int = 1, workers: int = 1) -> int:
    """For each of the `workers` of each of the `sharers` ranks, which all use main memory. 0 if they are too many."""
    host = resources.free_bytes(torch.device("cpu")) // sharers
    places = [("main memory", host, need)]
    if hardware.type == "cuda":
        places = [
            ("main memory", host, scenario_bytes(size)),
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


def seconds_per_drop(method: Method, size: Size, settings: SearchSettings, compiled: bool = True) -> float:
    """On one core."""
    return method.cost.seconds(size, settings) * (_EAGER_FACTOR if method.kernels and not compiled else 1)


def automatic_batch(
    method: Method, size: Size, settings: SearchSettings, hardware: torch.device, compiled: bool
) -> int:
    """A GPU wants all that fits. On a CPU, eager code slows down once a batch leaves the cache."""
    if method.one_drop_at_a_time:
        return 1
    if hardware.type == "cuda" and method.uses_a_card:
        return 4096
    if (isinstance(method, Solver) and method.is_users) or (method.kernels and not compiled):
        return min(max(_CACHE_GENES // (size.devices * (2 * size.tasks + 2) * max(settings.population, 64)), 1), 16)
    return min(max(round(_BATCH_S / seconds_per_drop(method, size, settings)), 1), 256)


def compiling_pays(work: Iterable[tuple[Method, Size, SearchSettings, int]], hardware: torch.device) -> bool:
    """Whether these methods, on so many drops of these sizes, save more time than their share of compiling.

    It never looks in the cache: compiled and eager code round differently, and rows must not depend on that.
    """
    saved_s, compile_s, on_a_card = 0.0, dict[object, float](), hardware.type == "cuda"
    for method, size, settings, drops in work:
        if kernels := method.kernels:
            saved_s += kernels.eager_operations(settings, drops) * _LAUNCH_S[hardware.type]
            saved_s += drops * seconds_per_drop(method, size, settings, False) / (_GPU_FACTOR if on_a_card else 1)
            compile_s[kernels.name, size.tasks, settings.population] = kernels.compile_s * max(size.tasks / 3, 1)
    return saved_s * _RUNS_SERVED > sum(compile_s.values()) * (2 if on_a_card else 1)
