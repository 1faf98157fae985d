"""A run's folder, seen as the results that reports read."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import torch

from hasgpu.errors import InputError
from hasgpu.model.decision import Decision
from hasgpu.model.outcome import costs_of
from hasgpu.model.scenario import NOMA
from hasgpu.reports.results import ENERGY_PARTS, NOMA_CAVEAT, OUTCOMES, Array, DropMap, History, Results
from hasgpu.search.solvers import BOUND
from hasgpu.study.folder import Run

_PIN = "search.macro_band_share"


class StoredResults(Results):
    def __init__(self, run: Run) -> None:
        self.run, study = run, run.study
        # results.csv has a macro_band_share already. It is the axis too, unless some points leave lambda free.
        names = {key: key.rpartition(".")[2] for key in study.sweep}
        if None in study.sweep.get(_PIN, []):
            names[_PIN] = "pinned_band_share"
        self.axes = list(names.values())
        self.points = [
            {"devices": source.size.devices, "max_power_dbm": source.max_power_dbm}
            | {names[key]: value for key, value in point.axes.items()}
            for point, source in zip(study.points, run.sources, strict=True)
        ]
        self.drops, self.has_bound = study.run.drops, study.run.lower_bound
        self.config, self.attempts = study.config, run.attempts
        self.mode = f"{run.device_type}, {'compiled' if run.compiled else 'eager'}"
        self.caveat = NOMA_CAVEAT * any(source.access == NOMA for source in run.sources)
        self._bounds = functools.lru_cache(1)(self._read_bounds)

    def solvers(self, point: int) -> list[str]:
        return self.run.solvers_at(point)

    def ga_iterations(self, point: int) -> int:
        return self.run.study.points[point].search.ga_iterations

    def _read_bounds(self, point: int) -> Array:
        bounds = np.full(self.drops, np.nan)
        for job, content in self.run.batches.read(point, BOUND):
            bounds[job.start : job.stop] = content[BOUND].numpy()
        return bounds

    def rows(self, point: int, solver: str) -> pd.DataFrame:
        names = [*OUTCOMES, "macro_band_share", *ENERGY_PARTS]
        values, finished = np.empty((self.drops, len(names))), np.zeros(self.drops, dtype=bool)
        for job, content in self.run.batches.read(point, solver):
            values[job.start : job.stop] = torch.stack([content[name] for name in names], 1).numpy()
            finished[job.start : job.stop] = True
        frame = pd.DataFrame(values, columns=names).rename_axis("drop")
        return (frame.assign(lower_bound=self._bounds(point)) if self.has_bound else frame)[finished]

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
        return History(means, np.sqrt(variance), drops)

    def decision(self, point: int, solver: str, drop: int) -> tuple[Decision, float]:
        """With its stored fitness."""
        for job, content in self.run.batches.read(point, solver):
            if job.start <= drop < job.stop:
                decisions = Decision(**{name: content[name] for name in Decision.SPECS})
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
            for name in ("drop", *Decision.SPECS)
            if parts
        }

    def drop_map(self, point: int) -> DropMap:
        source, seed = self.run.sources[point], self.run.study.run.seed
        scenario, layout = source.draw(seed, 0, 1), source.layout(seed, 0)
        choices = {}
        for solver in self.solvers(point):
            try:
                decision, _ = self.decision(point, solver, 0)
            except InputError:
                continue
            late = costs_of(scenario, decision).latency_s > scenario.deadline_s
            choices[solver] = (
                decision.station[0].numpy(),
                decision.offloaded_bits[0].sum(-1).numpy() >= 1,
                late[0].numpy(),
            )
        positions = None if layout is None else (layout.devices[0].numpy(), layout.stations[0].numpy())
        return DropMap(positions, scenario.gain[0].numpy(), choices)
