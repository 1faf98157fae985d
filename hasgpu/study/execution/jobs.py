"""Cutting the missing drops into batches, and computing one."""

import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

from hasgpu.backend import stopwatch
from hasgpu.backend.compiler.kernels import compiling
from hasgpu.backend.engine import CPU, Engine
from hasgpu.backend.engines import make_engine, should_compile
from hasgpu.backend.system import hardware
from hasgpu.errors import InputError
from hasgpu.messages import warn
from hasgpu.model.drops import as_estimated
from hasgpu.model.fitness import ADDED_TERMS
from hasgpu.model.outcome import costs_of, outcome_of, over_devices
from hasgpu.model.scenario import Scenario
from hasgpu.reports.results import ENERGY_PARTS, LATENCY, OUTCOMES
from hasgpu.reports.search_curves import SearchCurves
from hasgpu.search import bound, methods, proving
from hasgpu.search.bound import Standing
from hasgpu.search.method import Solution
from hasgpu.search.proving import Proven, Start
from hasgpu.study.store.batches import BOUND, START, STRUCTURED, TERM, Job, timing
from hasgpu.study.store.folder import Run

Tell = Callable[[float, str], None]  # gets the share of the present job that is done, and how a search in it stands

_LOOK_EVERY_S = 0.05  # for a start from the card
_STORE_EVERY_S = 10.0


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
    def __init__(self, run: Run, hardware: torch.device, tell: Tell, sharers: int = 1) -> None:
        """`sharers` workers use this card at once."""
        self.run, self.engine, self.tell = run, make_engine(hardware, run.compiled, sharers=sharers), tell
        self.has_searched = False
        self.engine.tell = lambda share: tell(share, "")
        self.largest: dict[tuple[int, str], int] = {}  # the batch that fits, where a larger one did not
        self._scenario = functools.lru_cache(1)(self._draw)

    def _draw(self, point: int, start: int, stop: int) -> Scenario:
        return self.run.sources[point].draw(self.run.study.run.seed, start, stop)

    def _as_planned(self, job: Job, scenario: Scenario) -> Scenario:
        """The gains that its method plans for. The bound has the true ones."""
        point = self.run.study.points[job.point]
        if job.solver == BOUND:
            return scenario
        estimated = as_estimated(scenario, point.scenario, self.run.study.run.seed)
        return point.search_of(job.solver).with_the_margin(estimated)

    @functools.cached_property
    def _engine_of_starts(self) -> Engine:
        """For the bound alone it compiles as for `structured`, whatever the run's other solvers do."""
        asked = self.run.study.run
        if self.run.compiled or any(self.run.study.points[0].variant(s).solver == STRUCTURED for s in asked.solvers):
            return self.engine
        return make_engine(
            self.engine.hardware, should_compile(asked.compile, True, self.engine.hardware) and asked.compile
        )

    def _find_start(self, job: Job, scenario: Scenario, share_of_the_job: float) -> Start:
        engine, before = self._engine_of_starts, self._engine_of_starts.tell
        self.has_searched |= engine is self.engine
        engine.tell = lambda share: self.tell(share * share_of_the_job, "")
        settings = self.run.study.points[job.point].search_of(job.solver)
        try:
            return proving.start_of(scenario, settings, self.run.study.run.seed, engine)
        finally:
            engine.tell = before

    def _await_start(self, job: Job, scenario: Scenario) -> Start:
        """From the card of any rank, which takes its jobs in the same order."""
        if self.run.study.points[job.point].search.gap < 1 and not self.run.edit:
            bound.load_the_quick_bound(scenario[0])
        while (stored := self.run.batches.find(job._replace(solver=START))) is None:
            time.sleep(_LOOK_EVERY_S)
        return Start.from_tensors(stored)

    @functools.cached_property
    def _hardware_of_searches(self) -> str:
        card = [str(self.run.attempts[-1]["hardware"])] if self.run.device_type == "cuda" else []
        return " with ".join([*card, hardware.describe(CPU)])

    def _search(self, job: Job, scenario: Scenario, planned: Scenario) -> None:
        """For `structured` or a variant of it, the bound or both. Drops that take long are stored as they end."""
        run, settings = self.run, self.run.study.points[job.point].search_of(job.solver)
        awaits = run.awaits_a_start(job.point, job.solver)
        start = self._await_start(job, planned) if awaits else self._find_start(job, planned, 0.5)
        seconds = start.seconds.clone()

        def save(part: Job, drops: slice, solution: Solution) -> None:
            timed = timing(seconds[drops], len(scenario), self._hardware_of_searches)
            run.batches.save(part, batch_of(scenario[drops], solution) | timed)

        if run.edit or methods.BOUND.refusal(scenario._options):
            return save(job, slice(None), start.solution)
        is_apart = job.solver != STRUCTURED and (job.solver != BOUND or STRUCTURED in run.study.run.solvers)
        curves = SearchCurves(run.path / "tensorboard", job.point, job.solver if is_apart else "")

        def tell(number: int, standing: Standing) -> None:
            self.tell(
                (1 + (number + standing.share_done) / len(scenario)) / 2, f"drop {job.start + number}: {standing}"
            )
            curves.note(job.start + number, standing.cost, standing.bound)

        certifies = job.solver == BOUND and run.study.run.bound_effort == "high"
        stores_the_bound = job.solver == BOUND or (job.solver == STRUCTURED and run.shares_the_bound(job.point))
        proofs, stored_at = list[Proven](), compiling.clock()
        searches = proving.Searches(planned, start, settings, certifies)
        for done in range(1, len(scenario) + 1):
            began = stopwatch.now()
            proofs.append(searches.run(done - 1, functools.partial(tell, done - 1)))
            seconds[done - 1] += stopwatch.now() - began
            curves.end(job.start + done - 1, proofs[-1].cost, proofs[-1].bound)
            if done == len(scenario) or compiling.clock() > stored_at + _STORE_EVERY_S:
                drops = slice(done - len(proofs), done)
                part, solution = (
                    job._replace(start=job.start + drops.start, stop=job.start + done),
                    proving.solution_of(start, drops, proofs),
                )
                if stores_the_bound and solution.lower_bound is not None:
                    run.batches.save(part._replace(solver=BOUND), {BOUND: solution.lower_bound})
                if job.solver != BOUND:
                    save(part, drops, solution)
                proofs, stored_at = [], compiling.clock()
        return None

    def _compute(self, job: Job) -> None:
        scenario, point = self._scenario(job.point, job.start, job.stop), self.run.study.points[job.point]
        planned = self._as_planned(job, scenario)
        if point.variant(job.solver).solver in (STRUCTURED, BOUND):
            return self._search(job, scenario, planned)
        if job.solver == START:
            return self.run.batches.save(job, self._find_start(job, planned, 1).as_tensors())
        solver, engine = point.solver(job.solver), self.engine
        if solver.kernels and solver.uses_a_card:
            self.has_searched = True
        elif not solver.uses_a_card and self.run.device_type == "cuda":  # such a run needs no C++ compiler
            engine = make_engine(CPU, should_compile(self.run.compiled and "auto", True, CPU))
        began = stopwatch.now()
        solution = solver.run(planned, point.search_of(job.solver), self.run.study.run.seed, engine)
        # The decisions are on the host by now, so the card has finished.
        seconds = torch.full((len(scenario),), (stopwatch.now() - began) / len(scenario), dtype=torch.float64)
        used = engine.hardware if solver.kernels or solver.is_users else CPU
        timed = timing(seconds, len(scenario), hardware.describe(used))
        return self.run.batches.save(job, batch_of(scenario, solution) | timed)

    def do(self, job: Job) -> None:
        """Compute and store the job, in halves if memory runs out."""
        start = job.start
        while start < job.stop:
            size = min(job.stop - start, self.largest.get(job[:2], job.stop))
            part = job._replace(start=start, stop=start + size)
            try:
                self._compute(part)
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
