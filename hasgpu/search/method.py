"""What hasgpu knows of a method. methods.py has the records, and nothing else goes by a method's name."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from torch import Tensor

from hasgpu.backend.engine import Engine
from hasgpu.errors import InputError
from hasgpu.model.decision import Decision
from hasgpu.model.scenario import OPTIONS, Scenario
from hasgpu.search.settings import COMMON_KEYS, SearchSettings

EVERY_OPTION = OPTIONS  # for a method that knows the model through its cost alone


class Size(NamedTuple):
    devices: int
    small_cells: int
    tasks: int

    @classmethod
    def of(cls, scenario: Scenario) -> "Size":
        return cls(scenario.devices, scenario.small_cells, scenario.tasks)


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """What a solver returns."""

    decision: Decision
    history: dict[str, Tensor]  # [drop, iteration] for each metric; empty where nothing iterates
    lower_bound: Tensor | None = None  # [drop]: no decision costs less. None from a solver that proves nothing


class Kernels(NamedTuple):
    """Of a method that can be compiled, or run eagerly."""

    name: str  # methods that share most of theirs have one name
    compile_s: float  # on one core, at three tasks
    eager_operations: Callable[[SearchSettings, int], float]  # for a batch of so many drops


class Cost(NamedTuple):
    """Rough estimates for one drop. They steer batches, workers and compile=auto."""

    seconds: Callable[[Size, SearchSettings], float]  # on one core, compiled
    peak_bytes: Callable[[Size, SearchSettings], int] = lambda size, settings: 0  # eagerly, beside the scenario


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """A solver, or the bound."""

    name: str
    version: int = 1  # raise it whenever its results change by more than rounding
    covers: frozenset[str]  # the options of the model that it is right for
    under_an_edit: str = ""  # what a user must know, if it was derived from the released equations
    cost: Cost
    kernels: Kernels | None = None
    uses_a_card: bool = True
    one_drop_at_a_time: bool = False  # as it is slow, or may fail: each drop is stored as it ends

    def refusal(self, options: Iterable[str]) -> str | None:
        """Why it is not for a scenario that uses these options, if it is not."""
        if missing := [each for each in options if each not in self.covers]:
            return (
                f"{self.name} does not cover {' or '.join(missing)}. Once it is right for that, add it to the method's"
                " `covers` in hasgpu/search/methods.py, as docs/changing-the-model.md says."
            )
        return None

    def require_covered(self, scenario: Scenario) -> None:
        if self.covers != OPTIONS and (refusal := self.refusal(scenario._options)):
            raise InputError(refusal)


class Run(Protocol):
    def __call__(
        self, scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
    ) -> Solution:
        """The decision is in float64, on the device that the scenario is on."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(Method):
    run: Run
    reads: frozenset[str] = COMMON_KEYS  # the search keys that a variant of it may set
    takes_a_start: bool = False
    proves: bool = False  # `run` only gives the start of the search in proving.py
    least_population: int = 0
    is_stock: bool = False  # one of the field's usual baselines, which get the flat problem
    is_users: bool = False
    evaluations: Callable[[SearchSettings], Tensor] | None = None  # by each iteration, where its history lacks them
