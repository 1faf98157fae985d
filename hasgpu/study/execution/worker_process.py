"""A worker in a process of its own: it does the jobs that its parent sends, and stores their batches."""

import functools
import threading
import time

import torch

from hasgpu.backend.compiler.kernels import compiling
from hasgpu.backend.engine import CPU
from hasgpu.backend.fingerprint import fingerprint
from hasgpu.backend.system import children, forks, resources
from hasgpu.backend.system.children import Child, Parent
from hasgpu.model import identity
from hasgpu.reports.progress import Progress
from hasgpu.search import baselines, methods, plugins
from hasgpu.search.flat import problem
from hasgpu.study.execution import jobs
from hasgpu.study.execution.progress import Desk, Pulse
from hasgpu.study.store import folder, following
from hasgpu.study.store.batches import Job
from hasgpu.study.store.folder import Run

_PULSE_S = 1.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def code_digest() -> str:
    """A spawned child reads the files as they are now, and its parent may hold other code.

    Nothing here may reach an engine: what that has loaded differs between processes.
    """
    return fingerprint(methods.SEARCHES, baselines.cmt, baselines.cm, problem.cost, jobs.costs_of)


def start(run: Run, runs_users_code: bool) -> Child:
    """A fork loads nothing again, neither torch nor CUDA's libraries. Users' code may not survive one."""
    if forks.can_fork() and not runs_users_code:
        return forks.fork(functools.partial(_work, run))
    child = children.spawn(__name__, _ONE_THREAD | {resources.PARENTS_CORES: str(resources.cores())})
    child.send((str(run.path.resolve()), code_digest()))
    return child


def serve(parent: Parent) -> None:
    """In a spawned child."""
    torch.set_num_threads(1)
    path, digest = next(parent.requests)
    run = folder.open_run(path)
    if digest != code_digest() or not identity.agree(run.model, identity.loaded()):
        raise RuntimeError("the files of hasgpu differ from what the main process has loaded")
    _work(run, parent)


def _work(run: Run, parent: Parent) -> None:
    """Answers True when it is ready or has stored a job, and False for a job that the parent must do itself."""
    Progress.silenced, desk, earlier_s = True, Desk(), compiling.seconds
    worker = jobs.Worker(run, CPU, desk.tell)

    def beat() -> None:
        while True:
            parent.answer(desk.pulse._replace(compile_s=compiling.seconds - earlier_s, compiling=compiling.what))
            time.sleep(_PULSE_S)

    @functools.cache
    def is_the_parents(solver: str) -> bool:
        """Its file may have been edited since the parent imported it, or it may draw its state at random."""
        function, parts = plugins.load(run.study.points[0].variant(solver).solver), run.solver_parts[solver]
        found, certain = following.digests(function), (following.CODE, following.ARGUMENTS)
        return all(found.get(part) == parts.get(part) for part in certain)

    def attempt(job: Job) -> bool:
        try:
            if job.solver in run.solver_code and not is_the_parents(job.solver):
                return False
            worker.do(job)
        except Exception:  # the parent meets the same error, if it is the job's own
            return False
        return True

    threading.Thread(target=beat, daemon=True).start()
    parent.answer(True)
    for job in parent.requests:
        stored = attempt(job)
        desk.tell(0.0)
        parent.answer(Pulse(0.0, compiling.seconds - earlier_s, ""))
        parent.answer(stored)
