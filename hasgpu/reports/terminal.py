"""What a command prints when a run ends: the answer, and one short table."""

import pandas as pd
from tabulate import tabulate

from hasgpu.reports import ranking, tables
from hasgpu.reports.results import Results

_MOST_POINTS = 12


def _at_one_point(results: Results, summary: pd.DataFrame) -> list[dict[str, str]]:
    """A row for each solver, by rising cost."""
    rows = []
    for row in summary.sort_values("cost_mean", kind="stable").to_dict("records"):
        timing = results.timing(row["point"], row["solver"])
        rows.append(
            {"solver": row["solver"], "cost (J)": tables.with_interval(row, "cost")}
            | ({"proven gap (%)": f"{100 * row['proven_gap_mean']:.2f}"} if results.has_bound else {})
            | {"on time (%)": f"{100 * row['support_ratio_mean']:.1f}"}
            | {"time (s/drop)": f"{timing.seconds_per_drop:.2g}" if timing.drops else ""}
        )
    return rows


def _over_the_sweep(results: Results, summary: pd.DataFrame) -> list[dict[str, str]]:
    """A row for each point, and a column for each solver."""
    return [
        {axis: tables.text(results.points[rows["point"].iloc[0]][axis]) for axis in results.axes}
        | {solver: f"{cost:.4g}" for solver, cost in zip(rows["solver"], rows["cost_mean"], strict=True)}
        for _, rows in summary.groupby("point")
    ]


def text(results: Results, summary: pd.DataFrame, answer: list[str]) -> str:
    if summary.empty:
        return answer[0]
    if len(results.points) == 1:
        rows, note = _at_one_point(results, summary), "Means over drops, ± the 95% interval."
    else:
        rows, note = _over_the_sweep(results, summary), "Mean costs in joules."
        if len(rows) > _MOST_POINTS:
            rows, note = rows[-_MOST_POINTS:], f"Mean costs in joules, at the last {_MOST_POINTS} points."
    columns = len({name for row in rows for name in row})
    table = tabulate(rows, "keys", disable_numparse=True, colalign=["left", *["right"] * (columns - 1)])
    flat = ranking.budget_and_encoding(results)
    notes = [note, results.on_the_drops, results.objective, flat and f"The flat problem has {flat}.", results.caveat]
    return "\n".join([table, *filter(None, notes), "", *answer])
