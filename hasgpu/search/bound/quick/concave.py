"""Finding the top of a concave function from its tangents."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.scalar import loop


class Tangent(NamedTuple):
    at: float
    value: float
    slope: float


@loop
def missing() -> Tangent:
    return Tangent(math.nan, math.nan, math.nan)


@loop
def narrowed(rising: Tangent, falling: Tangent, new: Tangent) -> tuple[Tangent, Tangent]:
    return (new, falling) if new.slope > 0 else (rising, new)


@loop
def crossing(first: Tangent, second: Tangent) -> tuple[float, float]:
    """Where two lines meet, and their value there. NaN if one is missing."""
    run = (second.value - first.value + second.slope * (first.at - second.at)) / (first.slope - second.slope)
    return first.at + run, first.value + first.slope * run


@loop
def inside(point: float, low: float, high: float) -> float:
    """Kept off both ends, so that each step narrows the range."""
    margin = 0.02 * (high - low)
    return min(max(point, low + margin), high - margin) if point == point else (low + high) / 2
