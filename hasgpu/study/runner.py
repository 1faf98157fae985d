"""Runs a study: checks everything, computes what the folder lacks, and publishes."""

import contextlib
import itertools
import logging
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import torch

from hasgpu import console
from hasgpu.backend import hardware
from hasgpu.errors import InputError
from hasgpu.files import storage
from hasgpu.report.progress import Progress
from hasgpu.search import budget, solvers
from hasgpu.study import folder, provenance
from hasgpu.study.batches import Job
from hasgpu.study.config import Study
from hasgpu.study.folder import Run
from hasgpu.study.jobs import Worker, in_batches
from hasgpu.study.publish import LiveBoard, publish, publish_tables
from hasgpu.study.ranks import Ranks
from hasgpu.study.sources import Source, read_sources

log = logging.getLogger(__name__)

# Rough shares of the time, for the progress bar alone. A user's solver counts as has does.
_WEIGHTS = {"structured": 250, budget.BOUND: 200, "hgp": 70, "cm": 1, "cmt": 1}


def _batch_sizes(study: Study, sources: list[Source], device: torch.device, ranks: Ranks) -> list[int]:
    sizes, run = [], study.run
    for point, source in zip(study.points, sources, strict=True):
        need = budget.bytes_per_drop(source.size, point.search, run.solvers + [budget.BOUND] * run.lower_bound)
        fitting = budget.drops_that_fit(source.size, need, device, ranks.local_size)
        automatic = min(budget.automatic_batch(source.size, point.search, fitting, device), -(-run.drops // ranks.size))
        sizes.append(automatic if isinstance(run.batch_size, str) else min(run.batch_size, fitting))
    if isinstance(run.batch_size, int) and min(sizes) < min(run.batch_size, run.drops):
        log.warning("batch_size=%d does not fit in free memory; batches go down to %d.", run.batch_size, min(sizes))
    return sizes


def _compile_mode(study: Study, sources: list[Source], path: Path, device: torch.device) -> bool:
    """Under auto, a run that is resumed keeps the mode that it began with."""
    asked, stored = study.run.compile, folder.stored_compile_mode(path)
    if stored is not None:
        return stored if isinstance(asked, str) else asked
    work = [
        (solver, source.size, point.search, study.run.drops)
        for point, source in zip(study.points, sources, strict=True)
        for solver in study.run.solvers
    ]
    return hardware.should_compile(asked, budget.compiling_pays(work), device)


def _weight(run: Run, job: Job) -> int:
    size = run.sources[job.point].size
    return _WEIGHTS.get(job.solver.partition("-")[0], 100) * (size.devices + 5) * (job.stop - job.start)


def _follow(study: Study, ranks: Ranks, device: torch.device) -> None:
    plan = ranks.receive()
    if plan is None:
        raise SystemExit(0)  # rank 0 says why, and fails the job
    with ranks.working():
        if not Path(plan["path"], folder.MANIFEST).exists():
            raise InputError(f"cannot see output_dir {plan['path']}. It must be on a file system that all nodes share.")
        run = folder.open_run(plan["path"])
        worker = Worker(run, device)
        for job in ranks.claim(in_batches([Job(*gap) for gap in plan["gaps"]], plan["sizes"])):
            worker.do(job)
            ranks.count("work", _weight(run, job))


def _lead(run: Run, gaps: list[Job], sizes: list[int], ranks: Ranks, device: torch.device) -> None:
    worker, board, seconds = Worker(run, device), LiveBoard(run), Counter[str]()
    start = time.perf_counter()
    try:
        with Progress(sum(_weight(run, gap) for gap in gaps)) as progress:
            with ranks.working():
                for job in ranks.claim(in_batches(gaps, sizes)):
                    progress.describe(f"point {job.point + 1}/{len(run.sources)}, {job.solver}")
                    began, compiling = time.perf_counter(), worker.engine.compile_seconds
                    worker.do(job)
                    compiling = worker.engine.compile_seconds - compiling
                    seconds[job.solver] += time.perf_counter() - began - compiling  # type: ignore[assignment]
                    progress.reach(ranks.count("work", _weight(run, job)), not_counting_s=compiling)
                    board.update(job)
            for _ in itertools.chain(ranks.until_all_finish(), [None]):
                progress.reach(ranks.count("work"))
    finally:
        timings = {"solving": time.perf_counter() - start, "compiling": worker.engine.compile_seconds, **seconds}
        run.attempts[-1]["seconds"] = {name: round(value, 2) for name, value in timings.items()}
        with contextlib.suppress(InputError):  # a full disk has been reported already
            run.save()


@contextlib.contextmanager
def _begun(
    study: Study, command: str, ranks: Ranks, device: torch.device
) -> Iterator[tuple[Run, list[Job], list[int]]]:
    """Nothing is written until every check has passed."""
    with contextlib.ExitStack() as stack:
        try:
            for name in study.run.solvers:
                solvers.check_name(name)
            sources, path = read_sources(study.points), storage.as_path(study.run.output_dir)
            sizes = _batch_sizes(study, sources, device, ranks)
            if not path.exists() and study.run.compile is True:
                hardware.should_compile(True, True, device)
            stack.enter_context(folder.locked(path))
            attempt = provenance.new_attempt(command, device, ranks.size)
            compiled = _compile_mode(study, sources, path, device)
            run = folder.continued(
                Run(path, study, sources, device.type, compiled, folder.solver_code(study), [attempt])
            )
            if run.attempts[0].get("versions", {}) != attempt["versions"]:
                log.warning("This run began with other versions, so new rows may round differently; see run.json.")
            folder.remove_partial_files(path)
            points = range(len(sources))
            gaps = [
                gap for p in points for job in run.jobs_at(p) for gap in run.batches.missing(p, job, study.run.drops)
            ]
            if compiled and any(gap.solver in solvers.SEARCHES for gap in gaps):
                hardware.should_compile(True, True, device)
            run.save()
        except BaseException:
            ranks.send(None)
            raise
        ranks.send({"path": str(path.resolve()), "gaps": gaps, "sizes": sizes})
        yield run, gaps, sizes


def run_study(study: Study, command: str, resume: str) -> None:
    """`command` is what started the study, and `resume` is what goes on with it."""
    ranks = Ranks()
    device = hardware.choose_device(study.run.device, ranks.local_rank)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if ranks.rank:
        return _follow(study, ranks, device)
    with _begun(study, command, ranks, device) as (run, gaps, sizes):
        log.info(
            "%s %s: drops %d, points %d, on %s (%s), %s.",
            *("Resuming" if len(run.attempts) > 1 else "Writing to", run.path, study.run.drops, len(sizes)),
            *(device, run.attempts[-1]["hardware"], "compiled" if run.compiled else "eager"),
        )
        if run.compiled and gaps:
            log.info("The first batch of each solver waits for the compiler: minutes on a cold cache, seconds after.")
        try:
            _lead(run, gaps, sizes, ranks, device)
            publish(run)
        except BaseException as error:
            if console.stopped() or isinstance(error, KeyboardInterrupt):
                publish_tables(run)
            log.warning("Stopped. Every finished batch is stored. To go on, run:\n  %s", resume)
            raise
