"""The few sentences that a report leads with."""

import math

import pandas as pd

from hasgpu.reports import tables
from hasgpu.reports.ranking import Duels
from hasgpu.reports.results import Results
from hasgpu.reports.statistics import LEVEL

LARGE_GAP = 0.05


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%" if share < 0.99 else "99% or more"


def _span(shares: pd.Series) -> str:
    return " to ".join(dict.fromkeys(map(_percent, (shares.min(), shares.max()))))


def _headline(winners: pd.Series, solvers: int) -> str:
    counts = winners.value_counts()
    if solvers == 1:
        return f"{counts.index[0]} is the only solver in this run."
    if len(counts) == 1:
        return f"{counts.index[0]} costs least" + (f" at all {len(winners)} points." if len(winners) > 1 else ".")
    others = ", ".join(f"{solver} at {count}" for solver, count in counts.iloc[1:].items())
    return f"{counts.index[0]} costs least at {counts.iloc[0]} of {len(winners)} points; {others}."


def _margin(results: Results, ranked: pd.DataFrame, duels: Duels) -> str:
    """At one point, from its rows of the summary by rising cost."""
    best, *rivals = ranked.to_dict("records")
    place = f"At {tables.point_label(results, best['point'])}, " if results.axes else ""
    said = f"{place}{best['solver']} costs {tables.with_interval(best, 'cost')} J"
    if not rivals:
        return f"{said}."
    rival, saving = rivals[0], 1 - best["cost_mean"] / (rivals[0]["cost_mean"] or math.inf)
    if best["cost_mean"] == rival["cost_mean"]:
        return f"{said}, the same as {rival['solver']}."
    duel = duels.between(best["point"], best["solver"], rival["solver"])
    said += (
        f": {_percent(saving)} less than the next best, {rival['solver']} ({tables.with_interval(rival, 'cost')} J)."
    )
    if duel.holm_p < LEVEL:
        return said
    if math.isnan(duel.drops_to_decide):
        return f"{said} These drops are too close to be sure of that order."
    return f"{said} These drops are too few to be sure of that order: about {duel.drops_to_decide:,.0f} would decide."


def _standing(ranked: pd.DataFrame, solver: str) -> str:
    """Of a user's solver, from the summary by point and rising cost."""
    by_point = ranked.groupby("point")["cost_mean"]
    own = ranked.assign(
        rank=by_point.rank(method="min"), least=by_point.transform("min"), count=by_point.transform("size")
    )
    own = own[own["solver"] == solver]
    ranks = " to ".join(dict.fromkeys(f"{rank:.0f}" for rank in (own["rank"].min(), own["rank"].max())))
    ratios = own["cost_mean"] / own["least"]
    if ratios.max() < 2:
        cost = f"{_span(ratios - 1)} more than the best"
    else:
        cost = " to ".join(dict.fromkeys(f"{ratio:.3g}" for ratio in (ratios.min(), ratios.max()))) + " times the best"
    return f"{solver} ranks {ranks} of {own['count'].max()}" + (f", and costs {cost}." if own["least"].all() else ".")


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _on_the_stock_baselines(results: Results, ranked: pd.DataFrame, duels: Duels, papers: str) -> list[str]:
    """Those that cost less than this one of the paper's searches."""
    cheaper: dict[str, list[bool]] = {}  # at each point where it does, whether the test decides that
    stock = set(filter(results.is_stock, ranked["solver"]))
    for point, rows in ranked[ranked["solver"].isin([*stock, papers])].groupby("point"):
        to_beat = rows[rows["solver"] == papers]["cost_mean"].max()
        for solver in rows[rows["cost_mean"] < to_beat]["solver"]:
            found = duels.between(point, solver, papers)
            cheaper.setdefault(solver, []).append(found.holm_p < LEVEL and found.win_rate > found.loss_rate)
    if not cheaper:
        has_both = stock and papers in set(ranked["solver"])
        return [f"No stock baseline costs less than the paper's {papers}."] if has_both else []

    points = len(results.points)
    named = [
        f"{solver} (at {len(own)} of {points} points)" if points > 1 else solver for solver, own in cheaper.items()
    ]
    subject = f"baselines {_listed(named)} beat" if len(named) > 1 else f"baseline {named[0]} beats"
    said = f"The stock {subject} the paper's {papers} in mean cost."
    if unsure := [solver for solver, own in cheaper.items() if not all(own)]:
        said += f" For {_listed(unsure)}, the paired test does not {'always ' if points > 1 else ''}confirm that."
    return [said]


def _on_a_large_gap(results: Results, gaps: pd.DataFrame) -> list[str]:
    """What it means, and the keys that would narrow it."""
    worst = gaps.loc[gaps["worst"].idxmax()]
    if not worst["worst"] > LARGE_GAP:
        return []
    place = f" at {tables.point_label(results, worst['point'])}" if results.axes else ""
    said = f"That gap is large in drop {worst['drop']}{place}: "
    if results.channel:
        return [said + "the bound is for the true gains, so the gap includes what any error and margin cost."]
    said += "either a much better decision exists, or the bound is loose."
    keys = []
    if "structured" not in map(results.base, results.solvers(worst["point"])):
        keys.append("adding structured to solvers may find a better decision")
    elif results.config["search"].get("effort") != "high":
        keys.append("search.effort=high, in a new run, may find a better decision")
    if results.config.get("bound_effort") != "high":
        keys.append("bound_effort=high raises the bound, and can be added to this run")
    return [said + (f" To narrow it, {'; '.join(keys)}." if keys else " Both efforts are already high.")]


def answer(results: Results, summary: pd.DataFrame, comparisons: pd.DataFrame, gaps: pd.DataFrame) -> list[str]:
    """Who wins, by how much, and how near the optimum that is proven to be. The first is the headline."""
    if summary.empty:
        return ["No batch has finished."]
    ranked = summary.sort_values(["point", "cost_mean"], kind="stable")
    costs, duels = ranked.groupby("point")["cost_mean"], Duels(comparisons)
    sentences = [
        _headline(ranked.groupby("point")["solver"].first(), summary["solver"].nunique()),
        _margin(results, ranked[ranked["point"] == ranked["point"].max()], duels),
    ]
    winners = set(ranked.groupby("point")["solver"].first())
    if results.is_users(own := results.reference) and own in set(ranked["solver"]) and winners != {own}:
        sentences[0] = f"{_standing(ranked, own)} {sentences[0]}"
    if results.on_the_drops:
        sentences[0] = f"{sentences[0].removesuffix('.')}, on the drops that all solvers have."
    savings = costs.apply(
        lambda own: 1 - own.iloc[0] / own.iloc[1] if len(own) > 1 and own.iloc[1] else math.nan
    ).dropna()
    if len(savings) > 1:
        sentences.append(f"Over the sweep, the best costs {_span(savings)} less than the next best.")
    beaten = [said for name in ("has", "hgp") for said in _on_the_stock_baselines(results, ranked, duels, name)]
    if gaps.empty:
        unknown = "This run has no lower bound, so the distance to the optimum is not known."
        unknown += "" if results.has_bound_column else " Add lower_bound=true to it for that."
        return [*sentences, unknown, *beaten]
    return [
        *sentences,
        f"The best solver's proven gap is {_span(gaps['mean'])} on average, and {_percent(gaps['worst'].max())} in the"
        " worst drop: no decision saves more than that.",
        *_on_a_large_gap(results, gaps),
        *beaten,
    ]
