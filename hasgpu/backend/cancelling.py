"""Ends the work of a thread that Ctrl-C does not reach. Long loops ask between their pieces whether to go on."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator

_asked: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("cancel", default=None)


class Cancelled(BaseException):
    """No Exception, as nothing has gone wrong."""


@contextlib.contextmanager
def ended_by(event: threading.Event) -> Iterator[None]:
    """Once the event is set, this thread leaves the block at its next checkpoint."""
    token = _asked.set(event)
    try:
        with contextlib.suppress(Cancelled):
            yield
    finally:
        _asked.reset(token)


def checkpoint() -> None:
    if (event := _asked.get()) and event.is_set():
        raise Cancelled
