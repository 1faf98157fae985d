"""How far a run has come, and how long the rest will take. Time spent compiling says nothing of that."""

import dataclasses
import threading
import time
from collections import defaultdict
from typing import NamedTuple

from hasgpu.reports.progress import Status
from hasgpu.search import budget
from hasgpu.study.batches import Job
from hasgpu.study.folder import Run
from hasgpu.study.ranks import Ranks

_MICRO = 1_000_000  # the ranks' store counts in whole numbers
_TRUSTED_AFTER_S = 2.0  # of work on a batch that has not finished


class Pulse(NamedTuple):
    """What a worker says of itself."""

    share: float = 0.0  # of its job, that is done
    compile_s: float = 0.0  # in all
    compiling: str = ""


@dataclasses.dataclass
class _Desk:
    pulse: Pulse = Pulse()
    job: Job | None = None
    began: float = 0.0  # on a clock that stops while it compiles

    @property
    def clock(self) -> float:
        return time.perf_counter() - self.pulse.compile_s


class RunProgress:
    def __init__(self, run: Run, gaps: list[Job], ranks: Ranks, workers: int) -> None:
        self.run, self.ranks, self.desks = run, ranks, [_Desk() for _ in range(workers)]
        self.seconds: dict[str, float] = defaultdict(float)  # by solver, on this rank
        self._finished: dict[str, float] = defaultdict(float)
        self._all: dict[str, float] = defaultdict(float)
        self._lock = threading.Lock()
        for gap in gaps:
            self._all[gap.solver] += self._weight(gap)

    def _weight(self, job: Job) -> float:
        size, search = self.run.sources[job.point].size, self.run.study.points[job.point].search
        each = budget.seconds_per_drop(self.run.kind_of(job.solver), size, search, self.run.compiled)
        return round(each * _MICRO) * (job.stop - job.start) / _MICRO

    def begin(self, worker: int, job: Job | None) -> None:
        desk = self.desks[worker]
        desk.job, desk.began, desk.pulse = job, desk.clock, desk.pulse._replace(share=0.0)

    def finish(self, worker: int, job: Job) -> None:
        desk = self.desks[worker]
        with self._lock:
            self.seconds[job.solver] += desk.clock - desk.began
            self._finished[job.solver] += self._weight(job)
            self.ranks.count(f"work/{job.solver}", round(self._weight(job) * _MICRO))
            desk.job = None

    def status(self) -> Status:
        """Each solver's estimated work is scaled by the time that it has taken so far."""
        with self._lock:
            done = {solver: self.ranks.count(f"work/{solver}") / _MICRO for solver in self._all}
            timed = {solver: (self.seconds.get(solver, 0), self._finished.get(solver, 0)) for solver in self._all}
            busy = [(desk, job) for desk in self.desks if (job := desk.job)]
        for desk, job in busy:
            part, (seconds, work) = desk.pulse.share * self._weight(job), timed[job.solver]
            done[job.solver] += part
            if part and not desk.pulse.compiling and desk.clock - desk.began > _TRUSTED_AFTER_S:
                timed[job.solver] = seconds + desk.clock - desk.began, work + part
        left_s, (seconds, work) = None, (sum(each[n] for each in timed.values()) for n in range(2))
        whole = sum(self._all.values())
        if work > min(0.02 * whole, 1):
            rates = {name: own_s / own if own else seconds / work for name, (own_s, own) in timed.items()}
            left_s = sum(max(self._all[name] - done[name], 0) * rates[name] for name in done)
            left_s /= self.ranks.size * len(self.desks)
        doing = [
            f"compiling {desk.pulse.compiling}"
            if desk.pulse.compiling
            else f"point {job.point + 1}/{len(self.run.sources)}, {job.solver}"
            for desk, job in busy
        ]
        return Status(
            min(sum(done.values()) / whole, 1) if whole else 1,
            left_s,
            "; ".join(list(dict.fromkeys(doing))[:3]) or "done",
        )
