"""One method's stored drops at one point, read in any order without holding them in memory."""

from collections.abc import Container

import numpy as np
import torch
from torch import Tensor

from hasgpu.errors import InputError
from hasgpu.files import tensors
from hasgpu.study.store.batches import Batches, Job


class Shelf:
    def __init__(self, batches: Batches, point: int, method: str) -> None:
        """It has the drops that are stored by now."""
        self._batches, self._jobs, self._sound = batches, list[Job](), set[Job]()
        firsts, reached = [], 0  # of the drops that each batch adds, as two may overlap
        for start, stop in batches.spans(point, method):
            if stop > reached:
                self._jobs.append(Job(point, method, start, stop))
                firsts.append(max(start, reached))
                reached = stop
        self._stops = np.array([job.stop for job in self._jobs], np.int64)
        self._firsts, self._ends = np.array(firsts, np.int64), np.cumsum(self._stops - firsts, dtype=np.int64)

    def __len__(self) -> int:
        return int(self._ends[-1]) if self._jobs else 0

    def drops_at(self, places: np.ndarray) -> np.ndarray:
        """The numbers of the stored drops that have these places among them."""
        batch = np.searchsorted(self._ends, places, "right")
        return self._stops[batch] - (self._ends[batch] - places)

    def has(self, drops: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._firsts, drops, "right") > np.searchsorted(self._stops, drops, "right")

    def _require_sound(self, job: Job) -> None:
        if job not in self._sound and tensors.load(self._batches.path(job)) is None:
            raise InputError(f"{self._batches.path(job)} is absent or damaged. Repeat the run's command to restore it.")
        self._sound.add(job)

    def read(self, drops: np.ndarray, names: Container[str]) -> dict[str, Tensor]:
        """Of drops that it has. Each batch's checksum is tested when it is first read."""
        batch, parts = np.searchsorted(self._stops, drops, "right"), []
        for number in np.unique(batch):
            self._require_sound(job := self._jobs[number])
            parts.append(tensors.rows_of(self._batches.path(job), names, (drops[batch == number] - job.start).tolist()))
        if any(part.keys() != parts[0].keys() for part in parts):
            raise InputError(f"The decisions of {job.solver} have speeds in some batches, and none in others.")
        order = batch.argsort(kind="stable").argsort()
        return {name: torch.from_numpy(np.concatenate([part[name] for part in parts])[order]) for name in parts[0]}
