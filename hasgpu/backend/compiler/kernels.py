"""Compiled functions: loaded already, stored in the cache, or built side by side.

The key of each is what was traced, so no edit of an equation or of a constant can meet stale code.
"""

import contextlib
import functools
import hashlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch

from hasgpu.backend.cancelling import checkpoint
from hasgpu.backend.compiler import listings, tracing
from hasgpu.backend.compiler.program import Program
from hasgpu.backend.compiler.signature import CompileError, Signature
from hasgpu.backend.compiler.tracing import Trace
from hasgpu.backend.fingerprint import folder_digest
from hasgpu.backend.system import cache, resources
from hasgpu.messages import inform_once

_SHARED_PART = folder_digest(Path(__file__).parent)
_BUILDER_BYTES = 10**9  # that a compiler may take
_loaded: dict[str, dict[str, Any]] = {}  # by hardware and key: the code
_turns: dict[str, threading.Lock] = {}  # by key: of the threads that miss a kernel, one builds it


class Target(NamedTuple):
    """A way to compile, for some hardware."""

    identity: str  # of the printer, the compiler and the hardware
    print: Callable[[Program], str]
    build: Callable[[str], bytes]
    load: Callable[[bytes], Any]
    loaded_on: str = "cpu"  # cards of one kind share what is built, and each loads it


class Compiled(NamedTuple):
    trace: Trace
    code: Any  # as the target has loaded it
    key: str  # in the cache


class _Clock:
    """The time that this process has spent on compiling, which an estimate of the time left must leave out."""

    def __init__(self) -> None:
        self._running: list[str] = []  # in any thread
        self._past_s, self._since, self._lock = 0.0, 0.0, threading.Lock()
        self._watcher: Callable[[], None] = lambda: None

    @property
    def what(self) -> str:
        return ", ".join(self._running)

    def clock(self) -> float:
        """Seconds, on a clock that stops while this process compiles."""
        return time.perf_counter() - self.seconds

    @contextlib.contextmanager
    def running(self, what: str) -> Iterator[None]:
        inform_once(f"Compiling {what}. Later runs find the code stored.")
        with self._lock:
            self._since = self._since or time.perf_counter()
            self._running.append(what)
        self._watcher()
        try:
            yield
        finally:
            with self._lock:
                self._running.remove(what)
                if not self._running:
                    self._past_s, self._since = self.seconds, 0.0
            self._watcher()

    @contextlib.contextmanager
    def watched(self, watcher: Callable[[], None]) -> Iterator[None]:
        """It is called whenever compiling begins or ends."""
        before, self._watcher = self._watcher, watcher
        try:
            yield
        finally:
            self._watcher = before

    @property
    def seconds(self) -> float:
        return self._past_s + (self._since and time.perf_counter() - self._since)


compiling = _Clock()


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


@functools.cache
def _builders(count: int) -> threading.Semaphore:
    """Shared by all the threads that build."""
    return threading.Semaphore(max(min(count, resources.free_bytes(torch.device("cpu")) // _BUILDER_BYTES), 1))


class Kernels:
    """One is made for each solve, so that code that was edited since the last is noticed."""

    def __init__(self, target: Target) -> None:
        self.target = target
        # These two are asked only when something must be built.
        self.upcoming: Callable[[Signature], Iterable[Signature]] = lambda missing: ()
        self.companions: Callable[[], list[Kernels]] = list  # of other targets, which will need the same functions
        self._known: dict[Signature, Compiled] = {}
        self._failed: dict[str, CompileError] = {}
        self._loaded = _loaded.setdefault(target.loaded_on, {})
        self._identity = hashlib.sha256((target.identity + _SHARED_PART).encode()).hexdigest()

    def _key(self, program: Program) -> str:
        return hashlib.sha256((self._identity + program.digest).encode()).hexdigest()[:40]

    def _load(self, program: Program) -> None:
        """From the cache, where it is built if it is not there."""
        key, target = self._key(program), self.target

        def build() -> bytes:
            with _builders(resources.cores_for_compilers()):
                return target.build(target.print(program))

        try:
            self._loaded[key] = target.load(cache.fetch(key, build))
        except CompileError as error:
            self._failed[key] = error

    def _must_build(self, program: Program) -> bool:
        return self._key(program) not in self._loaded and cache.read(self._key(program)) is None

    def _build(self, first: Program, upcoming: Iterable[Signature]) -> None:
        programs = {first.digest: first}
        for signature in upcoming:
            with contextlib.suppress(CompileError):  # it is told when its turn comes
                program = tracing.trace(signature).program
                programs.setdefault(program.digest, program)
        missing = [program for program in programs.values() if self._must_build(program)]
        longest_first = sorted(missing, key=lambda program: -len(program.nodes))
        targets = self, *self.companions()
        with compiling.running(_listed([program.name for program in missing])):
            pool = ThreadPoolExecutor(resources.cores_for_compilers())
            try:
                for built in [pool.submit(each._load, program) for program in longest_first for each in targets]:
                    checkpoint()
                    built.result()
            finally:
                pool.shutdown(wait=False, cancel_futures=True)

    def get(self, signature: Signature) -> Compiled:
        """Raises CompileError if it cannot be built."""
        if signature not in self._known:
            trace = tracing.trace(signature)
            key = self._key(trace.program)
            listings.write_if_asked(trace.program)
            with _turns.setdefault(key, threading.Lock()):
                if key not in self._failed and self._must_build(trace.program):
                    self._build(trace.program, self.upcoming(signature))
                if key not in self._failed and key not in self._loaded:
                    self._load(trace.program)
            if key in self._failed:
                raise self._failed[key]
            self._known[signature] = Compiled(trace, self._loaded[key], key)
        return self._known[signature]
