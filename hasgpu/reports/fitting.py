"""A figure for a paper: its type keeps its size at any width, so labels wrap and the legend goes on top."""

import textwrap
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure
from matplotlib.text import Text

from hasgpu.reports import style
from hasgpu.reports.painting import Drawing

RC: Any = {"font.size": 8, "axes.titlesize": 8, "lines.linewidth": 1.1, "lines.markersize": 4.5}
_CHARACTER_IN = 0.064  # wide, on average
_HANDLE_IN = 0.45  # of a legend's entry, beside its text
_MARGIN_IN = 0.1


def _wrap(text: Text, inches: float) -> None:
    text.set_text(_wrapped(text.get_text(), inches))
    text.set_multialignment("center")


def _wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, max(int(inches / _CHARACTER_IN), 8))


def _move_to_the_top(figure: Figure) -> None:
    """The legend, in as many columns as fit. The figure grows by its height."""
    old, room_in = figure.legends.pop(), figure.get_figwidth() - _MARGIN_IN
    names = [_wrapped(text.get_text(), room_in - _HANDLE_IN) for text in old.get_texts()]
    for columns in range(len(names), 0, -1):
        placing = {"loc": "outside upper center", "ncols": columns, "columnspacing": 1, "handlelength": 2.8}
        box = style.named_legend(figure, old.legend_handles, names, **placing).get_window_extent()
        if box.width / figure.dpi <= room_in or columns == 1:
            return figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
        figure.legends.pop()


def _fit(figure: Figure) -> None:
    width_in, height_in = figure.get_size_inches()
    for text in figure.texts:
        _wrap(text, height_in - 0.3 if text.get_rotation() else width_in - 3 * _MARGIN_IN)
    for axes in figure.axes:
        lines, columns = axes.get_subplotspec().get_geometry()[:2]  # type: ignore[union-attr]
        for text in (axes.title, axes.xaxis.label):
            _wrap(text, (width_in - 0.7) / columns)
        _wrap(axes.yaxis.label, (height_in - 0.4) / lines)
        if axes.yaxis_inverted():  # it lists the solvers
            axes.set_yticks(axes.get_yticks(), [_wrapped(t.get_text(), width_in / 2.8) for t in axes.get_yticklabels()])
            _wrap(axes.xaxis.label, width_in / 2)
    if figure.legends:
        _move_to_the_top(figure)


def fitted(drawing: Drawing) -> Iterator[style.Drawn]:
    for name, caption, figure in drawing():
        _fit(figure)
        yield name, caption, figure
