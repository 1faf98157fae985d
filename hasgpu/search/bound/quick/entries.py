"""Step 5: solving an entry's subproblem, and knowing when that is worth doing again."""

import math
from typing import Any

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.model.decision import THETA
from hasgpu.search.bound.quick import estimates
from hasgpu.search.bound.quick.device import DeviceBound, Start, device_bound, no_start
from hasgpu.search.bound.quick.drop import Drop, device_of
from hasgpu.search.bound.quick.node import LOUDEST, NONE, Node, new_solution
from hasgpu.search.bound.quick.subproblem import Conditions
from hasgpu.search.bound.quick.tuning import REFINING, WORK
from hasgpu.search.bound.quick.uplink import Link, make_link

_FLOAT32 = 1 - 1e-6  # a solution's conditions are rounded


@inlined
def band_of(drop: Drop, node: Node, station: int, heads: int) -> float:
    """Both tiers get the widest band that the node allows them."""
    state, own = node.state[0], drop.stations[station]
    share = max(state.share_high if station == 0 else 1 - state.share_low, THETA)
    return float(share * own.band_hz * drop.shares[own.radio, heads - 1].band)


@inlined
def gain_of(drop: Drop, station: int, heads: int) -> float:
    """Of the station's antennas."""
    return float(drop.shares[drop.stations[station].radio, heads - 1].gain)


@inlined
def strength_of(drop: Drop, node: Node, station: int, heads: int) -> float:
    """No rate falls faster than this as a station fills. It only steers."""
    return band_of(drop, node, station, heads) * gain_of(drop, station, heads)


@inlined
def narrowing(drop: Drop, node: Node, case: Any, heads: int) -> float:
    """By what share the case overstates the strength of a link among so many devices."""
    assumed = strength_of(drop, node, case.station, case.fewest)
    return assumed / strength_of(drop, node, case.station, max(heads, 1)) - 1


@inlined
def conditions_at(
    drop: Drop, station: int, link: Link, busy_s: float, multiplier: float, macro_busy_s: float, macro_multiplier: float
) -> Conditions:
    own, may_forward = drop.stations[station], station > 0
    return Conditions(
        link=link,
        cpu_hz=own.cpu_hz,
        busy_s=busy_s,
        joule_per_cycle=own.joule_per_cycle + multiplier,
        macro_busy_s=macro_busy_s if may_forward else math.inf,
        macro_joule_per_cycle=drop.stations[0].joule_per_cycle + macro_multiplier if may_forward else math.inf,
        backhaul_joule_per_bit=drop.backhaul_joule_per_bit,
        backhaul_s_per_bit=drop.backhaul_s_per_bit,
    )


@inlined
def _link_of(drop: Drop, node: Node, case: Any, entry: Any) -> Link:
    """Under NOMA, the interference divides the SNR, and the top of the rate's range limits the power."""
    solution, device = node.solutions[entry.solution], drop.devices[entry.sender]
    snr_per_watt = drop.links[entry.link].snr_per_watt * gain_of(drop, case.station, case.fewest)
    power_w = device.max_power_w
    if solution.interference_low > 0:
        snr_per_watt *= math.exp(-1.0 * solution.interference_low) * (1 + 1e-12)
    if solution.rate_high < LOUDEST:
        power_w = min(power_w, math.expm1(1.0 * solution.rate_high) / snr_per_watt * (1 + 1e-12))
    return make_link(band_of(drop, node, case.station, case.fewest), snr_per_watt, power_w, device.useless_bps)


@inlined
def _is_within(node: Node, entry: Any, solution: Any) -> bool:
    """Whether the entry's rate is no higher, and its interference no lower, than the solution's."""
    if entry.solution == NONE:
        return bool(solution.rate_high == LOUDEST and solution.interference_low == 0)
    own = node.solutions[entry.solution]
    return bool(own.rate_high <= solution.rate_high and own.interference_low >= solution.interference_low)


@loop
def _pass_on(drop: Drop, node: Node, solved: Any, solution: Any, link: int, value: float) -> None:
    """A bound from the case `solved` holds in each case of this link, no stronger, whose conditions are no better."""
    station, source = drop.links[link].station, drop.stations[solved.station]
    own, cycles = drop.stations[station], drop.devices[drop.links[link].sender].all_cycles
    band_hz, gain = band_of(drop, node, solved.station, solved.fewest), gain_of(drop, solved.station, solved.fewest)
    holds_without = station == 0 or node.state[0].macro_multiplier == 0
    number = station if own.cpu_hz <= source.cpu_hz else NONE
    while number != NONE:
        case = node.cases[number]
        number, following = case.next, case.first_entry + link - own.first_link
        if case.busy_low < solved.busy_low:
            continue
        if band_of(drop, node, station, case.fewest) > band_hz or gain_of(drop, station, case.fewest) > gain:
            continue
        cheaper_j = source.joule_per_cycle + solved.multiplier - (own.joule_per_cycle + case.multiplier)
        passed = value - cheaper_j * cycles * (1 + 1e-12) - 1e-14 * abs(value) if cheaper_j > 0 else value
        while following != NONE:
            entry = node.entries[following]
            following = entry.next
            if entry.without_macro_multiplier < passed and _is_within(node, entry, solution):
                entry.value = max(entry.value, passed)
                entry.without_macro_multiplier = passed if holds_without else entry.without_macro_multiplier


@inlined
def _record(solution: Any, found: DeviceBound) -> None:
    usage, start = found.usage, found.start
    solution.load, solution.forwarded = usage.load, usage.forwarded
    solution.nats, solution.upload_s = usage.nats, usage.upload_s
    solution.uplink_j, solution.spare_s = usage.uplink_j, usage.spare_s
    solution.waits, solution.macro_waits = usage.waits, usage.macro_waits
    solution.wait_j_per_s, solution.macro_wait_j_per_s = usage.wait_j_per_s, usage.macro_wait_j_per_s
    solution.waiting_s, solution.waiting_j = usage.waiting_s, usage.waiting_j
    solution.local_parts = start.local_parts
    solution.local_cycles, solution.deadline_multiplier = start.local_cycles, start.deadline_multiplier


@loop
def solve(drop: Drop, node: Node, case: Any, entry: Any, tolerance_j: float) -> None:
    """The caller has seen to the room for a solution."""
    state, device = node.state[0], device_of(drop, entry.sender)
    solution = new_solution(node, entry) if entry.solution == NONE else node.solutions[entry.solution]
    link = _link_of(drop, node, case, entry)
    conditions = conditions_at(
        drop, case.station, link, case.busy_low, case.multiplier, state.busy_low, state.macro_multiplier
    )
    start = Start(solution.local_parts, 1.0 * solution.local_cycles, 1.0 * solution.deadline_multiplier)
    enough_j = max(node.assignments[entry.sender].multiplier, entry.value + tolerance_j)
    found = device_bound(device, conditions, drop.spans, start, tolerance_j, enough_j)
    state.work += found.work + WORK.solving

    _pass_on(drop, node, case, solution, entry.link, found.value)
    if case.station > 0 and case.fewest == 1 and case.busy_low == 0:
        for weaker in drop.links_of[entry.sender, 1:]:
            if weaker != entry.link and drop.links[weaker].snr_per_watt <= drop.links[entry.link].snr_per_watt:
                _pass_on(drop, node, case, solution, weaker, found.value)
        state.work += len(drop.links_of[0]) // WORK.passed_for_one
    _record(solution, found)
    slack_j = found.slack_j if found.value > enough_j else min(found.slack_j, tolerance_j)
    solution.slack_j = max(slack_j, REFINING.unseen * tolerance_j)
    solution.strength = strength_of(drop, node, case.station, case.fewest)
    solution.busy_s, solution.multiplier = case.busy_low, case.multiplier
    solution.macro_busy_s, solution.macro_multiplier = state.busy_low, state.macro_multiplier


@inlined
def is_stale(drop: Drop, node: Node, case: Any, entry: Any, tolerance_j: float) -> bool:
    """Whether solving it again may raise it by more than the tolerance."""
    if entry.solution == NONE or node.solutions[entry.solution].slack_j == math.inf:
        return True
    solution, device, state = node.solutions[entry.solution], drop.devices[entry.sender], node.state[0]
    narrower = solution.strength / strength_of(drop, node, case.station, case.fewest) - 1
    rise_j = estimates.rise_by_band(device, solution, narrower)
    if case.busy_low * _FLOAT32 > solution.busy_s:
        rise_j += estimates.rise_by_wait(device, solution, case.busy_low)
    rise_j += estimates.rise_by_macro_wait(device, solution, state.busy_low * _FLOAT32)
    rise_j += max(case.multiplier * _FLOAT32 - solution.multiplier, 0.0) * solution.load
    rise_j += max(state.macro_multiplier * _FLOAT32 - solution.macro_multiplier, 0.0) * solution.forwarded
    return bool(rise_j + solution.slack_j > 1.01 * tolerance_j)


@loop
def bound_with_empty_servers(drop: Drop, device: int, station: int, link: Link, tolerance_j: float) -> DeviceBound:
    conditions = conditions_at(drop, station, link, 0.0, 0.0, 0.0, 0.0)
    return device_bound(device_of(drop, device), conditions, drop.spans, no_start(), tolerance_j, math.inf)


@loop
def refresh_cap(drop: Drop, node: Node, device: int, tolerance_j: float) -> None:
    """No multiplier is above the device's bound at a small cell that does not list it, so that none would take it."""
    own, unlisted, assignment = drop.devices[device], len(drop.stations) - 1, node.assignments[device]
    snr_per_watt = own.unlisted_snr * gain_of(drop, unlisted, 1)
    link = make_link(band_of(drop, node, unlisted, 1), snr_per_watt, own.max_power_w, own.useless_bps)
    found = bound_with_empty_servers(drop, device, unlisted, link, tolerance_j)
    assignment.cap, assignment.cap_is_fresh = max(assignment.cap, found.value), 1
    node.state[0].work += found.work
