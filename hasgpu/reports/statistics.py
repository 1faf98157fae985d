"""Means with intervals, and paired comparisons."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from hasgpu.reports.results import ENERGY_PARTS, LATENCY, OUTCOMES, Array, Results

LEVEL = 0.05


@functools.cache
def _student(count: int) -> float:
    return float(stats.t.ppf(1 - LEVEL / 2, count - 1))


def half_width(deviation: Any, count: int) -> Any:
    """Of the 95% interval of a mean, by Student's t."""
    return _student(count) * deviation / math.sqrt(count) if count > 1 else deviation * np.nan


def interval(name: str, values: Array) -> dict[str, float]:
    mean = float(values.mean()) if len(values) else math.nan
    half = float(half_width(values.std(ddof=1), len(values))) if len(values) > 1 else math.nan
    return {f"{name}_mean": mean, f"{name}_low": mean - half, f"{name}_high": mean + half}


def _intervals(rows: pd.DataFrame, names: list[str]) -> dict[str, float]:
    columns = dict(zip(rows.columns, rows.to_numpy().T, strict=True))
    columns["cost"] = -columns["fitness"]
    if (bound := columns.get("lower_bound")) is not None:
        columns["gap"] = columns["cost"] / np.where(bound > 0, bound, np.nan) - 1
    known = {name: columns[name][~np.isnan(columns[name])] for name in names}
    return {key: value for name in names for key, value in interval(name, known[name]).items()}


def summarise(results: Results, points: Iterable[int] | None = None) -> pd.DataFrame:
    """A row for each solver, on the common drops, at these points or at all."""
    names = ["cost", *OUTCOMES, "macro_band_share", *ENERGY_PARTS]
    if results.has_bound_column:
        names += ["lower_bound", "gap"]
    names += [LATENCY, *results.added_terms]
    summary = []
    for point in range(len(results.points)) if points is None else points:
        for solver, rows in results.compared(point):
            summary.append({"point": point, "solver": solver, "drops": len(rows)} | _intervals(rows, names))
    return pd.DataFrame(
        summary, columns=["point", "solver", "drops", *(k for n in names for k in interval(n, np.empty(0)))]
    )


@functools.lru_cache(8)
def _wilcoxon_p(signed_ranks: bytes) -> float:
    """The test reads nothing else, and in most pairs one solver wins every drop."""
    return float(stats.wilcoxon(np.frombuffer(signed_ranks)).pvalue)


def wilcoxon_p(differences: Array) -> float:
    """Two-sided. Drops that tie are left out, and no difference at all is no evidence."""
    differences = differences[differences != 0]
    _, ranks = np.unique(np.abs(differences), return_inverse=True)
    return _wilcoxon_p(np.sort(np.copysign(ranks + 1.0, differences)).tobytes()) if len(differences) else 1.0


def holm(p_values: Array) -> Array:
    """Adjusted so that the chance of any false finding among them stays below the level."""
    order = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(p_values), 0, -1)).clip(max=1)
    return adjusted


def compare(results: Results) -> pd.DataFrame:
    """Each pair of solvers at each point, on the common drops. A negative difference favours the first."""
    pairs = []
    for point in range(len(results.points)):
        costs = {solver: -rows["fitness"].to_numpy() for solver, rows in results.compared(point)}
        for first, second in itertools.combinations(costs, 2):
            differences = costs[first] - costs[second]
            rates = (differences < 0).mean(), (differences == 0).mean()
            mean = interval("difference", differences).values()
            pairs.append((point, first, second, len(differences), *mean, *rates, wilcoxon_p(differences)))
    difference = interval("difference", np.empty(0))
    frame = pd.DataFrame(
        pairs, columns=["point", "solver", "rival", "drops", *difference, "win_rate", "tie_rate", "wilcoxon_p"]
    )
    return frame.assign(holm_p=holm(frame["wilcoxon_p"].to_numpy(float)))


def proven_gap(rows: pd.DataFrame) -> pd.Series:
    """1 - bound / cost, in the drops that have a bound."""
    bounded = rows.dropna(subset="lower_bound")
    return (1 + bounded["lower_bound"] / bounded["fitness"]).fillna(0)


def proven_gaps(results: Results) -> pd.DataFrame:
    """At each point, 1 - bound / cost of the solver that is cheapest there: its mean, and its worst drop."""
    found = []
    for point in range(len(results.points) if results.has_bound else 0):
        if each := {solver: rows for solver, rows in results.compared(point) if rows["lower_bound"].notna().all()}:
            solver = max(each, key=lambda name: each[name]["fitness"].mean())
            gap = proven_gap(each[solver])
            found.append((point, solver, gap.mean(), gap.max(), gap.idxmax()))
    return pd.DataFrame(found, columns=["point", "solver", "mean", "worst", "drop"])
