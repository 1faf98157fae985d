"""What the commands share: messages without tracebacks, and a clean stop."""

import atexit
import contextlib
import faulthandler
import gc
import io
import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator

from hasgpu.errors import InputError
from hasgpu.messages import WARNING, loggers

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_THREADS_PATIENCE_S = 3.0
_TALKATIVE = ("fontTools", "matplotlib", "PIL", "numba", "filelock", "h5py")  # once a user's library lowers the level
_received: list[int] = []


def stopped() -> bool:
    """Whether a signal asked for a stop. The compiler may wrap the interrupt in an error of its own."""
    return bool(_received)


def raise_if_stopped() -> None:
    """For the end of code that may have caught the interrupt."""
    if stopped():
        raise KeyboardInterrupt


def _stop(number: int, _frame: object) -> None:
    _received.append(number)
    if len(_received) == 1 or number == _received[0] == signal.SIGINT and "LOCAL_RANK" not in os.environ:
        raise KeyboardInterrupt


_spoken = threading.Event()


def _noted(_record: logging.LogRecord) -> bool:
    _spoken.set()
    return True


def unless_spoken_by(seconds: float, message: str) -> None:
    def speak() -> None:
        if not _spoken.wait(seconds):
            logging.getLogger("hasgpu").info(message)

    threading.Thread(target=speak, daemon=True).start()


def _library_warning(message: Warning | str, category: type[Warning], filename: str, line: int, *_: object) -> str:
    return f"{WARNING}{message} ({category.__name__} from {filename}, line {line})\n"


def show_messages() -> None:
    log = logging.getLogger("hasgpu")
    log.handlers, log.propagate = [logging.StreamHandler(sys.stderr)], False
    log.handlers[0].addFilter(_noted)
    for each in loggers():  # a launcher's own setup of logging turns them off
        each.disabled = False
    log.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.WARNING)
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.formatwarning = _library_warning  # type: ignore[assignment]
    if not faulthandler.is_enabled():
        with contextlib.suppress(OSError, ValueError, AttributeError):  # stderr is no file
            faulthandler.enable(all_threads=False)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


def collect_garbage_rarely() -> None:
    """For a process of our own. Each full collection walks all of torch, and at the exit none is of any use."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _end_in_spite_of_threads(status: int) -> None:
    """Python waits at its exit for threads that a user's library has left running, some of them for ever."""

    def left() -> list[str]:
        others = (each for each in threading.enumerate() if each is not threading.main_thread())
        return [each.name for each in others if not each.daemon]

    def watch() -> None:
        time.sleep(_THREADS_PATIENCE_S)
        if names := left():
            with contextlib.suppress(OSError, ValueError):
                print(f"{WARNING}Ending without waiting for the threads {', '.join(names)}.", file=sys.stderr)
                sys.stdout.flush()
            os._exit(status)

    if left():
        threading.Thread(target=watch, daemon=True).start()


def _status_after(error: BaseException) -> int | None:
    """None for an error that is to be raised again."""
    if stopped():
        return 128 + _received[0]
    if isinstance(error, BrokenPipeError):  # the output went to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    if isinstance(error, InputError):
        print(f"error: {error}", file=sys.stderr)
        return 2
    return None


@contextlib.contextmanager
def command() -> Iterator[None]:
    """Bad input exits with status 2, and a signal with 128 plus its number. Any other error keeps its traceback."""
    show_messages()
    collect_garbage_rarely()
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, _stop)
    try:
        yield
        raise_if_stopped()
    except BaseException as error:
        status = _status_after(error)
        _end_in_spite_of_threads(status or 1)
        if status is None:
            raise
        sys.exit(status)
    _end_in_spite_of_threads(0)
