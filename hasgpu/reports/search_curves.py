"""The cost, bound and gap of each long search, in TensorBoard while it runs. A step is a second of the search."""

import contextlib
import math
from pathlib import Path

from hasgpu.backend.compiler.kernels import compiling
from hasgpu.errors import InputError

_EVERY_S = 1.0
_LONG_S = 3.0  # a shorter search is not shown


class SearchCurves:
    """Of one point's drops, one after another."""

    def __init__(self, root: Path, point: int, method: str = "") -> None:
        """`method` tells apart the searches of a run that has several."""
        self._folder, self._began = root / "searches" / f"point-{point}" / method, math.inf
        self._rows: list[tuple[float, float, float]] = []  # seconds, cost and bound

    def _add(self, drop: int, seconds: float, cost: float, bound: float) -> None:
        self._rows.append((seconds, cost, bound))
        if seconds >= _LONG_S:
            from hasgpu.reports import board  # its libraries take seconds to import

            with contextlib.suppress(InputError):  # a full disk shows when the drop is stored
                board.write_search(self._folder / f"drop-{drop}", self._rows)

    def note(self, drop: int, cost: float, bound: float) -> None:
        """As often as the search likes. The longer it has run, the fewer are kept."""
        self._began = min(self._began, compiling.clock())
        seconds = compiling.clock() - self._began
        if not self._rows or seconds >= self._rows[-1][0] * 1.02 + _EVERY_S:
            self._add(drop, seconds, cost, bound)

    def end(self, drop: int, cost: float, bound: float) -> None:
        if self._rows:
            self._add(drop, compiling.clock() - self._began, cost, bound)
        self._rows, self._began = [], math.inf
