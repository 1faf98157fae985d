"""Every figure of a run. A drawing is a function that makes some of them, so that each core can take one."""

import functools

import pandas as pd

from hasgpu.reports import anatomy, convergence, curves, times, tradeoff
from hasgpu.reports.painting import Drawing, in_our_style, paint  # noqa: F401 (with which they are saved)
from hasgpu.reports.results import Results


def of_the_sweep(results: Results, summary: pd.DataFrame) -> list[Drawing]:
    if summary.empty:
        return []
    over_the_sweep = [functools.partial(curves.figures, results, summary, each) for each in curves.metrics(results)]
    over_the_sweep.append(functools.partial(times.against_size, results, summary))
    return [functools.partial(tradeoff.figures, results, summary), *over_the_sweep]


def of_a_point(results: Results, summary: pd.DataFrame, point: int) -> list[Drawing]:
    return [
        functools.partial(convergence.figures, results, point),
        functools.partial(times.cost_against_time, results, summary, point),
        functools.partial(anatomy.latencies, results, point),
        functools.partial(anatomy.drop_map, results, point),
        functools.partial(anatomy.energy_breakdown, results, summary, point),
    ]
