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
        columns["proven_gap"] = proven_gap(rows).reindex(rows.index).to_numpy()
    known = {name: columns[name][~np.isnan(columns[name])] for name in names}
    return {key: value for name in names for key, value in interval(name, known[name]).items()}


def summarise(results: Results, points: Iterable[int] | None = None) -> pd.DataFrame:
    """A row for each solver, on the common drops, at these points or at all."""
    names = ["cost", *OUTCOMES, "macro_band_share", *ENERGY_PARTS]
    if results.has_bound_column:
        names += ["lower_bound", "gap"]
    names += [LATENCY, *results.added_terms, *(["proven_gap"] if results.has_bound_column else [])]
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


def drops_to_decide(differences: Array, tests: int) -> float:
    """About how many drops like these would bring p below the level, among so many tests. NaN if nothing differs.

    Where one solver wins all of n drops, p is 2 / 2^n. Otherwise the test's z grows with the root of n.
    """
    untied, needed_p = np.count_nonzero(differences), LEVEL / tests
    if (p := wilcoxon_p(differences)) >= 1 and untied != 1:
        return math.nan
    needed = math.floor(math.log2(2 / needed_p)) + 1.0
    if (differences < 0).any() and (differences > 0).any():
        needed = max(needed, untied * (stats.norm.isf(needed_p / 2) / stats.norm.isf(p / 2)) ** 2)
    return max(math.ceil(needed * len(differences) / untied), len(differences) + 1)


def _claimed(costs: dict[str, Array], reference: str) -> set[frozenset[str]]:
    """The pairs that a ranking tests: each solver against the next by mean cost, and against the reference."""
    ranked = sorted(costs, key=lambda solver: costs[solver].mean())
    with_the_reference = [(solver, reference) for solver in costs if solver != reference and reference in costs]
    return set(map(frozenset, [*itertools.pairwise(ranked), *with_the_reference]))


def _pairs_at(results: Results, point: int) -> list[dict[str, Any]]:
    costs = {solver: -rows["fitness"].to_numpy() for solver, rows in results.compared(point)}
    pairs: dict[frozenset[str], dict[str, Any]] = {}
    for first, second in itertools.combinations(costs, 2):
        differences = costs[first] - costs[second]
        pairs[frozenset((first, second))] = {
            **{"point": point, "solver": first, "rival": second, "drops": len(differences)},
            **interval("difference", differences),
            **{"win_rate": (differences < 0).mean(), "tie_rate": (differences == 0).mean()},
            "wilcoxon_p": wilcoxon_p(differences),
        }
    claimed = [pairs[names] for names in _claimed(costs, results.reference)]
    for pair, p in zip(claimed, holm(np.array([pair["wilcoxon_p"] for pair in claimed])), strict=True):
        pair["claimed_holm_p"] = p
        if p >= LEVEL:
            pair["drops_to_decide"] = drops_to_decide(costs[pair["solver"]] - costs[pair["rival"]], len(claimed))
    return list(pairs.values())


def compare(results: Results) -> pd.DataFrame:
    """Each pair of solvers at each point, on the common drops. A negative difference favours the first.

    holm_p is corrected over all of them, and claimed_holm_p over those that the ranking tests at that point.
    """
    columns = ["point", "solver", "rival", "drops", *interval("difference", np.empty(0)), "win_rate", "tie_rate"]
    columns += ["wilcoxon_p", "holm_p", "claimed_holm_p", "drops_to_decide"]
    pairs = [pair for point in range(len(results.points)) for pair in _pairs_at(results, point)]
    frame = pd.DataFrame(pairs, columns=columns)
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
