"""Step 8: how to get more out of a node whose multipliers have settled. The estimates steer, and prove nothing."""

import math
from typing import NamedTuple

from hasgpu.search.bound.quick.node import Ranges
from hasgpu.search.bound.quick.pseudocosts import MACRO_CELL, SMALL_CELLS, Forecast, Pseudocosts
from hasgpu.search.bound.quick.slack import Slack
from hasgpu.search.bound.quick.tuning import REFINING, TREE

Interval = tuple[float, float]
ANY_MULTIPLIER: Interval = 0.0, math.inf


class Refinement(NamedTuple):
    gain_j: float  # about what it would add to the bound
    parts: tuple[Ranges, ...]  # which together cover the node
    multipliers: Interval = ANY_MULTIPLIER  # the macro cell's best one lies between these
    forecasts: tuple[Forecast, ...] = ()  # for each part, if it divides lambda


class Scales(NamedTuple):
    """Of a drop."""

    macro_cpu_hz: float
    own_busy_s: float  # of a small cell that has one device of the mean size
    saving_j: float  # of a cycle at the macro cell against a typical small cell; 0 if it costs more


def _divide_shares(ranges: Ranges, slack: Slack, pseudocosts: Pseudocosts, scale_j: float) -> Refinement:
    """The lower part takes band from the macro cell, and the upper one from the small cells."""
    low, high = ranges.share_low, ranges.share_high
    middle = ((math.sqrt(low) + math.sqrt(high)) / 2) ** 2  # most optima have a low lambda
    if not low < middle < high:
        return Refinement(0.0, (ranges,))
    parts = ranges.with_shares(low, middle), ranges.with_shares(middle, high)
    forecasts = (
        Forecast(MACRO_CELL, min(slack.macro_band_j, scale_j)),
        Forecast(SMALL_CELLS, min(slack.small_cell_band_j, scale_j)),
    )
    lower_j, upper_j = map(pseudocosts.expected_j, forecasts)
    gain_j = (1 - TREE.both_parts) * (lower_j + upper_j) + TREE.both_parts * 2 * math.sqrt(lower_j * upper_j)
    return Refinement(gain_j, parts, forecasts=forecasts)


def _divide_busy_times(ranges: Ranges, slack: Slack, scales: Scales) -> Refinement:
    """Forwarded tasks then meet more of the macro cell's queue."""
    low, high, multiplier = ranges.busy_low, ranges.busy_high, ranges.macro_multiplier
    cpu_hz, width = scales.macro_cpu_hz, high - low
    load = slack.macro_load + slack.forwarded
    caused_j = max(slack.waits_caused_j - multiplier * min(slack.forwarded, width * cpu_hz), 0)
    unused_j = multiplier * min(max(slack.macro_room - load, 0), width * cpu_hz)
    middle = (low + high) / 2
    parts = ranges.with_busy_times(low, middle), ranges.with_busy_times(middle, high).with_multiplier(0.0)
    return Refinement(slack.waits_met_j + caused_j + unused_j, parts)


def _change_multiplier(
    ranges: Ranges, multipliers: Interval, slack: Slack, scales: Scales, worthy_j: float
) -> Refinement:
    """By bisection on the macro cell's excess load. A clear excess gets a step that promises at least `worthy_j`."""
    multiplier, (too_low, too_high) = ranges.macro_multiplier, multipliers
    excess = min(slack.macro_load + slack.forwarded - slack.macro_room, slack.forwarded)
    if excess > 0:
        too_low = multiplier
    else:
        too_high = multiplier
    growth = max(abs(excess) / ((slack.forwarded if excess > 0 else slack.macro_room) + 1), TREE.least_growth)
    if not excess > 0:
        better = max(multiplier * (1 - min(growth, 0.5)), multiplier - TREE.toward_the_other * (multiplier - too_low))
    elif too_high < math.inf:
        better = multiplier + TREE.toward_the_other * (too_high - multiplier)
    else:
        all_wait_j = (slack.macro_wait_j_per_s + slack.forwarders_wait_j_per_s) / scales.macro_cpu_hz
        saving_j = scales.saving_j + slack.forwarders_wait_j_per_s * scales.own_busy_s / slack.forwarded
        first = max(min(all_wait_j, saving_j), TREE.first_multiplier * saving_j * growth)
        better = multiplier * (1 + 2 * growth) if multiplier > 0 else first
        if excess > REFINING.overload * slack.macro_room:
            better = max(better, multiplier + worthy_j / excess)
    gain_j = TREE.multiplier_slack * excess * (better - multiplier)
    return Refinement(gain_j, (ranges.with_multiplier(better),), (too_low, too_high))


def best_refinement(
    ranges: Ranges, multipliers: Interval, slack: Slack, scales: Scales, pseudocosts: Pseudocosts, scale_j: float
) -> tuple[Refinement, float]:
    """Also what all of them together promise."""
    by_busy_times = _divide_busy_times(ranges, slack, scales)
    by_shares = _divide_shares(ranges, slack, pseudocosts, scale_j)
    worthy_j = min(max(by_shares.gain_j, by_busy_times.gain_j), TREE.boldest * scale_j)
    by_multiplier = _change_multiplier(ranges, multipliers, slack, scales, worthy_j)
    best, all_gains_j = Refinement(0.0, (ranges,), multipliers), 0.0
    for refinement in (by_shares, by_busy_times, by_multiplier):
        if 0 < refinement.gain_j < math.inf:
            all_gains_j += refinement.gain_j
            best = refinement if refinement.gain_j > best.gain_j else best
    return best, all_gains_j
