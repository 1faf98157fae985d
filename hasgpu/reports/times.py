"""Time against the size of the network, and cost against time."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from hasgpu.reports import curves, panels, style, tables
from hasgpu.reports.results import TIME, Results
from hasgpu.reports.style import Drawn

_SIZES = ("devices", "small_cells", "tasks")


def _timed(results: Results, summary: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a time. Drops of one batch are not timed apart, so it has no interval."""
    seconds = [results.timing(*job).seconds_per_drop for job in zip(summary["point"], summary["solver"], strict=True)]
    return summary.assign(**{f"{TIME}_{part}": seconds for part in ("mean", "low", "high")}).dropna(
        subset=f"{TIME}_mean"
    )


def against_size(results: Results, summary: pd.DataFrame) -> Iterator[Drawn]:
    varied, rows = panels.varied_axes(results), _timed(results, summary)
    sizes = [axis for axis in varied if axis in _SIZES and axis not in results.option_axes]
    if sizes and len(rows):
        yield from curves.over_sweep(results, rows, [sizes[0], *(axis for axis in varied if axis != sizes[0])], TIME)


def cost_against_time(results: Results, summary: pd.DataFrame, point: int) -> Iterator[Drawn]:
    if (rows := _timed(results, summary[summary["point"] == point])).empty:
        return
    figure, styles = style.new_figure(results, (6.4, 3.8), 0.6), style.line_styles(results.solvers(point))
    axes = figure.add_subplot(xlabel=style.label(results, TIME), ylabel=style.label(results, "cost"))
    for row in rows.to_dict("records"):
        look: dict[str, Any] = styles[row["solver"]] | {"linestyle": "none"}
        seconds = row[f"{TIME}_mean"]
        axes.plot([seconds] * 2, [max(row["cost_low"], 0), row["cost_high"]], color=look["color"], linewidth=0.8)
        axes.plot(seconds, row["cost_mean"], gid=results.label(row["solver"]), **look)
    bounds = rows["lower_bound_mean"].dropna()[:1] if results.has_bound else rows["cost_mean"][:0]
    for bound in bounds:
        axes.axhline(bound, gid="lower bound", **style.BOUND)
    style.log_scale_if_wide(axes, rows[f"{TIME}_mean"], "x")
    style.log_scale_if_wide(axes, pd.concat([rows["cost_mean"], bounds]))
    axes.grid()
    style.legend(figure)
    caption = (
        f"Cost against time at {tables.point_label(results, point)}. Lower left is better. Bars are 95% intervals."
    )
    yield "cost_vs_time", caption, figure
