"""Energy against latency, over the weight on latency."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hasgpu.reports import panels, style, tables
from hasgpu.reports.results import LATENCY, Results
from hasgpu.reports.style import Drawn

_WEIGHT = "latency_weight"
_X, _Y = f"{LATENCY}_mean", "energy_j_mean"
_CAPTION = (
    "Mean energy against mean latency, for each solver and each weight on latency. Lower left is better."
    " The numbers are the weights in J/s, along the solver that costs least."
)


def _panel(axes: Axes, results: Results, rows: pd.DataFrame, styles: dict[str, dict[str, Any]]) -> None:
    """A policy that ignores the weight is one marker."""
    rows = rows.sort_values("mean_weight", kind="stable")
    for solver, own in rows.groupby("solver", sort=False):
        axes.plot(own[_X], own[_Y], gid=results.label(str(solver)), **styles[str(solver)])
    style.log_scale_if_wide(axes, rows[_X], "x")
    style.log_scale_if_wide(axes, rows[_Y], "y")
    axes.grid()

    cheapest = rows.groupby("solver", sort=False)["cost_mean"].mean().idxmin()
    axes.autoscale_view()
    to_axes, labelled = axes.transScale + axes.transLimits, np.full(2, math.inf)
    for row in rows[rows["solver"] == cheapest].to_dict("records"):
        place = to_axes.transform((row[_X], row[_Y]))
        if np.abs(place - labelled).max() > 0.06:  # else it would cover the label before
            labelled = place
            axes.annotate(row["weight"], (row[_X], row[_Y]), (2, 5), textcoords="offset points", size=8)


def figures(results: Results, summary: pd.DataFrame) -> Iterator[Drawn]:
    """Each combination of the other axes has a panel."""
    if _WEIGHT not in panels.varied_axes(results) or _WEIGHT in results.option_axes or summary[_X].isna().any():
        return
    weights = [results.points[point][_WEIGHT] for point in summary["point"]]
    rows = summary.assign(
        weight=["file's" if weight is None else tables.text(weight) for weight in weights],
        mean_weight=[math.nan if weight is None else np.mean(weight) for weight in weights],
    )
    others = [axis for axis in panels.varied_axes(results) if axis != _WEIGHT]
    styles = style.line_styles(summary["solver"].unique())
    for suffix, figure, page in panels.pages(results, rows, others):
        for axes, own in page:
            axes.set_xlabel(style.label(results, LATENCY))
            _panel(axes, results, own, styles)
        figure.supylabel(style.label(results, "energy_j"), fontsize="medium")
        style.legend(figure)
        yield f"tradeoff{suffix}", _CAPTION, figure
