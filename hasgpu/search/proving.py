"""The second half of `structured`, which is also the bound: from its start, each drop's search on the CPU."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import stopwatch
from hasgpu.backend.compiler.kernels import compiling
from hasgpu.backend.engine import CPU, Engine
from hasgpu.backend.system.sharing import share_out
from hasgpu.model.decision import VARIABLES, Decision
from hasgpu.model.outcome import cost_of
from hasgpu.model.scenario import Scenario
from hasgpu.search import bound, methods
from hasgpu.search.bound import Proof, Standing
from hasgpu.search.method import Solution
from hasgpu.search.settings import SearchSettings

_TIMES = "seconds", "spent_s"


class Start(NamedTuple):
    """What the batched phases leave, on the host."""

    solution: Solution
    seconds: Tensor  # [drop]: its share of the time that they took
    spent_s: Tensor  # likewise of a time limit, which counts the loading of code too

    def as_tensors(self) -> dict[str, Tensor]:
        return vars(self.solution.decision) | self.solution.history | dict(zip(_TIMES, self[1:], strict=True))

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Start":
        history = {name: values for name, values in tensors.items() if name not in (*VARIABLES, *_TIMES)}
        return cls(Solution(Decision._among(tensors), history), *(tensors[name] for name in _TIMES))


def start_of(
    scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, given: Decision | None = None
) -> Start:
    began_s, limit_began_s = stopwatch.now(), compiling.clock()
    solution = methods.START.run(scenario.to(CPU), settings, seed, engine, given)
    share = torch.full((len(scenario),), 1 / len(scenario), dtype=torch.float64)
    return Start(solution, share * (stopwatch.now() - began_s), share * (compiling.clock() - limit_began_s))


class Proven(NamedTuple):
    """What a drop's search ends with."""

    cheaper: Decision | None  # than the start
    cost: float
    bound: float


class Searches:
    """One for each drop of a batch, to be run in any thread or fork."""

    def __init__(self, scenario: Scenario, start: Start, settings: SearchSettings, certifies: bool) -> None:
        self._scenario, self._start, self._settings, self._certifies = scenario.to(CPU), start, settings, certifies
        self._costs = cost_of(self._scenario, start.solution.decision).tolist()
        self.have_work = settings.gap < 1 or certifies
        self._plain_bounds = [] if self.have_work else bound.without_a_search(self._scenario)
        if settings.time_limit_s is not None and settings.gap < 1:
            bound.load(scenario.access)

    def run(self, number: int, tell: Callable[[Standing], None]) -> Proven:
        """`number` is the drop's place in the batch."""
        if not self.have_work:
            return Proven(None, self._costs[number], self._plain_bounds[number])
        start, limit_s = self._start.solution.decision[number], self._settings.time_limit_s
        proof = Proof(self._scenario[number], start, self._costs[number], self._settings, tell)
        proof.search(None if limit_s is None else limit_s - float(self._start.spent_s[number]))
        if self._certifies:
            proof.certify()
        return Proven(None if proof.decision is start else proof.decision, proof.cost, proof.bound)

    def run_all(self, workers: int, tell: Callable[[int, Standing | None], None]) -> list[Proven]:
        """`tell` gets a drop's place, and how its search stands or None once it has ended."""
        count = len(self._scenario)
        workers = min(workers, count) if self.have_work else 1
        if may_fork := workers > 1 and not compiling.what:  # a fork's clock would stand still for ever
            bound.load_the_quick_bound(self._scenario[0])  # once, and not in each fork
        return share_out(self.run, count, workers, may_fork, tell)


def solution_of(start: Start, drops: slice, proofs: Sequence[Proven]) -> Solution:
    """Of these drops of the start. Each history gains one last step, with the search's cost."""
    history = {name: values[drops] for name, values in start.solution.history.items()}
    history = {name: torch.cat([values, values[:, -1:]], 1) for name, values in history.items()}
    history["best_fitness"][:, -1] = torch.tensor([-proof.cost for proof in proofs]).maximum(
        history["best_fitness"][:, -1]
    )
    cheaper = {number: proof.cheaper for number, proof in enumerate(proofs) if proof.cheaper is not None}
    places = torch.arange(len(proofs), device=CPU)  # among the starts, and after them the cheaper ones
    places[list(cheaper)] = len(proofs) + torch.arange(len(cheaper), device=CPU)
    decision = Decision.cat([start.solution.decision[drops], *cheaper.values()])[places]
    return Solution(decision, history, torch.tensor([proof.bound for proof in proofs], dtype=torch.float64))
