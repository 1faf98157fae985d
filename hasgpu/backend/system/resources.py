"""The cores and memory that this job may use. Containers and Slurm give it less than the machine has."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from hasgpu.settings import Rule, whole

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
PARENTS_CORES = "HASGPU_PARENTS_CORES"  # a variable of the environment
_COUNT = whole(1, 1024)
WORKERS = Rule(f"auto or {_COUNT.wanted}", lambda value: value == "auto" or _COUNT.accepts(value))


def _cgroup_ratios(controller: str, unified: str, *separate: str) -> Iterator[float]:
    """A limit of this job's group and of each above it: one number, or a quota over its period."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []:
        _, controllers, group = line.split(":", 2)
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents) if not controllers or controller in controllers.split(",") else ():
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                files = [_CGROUPS / controllers / folder / name for name in (separate if controllers else [unified])]
                limit, *period = (int(word) for file in files for word in file.read_text().split())
                if limit > 0:
                    yield limit / math.prod(period)


def free_bytes(torch_device: torch.device) -> int:
    if torch_device.type == "cuda":
        cached = torch.cuda.memory_reserved(torch_device) - torch.cuda.memory_allocated(torch_device)
        return torch.cuda.mem_get_info(torch_device)[0] + cached
    limits = _cgroup_ratios("memory", "memory.max", "memory.limit_in_bytes")
    return int(min([psutil.virtual_memory().available, *limits]))


def _count(variable: str) -> int | None:
    """Slurm and OpenMP write lists, as in 4(x2) and 4,1."""
    found = re.match(r"\s*([0-9]+)", os.environ.get(variable, ""))
    return (int(found[1]) or None) if found else None


def torchrun_chose_the_threads() -> bool:
    """It sets OMP_NUM_THREADS=1 by itself when it starts several ranks, so that value is nobody's wish."""
    return _count("OMP_NUM_THREADS") == 1 and (_count("LOCAL_WORLD_SIZE") or 1) > 1


def cores() -> int:
    """For this process. Ranks on one node divide what is not theirs alone."""
    machine = os.cpu_count() or 1
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    quotas = list(_cgroup_ratios("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
    tasks = _count("SLURM_STEP_TASKS_PER_NODE") or _count("OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    of_all_tasks = min([machine, _count("SLURM_CPUS_ON_NODE") or machine, *map(math.ceil, quotas)])
    of_this_task = min(bound, _count("SLURM_CPUS_PER_TASK") or of_all_tasks // tasks, of_all_tasks)
    of_this_rank = of_this_task // (_count("LOCAL_WORLD_SIZE") or 1)
    threads = None if torchrun_chose_the_threads() else _count("OMP_NUM_THREADS")
    return max(min(of_this_rank, threads or machine), 1)


def cores_for_compilers() -> int:
    """A child that is held to one thread may still compile on all the cores of its parent."""
    return _count(PARENTS_CORES) or cores()


def workers(asked: int | str) -> int:
    WORKERS.check("workers", asked)
    return cores() if isinstance(asked, str) else asked
