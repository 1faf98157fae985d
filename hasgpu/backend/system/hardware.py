"""Which processor or GPU to run on."""

import functools
import os
import platform
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import torch

from hasgpu.errors import InputError, first_line
from hasgpu.messages import warn
from hasgpu.settings import Rule

DEVICE_NAME = Rule(
    "auto, cpu, cuda or cuda:N",
    lambda value: isinstance(value, str) and bool(re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,3})?", value)),
)

_LEAST_DRIVER = {"12": 525, "13": 580}  # for each major version of CUDA
_OLDER_TORCH = "install a torch that is built for CUDA 12.6, from pytorch.org/get-started"


@functools.cache
def _installed_gpu() -> tuple[str, str] | None:
    """The name and the driver's version of a GPU that this job may use, whatever torch makes of it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles") or not shutil.which("nvidia-smi"):
        return None
    try:
        query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
        found = re.search(r"(.+), *([0-9.]+)", subprocess.run(query, capture_output=True, text=True, timeout=4).stdout)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return (found[1], found[2]) if found else None


def _why_torch_finds_none() -> str | None:
    if (installed := _installed_gpu()) is None:
        return None
    (name, driver), built = installed, torch.version.cuda
    if built is None:
        return f"{name} is here, but torch {torch.__version__} is built for CPUs alone. Install a CUDA build of torch"
    if int(driver.partition(".")[0]) < (least := _LEAST_DRIVER.get(built.partition(".")[0], 0)):
        return (
            f"{name} is here with driver {driver}, but this torch is built for CUDA {built}, which needs driver"
            f" {least} or later. Update the driver, or {_OLDER_TORCH}"
        )
    return f"{name} is here, but torch cannot start CUDA {built}. Check CUDA_VISIBLE_DEVICES, and Docker's --gpus"


def _why_unusable(gpu: torch.device) -> str | None:
    """torch calls a GPU available even if it has no code for it."""
    major, minor = torch.cuda.get_device_capability(gpu)
    oldest = min((int(re.sub(r"\D", "", name)) for name in torch.cuda.get_arch_list() if "_" in name), default=0)
    if 10 * major + minor < oldest:
        return (
            f"{describe(gpu)} has compute capability {major}.{minor}, and this torch needs {oldest / 10} or later."
            f" Use a newer GPU, or {_OLDER_TORCH}"
        )
    try:
        (torch.ones(1, device=gpu) + 1).item()
    except RuntimeError as error:
        return f"{describe(gpu)} does not run torch's code ({first_line(error)}). Check it with nvidia-smi"
    return None


def choose_device(name: str, local_rank: int = 0) -> torch.device:
    """Under torchrun each rank takes the GPU of its own number, unless it sees only one."""
    DEVICE_NAME.check("device", name)
    if name == "cpu":
        return torch.device("cpu")
    with warnings.catch_warnings(action="ignore"):  # torch's own words on these faults name no remedy
        gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
        offset = local_rank if gpus > 1 else 0
        gpu = torch.device("cuda", int(name.partition(":")[2] or 0) + offset)
        if gpus and gpu.index >= gpus:
            raise InputError(f"device={name} asks for {gpu} here, but the GPUs are cuda:0 to cuda:{gpus - 1}.")
        fault = _why_unusable(gpu) if gpus else _why_torch_finds_none()
    if gpus and not fault:
        return gpu
    if name != "auto":
        raise InputError(
            f"device is {name}, but {fault or f'torch {torch.__version__} finds no GPU'}. Or use device=cpu."
        )
    if fault:
        warn(f"Running on the CPU. {fault}.", once=True)
    return torch.device("cpu")


def describe(torch_device: torch.device) -> str:
    if torch_device.type == "cuda":
        return torch.cuda.get_device_name(torch_device)
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def out_of_memory(error: BaseException) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)
