"""The band of each station, as both stages of the bound take it: a share of what its tier would have alone."""

import numpy as np

from hasgpu.backend.compiler.loops.records import Floats
from hasgpu.model.scenario import DEDICATED, Scenario

_EVEN = 0.5  # under dedicated access lambda has no effect, so the search holds it here


def bands_hz(scenario: Scenario) -> Floats:
    """Of a batch of one: each station's, if its tier has the whole band."""
    whole_hz, stations = float(scenario.bandwidth_hz), scenario.small_cells + 1
    if scenario.access == DEDICATED:
        return np.full(stations, whole_hz / scenario.devices / _EVEN)
    return np.append(whole_hz, np.full(stations - 1, whole_hz / max(stations - 1, 1)))


def share_range(scenario: Scenario, pinned: float | None) -> tuple[float, float]:
    """Of lambda."""
    if scenario.access == DEDICATED:
        return _EVEN, _EVEN
    return (0.0 if scenario.small_cells else 1.0, 1.0) if pinned is None else (pinned, pinned)
