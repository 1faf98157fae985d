"""Cutting the missing drops into batches, and computing one."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from hasgpu.backend.engine import CPU
from hasgpu.backend.engines import make_engine, should_compile
from hasgpu.backend.system import hardware
from hasgpu.errors import InputError
from hasgpu.messages import warn
from hasgpu.model.fitness import ADDED_TERMS
from hasgpu.model.outcome import costs_of, outcome_of, over_devices
from hasgpu.model.scenario import Scenario
from hasgpu.reports.results import ENERGY_PARTS, LATENCY, OUTCOMES
from hasgpu.search.bound import lower_bound
from hasgpu.search.method import Solution
from hasgpu.study.store.batches import BOUND, TERM, Job
from hasgpu.study.store.folder import Run


def batch_of(scenario: Scenario, solution: Solution) -> dict[str, Tensor]:
    """What is stored of a solution."""
    costs = costs_of(scenario, solution.decision)
    outcome = outcome_of(scenario, costs)
    history = {f"history.{name}": values.double().mean(0) for name, values in solution.history.items()}
    if history:
        history["history.best_variance"] = solution.history["best_fitness"].double().var(0, correction=0)
    terms = {name: over_devices(getattr(costs, name)) for name in ADDED_TERMS}
    return (
        vars(solution.decision)
        | {name: getattr(outcome, name) for name in (*OUTCOMES, LATENCY)}
        | {name: over_devices(getattr(costs, name)) for name in ENERGY_PARTS}
        | {TERM + name: values for name, values in terms.items() if values.any()}
        | history
    )


class Worker:
    def __init__(self, run: Run, hardware: torch.device, tell: Callable[[float], None], sharers: int = 1) -> None:
        """`tell` gets the share of the present job that is done. `sharers` workers use this card at once."""
        self.run, self.engine, self.tell = run, make_engine(hardware, run.compiled, sharers=sharers), tell
        self.has_searched = False
        self.engine.tell = tell
        self.largest: dict[tuple[int, str], int] = {}  # the batch that fits, where a larger one did not
        self._scenario = functools.lru_cache(1)(self._draw)

    def _draw(self, point: int, start: int, stop: int) -> Scenario:
        return self.run.sources[point].draw(self.run.study.run.seed, start, stop)

    def _bound(self, scenario: Scenario, pinned: float | None, number: int) -> float:
        effort = self.run.study.run.bound_effort
        return lower_bound(scenario, number, pinned, effort, lambda share: self.tell((number + share) / len(scenario)))

    def _compute(self, job: Job) -> dict[str, Tensor]:
        scenario, point = self._scenario(job.point, job.start, job.stop), self.run.study.points[job.point]
        if job.solver == BOUND:
            bounds = [self._bound(scenario, point.search.macro_band_share, number) for number in range(len(scenario))]
            return {BOUND: torch.tensor(bounds, dtype=torch.float64)}
        solver, engine = point.solver(job.solver), self.engine
        if solver.kernels and solver.uses_a_card:
            self.has_searched = True
        elif not solver.uses_a_card and self.run.device_type == "cuda":  # such a run needs no C++ compiler
            engine = make_engine(CPU, should_compile(self.run.compiled and "auto", True, CPU))
        solution = solver.run(scenario, point.search, self.run.study.run.seed, engine)
        return batch_of(scenario, solution)

    def do(self, job: Job) -> None:
        """Compute and store the job, in halves if memory runs out."""
        start = job.start
        while start < job.stop:
            size = min(job.stop - start, self.largest.get(job[:2], job.stop))
            part = job._replace(start=start, stop=start + size)
            try:
                self.run.batches.save(part, self._compute(part))
            except (RuntimeError, MemoryError) as error:
                if not hardware.out_of_memory(error):
                    raise
                if size == 1:
                    raise InputError(
                        f"{job.solver} ran out of memory on one drop. Lower scenario.devices or search.population."
                    ) from None
                self.largest[job[:2]] = size // 2
                warn(f"{job.solver} ran out of memory on {size} drops; going on with {size // 2} at a time.")
            else:
                start += size
                continue
            if self.engine.hardware.type == "cuda":
                torch.cuda.empty_cache()  # only now has the error let go of its tensors
