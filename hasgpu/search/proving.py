"""The second half of `structured`, which is also the bound: from its start, each drop's search on the CPU."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.compiler.kernels import compiling
from hasgpu.backend.engine import CPU, Engine
from hasgpu.model.decision import Decision
from hasgpu.model.outcome import cost_of
from hasgpu.model.scenario import Scenario
from hasgpu.search import bound, methods
from hasgpu.search.bound import Proof, Standing
from hasgpu.search.method import Solution
from hasgpu.search.settings import SearchSettings

_SECONDS = "seconds"


class Start(NamedTuple):
    """What the batched phases leave, on the host."""

    solution: Solution
    seconds: Tensor  # [drop]: its share of the time that they took

    def as_tensors(self) -> dict[str, Tensor]:
        return vars(self.solution.decision) | self.solution.history | {_SECONDS: self.seconds}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Start":
        rest = dict(tensors)
        decision = Decision(**{field.name: rest.pop(field.name) for field in dataclasses.fields(Decision)})
        seconds = rest.pop(_SECONDS)
        return cls(Solution(decision, rest), seconds)


def start_of(
    scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, given: Decision | None = None
) -> Start:
    began = compiling.clock()
    solution = methods.START.run(scenario.to(CPU), settings, seed, engine, given)
    return Start(
        solution, torch.full((len(scenario),), (compiling.clock() - began) / len(scenario), dtype=torch.float64)
    )


def searches(
    scenario: Scenario, start: Start, settings: SearchSettings, certifies: bool, tell: Callable[[int, Standing], None]
) -> Iterator[Callable[[], Proof]]:
    """One for each drop, to be run in any thread. `tell` gets the drop's place in the batch too."""
    scenario, limit_s = scenario.to(CPU), settings.time_limit_s
    costs = cost_of(scenario, start.solution.decision).tolist()

    def search_of(number: int) -> Callable[[], Proof]:
        def search() -> Proof:
            own = scenario[number], start.solution.decision[number], costs[number], settings
            proof = Proof(*own, lambda standing: tell(number, standing))
            proof.search(None if limit_s is None else limit_s - float(start.seconds[number]))
            if certifies:
                proof.certify()
            return proof

        return search

    if limit_s is not None and settings.gap < 1:
        bound.load(scenario.access)
    return map(search_of, range(len(scenario)))


def solution_of(start: Start, drops: slice, proofs: Sequence[Proof]) -> Solution:
    """Of these drops of the start. Each history gains one last step, with the search's cost."""
    history = {name: values[drops] for name, values in start.solution.history.items()}
    history = {name: torch.cat([values, values[:, -1:]], 1) for name, values in history.items()}
    history["best_fitness"][:, -1] = torch.tensor([-proof.cost for proof in proofs]).maximum(
        history["best_fitness"][:, -1]
    )
    bounds = torch.tensor([proof.bound for proof in proofs], dtype=torch.float64)
    return Solution(Decision.cat([proof.decision for proof in proofs]), history, bounds)
