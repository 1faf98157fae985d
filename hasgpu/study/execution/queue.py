"""Which job a worker takes next."""

import dataclasses
import threading
from collections.abc import Callable, Collection, Iterator

from hasgpu.study.store.batches import Job

_HEAD_START_S = 3.0  # by which a worker may bring its own solvers ahead, before it pays for loading another


@dataclasses.dataclass
class _Line:
    """One solver's jobs."""

    jobs: Iterator[Job]
    is_begun: bool = False
    is_proven: bool = False  # a job has been stored, so nothing is left to compile
    reached_s: float = 0.0  # how far into the run its last job lies


class Queue:
    """All solvers advance together, so that a run cut short still compares them.

    A solver's first job may wait for the compiler, so its others are put off while there is other work.
    """

    def __init__(self, jobs: dict[str, Iterator[Job]], reached_s: Callable[[Job], float]) -> None:
        self._lines, self._reached_s = {solver: _Line(own) for solver, own in jobs.items()}, reached_s
        self._handed_back: list[Job] = []
        self._under_way, self._changed = 0, threading.Condition()
        self.closed = threading.Event()

    def take(self, solvers: Collection[str], loaded: Collection[str]) -> Job | None:
        """Of these solvers, the first among equals. The worker has `loaded` some. None if they have no job left."""

        def precedence(solver: str) -> tuple[bool, float]:
            line = self._lines[solver]
            return line.is_begun and not line.is_proven, line.reached_s - (_HEAD_START_S if solver in loaded else 0)

        with self._changed:
            for solver in sorted((solver for solver in solvers if solver in self._lines), key=precedence):
                line = self._lines[solver]
                if not self.closed.is_set() and (job := next(line.jobs, None)):
                    line.is_begun, line.reached_s = True, self._reached_s(job)
                    self._under_way += 1
                    return job
            return None

    def end(self, job: Job, is_stored: bool) -> None:
        """One that is not stored goes to the main process."""
        with self._changed:
            self._under_way -= 1
            if is_stored:
                self._lines[job.solver].is_proven = True
            else:
                self._handed_back.append(job)
            self._changed.notify_all()

    def take_back(self) -> Job | None:
        with self._changed:
            self._under_way += bool(self._handed_back)
            return self._handed_back.pop(0) if self._handed_back else None

    def wait(self, seconds: float) -> bool:
        """Until a job ends. False if none is under way or has been handed back."""
        with self._changed:
            if self._under_way and not self._handed_back:
                self._changed.wait(seconds)
            return bool(self._under_way or self._handed_back)
