"""Runs a study: checks everything, computes what the folder lacks, and publishes."""

import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from hasgpu import console, messages
from hasgpu.backend.system import hardware
from hasgpu.errors import InputError
from hasgpu.files import storage
from hasgpu.model import identity
from hasgpu.reports.progress import Progress
from hasgpu.search.methods import BOUND
from hasgpu.study.config import Study
from hasgpu.study.execution import planning
from hasgpu.study.execution.planning import Plan
from hasgpu.study.execution.pool import Pool
from hasgpu.study.execution.progress import RunProgress
from hasgpu.study.execution.queue import Queue
from hasgpu.study.execution.ranks import Ranks
from hasgpu.study.execution.reporter import Reporter
from hasgpu.study.leaks import warn_of_leaks
from hasgpu.study.sources import read_sources
from hasgpu.study.store import folder, provenance, resuming
from hasgpu.study.store.batches import START, STRUCTURED, Job
from hasgpu.study.store.folder import Run

log = logging.getLogger(__name__)


@contextlib.contextmanager
def _staffed(progress: RunProgress, torch_device: torch.device) -> Iterator[Pool]:
    plan, ranks = progress.plan, progress.ranks
    queue = Queue({solver: ranks.claim(solver, plan.jobs_of(solver)) for solver in plan.solvers}, progress.reached_s)
    with Pool(progress.run, plan, queue, progress, torch_device) as pool:
        pool.start_children()
        yield pool


def _work(pool: Pool, ranks: Ranks, between: Callable[[], None]) -> None:
    with messages.collecting() as warnings:
        ranks.note("ran", pool.work(between))
    ranks.note("warnings", warnings)


def _follow(ranks: Ranks, torch_device: torch.device) -> None:
    told = ranks.receive()
    if told is None:
        raise SystemExit(0)  # rank 0 says why, and fails the job
    with ranks.working():
        if not Path(told["path"], folder.MANIFEST).exists():
            raise InputError(f"cannot see output_dir {told['path']}. It must be on a file system that all nodes share.")
        run, plan = folder.open_run(told["path"]), Plan(*told["plan"])
        plan = plan._replace(gaps=[Job(*gap) for gap in plan.gaps])
        if not identity.agree(run.model, identity.loaded()):
            raise InputError("its hasgpu/model differs from rank 0's. All nodes must run the same code.")
        with _staffed(RunProgress(run, plan, ranks, lambda _: None), torch_device) as pool:
            _work(pool, ranks, lambda: None)


def _lead(run: Run, plan: Plan, ranks: Ranks, torch_device: torch.device, reporter: Reporter) -> None:
    start, attempt = time.perf_counter(), run.attempts[-1]
    progress = RunProgress(run, plan, ranks, reporter.point_finished)
    try:
        with contextlib.ExitStack() as shown:
            with ranks.working(), _staffed(progress, torch_device) as pool:
                if plan.gaps:
                    shown.enter_context(Progress(progress.status))
                _work(pool, ranks, reporter.keep_curves_current)
            ranks.wait_for_all()
        run.batches.remove(START)
        attempt["ran"] = "; ".join(ranks.notes("ran"))
        attempt["warnings"] += ranks.notes("warnings")
    finally:
        resuming.forget_written_files(run)  # its warnings reach the attempt's
        attempt["warnings"] = list(dict.fromkeys(attempt["warnings"]))
        compile_s = max((desk.pulse.compile_s for desk in progress.desks), default=0)
        timings = {"solving": time.perf_counter() - start, "compiling": compile_s, **progress.seconds}
        attempt["seconds"] = {name: round(value, 2) for name, value in timings.items()}
        with contextlib.suppress(InputError):  # a full disk has been reported already
            run.save()


def _require_covered(run: Run) -> None:
    for point, name in itertools.product(range(len(run.sources)), run.study.run.solvers):
        if refusal := run.refusal(point, run.method(point, name)):
            raise InputError(f"{refusal} Or leave it out of solvers.")


def _warn_of_the_model(run: Run) -> None:
    """Of an edit, or of an option for which there is no bound."""
    asked, points = run.study.run, range(len(run.sources))
    bounds = [BOUND] if asked.lower_bound else []
    if run.edit:
        effects = [method.under_an_edit for method in bounds + [run.method(0, name) for name in asked.solvers]]
        messages.warn(" ".join([run.edit, *filter(None, effects)]), bears_on_numbers=True)
    elif refusals := [refusal for point in points for bound in bounds if (refusal := run.refusal(point, bound))]:
        lacking = f"{len(refusals)} of {len(points)} points have no lower bound: {refusals[0]}"
        messages.warn(lacking, bears_on_numbers=True)


def _warn_of_time_limits(run: Run) -> None:
    asked, points = run.study.run, run.study.points
    searches = [name for name in asked.solvers if points[0].variant(name).solver == STRUCTURED]
    searches += [BOUND.name] if asked.lower_bound else []
    if any(point.search_of(name).time_limit_s is not None for point in points for name in searches):
        said = "search.time_limit_s is set. Rows that it cuts short depend on the machine's speed, and need not repeat."
        messages.warn(said, bears_on_numbers=True)


@contextlib.contextmanager
def _begun(study: Study, command: str, ranks: Ranks, torch_device: torch.device) -> Iterator[tuple[Run, Plan]]:
    """Nothing is written until every check has passed."""
    with contextlib.ExitStack() as stack:
        warnings = stack.enter_context(messages.collecting())
        try:
            for point, name in itertools.product(study.points, study.run.solvers):
                point.solver(name)
            sources, path = read_sources(study.points, study.run.drops), storage.as_path(study.run.output_dir)
            planning.drops_that_fit(study, sources, torch_device, ranks)
            compiled = planning.compiles(study, sources, path, torch_device)
            attempt = provenance.new_attempt(command, torch_device, ranks.size, compiled)
            new = folder.new_run(path, study, sources, torch_device.type, compiled, attempt)
            _require_covered(new)
            warn_of_leaks(new)
            stack.enter_context(folder.locked(path))
            run = resuming.continued(new)
            _warn_of_the_model(run)
            _warn_of_time_limits(run)
            folder.remove_partial_files(path)
            plan = planning.make(run, torch_device, ranks)
            if plan.gaps and run.attempts[0].get("versions", {}) != attempt["versions"]:
                other = "This run began with other versions, so new rows may round differently; see run.json."
                messages.warn(other, bears_on_numbers=True)
            attempt["warnings"], attempt["workers"] = warnings, plan.workers
            run.save()
        except BaseException:
            ranks.send(None)
            raise
        ranks.send({"path": str(path.resolve()), "plan": plan})
        yield run, plan


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """torch's own threads spin while they wait, which beside other work is slower than having none."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@_one_thread()
def run_study(study: Study, command: str, resume: str) -> None:
    """`command` is what started the study, and `resume` is what goes on with it."""
    ranks = Ranks()
    torch_device = hardware.choose_device(study.run.device, ranks.local_rank)
    if torch_device.type == "cuda":
        torch.cuda.set_device(torch_device)
    if ranks.rank:
        return _follow(ranks, torch_device)
    with _begun(study, command, ranks, torch_device) as (run, plan):
        attempt = run.attempts[-1]
        log.info(
            "%s %s: drops %d, points %d, on %s (%s), workers %d, %s.",
            *("Resuming" if len(run.attempts) > 1 else "Writing to", run.path, study.run.drops, len(run.sources)),
            *(torch_device, attempt["hardware"], attempt["workers"], "compiled" if run.compiled else "eager"),
        )
        try:
            with Reporter(run, plan) as reporter:
                _lead(run, plan, ranks, torch_device, reporter)
                reporter.finish()
        except BaseException as error:
            if console.stopped() or isinstance(error, KeyboardInterrupt | InputError):
                from hasgpu.study.outputs.publish import publish_tables

                with contextlib.suppress(InputError):  # the first error says more
                    publish_tables(run)
            log.info("Stopped. Every finished batch is stored. To go on, run:\n  %s", resume)
            raise
