"""The table that a paper needs: each solver's cost, proven gap and rank, with paired tests."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hasgpu.reports import tables
from hasgpu.reports.results import TIME, FlatProblem, Results
from hasgpu.reports.statistics import interval, proven_gap

_COLUMNS = [
    *("point", "solver", "rank", "mean_rank", "drops", "evaluations", *interval("cost", np.empty(0))),
    *("proven_gap_mean", "next_holm_p", "reference", "reference_win_rate", "reference_holm_p", TIME),
]


class Duel(NamedTuple):
    win_rate: float  # the share of drops in which the first solver costs less
    loss_rate: float
    holm_p: float  # over the pairs that the ranking tests; for any other, over all pairs
    drops_to_decide: float


class Duels:
    """The comparisons, from either side."""

    def __init__(self, comparisons: pd.DataFrame) -> None:
        self._found: dict[tuple[int, str, str | None], Duel] = {}
        for pair in comparisons.to_dict("records"):
            wins, losses = pair["win_rate"], max(1 - pair["win_rate"] - pair["tie_rate"], 0)
            p = pair["holm_p"] if math.isnan(pair["claimed_holm_p"]) else pair["claimed_holm_p"]
            self._found[pair["point"], pair["solver"], pair["rival"]] = Duel(wins, losses, p, pair["drops_to_decide"])
            self._found[pair["point"], pair["rival"], pair["solver"]] = Duel(losses, wins, p, pair["drops_to_decide"])

    def between(self, point: int, solver: str, rival: str | None) -> Duel:
        """All NaN if the two have no drop in common."""
        return self._found.get((point, solver, rival), Duel(math.nan, math.nan, math.nan, math.nan))


def leads(results: Results) -> bool:
    """Whether it is the run's answer: one point has variants, or methods of the field or of a user."""
    has_rivals = results.flat_problem(0) is not None or any(map(results.is_users, results.solvers(0)))
    return (has_rivals or bool(results.variants)) and len(results.points) == 1


def _at_point(results: Results, duels: Duels, point: int) -> list[dict[str, Any]]:
    rows = dict(results.compared(point))
    costs = pd.DataFrame({solver: -own["fitness"] for solver, own in rows.items()})
    means, reference = costs.mean().sort_values(kind="stable"), results.reference
    ranks, mean_ranks, found = means.rank(method="min"), costs.rank(axis=1).mean(), []
    for solver, following in zip(means.index, [*means.index[1:], None], strict=False):
        history, against = results.history(point, solver), duels.between(point, solver, reference)
        found.append(
            {
                "point": point,
                "solver": solver,
                "rank": int(ranks[solver]),
                "mean_rank": mean_ranks[solver],
                "drops": len(rows[solver]),
                "evaluations": history.evaluations_made if history else math.nan,
                **interval("cost", costs[solver].to_numpy()),
                "proven_gap_mean": proven_gap(rows[solver]).mean() if results.has_bound else math.nan,
                "next_holm_p": duels.between(point, solver, following).holm_p,
                "reference": reference,
                "reference_win_rate": against.win_rate,
                "reference_holm_p": against.holm_p,
                TIME: results.timing(point, solver).seconds_per_drop,
            }
        )
    return found


def rank(results: Results, comparisons: pd.DataFrame) -> pd.DataFrame:
    """At each point, the solvers by rising mean cost on the common drops."""
    duels = Duels(comparisons)
    rows = [row for point in range(len(results.points)) for row in _at_point(results, duels, point)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _cell(value: float, style: str) -> str:
    return "" if math.isnan(value) else f"{value:{style}}"


def readable(results: Results, ranking: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and the rows that people are shown."""
    reference, rows, is_unfinished = results.label(results.reference), [], (ranking["drops"] < results.drops).any()
    for row in ranking.to_dict("records"):
        cells = {axis: tables.text(results.points[row["point"]][axis]) for axis in results.axes}
        figures = {
            "rank": str(row["rank"]),
            **({"drops": str(row["drops"])} if is_unfinished else {}),
            "cost (J)": tables.with_interval(row, "cost"),
            **({"proven gap (%)": _cell(100 * row["proven_gap_mean"], ".2f")} if results.has_bound else {}),
            "mean rank": _cell(row["mean_rank"], ".2f"),
            "evaluations": _cell(row["evaluations"], ",.0f"),
            **({"time (s/drop)": _cell(row[TIME], ".2g")} if ranking[TIME].notna().any() else {}),
            "p, next": _cell(row["next_holm_p"], ".2g"),
            f"cheaper than {reference} (% of drops)": _cell(100 * row["reference_win_rate"], ".0f"),
            f"p, {reference}": _cell(row["reference_holm_p"], ".2g"),
        }
        rows.append([*cells.values(), results.label(row["solver"]), *figures.values()])
    return [*results.axes, "solver", *(figures if rows else ())], rows


def _either(values: list[str]) -> str:
    return " or ".join(dict.fromkeys(values))


def _flat_problems(results: Results) -> list[FlatProblem]:
    return [problem for point in range(len(results.points)) if (problem := results.flat_problem(point))]


def budget_and_encoding(results: Results) -> str:
    """Nothing if no solver was given the flat problem."""
    given = _flat_problems(results)
    budgets = _either([f"{each.budget:,}" for each in given])
    encodings = [
        f"strongest (macro cell and {each.strongest} small cells)" if each.encoding == "strongest" else "index"
        for each in given
    ]
    return f"a budget of {budgets} evaluations in each drop, and the encoding {_either(encodings)}" if given else ""


def _on_the_flat_problem(results: Results) -> list[str]:
    if not (given := _flat_problems(results)):
        return []
    said = f"The stock baselines and black boxes have {budget_and_encoding(results)}."
    said += " A variant may differ." if results.variants else ""
    if all(results.has_whole_tasks):
        said += " has and hgp choose among all stations."
    elif any(each.exact_zeros for each in given):
        said += " They may send or forward exactly nothing. has and hgp may not, and they choose among all stations."
    return [said]


def _on_the_times(results: Results) -> list[str]:
    timings = [
        results.timing(point, solver) for point in range(len(results.points)) for solver in results.solvers(point)
    ]
    if not (timings := [timing for timing in timings if timing.drops]):
        return []
    hardware, batch_size = _either([each.hardware for each in timings]), max(each.drops_in_a_batch for each in timings)
    return [f"Times are one worker's, without compiling, on {hardware}, in batches of up to {batch_size} drops."]


def notes(results: Results) -> list[str]:
    """What a caption needs."""
    points, reference = range(len(results.points)), results.label(results.reference)
    scored = [results.label(solver) for solver in results.solvers(0) if solver in results.scored]
    counts = _either([str(len(results.common(point).drops)) for point in points if results.common(point).solvers])
    return [
        *([results.objective] if results.objective else []),
        *_on_the_flat_problem(results),
        *([f"Made elsewhere, with unknown evaluations: {', '.join(scored)}."] if scored else []),
        *(f"{results.label(s)} is {results.variants[s]}." for s in results.solvers(0) if s in results.variants),
        results.on_the_drops or f"All solvers get the same {counts} drops.",
        "Costs are means, with the half-width of the 95% interval. The"
        " rank is by mean cost, and the mean rank is over drops."
        + (" The proven gap is 1 - bound / cost." if results.has_bound else ""),
        f"p is from the two-sided Wilcoxon signed-rank test against the next row, or against {reference}, with Holm's"
        f" correction over those tests{' at each point' if len(points) > 1 else ''}.",
        *_on_the_times(results),
        *([results.caveat] if results.caveat else []),
    ]


def as_latex(results: Results, ranking: pd.DataFrame) -> str:
    given = budget_and_encoding(results)
    footer = " ".join(filter(None, [results.objective, given and f"With {given}."]))
    return tables.latex(*readable(results, ranking), len(results.axes) + 1, notes(results), footer)
