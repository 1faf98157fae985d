"""timings.csv and convergence.csv."""

import numpy as np
import pandas as pd

from hasgpu.reports.results import Results, Timing
from hasgpu.reports.statistics import half_width, interval

_CONVERGENCE = ["point", "solver", "iteration", "evaluations", "drops", *interval("best_cost", np.empty(0))]


def _jobs(results: Results) -> list[tuple[int, str]]:
    return [(point, solver) for point in range(len(results.points)) for solver in results.solvers(point)]


def timings(results: Results) -> pd.DataFrame:
    rows = [(*job, *results.timing(*job)) for job in _jobs(results)]
    return pd.DataFrame(rows, columns=["point", "solver", *Timing._fields])


def _curve(results: Results, point: int, solver: str) -> pd.DataFrame | None:
    if (history := results.history(point, solver)) is None:
        return None
    cost, half = -history.means["best_fitness"], half_width(history.best_deviation, history.drops)
    evaluations = np.nan if history.evaluations is None else history.evaluations.astype(float)
    columns = point, solver, np.arange(len(cost)), evaluations, history.drops, cost, cost - half, cost + half
    return pd.DataFrame(dict(zip(_CONVERGENCE, columns, strict=True)))


def convergence(results: Results) -> pd.DataFrame:
    """The best cost so far at each iteration, as a mean over the solver's drops with its 95% interval."""
    curves = [curve for job in _jobs(results) if (curve := _curve(results, *job)) is not None]
    return pd.concat(curves) if curves else pd.DataFrame(columns=_CONVERGENCE)
