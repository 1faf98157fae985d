"""Those who do the jobs: this thread, feeders beside it on a card, and children on the other cores.

Whatever another does not finish, this thread does.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

from hasgpu.backend import cancelling
from hasgpu.backend.compiler.kernels import compiling
from hasgpu.backend.system.children import Child, Ended
from hasgpu.messages import warn
from hasgpu.study.execution import worker_process
from hasgpu.study.execution.jobs import Worker
from hasgpu.study.execution.planning import Plan
from hasgpu.study.execution.progress import Desk, Pulse, RunProgress
from hasgpu.study.execution.queue import Queue
from hasgpu.study.store.batches import BOUND, STRUCTURED, Job
from hasgpu.study.store.folder import Run

_LOOK_UP_EVERY_S = 0.5  # while this thread has no job


class Pool(contextlib.ExitStack):
    def __init__(self, run: Run, plan: Plan, queue: Queue, progress: RunProgress, hardware: torch.device) -> None:
        super().__init__()
        self._run, self._plan, self._queue, self._progress, self._hardware = run, plan, queue, progress, hardware
        self._children: list[tuple[Child, Job]] = []  # each with its first job
        self._own: list[tuple[Worker, Desk]] = []  # of this process
        self._compiled_before_s = compiling.seconds

    @property
    def _for_children(self) -> list[str]:
        """The search of `structured` and the bound takes longest to compile, so it goes first."""
        on_the_cpu = [solver for solver in self._plan.solvers if solver not in self._plan.on_the_card]
        return sorted(on_the_cpu, key=lambda solver: solver not in (STRUCTURED, BOUND))

    def start_children(self) -> None:
        """Before any thread, as they may be forked. Each is started for a job."""
        runs_users_code = any(solver in self._run.solver_code for solver in self._for_children)
        while len(self._children) < self._plan.workers - 1 and (job := self._queue.take(self._for_children, ())):
            try:
                self._children.append((self.enter_context(worker_process.start(self._run, runs_users_code)), job))
            except OSError as error:
                self._has_failed_to_start(job, str(error))
                break

    def _has_failed_to_start(self, job: Job, cause: str) -> None:
        if not self._queue.closed.is_set():
            warn(f"A worker has failed to start ({cause}). The others do its share.", once=True)
        self._queue.end(job, is_stored=False)

    def _ended(self, desk: Desk, job: Job, is_stored: bool) -> None:
        self._progress.end(desk, job, is_stored)
        self._queue.end(job, is_stored)

    def _serve(self, desk: Desk, solvers: list[str], job: Job | None, attempt: Callable[[Job], bool]) -> None:
        """From this job on. Once it has not stored a solver's job, it leaves that solver to the main thread."""
        solvers, loaded = list(solvers), set()
        while job:
            is_stored = False
            self._progress.begin(desk, job)
            try:
                is_stored = attempt(job)
            finally:
                self._ended(desk, job, is_stored)
            if is_stored:
                loaded.add(job.solver)
            else:
                solvers.remove(job.solver)
            job = self._queue.take(solvers, loaded)

    def _manage(self, child: Child, first: Job) -> None:
        desk = self._progress.new_desk()

        def answer() -> bool:
            while isinstance(said := child.receive(), Pulse):
                desk.pulse = said
            return bool(said)

        def attempt(job: Job) -> bool:
            child.send(job)
            try:
                return answer()
            except Ended as cause:
                if not self._queue.closed.is_set():
                    warn(f"A worker has died on {job.solver} ({cause}). The main process does its batch again.")
                raise

        try:
            answer()
        except Ended as cause:
            return self._has_failed_to_start(first, str(cause))
        with contextlib.suppress(Ended):
            self._serve(desk, self._for_children, first, attempt)

    def _new_worker(self) -> tuple[Worker, Desk]:
        desk = self._progress.new_desk()
        self._own.append((Worker(self._run, self._hardware, desk.tell, self._plan.feeders), desk))
        return self._own[-1]

    def _note_compiling(self) -> None:
        for _, desk in self._own:
            desk.pulse = desk.pulse._replace(
                compile_s=compiling.seconds - self._compiled_before_s, compiling=compiling.what
            )

    def _feed(self, worker: Worker, desk: Desk) -> None:
        """On a stream of its own, so that the card runs its kernels beside those of the others."""

        def attempt(job: Job) -> bool:
            with contextlib.suppress(Exception):  # the main thread meets the same error, if it is the job's own
                worker.do(job)
                return True
            return False

        try:
            torch.cuda.set_device(self._hardware)  # both are this thread's own
            torch.cuda.set_stream(torch.cuda.Stream(self._hardware))
        except RuntimeError:  # the card has failed, which the main thread finds out
            return
        with cancelling.ended_by(self._queue.closed):
            self._serve(desk, self._plan.on_the_card, self._queue.take(self._plan.on_the_card, ()), attempt)

    def work(self, between: Callable[[], None]) -> list[str]:
        """Does every job. Returns how the searches of this process ran."""
        queue, loaded = self._queue, set[str]()
        (worker, desk), *feeders = [self._new_worker() for _ in range(self._plan.feeders)]

        def work_through(solvers: list[str]) -> None:
            while job := queue.take_back() or queue.take(solvers, loaded):
                self._progress.begin(desk, job)
                worker.do(job)
                self._ended(desk, job, is_stored=True)
                if self._children:  # else it loads every solver in any case
                    loaded.add(job.solver)
                between()

        self.enter_context(compiling.watched(self._note_compiling))
        threads = self.enter_context(ThreadPoolExecutor(self._plan.feeders))
        self.callback(queue.closed.set)
        for child, first in self._children:
            threading.Thread(target=self._manage, args=(child, first), daemon=True).start()
        feeding = [threads.submit(self._feed, *feeder) for feeder in feeders]
        work_through(self._plan.on_the_card)
        for each in feeding:  # other work in this thread would hold them up
            each.result()
        work_through(self._plan.solvers)
        while queue.wait(_LOOK_UP_EVERY_S):
            work_through(self._plan.solvers)
            between()
        return [own.engine.mode for own, _ in self._own if own.has_searched] or [worker.engine.mode]
