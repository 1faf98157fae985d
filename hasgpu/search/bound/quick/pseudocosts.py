"""Step 8: what dividing lambda has really gained in this drop, against its forecasts. It steers, and proves nothing.

A forecast holds each device to its station. Where devices can change tier cheaply it is far too high, and the tree
would divide lambda into slivers that all repeat the same work.
"""

from typing import NamedTuple

from hasgpu.search.bound.quick.tuning import TREE

MACRO_CELL, SMALL_CELLS = range(2)


class Forecast(NamedTuple):
    """Of a part in which one tier has less band."""

    tier: int
    rise_j: float  # of its bound


class Pseudocosts:
    def __init__(self) -> None:
        self._come_true = [1.0, 1.0]  # the share of each tier's forecasts

    def expected_j(self, forecast: Forecast) -> float:
        return self._come_true[forecast.tier] * max(forecast.rise_j, 0.0)

    def learn(self, forecast: Forecast, rise_j: float, tolerance_j: float) -> None:
        """A rise within the tolerance may not show, so a forecast of one teaches nothing."""
        if self.expected_j(forecast) > tolerance_j:
            share = min(max(rise_j / forecast.rise_j, TREE.least_pseudocost), 1.0)
            self._come_true[forecast.tier] += TREE.learning * (share - self._come_true[forecast.tier])
