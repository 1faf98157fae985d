"""Step 3: the best multipliers of one device at one X. The bound is concave in each."""

import math
from typing import Any, NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.balance import balancing_multiplier
from hasgpu.search.bound.quick.concave import Tangent, crossing, inside, missing, narrowed
from hasgpu.search.bound.quick.splits import Split
from hasgpu.search.bound.quick.subproblem import (
    ROUNDING,
    Conditions,
    Device,
    Point,
    at_the_deadline_j,
    clipped_per_s,
    most_per_s,
)
from hasgpu.search.bound.quick.tuning import DEVICE
from hasgpu.search.bound.quick.uplink import Cut, Link, cut_at, cut_for
from hasgpu.search.bound.quick.ways import Totals, choose_ways, cost_ways, totals_of


class Dual(NamedTuple):
    """The best that was found. The ways are left costed and chosen there."""

    value: float
    top_j: float  # about the most that other multipliers would give
    point: Point
    relief_s: float  # of the waits, by each forwarded cycle
    duality_gap_j: float  # about how far the cheapest plan that was seen lies above the value
    undecided: int  # a bit for each task that was forwarded on one side of the best mu alone
    costings: int


class _AtCut(NamedTuple):
    value: float
    local_multiplier: float
    is_costed: bool  # whether the ways are still those of that multiplier
    tangent: Tangent  # in mu: it lies above the bound at every local multiplier
    totals: Totals
    relief_s: float
    costings: int


@loop
def value_at(device: Device, span: Any, point: Point, local_cycles: float) -> float:
    """The bound at another X of the span, from the ways as they were costed at the point."""
    tasks_j = choose_ways(device, span.fewest, span.most, local_cycles - point.local_cycles)
    local_j, deadline_j = point.local_multiplier * local_cycles, at_the_deadline_j(device, point.deadline_multiplier)
    return tasks_j + local_j - deadline_j - ROUNDING * (abs(local_j) + deadline_j)


@inlined
def _next(rising: Tangent, falling: Tangent) -> float:
    """Between two tangents. Where they meet near the middle the function is smooth, and its slope's root is better."""
    middle, width = crossing(rising, falling)[0], falling.at - rising.at
    if abs(middle - rising.at - width / 2) < DEVICE.smooth * width:
        middle = rising.at + width * rising.slope / (rising.slope - falling.slope)
    return inside(middle, rising.at, falling.at)


@loop
def _best_at_cut(
    device: Device,
    conditions: Conditions,
    span: Any,
    cut: Cut,
    local_cycles: float,
    tolerance_j: float,
    enough_j: float,
) -> _AtCut:
    """From a guess of the local multiplier, until the local cycles add up to X or two tangents enclose the top."""
    split = Split(conditions.link, cut, device.joule_per_cycle, local_cycles, local_cycles / device.cpu_hz, 0.0)
    multiplier = balancing_multiplier(device, conditions, span, split) if local_cycles > 0 else 0.0
    rising, falling, rising_late_s, falling_late_s = missing(), missing(), 0.0, 0.0
    best_j, best_multiplier, costings, step = -math.inf, multiplier, 0, 0.0
    s_per_cycle = 1 / (device.tasks[0].cycles_per_bit * max(cut.nats * conditions.link.bps_per_nat, 1e-200))
    while True:
        relief_s = cost_ways(device, conditions, span, cut, local_cycles, multiplier)
        value = value_at(device, span, Point(local_cycles, cut.per_s, multiplier), local_cycles)
        totals = totals_of(device, span, cut.nats * conditions.link.bps_per_nat, cut.per_s, split.local_s, relief_s)
        costings += 1
        if value > best_j:
            best_j, best_multiplier = value, multiplier
        late_s, short = totals.time_s - device.deadline_s, local_cycles - totals.kept
        rising, falling = narrowed(rising, falling, Tangent(multiplier, value, short))
        rising_late_s, falling_late_s = (late_s, falling_late_s) if short > 0 else (rising_late_s, late_s)
        loose_j = max(tolerance_j, DEVICE.rough * (best_j - enough_j))
        top_j = crossing(rising, falling)[1]
        if top_j == top_j:
            late_s = (rising_late_s * falling.slope - falling_late_s * rising.slope) / (falling.slope - rising.slope)
            is_done, step = top_j - best_j <= loose_j, _next(rising, falling) - multiplier
        else:
            stride = DEVICE.first_stride * (abs(multiplier) + device.joule_per_cycle / max(span.most, 1) ** 2) + 1e-30
            is_smooth = abs(short) < DEVICE.newton_reach * stride * totals.kept_slope
            reach = abs(short) / totals.kept_slope if is_smooth else stride / DEVICE.first_stride
            # What is short of X changes the latency too, and would mislead the search for mu.
            is_steady = abs(short) * s_per_cycle <= DEVICE.steady * abs(late_s) or totals.exposed_s == 0 < short
            is_done = not abs(short) * reach > (loose_j if is_steady else DEVICE.steady * loose_j)
            top_j = value + abs(short) * reach / 2
            step = math.copysign(
                max(1.1 * reach if is_smooth else stride, 4 * abs(step) if costings > 1 else 0.0), short
            )
        if is_done or costings == DEVICE.most_steps:
            tangent = Tangent(cut.per_s, top_j, late_s)
            return _AtCut(best_j, best_multiplier, best_multiplier == multiplier, tangent, totals, relief_s, costings)
        multiplier += step


@inlined
def _meeting_the_deadline(device: Device, link: Link, cut: Cut, totals: Totals, late_s: float) -> float:
    """The mu at which this plan would just meet its deadline, by a change of rate alone."""
    if totals.exposed_s > max(late_s, 0.0) and totals.excess_s > late_s:
        nats = cut.nats * totals.exposed_s / (totals.exposed_s - late_s)
        if nats < link.top_nats:
            return clipped_per_s(device, cut_at(link, nats).per_s)
    if late_s > 0:
        return most_per_s(device)
    return max(totals.hidden_per_s / 2, 1e-4 * cut.per_s, device.latency_weight)


@loop
def best_dual(
    device: Device,
    conditions: Conditions,
    span: Any,
    local_cycles: float,
    per_s: float,
    tolerance_j: float,
    enough_j: float,
) -> Dual:
    """At this X, from this deadline multiplier. A value above `enough_j` is sought less closely."""
    link, per_s = conditions.link, clipped_per_s(device, per_s)
    rising, falling, rising_forwarders, falling_forwarders = missing(), missing(), 0, 0
    best_j, best_cut, best_multiplier, relief_s = -math.inf, cut_for(link, per_s), 0.0, 0.0
    cut, primal_j, reachable_j, costings, is_costed = best_cut, math.inf, math.inf, 0, False
    for _ in range(DEVICE.most_steps):
        found = _best_at_cut(device, conditions, span, cut, local_cycles, tolerance_j / 2, enough_j)
        multiplier, costings, is_costed = found.local_multiplier, costings + found.costings, False
        if found.value > best_j:
            best_j, best_cut, best_multiplier = found.value, cut, multiplier
            relief_s, is_costed = found.relief_s, found.is_costed
        late_s, forwarders = found.tangent.slope, found.totals.forwarders
        rising, falling = narrowed(rising, falling, found.tangent)
        rising_forwarders, falling_forwarders = (
            (forwarders, falling_forwarders) if late_s > 0 else (rising_forwarders, forwarders)
        )
        proposal = _meeting_the_deadline(device, link, cut, found.totals, late_s)
        primal_j = min(primal_j, found.tangent.value + late_s * (proposal - per_s))
        top_j = crossing(rising, falling)[1]
        reachable_j = top_j if top_j < primal_j else primal_j
        if not reachable_j - best_j > max(tolerance_j, DEVICE.rough * (best_j - enough_j)):
            break
        if top_j == top_j and not 1.01 * rising.at < proposal < 0.99 * falling.at:
            proposal = _next(rising, falling)
        proposal = clipped_per_s(device, proposal)
        if proposal == per_s:
            break
        per_s, cut = proposal, cut_for(link, proposal)
    point = Point(local_cycles, best_cut.per_s, best_multiplier)
    if not is_costed:
        relief_s = cost_ways(device, conditions, span, best_cut, local_cycles, best_multiplier)
        best_j, costings = value_at(device, span, point, local_cycles), costings + 1
    undecided = 0 if math.isnan(rising.at + falling.at) else rising_forwarders ^ falling_forwarders
    return Dual(best_j, max(reachable_j, best_j), point, relief_s, primal_j - best_j, undecided, costings)
