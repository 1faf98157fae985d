"""Step 3: the least that one device can cost in a seat, by branching on X and on how many tasks share it."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.scalar import loop
from hasgpu.search.bound.concave import Tangent, crossing, inside, missing, narrowed, next_multiplier
from hasgpu.search.bound.tasks import ROUNDING, Device, Seat, Use, choose_ways, most_local_gain, price_ways
from hasgpu.search.bound.uplink import Tariff, tariff_for

_MOST_STEPS = 24  # of a search for one multiplier
_MOST_SPLITS = 16  # of the range of X, in depth
_SPLITS_BEFORE_COUNTS = 3  # after so many, a range of task counts is halved too
_OFF_THE_ENDS = 0.25  # of a range of X; long chords are steep, and would have it cut in slivers
_ROUGH = 0.25  # a floor that is far above what matters may fall short by this share of the distance

# A range of X and of task counts, with two lines that lie below the cost all over it.
SPAN = np.dtype(
    [(name, "i8") for name in ("fewest", "most", "depth")]
    + [(name, "f8") for name in ("low", "high", "left_low", "left_high", "right_low", "right_high", "per_s", "rebate")]
)


class Floor(NamedTuple):
    value: float
    loose_j: float  # about how much a longer search could add
    use: Use
    work: int  # tasks that were priced


class _Prices(NamedTuple):
    value: float
    tariff: Tariff
    rebate: float
    work: int


def span_stack() -> Any:
    return np.zeros(2 * _MOST_SPLITS + 32, SPAN)


@loop
def _value(device: Device, span: Any, tariff: Tariff, total: float, rebate: float, at: float) -> tuple[float, Use]:
    """The floor at X = `at`, from the ways as they were priced at X = `total`."""
    value, use = choose_ways(device, span.fewest, span.most, at - total)
    owed = tariff.per_s * device.deadline_s
    return value + rebate * at - owed - ROUNDING * (abs(rebate) * at + owed), use


@loop
def _best_rebate(
    device: Device, seat: Seat, span: Any, tariff: Tariff, total: float, rebate: float, slack: float
) -> tuple[_Prices, Tangent]:
    """Also a line in the price of time that lies above the floor at every rebate."""
    rising, falling, best, rising_s, falling_s = missing(), missing(), _Prices(-math.inf, tariff, rebate, 0), 0.0, 0.0
    stride, steps = (
        0.1 * (abs(rebate) + seat.joule_per_cycle + device.joule_per_cycle / max(span.most, 1) ** 2) + 1e-30,
        0,
    )
    while True:
        price_ways(device, seat, tariff, total, rebate)
        value, use = _value(device, span, tariff, total, rebate, total)
        best, steps = _Prices(value, tariff, rebate, 0) if value > best.value else best, steps + 1
        late_s, short = use.time_s - device.deadline_s, total - use.local
        rising, falling = narrowed(rising, falling, Tangent(rebate, value, short))
        rising_s, falling_s = (late_s, falling_s) if short > 0 else (rising_s, late_s)
        point, top = crossing(rising, falling)
        if top - best.value <= slack:
            late_s = (rising_s * falling.slope - falling_s * rising.slope) / (falling.slope - rising.slope)
        if top - best.value <= slack or short == 0 or steps == _MOST_STEPS:
            return _Prices(best.value, tariff, best.rebate, steps), Tangent(
                tariff.per_s, top if top - best.value <= slack else best.value, late_s
            )
        rebate = inside(point, rising.at, falling.at) if top == top else rebate + math.copysign(stride, short)
        stride *= 4


@loop
def _best_prices(device: Device, seat: Seat, span: Any, total: float, slack: float, ceiling: float) -> _Prices:
    """It starts from the span's prices, and leaves the ways priced at the best."""
    rising, falling, per_s, rebate, factor = missing(), missing(), span.per_s, span.rebate, 2.0
    best, work = _Prices(-math.inf, Tariff(0.0, 0.0, 0.0), 0.0, 0), 1
    for _ in range(_MOST_STEPS):
        loose = max(slack, _ROUGH * (best.value - ceiling))
        tariff = tariff_for(seat.link, per_s)
        if math.isnan(rebate):  # that of even shares
            saved = seat.joule_per_cycle + tariff.per_bit / device.cycles_per_bit[device.tasks // 2]
            rebate = 3 * device.joule_per_cycle / span.most**2 - min(saved, device.joule_per_cycle * 10)
        found, line = _best_rebate(device, seat, span, tariff, total, rebate, loose / 2)
        best, rebate, work = found if found.value > best.value else best, found.rebate, work + found.work
        rising, falling = narrowed(rising, falling, line)
        per_s, top = next_multiplier(rising, falling, factor, device.penalty_per_s)
        factor = min(2 * factor, 1e3)
        if not top - best.value > loose or per_s == line.at:
            break
    price_ways(device, seat, best.tariff, total, best.rebate)
    return _Prices(best.value, best.tariff, best.rebate, work * device.tasks)


@loop
def _lowest(span: Any) -> tuple[float, float]:
    """The least of the higher of the span's two lines, and where to look next."""
    width = span.high - span.low
    at_low, at_high = max(span.left_low, span.right_low), max(span.left_high, span.right_high)
    before, after = span.left_low - span.right_low, span.left_high - span.right_high
    if before * after < 0 and math.isfinite(before - after):
        way = before / (before - after)
        terms = abs(span.left_low) + abs(span.left_high) + abs(span.right_low) + abs(span.right_high)
        between = span.left_low + way * (span.left_high - span.left_low) - ROUNDING * terms
        if between < min(at_low, at_high):
            return between, span.low + min(max(way, _OFF_THE_ENDS), 1 - _OFF_THE_ENDS) * width
    return min(at_low, at_high), span.low + width * (
        0.5 if at_low == at_high else _OFF_THE_ENDS if at_low < at_high else 1 - _OFF_THE_ENDS
    )


@loop
def _held_by_largest(device: Device, count: int) -> float:
    """The tasks are sorted by falling cycles."""
    held = 0.0
    for task in range(count):
        held += device.cycles[task]
    return held * (1 + ROUNDING)


@loop
def _start(span: Any, device: Device, fewest: int, most: int, known: float, per_s: float, rebate: float) -> None:
    span.fewest, span.most, span.depth, span.per_s, span.rebate = fewest, most, 0, per_s, rebate
    span.low, span.high = 0.0, _held_by_largest(device, most)
    span.left_low = span.left_high = span.right_low = span.right_high = known


@loop
def _between(low: float, high: float, way: float) -> float:
    return low + way * (high - low) - ROUNDING * (abs(low) + abs(high))


@loop
def _split(stack: Any, top: int, device: Device, found: _Prices, total: float) -> None:
    """The floor at fixed prices is concave in X, so its chords lie below it. The lower half goes on top."""
    stack[top + 1] = stack[top]
    left, right = stack[top], stack[top + 1]
    way = (total - left.low) / (left.high - left.low)
    left.left_high, right.right_low = (
        _between(left.left_low, left.left_high, way),
        _between(left.right_low, left.right_high, way),
    )
    left.right_low = _value(device, left, found.tariff, total, found.rebate, left.low)[0]
    right.left_high = _value(device, left, found.tariff, total, found.rebate, left.high)[0]
    left.right_high, right.left_low, left.high, right.low = found.value, found.value, total, total
    for half in (left, right):
        half.depth, half.per_s, half.rebate = half.depth + 1, found.tariff.per_s, found.rebate
    if _lowest(left)[0] < _lowest(right)[0]:
        stack[top + 2] = stack[top]
        stack[top] = stack[top + 1]
        stack[top + 1] = stack[top + 2]


@loop
def _split_counts(stack: Any, top: int, device: Device) -> int:
    """Returns the number of spans that were added: fewer tasks may be unable to hold so many cycles."""
    stack[top].depth = 0
    stack[top + 1] = stack[top]
    fewer, more = stack[top], stack[top + 1]
    fewer.most = (fewer.fewest + fewer.most) // 2
    fewer.rebate = math.nan
    more.fewest, held = fewer.most + 1, _held_by_largest(device, fewer.most)
    if held <= fewer.low:
        stack[top] = stack[top + 1]
        return 0
    if held < fewer.high:
        way, fewer.high = (held - fewer.low) / (fewer.high - fewer.low), held
        fewer.left_high = _between(fewer.left_low, fewer.left_high, way)
        fewer.right_high = _between(fewer.right_low, fewer.right_high, way)
    return 1


@loop
def device_floor(device: Device, seat: Seat, stack: Any, slack: float, enough: float) -> Floor:
    """Within `slack` joules of what the relaxation allows; less if that is well above `enough`."""
    known = (
        min(device.joule_per_cycle / device.tasks**2, seat.joule_per_cycle, seat.macro_joule_per_cycle)
        * device.all_cycles
    )
    _start(stack[0], device, 0, 0, known, min(device.penalty_per_s, seat.link.max_power_w / 10), 0.0)
    found = _best_prices(device, seat, stack[0], 0.0, slack / 10, math.inf)
    lowest, ceiling, work = found.value, found.value, found.work
    use = _value(device, stack[0], found.tariff, 0.0, 0.0, 0.0)[1]
    known = max(known, found.value * (1 - ROUNDING) - most_local_gain(device, seat, found.tariff))
    per_s = min(found.tariff.per_s, max(known / device.deadline_s, 1e-3 * found.tariff.per_s))
    _start(stack[0], device, 1, device.tasks - 1, known, per_s, math.nan)
    _start(stack[1], device, device.tasks, device.tasks, known, per_s, math.nan)
    top, reachable = 1, ceiling
    while top >= (device.tasks == 1):
        span = stack[top]
        value, total = _lowest(span)
        rough = _ROUGH * (ceiling - enough) if value > enough else 0.0
        if value >= ceiling - max(slack, rough) or span.depth == _MOST_SPLITS or top + 3 >= len(stack):
            reachable = min(reachable, max(value, known) if span.depth == _MOST_SPLITS else ceiling)
            lowest, top = min(lowest, max(value, known)), top - 1
        elif span.fewest < span.most and span.depth >= _SPLITS_BEFORE_COUNTS:
            top += _split_counts(stack, top, device)
        else:
            if span.low == 0 and span.depth == 0:  # many optima just meet the deadline
                total = min(total, 0.99 * device.cpu_hz * device.deadline_s / span.most)
            found = _best_prices(device, seat, span, total, slack / 2, min(ceiling, enough))
            work += found.work
            if found.value < ceiling and span.fewest == span.most:
                ceiling, use = found.value, _value(device, span, found.tariff, total, found.rebate, total)[1]
            elif found.value < ceiling - slack:  # no X will do better until the counts are parted
                span.depth = _SPLITS_BEFORE_COUNTS
            _split(stack, top, device, found, total)
            top += 1
    lowest = max(known, lowest) if lowest < math.inf else known
    return Floor(lowest, max(min(reachable, ceiling) - lowest, 0.0), use, work)
