"""The finished batches of a run: batches/<point>/<method>/<start>-<stop>.safetensors."""

import itertools
import logging
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.files import storage, tensors
from hasgpu.messages import warn
from hasgpu.search import methods

log = logging.getLogger(__name__)

BOUND = methods.BOUND.name  # of the bound's jobs and column, at any effort
STRUCTURED, START = methods.STRUCTURED.name, methods.START.name
_SCORED = "@scored"
TERM = "term."  # before the name of an added term of the cost. A batch in which one is 0 does not hold it
# How a batch was timed. Older batches have none of these.
SECONDS, BATCH_SIZE, HARDWARE = "timing.seconds", "timing.batch_size", "timing.hardware"
_NOT_BY_DROP = "history.", HARDWARE


def timing(seconds: Tensor, batch_size: int, hardware: str) -> dict[str, Tensor]:
    """`seconds` are by drop."""
    name = torch.tensor(list(hardware.encode()), dtype=torch.uint8)
    return {SECONDS: seconds, BATCH_SIZE: torch.full_like(seconds, batch_size), HARDWARE: name}


class Job(NamedTuple):
    """One solver, or the bound, on some drops of one point."""

    point: int
    solver: str
    start: int
    stop: int


def scored_folder(number: int) -> str:
    """No solver has such a name."""
    return f"{_SCORED}{number}"


class Batches:
    def __init__(self, run_folder: Path, renamed: dict[str, str]) -> None:
        """`renamed` has the folder of each method that is past its first version, or was scored."""
        self.root, self._renamed = run_folder / "batches", renamed

    def _folder(self, point: int, solver: str) -> Path:
        return self.root / str(point) / self._renamed.get(solver, solver)

    def path(self, job: Job) -> Path:
        return self._folder(job.point, job.solver) / f"{job.start}-{job.stop}.safetensors"

    def save(self, job: Job, content: dict[str, Tensor]) -> None:
        tensors.save(self.path(job), content)

    def any_of(self, solver: str) -> bool:
        return any(self.root.glob(f"*/{self._renamed.get(solver, solver)}/*.safetensors"))

    def set_aside(self, solver: str) -> None:
        """They go to set-aside/<number>/, which nothing reads."""
        folders = list(self.root.glob(f"*/{self._renamed.get(solver, solver)}"))
        home = self.root.with_name("set-aside")
        target = next(path for number in itertools.count(1) if not (path := home / str(number)).exists())
        try:
            for folder in folders:
                (target / folder.parent.name).mkdir(parents=True, exist_ok=True)
                folder.rename(target / folder.relative_to(self.root))
        except OSError as error:
            raise storage.unwritable(target, error) from None
        if folders:
            log.info("%s is computed again. Its old batches are kept in %s.", solver, target)

    def remove(self, solver: str) -> None:
        for folder in self.root.glob(f"*/{self._renamed.get(solver, solver)}"):
            shutil.rmtree(folder, ignore_errors=True)

    def unused_number(self) -> int:
        """For the folder of decisions that are scored."""
        return next(number for number in itertools.count(1) if not self.any_of(scored_folder(number)))

    def changed_since(self, point: int, solver: str, moment: float) -> bool:
        folder = self._folder(point, solver)
        return folder.is_dir() and folder.stat().st_mtime >= moment

    def _warn_of_damage(self, job: Job) -> None:
        is_scored = self._folder(job.point, job.solver).name.startswith(_SCORED)
        remedy = "Give its decisions to hasgpu.score again" if is_scored else "Repeat the run's command"
        said = f"{self.path(job)} is damaged, so {job.solver} lacks drops {job.start} to {job.stop - 1}. {remedy}."
        warn(said, once=True, bears_on_numbers=True)

    def spans(self, point: int, solver: str) -> list[tuple[int, int]]:
        names = (path.stem for path in self._folder(point, solver).glob("*.safetensors"))
        return sorted((int(m[1]), int(m[2])) for name in names if (m := re.fullmatch(r"([0-9]+)-([0-9]+)", name)))

    def read(self, point: int, solver: str, discard_damaged: bool = False) -> Iterator[tuple[Job, dict[str, Tensor]]]:
        """The sound batches, in the order of their drops, with no drop twice."""
        reached = 0
        for start, stop in self.spans(point, solver):
            job = Job(point, solver, start, stop)
            if stop <= reached:
                continue
            content = tensors.load(self.path(job))
            if content is None:
                if discard_damaged:
                    warn(f"{self.path(job)} is damaged, and its drops will be computed again.")
                    self.path(job).unlink(missing_ok=True)
                else:
                    self._warn_of_damage(job)
                continue
            skip = max(reached - start, 0)
            yield (
                job._replace(start=start + skip),
                {k: v if k.startswith(_NOT_BY_DROP) else v[skip:] for k, v in content.items()},
            )
            reached = stop

    def find(self, job: Job) -> dict[str, Tensor] | None:
        """The job's drops, if they are all stored. Each tensor must have the drop first."""
        parts, reached = [], job.start
        for start, stop in self.spans(job.point, job.solver):
            if start <= reached < min(stop, job.stop) and (
                content := tensors.load(self.path(job._replace(start=start, stop=stop)))
            ):
                parts.append({name: values[reached - start : job.stop - start] for name, values in content.items()})
                reached = stop
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]} if reached >= job.stop else None

    def missing(self, point: int, solver: str, drops: int) -> list[Job]:
        gaps, reached = [], 0
        for job in [
            *(job for job, _ in self.read(point, solver, discard_damaged=True)),
            Job(point, solver, drops, drops),
        ]:
            if min(job.start, drops) > reached:
                gaps.append(Job(point, solver, reached, min(job.start, drops)))
            reached = job.stop
        return gaps
