"""The system's C++ compiler."""

import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from hasgpu.backend.signature import CompileError

HEADER = Path(__file__).with_name("kernel.h").read_text(encoding="utf-8")
_TARGET = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
_FLAGS = (
    "-std=c++17 -O2 -fopenmp-simd -fno-math-errno -fno-trapping-math -fwrapv -fno-strict-aliasing -ffp-contract=fast -w"
)
# GCC turns selections into branches with these passes, and then cannot vectorise the loop.
_GCC_FLAGS = "-fno-thread-jumps -fno-tree-sink -fno-tree-pre -fno-tree-dominator-opts -fno-code-hoisting"


def _run(*arguments: str, text: str = "") -> str:
    default = next((name for name in ("g++", "clang++") if shutil.which(name)), "c++")
    command = shlex.split(os.environ.get("CXX") or default, posix=os.name != "nt")
    try:
        done = subprocess.run(
            [*command, _TARGET, *arguments], input=text, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise CompileError(f"{command[0]}: {error.strerror}") from None
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"{command[0]} ended with status {done.returncode}"]
        raise CompileError(next((line for line in lines if "error" in line), lines[0])[:200])
    return done.stdout


@functools.cache
def identity() -> str:
    """The compiler's version, and the instructions that it may use on this processor."""
    return "\n".join(sorted(_run("-dM", "-E", "-x", "c++", "-").splitlines()))


def build(source: str) -> bytes:
    """A shared library."""
    flags = _FLAGS.split() + _GCC_FLAGS.split() * ("__clang__" not in identity())
    flags += ["-mprefer-vector-width=512"] * ("__AVX512F__" in identity())
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.h").write_text(HEADER, encoding="utf-8")
            library = Path(folder, "step.so")
            _run(*flags, "-pipe", "-shared", "-fPIC", "-I", folder, "-o", str(library), "-x", "c++", "-", text=source)
            return library.read_bytes()
    except OSError as error:
        raise CompileError(f"the temporary folder cannot be used: {error}") from None


def load(library: bytes) -> ctypes.CDLL:
    """From bytes that have been checked, not from a file that another job may replace."""
    if sys.platform == "linux":  # a cluster's temporary folder may forbid running code
        descriptor = os.memfd_create("hasgpu")  # never closed: the loader knows a library by its path
        with open(descriptor, "wb", closefd=False) as file:
            file.write(library)
        return ctypes.CDLL(f"/proc/self/fd/{descriptor}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "step.dll").write_bytes(library)
        return ctypes.CDLL(str(Path(folder, "step.dll")))


@functools.cache
def fault() -> str | None:
    """Only building something shows that the compiler, its assembler and its linker all work."""
    try:
        load(build('extern "C" int run() { return 0; }'))
    except (CompileError, OSError) as error:
        return str(error)
    return None
