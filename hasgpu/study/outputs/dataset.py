"""A stored run as a data set for torch."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.utils.data
from jaxtyping import Float
from torch import Tensor

from hasgpu.errors import InputError, shown
from hasgpu.files.storage import PathLike
from hasgpu.messages import warn
from hasgpu.model import identity
from hasgpu.model.decision import VARIABLES, Decision
from hasgpu.model.scenario import Scenario
from hasgpu.settings import one_of, whole
from hasgpu.study.store.batches import BOUND, STRUCTURED
from hasgpu.study.store.folder import open_run
from hasgpu.study.store.shelf import Shelf


class Labelled(NamedTuple):
    """Some drops, each with a solver's decision. One item is a batch of one drop."""

    scenario: Scenario
    decision: Decision
    cost: Float[Tensor, " drop"]
    lower_bound: Float[Tensor, " drop"] | None  # None if the run has no bound, and NaN for a drop that lacks it

    def to(self, device: torch.device | str) -> "Labelled":
        bound = None if self.lower_bound is None else self.lower_bound.to(device)
        return Labelled(self.scenario.to(device), self.decision.to(device), self.cost.to(device), bound)


class _Items(Sequence[Labelled]):
    """As a DataLoader gets them. They were read together, and need not be cut apart to be joined again."""

    def __init__(self, batch: Labelled) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return len(self.batch.cost)

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        return Labelled._make(None if part is None else part[places : places + 1] for part in self.batch)


class Dataset(torch.utils.data.Dataset[Labelled]):
    """The drops of one point of a run, with one solver's decisions. Nothing is read until it is asked for.

    `solver` is by default `structured`, or else the run's first. `point` counts from 0, in the order of results.csv.
    """

    def __init__(self, run_dir: PathLike, solver: str | None = None, point: int | None = None) -> None:
        run = open_run(run_dir)
        run.path = run.path.resolve()
        run.require_the_loaded_drops()
        if point is None and len(run.sources) > 1:
            warn(f"{run_dir} has {len(run.sources)} points, and this is the first. Choose one with point=.")
        self.point = 0 if point is None else point
        whole(0, len(run.sources) - 1).check("point", self.point)
        solvers = run.solvers_at(self.point)
        self.solver = solver if solver is not None else STRUCTURED if STRUCTURED in solvers else solvers[0]
        one_of(*solvers).check("solver", self.solver)
        self.seed, self._source = run.study.run.seed, run.sources[self.point]

        self._decisions, bounds = (Shelf(run.batches, self.point, name) for name in (self.solver, BOUND))
        self._bounds = bounds if len(bounds) and run.study.run.lower_bound and not run.edit else None
        if not len(self):
            raise InputError(f"{run_dir} has no finished drop of {self.solver} at point {self.point}.")
        if len(self) < run.study.run.drops:
            warn(f"{run_dir} has {len(self)} of its {run.study.run.drops} drops for {self.solver} so far.")
        if not identity.agree(run.model, identity.loaded()):
            warn(f"{run_dir} was made with other equations than hasgpu/model has now, so hasgpu.cost will disagree.")

    def __len__(self) -> int:
        return len(self._decisions)

    def _places(self, index: Any) -> np.ndarray:
        places = np.arange(*index.indices(len(self))) if isinstance(index, slice) else np.atleast_1d(np.asarray(index))
        if places.ndim != 1 or not len(places) or places.dtype.kind not in "iu":
            raise InputError(f"The index is {shown(index)}; it must be a whole number, or a slice or list of some.")
        if (is_outside := (places < -len(self)) | (places >= len(self))).any():
            raise IndexError(f"The index is {places[is_outside][0]}, and the data set has {len(self)} drops.")
        return places.astype(np.int64) % len(self)

    def _lower_bound(self, drops: np.ndarray) -> Tensor | None:
        if self._bounds is None:
            return None
        bounds, has_one = torch.full((len(drops),), torch.nan, dtype=torch.float64), self._bounds.has(drops)
        if has_one.any():
            bounds[torch.from_numpy(has_one)] = self._bounds.read(drops[has_one], [BOUND])[BOUND]
        return bounds

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Labelled:
        """A slice or a list gives its drops as one batch."""
        drops = self._decisions.drops_at(self._places(index))
        stored = self._decisions.read(drops, [*VARIABLES, "fitness"])
        scenario = self._source.draw_these(self.seed, torch.from_numpy(drops))
        return Labelled(scenario, Decision._among(stored), -stored["fitness"], self._lower_bound(drops))

    def __getitems__(self, indices: Sequence[int]) -> Sequence[Labelled]:
        return _Items(self[indices])

    @staticmethod
    def collate(items: Iterable[Labelled]) -> Labelled:
        """The collate_fn of a DataLoader."""
        if isinstance(items, _Items):
            return items.batch
        scenarios, decisions, costs, bounds = zip(*items, strict=True)
        bound = None if any(each is None for each in bounds) else torch.cat(bounds)
        return Labelled(Scenario.cat(scenarios), Decision.cat(decisions), torch.cat(costs), bound)
