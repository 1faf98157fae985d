"""Compiled functions: loaded already, stored in the cache, or built side by side.

The key of each is what was traced, so no edit of an equation or of a constant can meet stale code.
"""

import contextlib
import hashlib
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from hasgpu.backend import cache, listings, native, resources
from hasgpu.backend.fingerprint import folder_digest
from hasgpu.backend.native import tracing
from hasgpu.backend.native.program import Program
from hasgpu.backend.native.tracing import Trace
from hasgpu.backend.signature import CompileError, Signature
from hasgpu.messages import inform_once

_SHARED_PART = folder_digest(Path(native.__file__).parent)
_MOST_BUILDERS = 6  # each may take a gigabyte
_loaded: dict[str, dict[str, Any]] = {}  # by hardware and key: the code, or the CompileError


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


class _Clock:
    """The time that this process has spent on compiling, which an estimate of the time left must leave out."""

    def __init__(self) -> None:
        self.what, self._past_s, self._since = "", 0.0, 0.0
        self._watcher: Callable[[], None] = lambda: None

    @contextlib.contextmanager
    def running(self, what: str) -> Iterator[None]:
        inform_once(f"Compiling {what}. Later runs find the code stored.")
        self.what, self._since = what, time.perf_counter()
        self._watcher()
        try:
            yield
        finally:
            self.what, self._past_s, self._since = "", self.seconds, 0.0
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


class Kernels:
    """One is made for each solve, so that code that was edited since the last is noticed."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.upcoming: Callable[[], Iterable[Signature]] = list  # asked only when something must be built
        self._known: dict[Signature, Compiled] = {}
        self._loaded = _loaded.setdefault(target.loaded_on, {})
        self._identity = hashlib.sha256((target.identity + _SHARED_PART).encode()).hexdigest()

    def _key(self, program: Program) -> str:
        return hashlib.sha256((self._identity + program.digest).encode()).hexdigest()[:40]

    def _fetch(self, program: Program) -> Any:
        target = self.target
        try:
            return target.load(cache.fetch(self._key(program), lambda: target.build(target.print(program))))
        except CompileError as error:
            return error

    def _must_build(self, program: Program) -> bool:
        return self._key(program) not in self._loaded and cache.read(self._key(program)) is None

    def _build(self, first: Program) -> None:
        programs = [first]
        for signature in self.upcoming():
            with contextlib.suppress(CompileError):  # it is told when its turn comes
                programs.append(tracing.trace(signature).program)
        missing = {self._key(program): program for program in programs if self._must_build(program)}
        longest_first = dict(sorted(missing.items(), key=lambda item: -len(item[1].nodes)))
        with compiling.running(_listed([program.name for program in missing.values()])):
            pool = ThreadPoolExecutor(min(resources.cores(), _MOST_BUILDERS))
            try:
                self._loaded.update(zip(longest_first, pool.map(self._fetch, longest_first.values()), strict=True))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)

    def get(self, signature: Signature) -> Compiled:
        """Raises CompileError if it cannot be built."""
        if signature not in self._known:
            trace = tracing.trace(signature)
            key = self._key(trace.program)
            listings.write_if_asked(trace.program)
            if self._must_build(trace.program):
                self._build(trace.program)
            if key not in self._loaded:
                self._loaded[key] = self._fetch(trace.program)
            self._known[signature] = Compiled(trace, self._loaded[key])
        if isinstance(error := self._known[signature].code, CompileError):
            raise CompileError(*error.args)
        return self._known[signature]
