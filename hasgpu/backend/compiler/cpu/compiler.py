"""The system's C++ compiler: the one that CXX names, or else the newest on the PATH."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from hasgpu.backend.compiler.signature import BuildError
from hasgpu.backend.system import cache

_FLAGS = (
    "-std=c++17 -O2 -fopenmp-simd -fno-math-errno -fno-trapping-math -fwrapv -fno-strict-aliasing -ffp-contract=off -w"
)
# GCC turns selections into branches with these passes, and then cannot vectorise the loop.
_GCC_FLAGS = "-fno-thread-jumps -fno-tree-sink -fno-tree-pre -fno-tree-dominator-opts -fno-code-hoisting"
# A lane's work is a few long chains, and these interleave them.
_GCC_FLAGS += " -fschedule-insns -fsched-pressure"
# No kernel uses the C++ library, and the linker is slow to read it.
_LINUX_LIBRARIES = "-fno-exceptions -nodefaultlibs -lm -lc -lgcc"
# With a version as Debian has them, or with the prefix of conda's.
_NAME = re.compile(r"(\w+-conda\w*-linux-gnu-)?(g|clang|c)\+\+(-?[0-9.]+)?(\.exe)?")
_FAST_SINCE = 2019  # g++ 8 leaves many loops over the lanes scalar, and g++ 9 few


class Compiler(NamedTuple):
    command: tuple[str, ...]
    macros: dict[str, str]  # its version, and the instructions that it may use on this processor

    @property
    def family(self) -> str:
        return "clang++" if "__clang__" in self.macros else "g++"

    @property
    def version(self) -> tuple[int, ...]:
        names = ("__clang_major__", "__clang_minor__") if self.family == "clang++" else ("__GNUC__", "__GNUC_MINOR__")
        return tuple(int(self.macros.get(name, 0)) for name in names)

    @property
    def name(self) -> str:
        return f"{self.family} {'.'.join(map(str, self.version))}"

    @property
    def identity(self) -> str:
        return repr((self.command[1:], self.macros))

    @property
    def year(self) -> int:
        """In which it came out, by which two families can be compared."""
        major = self.version[0]
        return 2010 + major if self.family == "g++" else 2015 + major // 2

    @property
    def advice(self) -> str | None:
        if self.year >= _FAST_SINCE:
            return None
        return (
            f"{self.name} is old, and searches may take twice as long or more with it. Put g++ 12 or later on the PATH,"
            " or name it in CXX: try `module load gcc`, RHEL's gcc-toolset, or `conda install -c conda-forge gxx`."
        )

    def build(self, source: str, headers: Mapping[str, str], *more_flags: str) -> bytes:
        """A shared library."""
        flags = _FLAGS.split() + (_GCC_FLAGS.split() if self.family == "g++" else [])
        widest = 512 if "__AVX512F__" in self.macros else 256
        flags += [f"-mprefer-vector-width={widest}"] if "__AVX2__" in self.macros else []
        flags += [] if "_WIN32" in self.macros else ["-fPIC"]
        libraries = _LINUX_LIBRARIES.split() if "__linux__" in self.macros else []
        try:
            with tempfile.TemporaryDirectory() as folder:
                for name, text in headers.items():
                    Path(folder, name).write_text(text, encoding="utf-8")
                library = Path(folder, "step.so")
                output = "-pipe", "-shared", "-I", folder, "-o", str(library)
                _run(self.command, *flags, *more_flags, *output, "-x", "c++", "-", *libraries, text=source)
                return library.read_bytes()
        except OSError as error:
            raise BuildError(f"the temporary folder cannot be used: {error}") from None


def _run(command: tuple[str, ...], *arguments: str, text: str = "") -> str:
    try:
        done = subprocess.run([*command, *arguments], input=text, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{command[0]}: {error.strerror}") from None
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"{command[0]} ended with status {done.returncode}"]
        raise BuildError(next((line for line in lines if "error" in line), lines[0])[:200])
    return done.stdout


def compiler_of(*command: str) -> Compiler:
    """For this processor, unless the command names another."""
    if not any(word.startswith(("-march=", "-mcpu=")) for word in command):
        command += ("-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native",)
    definitions = sorted(_run(command, "-dM", "-E", "-x", "c++", "-").splitlines())
    return Compiler(command, dict(line.removeprefix("#define ").partition(" ")[::2] for line in definitions))


def _commands() -> list[list[str]]:
    if named := os.environ.get("CXX", "").strip():
        return [[word.strip('"') for word in shlex.split(named, posix=os.name != "nt")]]
    found: dict[Path, str] = {}
    for folder in filter(None, os.get_exec_path()):
        with contextlib.suppress(OSError):
            for name in sorted(filter(_NAME.fullmatch, os.listdir(folder)), reverse=True):
                if path := shutil.which(os.path.join(folder, name)):
                    real = Path(path).resolve()
                    is_wrapper = not re.search(r"\+\+|clang", real.name)  # as ccache is, for every compiler
                    found.setdefault(Path(path) if is_wrapper else real, path)
    return [[path] for path in found.values()] or [["g++"]]


def _probe(compiler: Compiler) -> bytes:
    key = hashlib.sha256(repr((compiler, "probe")).encode()).hexdigest()[:40]
    return cache.fetch(key, lambda: compiler.build('extern "C" int run() { return 0; }', {}))


@functools.cache
def _search() -> Compiler | str:
    """The best that works, or else what went wrong. Only building something shows that its linker works too."""
    candidates, faults = [], []
    for command in _commands():
        try:
            candidates.append(compiler_of(*command))
        except BuildError as error:
            faults.append(str(error))
    for each in sorted(candidates, key=lambda each: (each.year, each.family == "g++", each.version), reverse=True):
        try:
            load(_probe(each))
        except BuildError as error:
            faults.insert(0, str(error))
        else:
            return each
    return faults[0]


def fault() -> str | None:
    return found if isinstance(found := _search(), str) else None


def chosen() -> Compiler:
    if isinstance(found := _search(), str):
        raise BuildError(found)
    return found


@contextlib.contextmanager
def _in_memory() -> Iterator[Path]:
    if not hasattr(os, "memfd_create"):  # as in conda-forge's Python
        raise OSError("this Python has no memfd_create")
    yield Path(f"/proc/self/fd/{os.memfd_create('hasgpu')}")  # never closed: the loader knows a library by its path


@contextlib.contextmanager
def _in_a_folder(parent: Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder, "step.dll")


def load(library: bytes) -> ctypes.CDLL:
    """From bytes that have been checked, not from a file that another job may replace.

    A cluster's temporary folder may forbid running code, so there are other places to try.
    """
    for place in (_in_memory, lambda: _in_a_folder(None), lambda: _in_a_folder(cache.folder())):
        try:
            with place() as path:
                with open(path, "wb") as file:
                    file.write(library)
                return ctypes.CDLL(str(path))
        except OSError as error:
            cause = error
    raise BuildError(f"what it builds cannot be loaded: {cause}")
