"""How a study is to run here: compiled or not, by how many workers, and in what batches."""

import collections
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

from hasgpu.backend import engines
from hasgpu.backend.system import resources
from hasgpu.messages import warn
from hasgpu.search import budget
from hasgpu.search.method import Method
from hasgpu.search.methods import BOUND
from hasgpu.study.config import Study
from hasgpu.study.execution.ranks import Ranks
from hasgpu.study.sources import Source
from hasgpu.study.store import folder
from hasgpu.study.store.batches import START, STRUCTURED, Job
from hasgpu.study.store.folder import Run

_WORTH_A_WORKER_S = 0.5  # of work: one takes about as long to load what it runs
_JOBS_OF_A_WORKER = 8  # so that all end at about the same time
_SHORTEST_JOB_S = 0.1  # a shorter one spends much of its time on drawing and storing
_BLOCKS_WAITING = 4  # for each multiprocessor: some feeders are on the host at any moment
_MOST_FEEDERS = 8  # CUDA has as many queues to the card, unless it is told otherwise


class Plan(NamedTuple):
    """Each rank follows it."""

    gaps: list[Job]  # the drops that are missing, from the largest point down
    sizes: list[dict[str, int]]  # of a batch, for each point and solver
    workers: int  # processes, with the main one
    on_the_card: list[str]  # the solvers that run there
    feeders: int  # threads of the main process that take those solvers' jobs, with the main one

    @property
    def solvers(self) -> list[str]:
        """Those that have work, the bound among them."""
        return list(dict.fromkeys(gap.solver for gap in self.gaps))

    def jobs_of(self, solver: str) -> Iterator[Job]:
        for gap in (gap for gap in self.gaps if gap.solver == solver):
            size = self.sizes[gap.point][solver]
            for start in range(gap.start, gap.stop, size):
                yield gap._replace(start=start, stop=min(start + size, gap.stop))


def drops_that_fit(
    study: Study, sources: list[Source], torch_device: torch.device, ranks: Ranks, workers: int = 1
) -> list[int]:
    """For each point. It raises InputError if not even one does."""
    fitting = []
    for point, source in zip(study.points, sources, strict=True):
        asked: dict[str, Method] = {name: point.solver(name) for name in study.run.solvers}
        asked |= {BOUND.name: BOUND} if study.run.lower_bound else {}
        need = max(budget.bytes_per_drop(source.size, point.search_of(name), [own]) for name, own in asked.items())
        fitting.append(budget.drops_that_fit(source.size, need, torch_device, ranks.local_size, workers))
    return fitting


def compiles(study: Study, sources: list[Source], path: Path, torch_device: torch.device) -> bool:
    """Under auto, a run that is resumed keeps the mode that it began with, and so insists on it."""
    asked, stored = study.run.compile, folder.stored_compile_mode(path)
    mode = stored if asked == "auto" and stored is not None else asked
    work = [
        (point.solver(solver), source.size, point.search_of(solver), study.run.drops)
        for point, source in zip(study.points, sources, strict=True)
        for solver in study.run.solvers
    ]
    return engines.should_compile(mode, budget.compiling_pays(work, torch_device), torch_device)


def _gaps_at(run: Run, point: int) -> list[Job]:
    """`structured` and the bound are one search. On a card, it begins with a job of its own."""
    drops = run.study.run.drops
    gaps = {job: run.batches.missing(point, job, drops) for job in run.jobs_at(point)}
    if run.shares_the_bound(point):
        gaps[BOUND.name] = _without(gaps[BOUND.name], gaps[STRUCTURED])
    if run.device_type == "cuda":
        awaiting = [gap for job, own in gaps.items() if run.awaits_a_start(point, job) for gap in own]
        unneeded = _without([Job(point, START, 0, drops)], awaiting)
        gaps = {START: _without(run.batches.missing(point, START, drops), unneeded)} | gaps
    return [gap for own in gaps.values() for gap in own]


def _without(jobs: list[Job], others: list[Job]) -> list[Job]:
    """What is left of these jobs without the others' drops."""
    for other in others:
        ends = (
            (job._replace(stop=min(job.stop, other.start)), job._replace(start=max(job.start, other.stop)))
            for job in jobs
        )
        jobs = [job for pair in ends for job in pair if job.start < job.stop]
    return jobs


def _gaps(run: Run) -> list[Job]:
    """Long jobs go first, so that short ones fill the end. Among equals the last point does: its figures can start.

    At a point, the solvers that take longest to compile go first.
    """
    points, seconds = range(len(run.sources)), collections.defaultdict[int, float](float)
    gaps = [gap for point in points for gap in _gaps_at(run, point)]
    for gap in gaps:
        seconds[gap.point] += run.estimated_s(gap)
    gaps.sort(key=lambda gap: -kernels.compile_s if (kernels := run.method(gap.point, gap.solver).kernels) else 0)
    return sorted(gaps, key=lambda gap: (-seconds[gap.point], -gap.point))


def _workers(run: Run, seconds: float, torch_device: torch.device, ranks: Ranks) -> int:
    """As many as are asked for, or as these `seconds` on the CPU are worth, and as memory holds."""
    asked, children = run.study.run.workers, seconds / ranks.size / _WORTH_A_WORKER_S
    count = resources.workers(asked)
    if asked == "auto":
        count = min(count, 1 + (math.ceil(children) if torch_device.type == "cuda" else int(children)))
    wanted = count
    while count > 1 and not min(drops_that_fit(run.study, run.sources, torch_device, ranks, count)):
        count = count * 3 // 4
    if count < wanted:
        warn(f"Free memory holds {count} of the {wanted} workers.")
    return count


def _feeders(run: Run, on_the_card: list[str], torch_device: torch.device, ranks: Ranks) -> int:
    """Enough to fill the card. A user's solver has the card, and the process, to itself."""
    if not on_the_card or any(solver in run.solver_code for solver in on_the_card):
        return 1
    asked, drops = run.study.run.batch_size, math.ceil(run.study.run.drops / ranks.size)
    blocks = _BLOCKS_WAITING * torch.cuda.get_device_properties(torch_device).multi_processor_count
    wanted = max(math.ceil(blocks / (min(asked, drops) if isinstance(asked, int) else drops)), 2)
    return min(wanted, _MOST_FEEDERS, *drops_that_fit(run.study, run.sources, torch_device, ranks))


def _batch_size(run: Run, job: Job, torch_device: torch.device, most: int) -> int:
    """That of a user's solver does not depend on `most`, which follows from the workers, as its rows might."""
    study, method, size = run.study, run.method(job.point, job.solver), run.sources[job.point].size
    if isinstance(study.run.batch_size, int) and not method.one_drop_at_a_time:
        return study.run.batch_size
    automatic = budget.automatic_batch(
        method, size, study.points[job.point].search_of(job.solver), torch_device, run.compiled
    )
    if job.solver in run.solver_code:
        return automatic
    batches = math.ceil(study.run.drops / max(min(automatic, most), 1))
    return math.ceil(study.run.drops / batches)  # of equal length


def make(run: Run, torch_device: torch.device, ranks: Ranks) -> Plan:
    study, gaps = run.study, _gaps(run)
    may_use_a_card = [gap.solver for gap in gaps if run.method(gap.point, gap.solver).uses_a_card]
    on_the_card = list(dict.fromkeys(may_use_a_card)) if torch_device.type == "cuda" else []
    on_the_cpu = [gap for gap in gaps if gap.solver not in on_the_card]
    seconds = sum(map(run.estimated_s, on_the_cpu))
    workers, feeders = _workers(run, seconds, torch_device, ranks), _feeders(run, on_the_card, torch_device, ranks)

    sharers = workers * ranks.size
    job_s = max(seconds / sharers / _JOBS_OF_A_WORKER, _SHORTEST_JOB_S) if sharers > 1 else seconds
    fitting = drops_that_fit(study, run.sources, torch_device, ranks, workers)
    sizes = [dict[str, int]() for _ in run.sources]
    for gap in gaps:
        if gap.solver in on_the_card:
            most, room = math.ceil(study.run.drops / ranks.size), max(fitting[gap.point] // feeders, 1)
        else:
            most, room = round((gap.stop - gap.start) * job_s / run.estimated_s(gap)), fitting[gap.point]
        sizes[gap.point][gap.solver] = min(_batch_size(run, gap, torch_device, most), room)
    if isinstance(asked := study.run.batch_size, int) and min(fitting) < min(asked, study.run.drops):
        warn(f"batch_size={asked} does not fit in free memory; batches go down to {min(fitting)}.")

    jobs = sum(math.ceil((gap.stop - gap.start) / sizes[gap.point][gap.solver]) for gap in on_the_cpu)
    most_workers = jobs + 1 if on_the_card else max(jobs, 1)
    return Plan(gaps, sizes, min(workers, most_workers), on_the_card, feeders)
