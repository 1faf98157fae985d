"""Fig. 9-10 and their like: the best cost so far, against iterations or evaluations."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from hasgpu.reports import style, tables
from hasgpu.reports.results import Array, History, Results
from hasgpu.reports.statistics import half_width
from hasgpu.reports.style import Drawn

_KINDS = {"has": "adaptive", "hgp": "plain"}
_STEPS = {"ga": "GA iteration", "pso": "PSO iteration", "structured": "Pass over the plans"}
_MARKERS = 10  # on a curve
_HEADROOM = 2  # times the highest cost after the first tenth of the evaluations: a random start is far above that


class _Curve(NamedTuple):
    label: str
    look: dict[str, Any]
    x: Array
    cost: Array
    half_width: Array


def _curve(label: str, look: dict[str, Any], history: History, x: Array | None, steps: slice = slice(None)) -> _Curve:
    cost, half = -history.means["best_fitness"][steps], half_width(history.best_deviation[steps], history.drops)
    return _Curve(label, look, np.arange(len(cost)) if x is None else x, cost, half)


def _figure(results: Results, curves: list[_Curve], x_name: str) -> Figure:
    figure = style.new_figure(results, (6.4, 3.8), 0.6)
    axes = figure.add_subplot(xlabel=x_name, ylabel="Best cost so far: minus the fitness (J)")
    for label, look, x, cost, half in curves:
        axes.fill_between(x, (cost - half).clip(min=0), cost + half, color=look["color"], alpha=0.15, linewidth=0)
        axes.plot(x, cost, gid=label, markevery=max(len(cost) // _MARKERS, 1), **look)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.grid()
    return figure


def _caption(results: Results, point: int) -> str:
    return f"Convergence at {tables.point_label(results, point)}. Bands are 95% intervals."


def _histories(results: Results, point: int, solvers: Iterable[str]) -> dict[str, History]:
    """A history is a mean over all of its solver's drops, so one over other drops than the longest is left out."""
    found = {solver: history for solver in solvers if (history := results.history(point, solver))}
    drops = {solver: results.rows(point, solver).index for solver in found}
    most = max(drops.values(), key=len, default=None)
    return {solver: history for solver, history in found.items() if drops[solver].equals(most)}


def _phases(results: Results, point: int, solver: str) -> dict[str, slice]:
    """The steps of its history that each takes."""
    if results.base(solver) in _KINDS:
        ga = results.ga_iterations(point, solver)
        return {"ga": slice(ga + 1), "pso": slice(ga, None)}
    return {"structured": slice(None)} if results.base(solver) == "structured" else {}


def _by_iterations(results: Results, point: int) -> Iterator[Drawn]:
    styles = style.line_styles(results.solvers(point))
    for phase, step_name in _STEPS.items():
        steps = {solver: own for solver in styles if (own := _phases(results, point, solver).get(phase))}
        curves = []
        for solver, history in _histories(results, point, steps).items():
            label = results.label(solver)
            label += f": {_KINDS[solver]} {phase.upper()}" if solver in _KINDS and label == solver else ""
            curves.append(_curve(label, styles[solver], history, None, steps[solver]))
        if curves := [curve for curve in curves if len(curve.cost) > 1]:
            figure = _figure(results, curves, step_name)
            style.log_scale_if_wide(figure.axes[0], np.concatenate([curve.cost for curve in curves]))
            style.legend(figure)
            yield f"convergence_{phase}", _caption(results, point), figure


def _by_evaluations(results: Results, point: int) -> Iterator[Drawn]:
    styles, curves, bounds = style.line_styles(results.solvers(point)), [], []
    for solver, history in _histories(results, point, styles).items():
        if history.evaluations is not None:
            curves.append(_curve(results.label(solver), styles[solver], history, history.evaluations))
            bounds += [results.rows(point, solver)["lower_bound"].mean(skipna=False)] if results.has_bound else []
    if curves:
        figure, bounds = _figure(results, curves, "Evaluations of the cost in each drop"), bounds[:1]
        for bound in filter(np.isfinite, bounds):
            figure.axes[0].axhline(bound, gid="lower bound", **style.BOUND)
        costs = np.concatenate([*(curve.cost for curve in curves), list(filter(np.isfinite, bounds))])
        highest = _HEADROOM * max(curve.cost[len(curve.cost) // 10] for curve in curves)
        figure.axes[0].set_ylim(top=min(figure.axes[0].get_ylim()[1], highest or 1))
        style.log_scale_if_wide(figure.axes[0], costs.clip(max=highest))
        style.legend(figure)
        yield "convergence_evaluations", _caption(results, point), figure


def figures(results: Results, point: int) -> Iterator[Drawn]:
    if results.flat_problem(point) or results.variants:
        yield from _by_evaluations(results, point)
    yield from _by_iterations(results, point)
