"""What it takes to repeat a run."""

import datetime
import importlib.metadata
import platform
from typing import Any

import torch

import hasgpu
from hasgpu.backend import engines
from hasgpu.backend.system import hardware


def new_attempt(command: str, torch_device: torch.device, ranks: int, compiled: bool) -> dict[str, Any]:
    libraries = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "scipy", "hydra-core", "numba")}
    return {
        "command": command,
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {"hasgpu": hasgpu.__version__, "python": platform.python_version()} | libraries,
        "hardware": hardware.describe(torch_device),
        "compiler": engines.compiler_name(torch_device) if compiled else None,
        "ranks": ranks,
    }
