"""NVIDIA's compiler as a library. It comes with torch's CUDA builds, and needs no GPU, toolkit or host compiler."""

import functools
import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from hasgpu.backend.compiler.signature import CompileError
from hasgpu.errors import first_line

# The rules of arithmetic.h: nothing is fused, denormals are zero, and quotients and roots are exact.
OPTIONS = ("--std=c++17", "--fmad=false", "--ftz=true", "--prec-div=true", "--prec-sqrt=true", "-w")


class Built(NamedTuple):
    image: bytes  # what the driver loads
    log: str


def _library() -> Any:
    return importlib.import_module("cuda.bindings.nvrtc")


def _call(name: str, *arguments: Any) -> list[Any]:
    status, *results = getattr(_library(), name)(*arguments)
    if int(status):
        raise CompileError(f"{name} fails with {status.name}")
    return results


@functools.cache
def _search() -> str | Exception:
    try:
        return "NVRTC {}.{}".format(*_call("nvrtcVersion"))
    except Exception as error:  # its versions raise several kinds where the library is missing
        return error


def fault() -> str | None:
    return first_line(found) if isinstance(found := _search(), Exception) else None


def name() -> str:
    if isinstance(found := _search(), Exception):
        raise CompileError(first_line(found))
    return found


def architecture_for(capability: int) -> str:
    """For a card that is newer than this NVRTC, portable code, which the driver finishes."""
    (known,) = _call("nvrtcGetSupportedArchs")
    if capability in known:
        return f"sm_{capability}"
    if capability < min(known):
        raise CompileError(f"{name()} has no code for compute capability {capability / 10}")
    return f"compute_{max(each for each in known if each < capability)}"


def _read(program: Any, what: str) -> bytes:
    (size,) = _call(f"nvrtcGet{what}Size", program)
    content = b" " * size  # the bindings fill it where it lies
    if size > 1:  # Python shares all shorter ones
        _call(f"nvrtcGet{what}", program, content)
    return content


def build(source: str, headers: Mapping[str, str], architecture: str, *more_options: str) -> Built:
    texts, names = [text.encode() for text in headers.values()], [name.encode() for name in headers]
    options = [option.encode() for option in (f"--gpu-architecture={architecture}", *OPTIONS, *more_options)]
    (program,) = _call("nvrtcCreateProgram", source.encode(), b"step.cu", len(texts), texts, names)
    try:
        (status,) = _library().nvrtcCompileProgram(program, len(options), options)
        log = _read(program, "ProgramLog").decode(errors="replace").strip("\0 ")
        if int(status):
            raise CompileError(next((line for line in log.splitlines() if "error" in line), status.name)[:200])
        return Built(_read(program, "CUBIN" if architecture.startswith("sm_") else "PTX"), log)
    finally:
        _call("nvrtcDestroyProgram", program)
