"""Step 4: a span holds a device's plans with X and the count of local parts in two ranges, and some routes fixed."""

import math
from typing import Any

import numpy as np

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.multipliers import Dual, value_at
from hasgpu.search.bound.quick.routes import BOTH, MACRO, STATION
from hasgpu.search.bound.quick.subproblem import ROUNDING, Device
from hasgpu.search.bound.quick.tuning import DEVICE

_SPAN = np.dtype(
    [("low", "f8"), ("high", "f8")]  # X
    + [("fewest", "i8"), ("most", "i8")]  # tasks with a local part
    + [("routes", "i8")]  # see routes.allowed
    + [("bound", "f8")]
    # Two lines that lie below the cost all over the span, each by its values at both ends.
    + [(name, "f8") for name in ("left_low", "left_high", "right_low", "right_high")]
    # The rest only steers: where to look next and with which multiplier, and what to branch on.
    + [(name, "f8") for name in ("next_cycles", "deadline_multiplier")]
    + [("depth", "i8"), ("undecided_task", "i8")]
)


def room_for_spans(count: int) -> Any:
    return np.zeros(count, _SPAN)


@loop
def _held_by_largest(device: Device, count: int) -> float:
    held = 0.0
    for task in range(count):
        held += device.tasks[task].cycles
    return held * (1 + ROUNDING)


@loop
def open_span(span: Any, device: Device, fewest: int, most: int, bound: float) -> None:
    """Over every X that so many tasks can hold. The routes and the multiplier are the caller's to set."""
    span.fewest, span.most, span.depth, span.undecided_task = fewest, most, 0, -1
    span.low, span.high = 0.0, _held_by_largest(device, most)
    span.bound = span.left_low = span.left_high = span.right_low = span.right_high = bound
    at_the_deadline = 0.99 * device.cpu_hz * device.deadline_s / max(most, 1)  # as many optima are
    span.next_cycles = min(span.high / 2, at_the_deadline)


@loop
def _settle(span: Any) -> None:
    """Raise the span's bound to the least of the higher of its two lines, and look there next."""
    at_low, at_high = max(span.left_low, span.right_low), max(span.left_high, span.right_high)
    lowest = min(at_low, at_high)
    place = 0.5 if at_low == at_high else 0.0 if at_low < at_high else 1.0
    before, after = span.left_low - span.right_low, span.left_high - span.right_high
    if before * after < 0:
        meeting = before / (before - after)
        terms = abs(span.left_low) + abs(span.left_high) + abs(span.right_low) + abs(span.right_high)
        between = span.left_low + meeting * (span.left_high - span.left_low) - ROUNDING * terms
        if not between >= lowest:
            lowest, place = between, meeting if math.isfinite(between) else 0.5
    if span.bound < lowest < math.inf:
        span.bound = lowest
    place = min(max(place, DEVICE.off_the_ends), 1 - DEVICE.off_the_ends)
    span.next_cycles = span.low + place * (span.high - span.low)


@inlined
def _on_the_line(low: float, high: float, place: float) -> float:
    value = low + place * (high - low) - ROUNDING * (abs(low) + abs(high))
    return value if value == value else -math.inf


@inlined
def _usable(value: float) -> float:
    return value if value < math.inf else -math.inf


@loop
def branch_on_cycles(spans: Any, number: int, count: int, device: Device, dual: Dual) -> int:
    """At the dual's X. At fixed multipliers the bound is concave in X, so its chords lie below it.

    Like the others, it returns the new number of spans.
    """
    spans[count] = spans[number]
    left, right, point = spans[number], spans[count], dual.point
    place = (point.local_cycles - left.low) / (left.high - left.low)
    left.left_high = _on_the_line(left.left_low, left.left_high, place)
    right.right_low = _on_the_line(right.right_low, right.right_high, place)
    left.right_low = _usable(value_at(device, left, point, left.low))
    right.left_high = _usable(value_at(device, right, point, right.high))
    left.right_high = right.left_low = _usable(dual.value)
    left.high = right.low = point.local_cycles
    for half in (left, right):
        half.depth += 1
        half.deadline_multiplier = point.deadline_multiplier
        _settle(half)
    return count + 1


@loop
def branch_on_count(spans: Any, number: int, count: int, device: Device) -> int:
    more = spans[number]
    more.depth = 0
    spans[count] = more
    fewer = spans[count]
    fewer.most = (fewer.fewest + fewer.most) // 2
    more.fewest = fewer.most + 1
    held = _held_by_largest(device, fewer.most)
    if held <= fewer.low:
        return count
    if held < fewer.high:
        place = (held - fewer.low) / (fewer.high - fewer.low)
        fewer.left_high = _on_the_line(fewer.left_low, fewer.left_high, place)
        fewer.right_high = _on_the_line(fewer.right_low, fewer.right_high, place)
        fewer.high = held
        _settle(fewer)
    return count + 1


@loop
def branch_on_route(spans: Any, number: int, count: int) -> int:
    span = spans[number]
    shift = 2 * span.undecided_task
    span.undecided_task = -1
    spans[count] = spans[count + 1] = span
    span.routes |= STATION << shift
    spans[count].routes |= MACRO << shift
    spans[count + 1].routes |= BOTH << shift
    return count + 2
