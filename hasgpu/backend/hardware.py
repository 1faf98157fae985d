"""Which device to run on, how much memory it has, and whether code compiles for it."""

import functools
import logging
import platform
import re
from pathlib import Path

import psutil
import torch

from hasgpu.errors import InputError
from hasgpu.settings import Rule

log = logging.getLogger(__name__)

DEVICE_NAME = Rule(
    "auto, cpu, cuda or cuda:N",
    lambda value: isinstance(value, str) and bool(re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,3})?", value)),
)
COMPILE_MODE = Rule("auto, true or false", lambda value: isinstance(value, bool) or value == "auto")


def choose_device(name: str, local_rank: int | None = None) -> torch.device:
    """Under torchrun each rank takes the GPU of its own number."""
    DEVICE_NAME.check("device", name)
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "cpu" or (name == "auto" and not gpus):
        return torch.device("cpu")
    if not gpus:
        raise InputError(f"device is {name}, but torch {torch.__version__} finds no GPU. Use device=cpu or auto.")
    index = int(name.partition(":")[2] or 0) + (local_rank or 0)
    if index >= gpus:
        raise InputError(f"device={name} asks for cuda:{index} here, but the GPUs are cuda:0 to cuda:{gpus - 1}.")
    return torch.device("cuda", index)


def describe(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return f"{found[1] if found else platform.processor() or platform.machine()}, {torch.get_num_threads()} threads"


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([psutil.virtual_memory().available, *_cgroup_limits()])


def _cgroup_limits() -> list[int]:
    """Containers and Slurm give a job less than the machine has."""
    membership = Path("/proc/self/cgroup")
    limits = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controller, group = line.split(":", 2)
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents) if name else ():
            try:
                limits.append(int(Path("/sys/fs/cgroup", controller, folder, str(name)).read_text()))
            except (OSError, ValueError):  # absent, or "max"
                continue
    return limits


def out_of_memory(error: BaseException) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)


@functools.cache
def _compiler_fault(device: torch.device) -> str | None:
    """Only compiling something shows that the compiler, its headers and its cache all work."""
    try:
        torch.compile(lambda values: values + 1, fullgraph=True)(torch.zeros(32, device=device))
    except Exception as error:
        return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
    return None


@functools.cache
def _say_once(level: int, message: str) -> None:
    log.log(level, message)


def should_compile(mode: bool | str, pays: bool, device: torch.device) -> bool:
    COMPILE_MODE.check("compile", mode)
    if mode is False:
        return False
    if mode == "auto" and not pays:
        _say_once(logging.INFO, "Running eagerly: this job is too short to pay for compiling.")
        return False
    fault = _compiler_fault(device)
    if fault and mode is True:
        raise InputError(f"compile is true, but that needs a working C++ compiler ({fault}). Or use compile=false.")
    if fault:
        _say_once(logging.WARNING, f"Running eagerly, which is slower: no working C++ compiler ({fault}).")
    return not fault
