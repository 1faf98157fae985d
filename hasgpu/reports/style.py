"""How figures look. Each solver has its own marker and dashes, so colour is never needed to read one."""

import itertools
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from hasgpu.model.scenario import ADDED
from hasgpu.reports.results import TIME, Results, term_name

Drawn = tuple[str, str, Figure]  # name, caption, figure

_NARROWEST_PANEL_IN, _HIGHEST_PANEL_IN = 1.7, 3.2  # in a paper

RC: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.handlelength": 3.2,
    "lines.linewidth": 1.4,
    "lines.markersize": 5.5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # a $ in a user's name is a $
}

_LABELS = {
    "devices": "IoT devices in the macro cell",
    "small_cells": "Small cells in the macro cell",
    "tasks": "Tasks for each device",
    "macro_antennas": "Antennas at the macro cell",
    "small_cell_antennas": "Antennas at each small cell",
    "radius_m": "Radius (m)",
    "max_power_dbm": "Maximum transmit power (dBm)",
    "macro_band_share": "Macro cell's share of the band, λ",
    "station_energy_j": "Energy at the base stations (J)",
    "energy_j": "Total energy (J)",
    "support_ratio": "Support ratio (share of devices on time)",
    "latency_weight": "Weight on latency (J/s)",
    "mean_latency_s": "Mean latency of a device (s)",
    TIME: "Time for a drop (s)",
    "gain_error_db": "Error in the gains that solvers see (dB)",
    "margin_db": "Margin (dB)",
}
BOUND: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": (0, (1, 1)), "zorder": 5}

_OWN: dict[str, tuple[str, str, Any]] = {
    "has": ("#0072B2", "o", "-"),
    "hgp": ("#D55E00", "s", "--"),
    "structured": ("#009E73", "D", "-"),
    "cmt": ("#000000", "x", "-."),
    "random": ("#999999", "1", (0, (1, 2))),
    "greedy": ("#6B4A2B", "d", (0, (4, 1, 1, 1))),
    "pso": ("#E69F00", "p", (0, (3, 1))),
    "de": ("#AA4499", "H", (0, (5, 2, 1, 2))),
    "woa": ("#3FA7D6", "+", (0, (7, 1))),
    "gwo": ("#6B8E23", "2", (0, (2, 2))),
}
_CM = [("#B58900", "v", ":"), ("#CC79A7", "^", ":"), ("#56B4E9", "<", ":"), ("#777777", ">", ":")]
_GUESTS = [
    ("#882255", "*", (0, (5, 1, 1, 1, 1, 1))),
    ("#332288", "P", (0, (6, 3))),
    ("#999933", "h", (0, (2, 1))),
    ("#44AA99", "X", (0, (8, 2, 2, 2))),
    ("#AA3377", "8", (0, (1, 1, 4, 1))),
    ("#666666", "3", (0, (3, 3))),
    ("#EE7733", "4", (0, (9, 1, 1, 1))),
    ("#117733", "|", (0, (4, 2, 1, 1, 1, 2))),
]


def label(results: Results, name: str) -> str:
    """Of a swept key or a metric."""
    if name == "cost":
        return f"Cost: {results.cost_in_words} (J)"
    if name in results.added_terms:
        return f"{term_name(name).capitalize()} (J)"
    unit = ADDED[name].unit if name in ADDED else ""
    return _LABELS.get(name) or (f"{name} ({unit})" if unit else name)


def axis_label(results: Results, axis: str) -> str:
    return axis if axis in results.option_axes else label(results, axis)


def line_styles(solvers: Iterable[str]) -> dict[str, dict[str, Any]]:
    cm, guests, styles = itertools.cycle(_CM), itertools.cycle(_GUESTS), {}
    for solver in solvers:
        colour, marker, dashes = _OWN.get(solver) or next(cm if solver.partition("-")[0] == "cm" else guests)
        styles[solver] = {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": "white"}
    return styles


def named_legend(figure: Figure, handles: list[Any], names: Iterable[str], **placing: Any) -> Legend:
    """By hand, as Matplotlib hides a name that starts with an underscore."""
    made = figure.legend(handles, ["."] * len(handles), **placing)
    for entry, name in zip(made.get_texts(), names, strict=True):
        entry.set_text(name)
    return made


def legend(figure: Figure) -> None:
    """Of the lines that have a gid."""
    lines = {str(line.get_gid()): line for axes in figure.axes for line in axes.lines if line.get_gid()}
    named_legend(figure, list(lines.values()), lines, loc="outside right center")


def columns(results: Results, usual: int) -> int:
    """Of panels."""
    return min(usual, max(int(results.width_in / _NARROWEST_PANEL_IN), 1)) if results.width_in else usual


def new_figure(
    results: Results, size_in: tuple[float, float], panel_shape: float | None = None, grid: tuple[int, int] = (1, 1)
) -> Figure:
    """For a paper it has that width. It then keeps its height, or each panel is `panel_shape` times as high as wide."""
    if results.width_in:
        lines, across = grid
        height_in = (
            lines * min(panel_shape * results.width_in / across, _HIGHEST_PANEL_IN) + 0.3 if panel_shape else size_in[1]
        )
        size_in = results.width_in, height_in
    return Figure(size_in, layout="constrained")


def log_scale_if_wide(axes: Axes, values: Any, which: str = "y") -> None:
    """Where the values span more than a decade. The limits follow the values, as a band may reach below zero."""
    if len(values) and values.min() > 0 and values.max() > 10 * values.min():
        axes.set(**{f"{which}scale": "log", f"{which}lim": (values.min() / 1.4, values.max() * 1.4)})
        axis = axes.yaxis if which == "y" else axes.xaxis
        if values.max() < 1e4 * values.min():
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(NullLocator())
