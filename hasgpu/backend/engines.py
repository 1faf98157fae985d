"""Which engine to run with, and whether code compiles for its hardware."""

import torch

from hasgpu.backend.compiler.cpu import compiler
from hasgpu.backend.compiler.cuda import nvrtc
from hasgpu.backend.cpu_engine import CompiledForCpu
from hasgpu.backend.cuda_engine import CompiledForCuda, EagerOnCuda
from hasgpu.backend.engine import Engine
from hasgpu.errors import InputError
from hasgpu.messages import inform_once, warn
from hasgpu.settings import Rule

COMPILE_MODE = Rule("auto, true or false", lambda value: isinstance(value, bool) or value == "auto")


def _compiler_fault(torch_device: torch.device) -> str | None:
    if torch_device.type != "cuda":
        return (fault := compiler.fault()) and f"no working C++ compiler ({fault}). Install g++ or clang++, or set CXX"
    cuda = torch.version.cuda or ""
    remedy = f"Install cuda-bindings {cuda.partition('.')[0]}.x, as torch's CUDA is {cuda}"
    return (fault := nvrtc.fault()) and f"no NVRTC, which compiles for the GPU ({fault}). {remedy}"


def compiler_name(torch_device: torch.device) -> str:
    return nvrtc.name() if torch_device.type == "cuda" else compiler.chosen().name


def should_compile(mode: bool | str, pays: bool, torch_device: torch.device) -> bool:
    COMPILE_MODE.check("compile", mode)
    if mode is False:
        return False
    if mode == "auto" and not pays:
        inform_once("Running eagerly: this job is too short to pay for compiling.")
        return False
    fault = _compiler_fault(torch_device)
    if fault and mode is True:
        raise InputError(f"compile is true, but there is {fault}. Or use compile=false.")
    if fault:
        warn(f"Running eagerly, which is slower, as there is {fault}.", once=True)
    elif torch_device.type == "cpu" and (advice := compiler.chosen().advice):
        warn(advice, once=True)
    return not fault


def make_engine(hardware: torch.device, mode: bool | str, threads: int = 1, sharers: int = 1) -> Engine:
    """`mode` is the engine's compile_mode. `threads` are for the CPU. On a card, `sharers` engines search at once."""
    if hardware.type == "cuda":
        return CompiledForCuda(hardware, threads, sharers, insists=mode is True) if mode else EagerOnCuda(hardware)
    return CompiledForCpu(threads, insists=mode is True) if mode else Engine(hardware)
