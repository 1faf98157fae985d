"""Fig. 3-8: the results over a sweep."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hasgpu.reports import panels, style, tables
from hasgpu.reports.results import LATENCY, TIME, Results
from hasgpu.reports.style import Drawn

_METRICS = ("station_energy_j", "energy_j", "support_ratio", "cost", LATENCY)
_CLOSEST_TICKS = 0.045  # of the axis
_LABEL_WIDTH = 44  # characters beside one panel


def _stem(metric: str) -> str:
    """Of a file's name."""
    return "time" if metric == TIME else metric.removesuffix("_j").removesuffix("_s")


def _band(rows: pd.DataFrame, metric: str) -> tuple[Any, Any]:
    top = 1 if metric == "support_ratio" else None
    return rows[f"{metric}_low"].clip(0, top), rows[f"{metric}_high"].clip(0, top)


def _scale(axes: Axes, rows: pd.DataFrame, metric: str, which: str) -> None:
    if metric == "support_ratio":
        axes.set(**{f"{which}lim": (-0.03, 1.03)})
    else:
        shown = [f"{metric}_mean"]
        if metric == "cost" and "lower_bound_mean" in rows:
            shown.append("lower_bound_mean")
        values = rows[shown].to_numpy().ravel()
        style.log_scale_if_wide(axes, values[~np.isnan(values)], which)


def _are_apart(axes: Axes, values: list[float]) -> bool:
    """Whether each can have a tick of its own."""
    places = np.log(values) if axes.get_xscale() == "log" else np.array(values, float)
    return len(values) < 3 or np.diff(places).min() >= _CLOSEST_TICKS * np.ptp(places)


def _panel(axes: Axes, results: Results, rows: pd.DataFrame, axis: str, metric: str, styles: dict[str, Any]) -> None:
    values = [results.points[point][axis] for point in rows["point"]]
    if all(type(value) in (int, float) for value in values):
        rows = rows.assign(x=values).sort_values("x", kind="stable")
        if min(values) > 0 and max(values) > 50 * min(values):
            style.log_scale_if_wide(axes, rows["x"], "x")
        if len(set(values)) <= 10 and _are_apart(axes, sorted(set(values))):
            axes.set_xticks(sorted(set(values)), [f"{value:g}" for value in sorted(set(values))])
    else:
        codes, names = pd.factorize(pd.Series(map(tables.text, values)))
        rows = rows.assign(x=codes)
        axes.set_xticks(
            range(len(names)),
            [name if len(name) <= 22 else f"…{name[-21:]}" for name in names],
            rotation=20,
            ha="right",
        )
    for solver, own in rows.groupby("solver", sort=False):
        axes.fill_between(own["x"], *_band(own, metric), color=styles[str(solver)]["color"], alpha=0.15, linewidth=0)
        axes.plot(own["x"], own[f"{metric}_mean"], gid=results.label(str(solver)), **styles[str(solver)])
    if metric == "cost" and results.has_bound:
        bound = rows.groupby("x")["lower_bound_mean"].first()
        axes.plot(bound.index, bound, gid="lower bound", **style.BOUND)
    axes.grid()


def over_sweep(results: Results, summary: pd.DataFrame, varied: list[str], metric: str) -> Iterator[Drawn]:
    """The first axis runs along x, and each combination of the others has a panel."""
    axis, *others = varied
    styles, label = style.line_styles(summary["solver"].unique()), style.label(results, metric)
    for suffix, figure, page in panels.pages(results, summary, others):
        for axes, rows in page:
            axes.set_xlabel(style.axis_label(results, axis))
            _panel(axes, results, rows, axis, metric, styles)
            _scale(axes, summary, metric, "y")
        figure.supylabel(textwrap.fill(label, _LABEL_WIDTH), fontsize="medium")
        style.legend(figure)
        note = "It is one worker's, without compiling." if metric == TIME else "Bands are 95% intervals."
        yield f"{_stem(metric)}_vs_{axis}{suffix}", f"{label} against {axis}. {note}", figure


def _at_one_point(results: Results, summary: pd.DataFrame, metric: str) -> Drawn:
    figure = style.new_figure(results, (6.4, 1.1 + 0.3 * len(summary)))
    axes = figure.add_subplot(xlabel=style.label(results, metric), ylim=(len(summary) - 0.5, -0.5))
    for place, (look, mean, low, high) in enumerate(
        zip(
            style.line_styles(summary["solver"]).values(),
            summary[f"{metric}_mean"],
            *_band(summary, metric),
            strict=True,
        )
    ):
        axes.plot([low, high], [place, place], color=look["color"])
        axes.plot(mean, place, **look)
    axes.set_yticks(range(len(summary)), summary["solver"].map(results.label))
    if metric == "cost" and results.has_bound:
        axes.axvline(summary["lower_bound_mean"].iloc[0], gid="lower bound", **style.BOUND)
        style.legend(figure)
    _scale(axes, summary, metric, "x")
    axes.grid()
    return _stem(metric), f"{style.label(results, metric)}. Bars are 95% intervals.", figure


def metrics(results: Results) -> list[str]:
    return [*_METRICS, *results.added_terms]


def figures(results: Results, summary: pd.DataFrame, metric: str) -> Iterator[Drawn]:
    if summary[f"{metric}_mean"].isna().all():
        return
    if varied := panels.varied_axes(results):
        yield from over_sweep(results, summary, varied, metric)
    else:
        yield _at_one_point(results, summary, metric)
