"""What the solvers did at one point: who is attached to whom, who is late, and where the energy goes."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hasgpu.reports import style, tables
from hasgpu.reports.results import ENERGY_PARTS, Array, Results, term_name
from hasgpu.reports.style import Drawn

_FILLS = (("#0072B2", ""), ("#F0E442", "...."), ("#9AD1F0", ""), ("#009E73", "xxxx"), ("#F2B48C", "////"))
_ADDED_FILLS = (("#CC79A7", "\\\\\\"), ("#BBBBBB", "||||"), ("#999933", "----"))
_MOST_DOTS = 600  # in a panel, unless one drop has more devices
_FARTHEST = 20  # times the longest deadline: a later device is drawn there
_MOST_TICKS = 4  # on a linear axis of a panel
_TITLE_HEIGHT = 1.0  # unless it is given, each draw measures the tick labels of all panels to find it


def _panels(figure: Figure, count: int, columns: int) -> Any:
    """Those that are not needed are hidden."""
    panels = figure.subplots(math.ceil(count / columns), columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes in panels[count:]:
        axes.set_axis_off()
    panels[0].locator_params(nbins=_MOST_TICKS)
    # Ticks take most of the time to draw, so only those that have labels are drawn.
    for number, axes in enumerate(panels[:count]):
        axes.yaxis.set_visible(number % columns == 0)
        axes.xaxis.set_visible(number >= count - columns)
    return panels[:count]


def _schematic(gain: Array) -> tuple[Array, Array]:
    """Small cells on a ring, and each device inside it by its strongest one."""

    def on_circle(turn: Array, radius: Array | float) -> Array:
        return np.stack([radius * np.cos(2 * np.pi * turn), radius * np.sin(2 * np.pi * turn)], -1)

    if gain.shape[1] == 1:
        return on_circle(np.arange(len(gain)) / len(gain), 0.85), np.zeros((1, 2))
    cells, strongest = gain.shape[1] - 1, gain[:, 1:].argmax(1)
    place = pd.Series(strongest).groupby(strongest).cumcount().to_numpy()
    devices = on_circle((strongest + 0.3 * (-1.0) ** place) / cells, 0.85 - 0.55 * place / max(place.max(), 4))
    return devices, np.concatenate([np.zeros((1, 2)), on_circle(np.arange(cells) / cells, 1.0)])


def drop_map(results: Results, point: int) -> Iterator[Drawn]:
    drop = results.drop_map(point)
    if not drop.choices:
        return
    devices, stations = drop.positions or _schematic(drop.gain)
    columns = style.columns(results, min(len(drop.choices), 4 if len(drop.choices) > 6 else 3))
    lines, dot = math.ceil(len(drop.choices) / columns), max(18 * min(1, 60 / len(devices)), 1)
    figure = style.new_figure(results, (max(3 * columns, 6.4), 3.05 * lines + 0.7), 1.1, (lines, columns))
    panels = _panels(figure, len(drop.choices), columns)
    for axes, (solver, (station, uploads, late)) in zip(panels, drop.choices.items(), strict=False):
        links = np.stack([devices, stations[station]], 1)[uploads]
        axes.add_collection(LineCollection(list(links), colors="0.55", linewidths=0.7, label="uploads to"))
        axes.scatter(
            *stations[1:].T, marker="^", s=22, facecolors="white", edgecolors="0.35", label="small cell", zorder=2
        )
        axes.scatter(*stations[0], marker="*", s=130, color="black", label="macro cell", zorder=4)
        axes.scatter(*devices[uploads & ~late].T, s=dot, color="#0072B2", label="device on time", zorder=3)
        axes.scatter(
            *devices[~uploads & ~late].T, s=dot, marker="s", color="#7FC4EA", label="on time, all local", zorder=3
        )
        axes.scatter(*devices[late].T, s=2 * dot, marker="x", color="#D55E00", label="misses its deadline", zorder=3)
        axes.set_title(f"{results.label(solver)}: {late.sum()} of {len(late)} late", y=_TITLE_HEIGHT)
        axes.set_aspect("equal")
        if drop.positions is None:
            axes.set_axis_off()
        elif axes in panels[::columns]:
            axes.set_ylabel("North of the macro cell (m)")
        if drop.positions and axes in panels[-columns:]:
            axes.set_xlabel("East of the macro cell (m)")
            axes.tick_params(labelbottom=True)
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6 if columns > 2 else 3,
        handlelength=1.5,
    )
    caption = f"Drop 0 at {tables.point_label(results, point)}: who uploads to whom, and who misses a deadline."
    yield (
        "map",
        caption + ("" if drop.positions else " These drops have no positions, so this is a diagram."),
        figure,
    )


def latencies(results: Results, point: int) -> Iterator[Drawn]:
    common = results.common(point)
    leading = int((common.drops == np.arange(len(common.drops))).sum())
    drops = min(max(_MOST_DOTS // results.points[point]["devices"], 1), leading)
    found = {solver: own for solver in common.solvers if (own := results.latencies(point, solver, drops))}
    if not found:
        return
    columns = style.columns(results, min(len(found), 5 if len(found) > 8 else 4 if len(found) > 6 else 3))
    lines = math.ceil(len(found) / columns)
    figure = style.new_figure(results, (max(2.3 * columns, 6.4), 2.2 * lines + 0.8), 0.9, (lines, columns))
    panels, deadlines = _panels(figure, len(found), columns), np.concatenate([each[0] for each in found.values()])
    diagonal, top = np.linspace(0.9 * deadlines.min(), 1.1 * deadlines.max()), _FARTHEST * deadlines.max()
    for axes, (solver, (deadline_s, latency_s)) in zip(panels, found.items(), strict=True):
        late, shown_s = latency_s > deadline_s, latency_s.clip(max=top)
        axes.plot(deadline_s[~late], shown_s[~late], ".", markersize=3, color="#0072B2", label="on time")
        axes.plot(deadline_s[late], shown_s[late], "x", markersize=3.5, color="#D55E00", label="misses its deadline")
        axes.plot(diagonal, diagonal, color="black", linewidth=0.8, label="latency equals deadline")
        axes.set_title(f"{results.label(solver)}: {late.mean():.1%} late", y=_TITLE_HEIGHT)
        axes.tick_params(labelbottom=axes in panels[-columns:])
        axes.set_xlabel("Deadline (s)" if axes in panels[-columns:] else "")
        axes.set_ylabel("Latency (s)" if axes in panels[::columns] else "")
    shown_s = np.concatenate([diagonal, *(each.latency_s.ravel() for each in found.values())])
    style.log_scale_if_wide(panels[0], shown_s[shown_s > 0].clip(max=top))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, handlelength=1.5)
    caption = f"Each device's latency against its deadline at {tables.point_label(results, point)}, in the first"
    caption += " drop." if drops == 1 else f" {drops} drops."
    yield (
        "latency_vs_deadline",
        caption + (f" Those beyond {top:.3g} s are drawn there." if shown_s.max() > top else ""),
        figure,
    )


def energy_breakdown(results: Results, summary: pd.DataFrame, point: int) -> Iterator[Drawn]:
    rows = summary[summary["point"] == point]
    figure = style.new_figure(results, (6.4, 1.5 + 0.32 * len(rows)))
    axes = figure.add_subplot(xlabel="Share of the solver's mean cost (%)", xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5))
    left = np.zeros(len(rows))
    parts = ENERGY_PARTS | {term: term_name(term).capitalize() for term in results.added_terms}
    fills = itertools.chain(_FILLS, itertools.cycle(_ADDED_FILLS))
    for (part, label), (colour, hatch) in zip(parts.items(), fills, strict=False):
        share = (100 * rows[f"{part}_mean"] / rows["cost_mean"]).fillna(0).to_numpy()
        axes.barh(
            range(len(rows)), share, 0.7, left, color=colour, hatch=hatch, edgecolor="0.2", linewidth=0.5, label=label
        )
        left += share
    if (left < 99.99).any():  # an edited model may have terms of its own
        axes.barh(range(len(rows)), 100 - left, 0.7, left, color="white", edgecolor="0.2", linewidth=0.5, label="Other")
    axes.set_yticks(range(len(rows)), rows["solver"].map(results.label))
    axes.secondary_yaxis("right").set_yticks(range(len(rows)), [f"{cost:.4g} J" for cost in rows["cost_mean"]])
    figure.legend(loc="outside lower center", ncols=4 if results.added_terms else 6, handlelength=1.5, columnspacing=1)
    yield "energy_breakdown", f"Where each solver's cost goes at {tables.point_label(results, point)}.", figure
