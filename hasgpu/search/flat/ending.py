"""Ends a black box's call, whatever it catches and whichever of its threads is evaluating."""

import ctypes
import sys
import threading
from types import FrameType
from typing import Any, NoReturn

_MOST_MOVES = 10  # of the caller, that goes on while other threads are refused
_MOST_IGNORED = 1000  # refusals in other threads, while the caller stands still


class EvaluationsSpent(BaseException):
    """No Exception, so that it passes the solver's `except Exception`."""


class _Unwinding:
    """A trace function that raises at each line of one frame, so that it leaves one handler after the other.

    Python discards a trace function that raises. That deletes this one, which then puts another in its place.
    """

    def __init__(self, frame: FrameType, error: type[BaseException], is_over: threading.Event) -> None:
        self._frame: FrameType | None = None  # until it raises, so that it keeps no frame alive
        self._error, self._is_over = error, is_over
        frame.f_trace = self
        sys.settrace(lambda *_: None)

    def __call__(self, frame: FrameType, event: str, _argument: object) -> Any:
        if event != "line" or self._is_over.is_set():
            return self
        self._frame, error = frame, self._error
        del self  # else the traceback would keep it
        raise error

    def __del__(self) -> None:
        if self._frame and not self._is_over.is_set():
            _Unwinding(self._frame, self._error, self._is_over)


def _is_the_callers(frame: FrameType) -> bool:
    """Whether the solver's own frames end above this one."""
    return frame.f_globals.get("__name__") in ("hasgpu.search.users_code", "threading", "concurrent.futures.thread")


def _unwind(error: type[BaseException], is_over: threading.Event) -> NoReturn:
    """All of this thread's frames that are the solver's."""
    frame: FrameType | None = sys._getframe()
    while frame and not _is_the_callers(frame):
        if not str(frame.f_globals.get("__name__")).startswith("hasgpu."):
            _Unwinding(frame, error, is_over)
        frame = frame.f_back
    raise error


class Ending:
    """Made in the thread that calls the solver."""

    def __init__(self) -> None:
        self._thread, self._tracer = threading.get_ident(), sys.gettrace()
        self.has_begun, self._was_refused = False, False  # in any thread; in the caller's
        self._callers_frame: FrameType | None = None
        self._moves, self._ignored = 0, 0
        self._is_over, self._lock = threading.Event(), threading.Lock()

    def _interrupt_the_caller(self) -> None:
        """At its next instruction, which is at the latest in `close`."""
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self._thread), ctypes.py_object(EvaluationsSpent))

    def _refuse_the_caller(self) -> NoReturn:
        if self._was_refused:  # and has caught that
            _unwind(EvaluationsSpent, self._is_over)
        self._was_refused = True
        raise EvaluationsSpent

    def _refuse_another_thread(self) -> NoReturn:
        """If that does not end the call, either the caller keeps giving out work, or this thread keeps trying."""
        with self._lock:
            frame = None if self._is_over.is_set() else sys._current_frames().get(self._thread)
            if frame is self._callers_frame:
                self._ignored += 1
            else:
                self._callers_frame, self._moves, self._ignored = frame, self._moves + 1, 0
                if frame and self._moves % _MOST_MOVES == 0:
                    self._interrupt_the_caller()
        if self._ignored > _MOST_IGNORED:
            _unwind(SystemExit, is_over=threading.Event())  # which ends a thread in silence
        raise RuntimeError("The evaluations are spent.")  # a pool of threads may hand on nothing but an Exception

    def refuse(self) -> NoReturn:
        """An evaluation."""
        self.has_begun = True
        if threading.get_ident() == self._thread:
            self._refuse_the_caller()
        self._refuse_another_thread()

    def close(self) -> None:
        """In the caller's thread, once the solver has returned or raised."""
        with self._lock:
            self._is_over.set()
        if self.has_begun:
            sys.settrace(self._tracer)
