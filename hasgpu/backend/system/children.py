"""Child processes that talk to their parent through pipes, and end when it does, however it ends.

A spawned child is a new Python. It imports a module of hasgpu and never the parent's script, so that needs no
`__main__` guard. forks.py makes the other kind.
"""

import contextlib
import importlib
import json
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple, NoReturn, Protocol, Self

from hasgpu import console, messages
from hasgpu.errors import first_line

# Ctrl-C reaches the whole group, and is the parent's to handle.
_START = """
import json, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = json.loads(sys.argv[2])
import hasgpu.backend.system.children
hasgpu.backend.system.children.as_spawned(sys.argv[1])
"""
pipes: set[IO[bytes]] = set()  # this process's ends. A fork closes its copies, or no other end would see them close


class Ended(Exception):
    """A child is gone. The message says why."""


class Parent(NamedTuple):
    """As its child sees it."""

    requests: Iterator[Any]
    answer: Callable[[object], None]
    has_asked_more: Callable[[], bool]  # whether a request is waiting


class _Said(NamedTuple):
    level: int
    text: str
    bears_on_numbers: bool


class _Failure(NamedTuple):
    cause: str


def _send(pipe: IO[bytes], message: object) -> None:
    content = pickle.dumps(message)
    unsent = memoryview(len(content).to_bytes(8, "big") + content)
    while unsent:
        unsent = unsent[pipe.write(unsent) :]


def _read(pipe: IO[bytes], size: int) -> bytes:
    content = bytearray()
    while len(content) < size:
        if not (piece := pipe.read(size - len(content))):
            raise EOFError
        content += piece
    return bytes(content)


def _receive(pipe: IO[bytes]) -> bytes:
    return _read(pipe, int.from_bytes(_read(pipe, 8), "big"))


class _Forward(logging.Handler):
    def __init__(self, answer: Callable[[object], None]) -> None:
        super().__init__()
        self.answer = answer

    def emit(self, record: logging.LogRecord) -> None:
        self.answer(_Said(record.levelno, record.getMessage(), getattr(record, "bears_on_numbers", False)))


def live(serve: Callable[[Parent], object], inbox: IO[bytes], outbox: IO[bytes]) -> NoReturn:
    """The whole life of a child. What it logs, its parent says."""
    received, answering = queue.SimpleQueue[bytes](), threading.Lock()

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                received.put(_receive(inbox))
        os._exit(0)

    def answer(message: object) -> None:
        with answering:
            _send(outbox, message)

    try:
        pipes.update([inbox, outbox])
        threading.Thread(target=watch, daemon=True).start()
        messages.log.handlers, messages.log.propagate = [_Forward(answer)], False
        messages.log.setLevel(logging.INFO)
        serve(Parent(map(pickle.loads, iter(received.get, None)), answer, lambda: not received.empty()))
    except BaseException as error:
        answer(_Failure(f"{type(error).__name__}: {first_line(error)}"))
    finally:
        with contextlib.suppress(Exception):
            sys.stdout.flush()
        os._exit(0)


def as_spawned(module: str) -> NoReturn:
    inbox, outbox = open(os.dup(0), "rb", 0), open(os.dup(1), "wb", 0)  # noqa: SIM115 (they last as long as the process)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    console.collect_garbage_rarely()
    live(lambda parent: importlib.import_module(module).serve(parent), inbox, outbox)


class Process(Protocol):
    def kill(self) -> None: ...

    def wait(self) -> int: ...


class Child:
    """As its parent sees it. It is killed at the end of a `with` block."""

    def __init__(self, process: Process, requests: IO[bytes], answers: IO[bytes]) -> None:
        self._process, self._requests, self._answers = process, requests, answers
        self._sending = threading.Lock()
        pipes.update([requests, answers])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._requests, self._answers):
            pipes.discard(pipe)
            pipe.close()

    def send(self, request: object) -> None:
        """If the child has ended, the next `receive` tells."""
        with self._sending, contextlib.suppress(OSError, ValueError):
            _send(self._requests, request)

    def _how_it_ended(self) -> str:
        status = self._process.wait()
        return f"it was ended by signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"status {status}"

    def receive(self) -> Any:
        """The next answer. Raises Ended if there will be none."""
        while True:
            try:
                answer = pickle.loads(_receive(self._answers))
            except (EOFError, OSError, ValueError):
                raise Ended(self._how_it_ended()) from None
            if isinstance(answer, _Failure):
                raise Ended(answer.cause)
            if not isinstance(answer, _Said):
                return answer
            messages.say_again(*answer)


def spawn(module: str, variables: dict[str, str]) -> Child:
    """Runs `module.serve(parent)`, with these variables. Raises OSError if no more processes are allowed."""
    command = [sys.executable, "-P", "-c", _START, module, json.dumps(list(map(str, sys.path)))]
    process = subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | variables)
    assert process.stdin and process.stdout
    return Child(process, process.stdin, process.stdout)
