"""A run's folder, seen as the results that reports read."""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from hasgpu import messages
from hasgpu.errors import InputError
from hasgpu.messages import warn
from hasgpu.model import identity
from hasgpu.model.decision import VARIABLES, Decision
from hasgpu.model.fitness import ADDED_TERMS
from hasgpu.model.outcome import Outcome, by_device, costs_of, outcome_of
from hasgpu.model.scenario import NOMA, WHOLE, Scenario
from hasgpu.reports.results import (
    ENERGY_PARTS,
    LATENCY,
    NOMA_CAVEAT,
    OUTCOMES,
    Array,
    DropMap,
    FlatProblem,
    History,
    Latencies,
    Results,
    Timing,
    is_a_column,
)
from hasgpu.reports.tables import point_label, text
from hasgpu.search.history import EVALUATIONS, EVALUATIONS_MADE
from hasgpu.search.methods import built_in
from hasgpu.study import options
from hasgpu.study.config import Point
from hasgpu.study.store.batches import BATCH_SIZE, BOUND, HARDWARE, SECONDS, TERM, Job
from hasgpu.study.store.folder import Run
from hasgpu.study.variants import Variant

_PIN = "search.macro_band_share"
_ROWS_KEPT = 50_000  # in memory, as a report reads each several times


def _column_names(sweep: dict[str, list[Any]]) -> dict[str, str]:
    """Each axis goes by its last name, but for an option whose last name is another column's."""
    names = {key: key.rpartition(".")[2] for key in sweep}
    # results.csv has a macro_band_share already. It is the axis too, unless some points leave lambda free.
    if None in sweep.get(_PIN, []):
        names[_PIN] = "pinned_band_share"
    for key in (key for key in sweep if key.startswith(options.GROUP)):
        is_shared = [other.rpartition(".")[2] for other in sweep].count(names[key]) > 1
        if is_shared or is_a_column(names[key]) or names[key] in ADDED_TERMS:
            names[key] = key.removeprefix(f"{options.GROUP}.")
    return names


def _on_the_channel(points: list[Point]) -> str:
    errors = {point.scenario.gain_error_db for point in points}
    margins = {point.search.margin_db for point in points}
    margins |= {point.search_of(name).margin_db for point in points for name in point.variants}
    said = [
        f"{words} {' to '.join(dict.fromkeys(map(text, (min(values), max(values)))))} dB"
        for words, values in (("an error in the gains of", errors), ("a margin of", margins))
        if any(values)
    ]
    return f"Solvers plan with {' and '.join(said)}. All figures use the true gains." if said else ""


def _definition(variant: Variant) -> str:
    keys = ", ".join(f"{key}={text(value)}" for key, value in (variant.search | variant.options).items())
    return f"{variant.solver} with {keys}" if keys else variant.solver


class StoredResults(Results):
    def __init__(self, run: Run) -> None:
        self.run, study = run, run.study
        names = _column_names(study.sweep)
        self.axes = list(names.values())
        self.option_axes = [name for key, name in names.items() if key.startswith(options.GROUP)]
        self.points = [
            {"devices": source.size.devices, "max_power_dbm": source.max_power_dbm}
            | {names[key]: value for key, value in point.axes.items()}
            for point, source in zip(study.points, run.sources, strict=True)
        ]
        self.drops, self.has_bound_column = study.run.drops, study.run.lower_bound
        self.config, self.attempts = study.config, run.attempts
        self.mode = f"{run.device_type}, {'compiled' if run.compiled else 'eager'}"
        self.caveat = NOMA_CAVEAT if any(source.word("access") == NOMA for source in run.sources) else ""
        self.has_whole_tasks = [source.word("offloading") == WHOLE for source in run.sources]
        self._bounds = functools.lru_cache(1)(self._read_bounds)
        self._rows = functools.lru_cache(_ROWS_KEPT // self.drops)(self._read_rows)
        self._latencies_found: dict[Job, Tensor] = {}
        self.scored, self.channel = list(run.scored), _on_the_channel(study.points)
        self.variants = {name: _definition(variant) for name, variant in study.points[0].variants.items()}
        self._timings = functools.cache(self._read_timing)

    def solvers(self, point: int) -> list[str]:
        return self.run.solvers_at(point)

    @functools.cached_property
    def added_terms(self) -> list[str]:
        jobs = ((point, solver) for point in range(len(self.points)) for solver in self.solvers(point))
        stored = {name for job in jobs for _, content in self.run.batches.read(*job) for name in content}
        return sorted(name.removeprefix(TERM) for name in stored if name.startswith(TERM))

    def base(self, solver: str) -> str:
        return self.run.study.points[0].variant(solver).solver

    def ga_iterations(self, point: int, solver: str) -> int:
        return self.run.study.points[point].search_of(solver).ga_iterations

    def timing(self, point: int, solver: str) -> Timing:
        return self._timings(point, solver)

    def _read_timing(self, point: int, solver: str) -> Timing:
        seconds, drops, batch_size, hardware = 0.0, 0, 0, dict[str, None]()
        for _, content in self.run.batches.read(point, solver):
            if SECONDS in content:
                seconds, drops = seconds + content[SECONDS].sum().item(), drops + len(content[SECONDS])
                batch_size = max(batch_size, int(content[BATCH_SIZE].max()))
                hardware[bytes(content[HARDWARE].tolist()).decode()] = None
        return Timing(seconds / drops, drops, batch_size, "; ".join(hardware)) if drops else Timing()

    def is_users(self, solver: str) -> bool:
        return solver in self.run.solver_code or solver in self.run.scored

    def is_stock(self, solver: str) -> bool:
        return (method := built_in(self.base(solver))) is not None and method.is_stock

    def options(self, point: int, solver: str) -> dict[str, Any]:
        return self.run.study.points[point].options_of(solver)

    def _had_the_flat_problem(self, point: int, solver: str) -> bool:
        """A stored run does not load its users' solvers. Among them, only a black box leaves a history."""
        for _, content in self.run.batches.read(point, solver) if self.is_users(solver) else ():
            return f"history.{EVALUATIONS}" in content
        return self.is_stock(solver)

    def flat_problem(self, point: int) -> FlatProblem | None:
        if not any(self._had_the_flat_problem(point, solver) for solver in self.solvers(point)):
            return None
        search = self.run.study.points[point].search
        strongest = min(search.strongest, self.run.sources[point].size.small_cells)
        return FlatProblem(search.budget, search.encoding, strongest, search.exact_zeros)

    @functools.cached_property
    def has_the_loaded_model(self) -> bool:
        return identity.agree(self.run.model, identity.loaded())

    def _column(self, point: int, job: str, name: str) -> Array:
        """By drop, with NaN for those that have not finished."""
        values = np.full(self.drops, np.nan)
        for batch, content in self.run.batches.read(point, job):
            values[batch.start : batch.stop] = content[name].numpy()
        return values

    @functools.cached_property
    def _refutation(self) -> str | None:
        """A bound above any cost shows that its proof does not hold here, so it is then withheld in every drop."""
        for point in range(len(self.points) if self.has_bound_column else 0):
            bounds = self._column(point, BOUND, BOUND)
            for solver in self.run.solvers_at(point):
                costs = -self._column(point, solver, "fitness")
                if (above := bounds > costs).any():
                    drop = above.argmax()
                    refutation = (
                        f"THE LOWER BOUND IS FALSE in this run, and is withheld. At {point_label(self, point)}, drop"
                        f" {drop}, {solver} costs {1 - costs[drop] / bounds[drop]:.3%} less than it. If"
                        " hasgpu/model has been edited, the bound does not hold for that model. If not, this is a"
                        " fault of hasgpu: please report it with this folder."
                    )
                    warn(refutation, once=True)
                    return refutation
        return None

    @functools.cached_property
    def has_bound(self) -> bool:
        return self.has_bound_column and not self.run.edit and not self._refutation

    @property
    def warnings(self) -> list[str]:
        stored = [str(text) for attempt in self.attempts for text in attempt.get("warnings") or ()]
        with messages.collecting() as of_damage:  # a run computes its own solvers' batches again
            for point, solver in itertools.product(range(len(self.points)), self.scored):
                list(self.run.batches.read(point, solver))
        return list(dict.fromkeys(filter(None, [self._refutation, *stored, *of_damage])))

    def _read_bounds(self, point: int) -> Array:
        return self._column(point, BOUND, BOUND) if self.has_bound else np.full(self.drops, np.nan)

    def _outcome(self, job: Job, content: dict[str, Tensor]) -> tuple[Scenario, Outcome]:
        """Of the job's drops, which are the first of the batch."""
        scenario = self.run.sources[job.point].draw(self.run.study.run.seed, job.start, job.stop)
        decision = Decision._among(content)[: len(scenario)]
        return scenario, outcome_of(scenario, costs_of(scenario, decision))

    def _mean_latency(self, job: Job, content: dict[str, Tensor]) -> Tensor:
        """An older batch does not have it. Its decisions do, under the model that they were made for."""
        if LATENCY in content:
            return content[LATENCY]
        if not self.has_the_loaded_model:
            return torch.full_like(content["fitness"], torch.nan)
        if job not in self._latencies_found:
            self._latencies_found[job] = self._outcome(job, content)[1].mean_latency_s
        return self._latencies_found[job]

    def latencies(self, point: int, solver: str, drops: int) -> Latencies | None:
        found = []
        for job, content in self.run.batches.read(point, solver) if self.has_the_loaded_model else ():
            if job.start >= drops:
                break
            scenario, outcome = self._outcome(job._replace(stop=min(job.stop, drops)), content)
            found.append(torch.stack([scenario.deadline_s, outcome.latency_s]))
        return Latencies(*torch.cat(found, 1).numpy()) if found else None

    def rows(self, point: int, solver: str) -> pd.DataFrame:
        return self._rows(point, solver)

    def _read_rows(self, point: int, solver: str) -> pd.DataFrame:
        names = [*OUTCOMES, "macro_band_share", *ENERGY_PARTS, LATENCY, *self.added_terms]
        values, finished = np.empty((self.drops, len(names))), np.zeros(self.drops, dtype=bool)
        for job, content in self.run.batches.read(point, solver):
            content[LATENCY] = self._mean_latency(job, content)
            content |= {term: content.get(TERM + term, 0 * content["penalty"]) for term in self.added_terms}
            values[job.start : job.stop] = torch.stack([content[name] for name in names], 1).numpy()
            finished[job.start : job.stop] = True
        if self.has_bound_column:
            names, values = [*names, "lower_bound"], np.column_stack([values, self._bounds(point)])
        return pd.DataFrame(values[finished], pd.Index(np.flatnonzero(finished), name="drop"), names)

    def history(self, point: int, solver: str) -> History | None:
        sums: dict[str, Array] = {}
        drops = 0
        for job, content in self.run.batches.read(point, solver):
            means = {k.removeprefix("history."): v.numpy() for k, v in content.items() if k.startswith("history.")}
            if not means:
                return None
            means["square"] = means.pop("best_variance") + means["best_fitness"] ** 2
            shared = [name for name in means if name in sums or not drops]  # older batches have no median
            sums = {name: sums.get(name, 0) + means[name] * (job.stop - job.start) for name in shared}
            drops += job.stop - job.start
        if not drops:
            return None
        means = {name: values / drops for name, values in sums.items()}
        variance = (means.pop("square") - means["best_fitness"] ** 2).clip(min=0) * drops / max(drops - 1, 1)
        evaluations, made = means.pop(EVALUATIONS, None), means.pop(EVALUATIONS_MADE, None)
        if (method := built_in(self.base(solver))) and method.evaluations:
            evaluations = method.evaluations(self.run.study.points[point].search_of(solver)).numpy()
        if evaluations is None:
            return History(means, np.sqrt(variance), drops)
        evaluations_made = float((evaluations if made is None else made)[-1])
        return History(means, np.sqrt(variance), drops, evaluations.round().astype(int), evaluations_made)

    def decision(self, point: int, solver: str, drop: int) -> tuple[Decision, float]:
        """With its stored fitness."""
        for job, content in self.run.batches.read(point, solver):
            if job.start <= drop < job.stop:
                decisions = Decision._among(content)
                return decisions[drop - job.start], content["fitness"][drop - job.start].item()
        raise InputError(
            f"The batch with drop {drop} of {solver} is absent or damaged. Repeat the run's command to restore it."
        )

    def decisions(self, point: int, solver: str) -> dict[str, Any]:
        parts = [
            content | {"drop": torch.arange(job.start, job.stop)}
            for job, content in self.run.batches.read(point, solver)
        ]
        return {
            name: torch.cat([part[name] for part in parts]).double().numpy()
            for name in ("drop", *VARIABLES)
            if parts and all(name in part for part in parts)
        }

    def drop_map(self, point: int) -> DropMap:
        scenario, choices = self.run.sources[point].draw(self.run.study.run.seed, 0, 1), {}
        for solver in self.solvers(point) if self.has_the_loaded_model else ():  # else who is late is not known
            try:
                decision, _ = self.decision(point, solver, 0)
            except InputError:
                continue
            late = by_device(costs_of(scenario, decision).latency_s) > scenario.deadline_s
            choices[solver] = (
                decision.station[0].numpy(),
                decision.offloaded_bits[0].sum(-1).numpy() >= 1,
                late[0].numpy(),
            )
        positions = (drawn.devices_m[0].numpy(), drawn.stations_m[0].numpy()) if (drawn := scenario.positions) else None
        return DropMap(positions, scenario.gain[0].numpy(), choices)
