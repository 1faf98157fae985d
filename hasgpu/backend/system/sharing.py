"""Tasks that spend much of their time in Python, shared among the cores.

Threads would wait for each other, so all but the first hand their tasks to a fork, where there can be one.
"""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

from hasgpu.backend import cancelling
from hasgpu.backend.system import forks
from hasgpu.backend.system.children import Child, Ended, Parent

Result = TypeVar("Result")
Tell = Callable[[Any], None]
Task = Callable[[int, Tell], Result]  # gets its number, and where to tell how it stands

_TELL_EVERY_S = 0.2


class _News(NamedTuple):
    standing: Any


def _serve(task: Task[Any], parent: Parent) -> None:
    told_at = -math.inf

    def tell(standing: Any) -> None:
        nonlocal told_at
        if time.monotonic() > told_at + _TELL_EVERY_S:
            parent.answer(_News(standing))
            told_at = time.monotonic()

    for number in parent.requests:
        parent.answer(task(number, tell))


def _by(child: Child, number: int, tell: Tell) -> Any:
    child.send(number)
    while isinstance(answer := child.receive(), _News):
        tell(answer.standing)
    return answer


def share_out(
    task: Task[Result], count: int, workers: int, may_fork: bool, tell: Callable[[int, Any], None]
) -> list[Result]:
    """The results of `count` tasks. `tell` gets a task's number, and what it tells or None when it has ended."""
    results, numbers, stopped = dict[int, Result](), iter(range(count)), threading.Event()

    def work(child: Child | None) -> None:
        with cancelling.ended_by(stopped):
            for number in numbers:
                told = functools.partial(tell, number)
                try:
                    if child:
                        results[number] = _by(child, number, told)
                except Ended:  # this thread meets the same error, if it is the task's own
                    child = None
                cancelling.checkpoint()
                if not child:
                    results[number] = task(number, told)
                told(None)

    children: list[Child | None] = [None] * min(workers, count)
    with ThreadPoolExecutor(len(children)) as threads, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # no more processes are allowed
            for place in range(1, len(children)) if may_fork and forks.can_fork() else ():
                children[place] = stack.enter_context(forks.fork(functools.partial(_serve, task)))
        stack.callback(stopped.set)
        for ended in wait([threads.submit(work, child) for child in children], return_when=FIRST_EXCEPTION).done:
            ended.result()
    return [results[number] for number in range(count)]
