"""python -m experiments.network_picture: the README's drawing of the network, as docs/network.png."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hasgpu.reports import painting

Place = tuple[float, float]

_MACRO, _SMALL_CELLS = (5.0, 2.3), [(1.9, 1.9), (8.1, 1.9)]
_UPLOADS = {(0.5, 1.0): _SMALL_CELLS[0], (2.3, 0.6): _SMALL_CELLS[0], (5.0, 0.6): _MACRO, (7.2, 0.7): _SMALL_CELLS[1]}
_ALONE = (9.3, 0.7)
_BLUE = "#0072B2"


def _arrow(axes: Axes, start: Place, end: Place, **look: str) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "shrinkA": 9, "shrinkB": 15, **look})


def _draw(axes: Axes) -> None:
    axes.plot(*_MACRO, "k^", markersize=30)
    axes.text(_MACRO[0], _MACRO[1] + 0.4, "The macro cell and its server,\nwith the share λ of the band", ha="center")
    for x, y in _SMALL_CELLS:
        axes.plot(x, y, "^", color="0.45", markersize=18)
        axes.text(x, y + 0.3, "A small cell and its server", ha="center")
        _arrow(axes, (x, y), _MACRO, color="0.45", linestyle="--")
    for device, station in _UPLOADS.items():
        _arrow(axes, device, station, color=_BLUE)
    axes.plot(*zip(*_UPLOADS, _ALONE, strict=True), "o", color=_BLUE, markersize=10)
    axes.text(3.5, 1.8, "may forward", ha="center", color="0.3", rotation=7)
    axes.text(5.1, 1.3, "uploads,\nat some power", color=_BLUE, va="center")
    axes.text(1.4, 0.15, "Each device has tasks and a deadline", ha="center")
    axes.text(9.9, 0.15, "It may compute all or a part itself", ha="right")


def _main() -> None:
    with painting.in_our_style():
        figure = Figure((7.2, 2.4), layout="constrained")
        axes = figure.add_subplot(xlim=(-0.3, 10), ylim=(0, 3.2))
        axes.set_axis_off()
        _draw(axes)
        figure.savefig(Path(__file__).parents[1] / "docs/network.png", dpi=130)


if __name__ == "__main__":
    _main()
