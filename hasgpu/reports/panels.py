"""A figure over a sweep has a panel for each combination of the axes that it does not draw."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hasgpu.reports import style, tables
from hasgpu.reports.results import Results

_ON_A_PAGE = 12


class Page(NamedTuple):
    suffix: str  # of its file's name
    figure: Figure
    panels: list[tuple[Axes, pd.DataFrame]]  # each with its rows of the summary


def varied_axes(results: Results) -> list[str]:
    return [axis for axis in results.axes if len({tables.text(point[axis]) for point in results.points}) > 1]


def pages(results: Results, summary: pd.DataFrame, axes_of_panels: list[str]) -> Iterator[Page]:
    titles = [", ".join(f"{a}={tables.text(results.points[p][a])}" for a in axes_of_panels) for p in summary["point"]]
    groups = list(summary.groupby(np.array(titles), sort=False))
    for first in range(0, len(groups), _ON_A_PAGE):
        own = groups[first : first + _ON_A_PAGE]
        columns = style.columns(results, 2 if len(own) == 4 else min(len(own), 3))
        lines = math.ceil(len(own) / columns)
        size_in = (6.4, 3.8) if len(own) == 1 else (3.2 * columns + 1.6, 2.7 * lines + 0.6)
        figure = style.new_figure(results, size_in, 0.6 if columns == 1 else 1, (lines, columns))
        panels = []
        for place, (title, rows) in enumerate(own, 1):
            axes = figure.add_subplot(lines, columns, place)
            axes.set_title(str(title), wrap=True)
            panels.append((axes, rows))
        if results.caveat:
            figure.supxlabel(results.caveat, fontsize=8, color="0.3")
        yield Page(f"_{first // _ON_A_PAGE + 1}" if first else "", figure, panels)
