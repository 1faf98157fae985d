"""Fig. 3-10: the results over a sweep, and the searches' convergence."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hasgpu.reports import style, tables
from hasgpu.reports.results import Results
from hasgpu.reports.statistics import half_width

Drawn = tuple[str, str, Figure]  # name, caption, figure

_METRICS = ("station_energy_j", "energy_j", "support_ratio", "cost")
_PANELS = 12
_BOUND: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": (0, (1, 1)), "zorder": 5}


def _legend(figure: Figure) -> None:
    """By hand, as Matplotlib hides a name that starts with an underscore."""
    lines = {line.get_gid(): line for axes in figure.axes for line in axes.lines if line.get_gid()}
    legend = figure.legend(lines.values(), ["."] * len(lines), loc="outside right center")
    for entry, name in zip(legend.get_texts(), lines, strict=True):
        entry.set_text(name)


def _band(rows: pd.DataFrame, metric: str) -> tuple[Any, Any]:
    top = 1 if metric == "support_ratio" else None
    return rows[f"{metric}_low"].clip(0, top), rows[f"{metric}_high"].clip(0, top)


def _scale(axes: Axes, rows: pd.DataFrame, metric: str, which: str) -> None:
    if metric == "support_ratio":
        axes.set(**{f"{which}lim": (-0.03, 1.03)})
    else:
        shown = [f"{metric}_mean"] + ["lower_bound_mean"] * (metric == "cost" and "lower_bound_mean" in rows)
        values = rows[shown].to_numpy().ravel()
        style.log_scale_if_wide(axes, values[~np.isnan(values)], which)


def _panel(axes: Axes, results: Results, rows: pd.DataFrame, axis: str, metric: str, styles: dict[str, Any]) -> None:
    values = [results.points[point][axis] for point in rows["point"]]
    if all(type(value) in (int, float) for value in values):
        rows = rows.assign(x=values).sort_values("x", kind="stable")
        if min(values) > 0 and max(values) > 50 * min(values):
            style.log_scale_if_wide(axes, rows["x"], "x")
        if len(set(values)) <= 10:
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
        axes.plot(own["x"], own[f"{metric}_mean"], gid=solver, **styles[str(solver)])
    if metric == "cost" and results.has_bound:
        bound = rows.groupby("x")["lower_bound_mean"].first()
        axes.plot(bound.index, bound, gid="lower bound", **_BOUND)
    axes.grid()


def _over_sweep(results: Results, summary: pd.DataFrame, varied: list[str], metric: str) -> Iterator[Drawn]:
    """The first axis runs along x, and each combination of the others has a panel."""
    axis, *others = varied
    titles = [", ".join(f"{a}={tables.text(results.points[p][a])}" for a in others) for p in summary["point"]]
    panels, styles = list(summary.groupby(np.array(titles), sort=False)), style.line_styles(summary["solver"].unique())
    for first in range(0, len(panels), _PANELS):
        page = panels[first : first + _PANELS]
        columns = 2 if len(page) == 4 else min(len(page), 3)
        lines = math.ceil(len(page) / columns)
        figure = Figure(
            (6.4, 3.8) if len(page) == 1 else (3.2 * columns + 1.6, 2.7 * lines + 0.6), layout="constrained"
        )
        for place, (title, rows) in enumerate(page, 1):
            axes = figure.add_subplot(lines, columns, place, xlabel=style.LABELS.get(axis, axis))
            axes.set_title(str(title), wrap=True)
            _panel(axes, results, rows, axis, metric, styles)
            _scale(axes, summary, metric, "y")
        figure.supylabel(style.LABELS[metric], fontsize=9)
        if results.caveat:
            figure.supxlabel(results.caveat, fontsize=8, color="0.3")
        _legend(figure)
        name = f"{metric.removesuffix('_j')}_vs_{axis}" + (f"_{first // _PANELS + 1}" if first else "")
        yield name, f"{style.LABELS[metric]} against {axis}. Bands are 95% intervals.", figure


def _at_one_point(results: Results, summary: pd.DataFrame, metric: str) -> Drawn:
    figure = Figure((6.4, 1.1 + 0.3 * len(summary)), layout="constrained")
    axes = figure.add_subplot(xlabel=style.LABELS[metric], ylim=(len(summary) - 0.5, -0.5))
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
    axes.set_yticks(range(len(summary)), summary["solver"])
    if metric == "cost" and results.has_bound:
        axes.axvline(summary["lower_bound_mean"].iloc[0], gid="lower bound", **_BOUND)
        _legend(figure)
    _scale(axes, summary, metric, "x")
    axes.grid()
    return metric.removesuffix("_j"), f"{style.LABELS[metric]}. Bars are 95% intervals.", figure


def sweep_figures(results: Results, summary: pd.DataFrame) -> Iterator[Drawn]:
    varied = [axis for axis in results.axes if len({tables.text(point[axis]) for point in results.points}) > 1]
    for metric in _METRICS:
        yield from (
            _over_sweep(results, summary, varied, metric) if varied else [_at_one_point(results, summary, metric)]
        )


def convergence_figures(results: Results, point: int) -> Iterator[Drawn]:
    ga, styles = results.ga_iterations(point), style.line_styles(results.solvers(point))
    for name, steps, step_name, labels in (
        ("ga", slice(ga + 1), "GA iteration", {"has": "has: adaptive GA", "hgp": "hgp: plain GA"}),
        ("pso", slice(ga, None), "PSO iteration", {"has": "has: adaptive PSO", "hgp": "hgp: plain PSO"}),
        ("structured", slice(None), "Pass over the plans", {"structured": "structured"}),
    ):
        figure = Figure((6.4, 3.8), layout="constrained")
        axes, drawn = figure.add_subplot(xlabel=step_name, ylabel="Best cost so far: minus the fitness (J)"), []
        for solver, label in labels.items():
            history = results.history(point, solver) if solver in styles else None
            if history and len(cost := -history.means["best_fitness"][steps]) > 1:
                half, look = half_width(history.best_deviation[steps], history.drops), styles[solver]
                axes.fill_between(
                    range(len(cost)),
                    (cost - half).clip(min=0),
                    cost + half,
                    color=look["color"],
                    alpha=0.15,
                    linewidth=0,
                )
                axes.plot(cost, gid=label, markevery=max(len(cost) // 10, 1), **look)
                drawn.append(cost)
        if drawn:
            style.log_scale_if_wide(axes, np.concatenate(drawn))
            axes.grid()
            _legend(figure)
            yield (
                f"convergence_{name}",
                f"Convergence at {tables.point_label(results, point)}. Bands are 95% intervals.",
                figure,
            )
