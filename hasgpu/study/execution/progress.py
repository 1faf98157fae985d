"""How far a run has come, and how long the rest will take. Time spent compiling says nothing of that."""

import dataclasses
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

from hasgpu.reports.progress import Status
from hasgpu.study.execution.planning import Plan
from hasgpu.study.execution.ranks import Ranks
from hasgpu.study.store.batches import Job
from hasgpu.study.store.folder import Run

_MICRO = 1_000_000  # the ranks' store counts in whole numbers
_TRUSTED_AFTER_S = 2.0  # of work on a batch that has not finished


class Pulse(NamedTuple):
    """What a worker says of itself."""

    share: float = 0.0  # of its job, that is done
    compile_s: float = 0.0  # in all
    compiling: str = ""
    standing: str = ""  # of its search


@dataclasses.dataclass
class Desk:
    """Where one worker or feeder is seen."""

    pulse: Pulse = Pulse()
    job: Job | None = None
    began: float = 0.0  # on a clock that stops while it compiles

    @property
    def clock(self) -> float:
        return time.perf_counter() - self.pulse.compile_s

    def tell(self, share: float, standing: str = "") -> None:
        self.pulse = self.pulse._replace(share=share, standing=standing)


class RunProgress:
    def __init__(self, run: Run, plan: Plan, ranks: Ranks, point_finished: Callable[[int], None]) -> None:
        """`point_finished` is called, in any thread, once this rank has stored all that a point lacked."""
        self.run, self.plan, self.ranks, self._point_finished = run, plan, ranks, point_finished
        self.desks: list[Desk] = []
        self.seconds: dict[str, float] = defaultdict(float)  # by solver, on this rank
        self._finished: dict[str, float] = defaultdict(float)
        self._all: dict[str, float] = defaultdict(float)
        self._rows_left: Counter[int] = Counter()  # by point
        self._before_s: dict[tuple[int, str], float] = {}  # the solver's work at the points that go first
        self._lock = threading.Lock()
        for gap in plan.gaps:
            self._before_s.setdefault(gap[:2], self._all[gap.solver])
            self._all[gap.solver] += self._weight(gap)
            self._rows_left[gap.point] += gap.stop - gap.start

    def _weight(self, job: Job) -> float:
        each = self.run.estimated_s(job._replace(start=0, stop=1))
        return round(each * _MICRO) * (job.stop - job.start) / _MICRO

    def reached_s(self, job: Job) -> float:
        """About how far into the run this job ends, if all solvers advance together."""
        share = (self._before_s[job[:2]] + self._weight(job._replace(start=0))) / self._all[job.solver]
        return share * sum(self._all.values()) / (self.plan.workers * self.ranks.size)

    def new_desk(self) -> Desk:
        self.desks.append(desk := Desk())
        return desk

    def begin(self, desk: Desk, job: Job) -> None:
        desk.tell(0.0)
        desk.job, desk.began = job, desk.clock

    def end(self, desk: Desk, job: Job, is_stored: bool) -> None:
        with self._lock:
            desk.job = None
            if not is_stored:
                return
            self.seconds[job.solver] += desk.clock - desk.began
            self._finished[job.solver] += self._weight(job)
            self.ranks.count(f"work/{job.solver}", round(self._weight(job) * _MICRO))
            self._rows_left[job.point] -= job.stop - job.start
            if not self._rows_left[job.point]:
                self._point_finished(job.point)

    def _time_left(self, seconds: dict[str, float]) -> float:
        """From what is left of each solver. The children work beside the card, and then the main process joins them."""
        plan = self.plan
        card_s = sum(left for solver, left in seconds.items() if solver in plan.on_the_card) / plan.feeders
        cpu_s = sum(left for solver, left in seconds.items() if solver not in plan.on_the_card)
        afterwards_s = max(cpu_s - card_s * (plan.workers - 1), 0) / plan.workers
        return (card_s + afterwards_s) / self.ranks.size

    def _rates(self, timed: dict[str, tuple[float, float]]) -> dict[str, float]:
        """Seconds taken, over those estimated. An untimed solver has the rate of the others on the same hardware."""
        rates = {}
        for solver, own in timed.items():
            is_on_the_card = solver in self.plan.on_the_card
            alike = [each for name, each in timed.items() if (name in self.plan.on_the_card) == is_on_the_card]
            seconds, work = own if own[1] else map(sum, zip(*alike, strict=True))
            if work:
                rates[solver] = seconds / work
        return rates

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
        whole, left_s = sum(self._all.values()), None
        rates = self._rates(timed)
        if sum(work for _, work in timed.values()) > min(0.02 * whole, 1) and len(rates) == len(done):
            left_s = self._time_left({name: max(self._all[name] - done[name], 0) * rates[name] for name in done})
        doing = [
            f"compiling {desk.pulse.compiling}"
            if desk.pulse.compiling
            else f"point {job.point + 1}/{len(self.run.sources)}, {job.solver} {desk.pulse.standing}".strip()
            for desk, job in busy
        ]
        return Status(
            min(sum(done.values()) / whole, 1) if whole else 1,
            left_s,
            "; ".join(list(dict.fromkeys(doing))[:3]) or "done",
        )
