"""Children that are copies of this process, on Linux. They start at once, and load nothing again."""

import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import IO, Any, TypeVar

import torch

from hasgpu.backend.system import children
from hasgpu.backend.system.children import Child, Ended, Parent

Result = TypeVar("Result")


class _Forked:
    """What subprocess.Popen is for a spawned child."""

    def __init__(self, pid: int) -> None:
        self._pid, self._waiting = pid, threading.Lock()
        self.returncode: int | None = None

    def kill(self) -> None:
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)

    def wait(self) -> int:
        with self._waiting:
            if self.returncode is None:
                self.returncode = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
            return self.returncode


def can_fork() -> bool:
    """The system libraries of macOS do not survive it."""
    return sys.platform == "linux" and hasattr(os, "fork")


def keep_torch_from_hanging() -> None:
    """In any fork, as of a user's multiprocessing.Pool. It lacks torch's threads, and would wait for them for ever."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def hold_while_forking(*locks: Any) -> None:
    """They are taken in this order. A fork lacks the thread that holds one, and would wait for it for ever."""
    for lock in reversed(locks) if hasattr(os, "register_at_fork") else ():
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


def _pipe() -> tuple[IO[bytes], IO[bytes]]:
    reading, writing = os.pipe()
    return open(reading, "rb", 0), open(writing, "wb", 0)


def fork(serve: Callable[[Parent], object]) -> Child:
    """Raises OSError if no more processes are allowed.

    The child has no other thread of its parent's. So fork before starting any that work, and let the child use
    neither CUDA nor libraries that may have started threads, as those of a user's solver may.
    """
    (inbox, requests), (answers, outbox) = _pipe(), _pipe()
    sys.stdout.flush()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    try:
        with warnings.catch_warnings(action="ignore"):  # Python and JAX warn of any thread, even an idle one
            pid = os.fork()
        if not pid:
            gc.freeze()  # what the parent has let go is the parent's to clean up
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    for pipe in (inbox, outbox) if pid else (requests, answers, *children.pipes):
        pipe.close()
    if not pid:
        children.live(serve, inbox, outbox)
    return Child(_Forked(pid), requests, answers)


def side_by_side(functions: Sequence[Callable[[], Result]], cores: int) -> list[Result]:
    """Their results. This process does the first. Forks, where there can be any, help it with the others in order."""
    results: dict[int, Result] = {}
    if (helpers := min(cores, len(functions)) - 1) > 0 and can_fork():
        unclaimed, offered = _pipe()  # each byte is the number of a function, and one reader gets it
        with offered:
            offered.write(bytes(range(1, min(len(functions), 256))))

        def claimed() -> dict[int, Result]:
            return {number: functions[number]() for (number,) in iter(lambda: unclaimed.read(1), b"")}

        with unclaimed, contextlib.ExitStack() as stack:
            helpers_started = []
            with contextlib.suppress(OSError):
                for _ in range(helpers):
                    helpers_started.append(stack.enter_context(fork(lambda parent: parent.answer(claimed()))))
            results = {0: functions[0]()} | claimed()
            for child in helpers_started:
                with contextlib.suppress(Ended):  # this process meets the same error, if it is the function's own
                    results |= child.receive()
    return [results[number] if number in results else function() for number, function in enumerate(functions)]
