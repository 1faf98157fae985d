"""A clock for timing a method. In each thread, it stands still while that prepares code: traces, builds or loads it."""

import contextlib
import threading
import time
from collections.abc import Iterator


class _Pauses(threading.local):
    seconds = 0.0


_pauses = _Pauses()


def now() -> float:
    return time.perf_counter() - _pauses.seconds


@contextlib.contextmanager
def paused() -> Iterator[None]:
    before = now()
    try:
        yield
    finally:
        _pauses.seconds += now() - before
