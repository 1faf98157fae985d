"""A kernel's CUDA source, compiled for the CPU and run there, one thread at a time."""

import ctypes
import hashlib
from pathlib import Path

from hasgpu.backend.compiler.cpu import compiler
from hasgpu.backend.compiler.cpu import source as cpu
from hasgpu.backend.compiler.cuda import source as cuda
from hasgpu.backend.system import cache

_HOST = Path(__file__).with_name("host.h").read_text(encoding="utf-8")


class EmulatedKernel:
    def __init__(self, source: str) -> None:
        self.source = source
        headers, chosen = cpu.HEADERS | cuda.HEADERS | {"kernel.cu": source}, compiler.chosen()
        key = hashlib.sha256(repr((_HOST, headers, chosen.identity)).encode()).hexdigest()[:40]
        self._library = compiler.load(cache.fetch(key, lambda: chosen.build(_HOST, headers, "-O1")))
        self._library.launch.argtypes = ctypes.c_void_p, *[ctypes.c_uint] * 3, ctypes.c_ulonglong
        self._library.launch.restype = ctypes.c_char_p
        self.parameter_bytes: int = self._library.parameter_bytes()
        self.tensors: int = self._library.tensors()
        self.fixed_bytes: int = self._library.fixed_bytes()
        self.most_threads: int = self._library.most_threads()

    def launch(self, parameter: int, blocks: int, threads: int, shared_bytes: int, order: int) -> str:
        """Returns what went wrong, if anything did. host.h says what the orders are."""
        return bytes(self._library.launch(parameter, blocks, threads, shared_bytes, order) or b"").decode()
