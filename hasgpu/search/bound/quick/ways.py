"""Step 3: given X and the multipliers, each task takes the cheapest of its ways, whatever the others do."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick import routes
from hasgpu.search.bound.quick.routes import BOTH, BRANCHED_TASKS, MACRO, STATION, Route
from hasgpu.search.bound.quick.splits import Split, best_cut, best_cut_for_both, cost_split, remote_joule, remote_s
from hasgpu.search.bound.quick.subproblem import ROUNDING, Conditions, Device, Usage, most_per_s
from hasgpu.search.bound.quick.uplink import Cut

# Without a local part; split; split and at both servers; wholly local. An odd way is by the macro cell's server.
AWAY, SPLIT, _MIXED, LOCAL = 0, 2, 4, 6
_WAYS = 7

_WAY = np.dtype(
    [("value", "f8"), ("slope", "f8")]  # its line in X, from the X at which it was costed
    + [("size", "f8")]  # of the terms that may have cancelled in that value
    # The rest describes the plan that meets the line, and only steers. `kept_slope` is in the local multiplier.
    + [(name, "f8") for name in ("kept", "kept_slope", "time_s", "wait_s", "per_s", "per_bit", "nats")]
)


class Totals(NamedTuple):
    """Over the chosen ways: what the search for the multipliers needs."""

    kept: float  # cycles
    kept_slope: float
    time_s: float
    exposed_s: float  # of upload, that lengthens the latency
    excess_s: float  # that a faster upload could take off the latency
    hidden_per_s: float  # the highest value of a second among the other uploads
    forwarders: int  # a bit for each task


def room_for_ways(tasks: int) -> Any:
    return np.zeros((tasks, _WAYS), _WAY)


@inlined
def _rule_out(way: Any) -> None:
    way.value, way.slope = math.inf, 0.0


@inlined
def _cost_away(way: Any, split: Split, task: Any, route: Route) -> None:
    cut = split.cut
    way.value = remote_joule(task, route, cut) * task.cycles + cut.per_s * route.wait_s
    way.slope, way.size = cut.per_s * route.wait_slope, abs(route.joule_per_cycle) * task.cycles
    way.kept = way.kept_slope = 0.0
    way.time_s = remote_s(split.link, task, route, cut.nats, task.cycles)
    way.wait_s = route.wait_s + route.s_per_cycle * task.cycles
    way.per_s, way.per_bit, way.nats = cut.per_s, cut.per_bit, cut.nats


@inlined
def _cost_local(way: Any, split: Split, task: Any) -> None:
    share = min(task.cycles / split.local_cycles, 1.0)
    tangent_j = 3 * split.joule_per_cycle * share * share
    way.slope = split.cut.per_s * split.local_s / split.local_cycles - 2 / 3 * tangent_j * share
    way.value = (tangent_j - split.local_multiplier) * task.cycles + way.slope * split.local_cycles
    way.size = (tangent_j + abs(split.local_multiplier)) * task.cycles + split.cut.per_s * split.local_s
    way.kept, way.time_s = task.cycles, split.local_s
    way.kept_slope = way.wait_s = way.per_s = way.per_bit = way.nats = 0.0


@loop
def _cost_mixed(ways: Any, split: Split, task: Any, ends: tuple[Route, Route], guess_nats: float) -> None:
    """The two ends have the same waits, so under one cut the cheaper for a cycle is the cheaper at every X."""
    cut = best_cut_for_both(split, task, ends, guess_nats)
    end = 1 if remote_joule(task, ends[1], cut) < remote_joule(task, ends[0], cut) else 0
    cost_split(ways[_MIXED + end], split, task, ends[end], cut)


@inlined
def _cost_free_splits(ways: Any, conditions: Conditions, split: Split, task: Any, both: tuple[Route, Route]) -> None:
    """Under one cut, a task at both servers costs at least the cheaper route. Under two it needs a way of its own."""
    first = 1 if ways[AWAY + 1].value < ways[AWAY].value else 0
    second = 1 - first
    cut = best_cut(split, task, both[first], ways[SPLIT + first].nats)
    for route in range(2):
        cost_split(ways[SPLIT + route], split, task, both[route], cut)
    if ways[SPLIT + second].value < ways[SPLIT + first].value:
        cost_split(ways[SPLIT + second], split, task, both[second], best_cut(split, task, both[second], cut.nats))
        _cost_mixed(ways, split, task, routes.ends_of_both(conditions, both[0], both[1]), cut.nats)


@loop
def cost_ways(
    device: Device, conditions: Conditions, span: Any, cut: Cut, local_cycles: float, local_multiplier: float
) -> float:
    """Each way's line through this X, which holds all over the span. Returns the seconds by which a forwarded cycle
    is taken to shorten the waits.
    """
    split = Split(
        conditions.link, cut, device.joule_per_cycle, local_cycles, local_cycles / device.cpu_hz, local_multiplier
    )
    siblings = routes.siblings_of(device, conditions, span, cut.per_s, local_cycles)
    for number in range(device.task_count):
        task, ways = device.tasks[number], device.ways[number]
        station, macro, allowed = routes.routes_of(device, conditions, span, number, siblings, cut.per_s, local_cycles)
        for way in ways:
            _rule_out(way)
        if local_cycles > 0 and task.cycles <= span.high and allowed <= STATION:
            _cost_local(ways[LOCAL], split, task)
        if allowed in (STATION, MACRO):
            route, place = (station, 0) if allowed == STATION else (macro, 1)
            _cost_away(ways[AWAY + place], split, task, route)
            if local_cycles > 0:
                way = ways[SPLIT + place]
                cost_split(way, split, task, route, best_cut(split, task, route, way.nats))
            continue
        _cost_away(ways[AWAY], split, task, station)
        _cost_away(ways[AWAY + 1], split, task, macro)
        if local_cycles > 0 and allowed == BOTH:
            _cost_mixed(ways, split, task, (station, macro), cut.nats)
        elif local_cycles > 0:
            _cost_free_splits(ways, conditions, split, task, (station, macro))
    return siblings.weight * max(siblings.waiting - 1, 0) / conditions.cpu_hz


@inlined
def _cheapest(device: Device, task: int, first: int, last: int, shift: float) -> tuple[int, float]:
    best, least = first, math.inf
    for number in range(first, last):
        way = device.ways[task, number]
        if way.value == math.inf:
            continue
        change = way.slope * shift
        value = way.value + change - ROUNDING * (way.size + abs(way.value) + abs(change))
        if not value >= least:
            best, least = number, value if value == value else -math.inf  # a NaN must spoil the bound
    return best, least


@loop
def choose_ways(device: Device, fewest: int, most: int, shift: float) -> float:
    """The least sum of the tasks' lines at X + `shift`, with from `fewest` to `most` tasks that have a local part."""
    tasks, count, total = device.tasks, device.task_count, 0.0
    is_a_choice = fewest < count and most > 0
    for number in range(count):
        task, away_j, home_j = tasks[number], 0.0, 0.0
        if fewest < count:
            task.away, away_j = _cheapest(device, number, AWAY, SPLIT, shift)
        if most > 0:
            task.home, home_j = _cheapest(device, number, SPLIT, _WAYS, shift)
        task.away_j, task.home_j, place = away_j, home_j, number
        while is_a_choice and place:  # insertion sort, by what a local part adds
            before = tasks[tasks[place - 1].order]
            if not before.home_j - before.away_j > home_j - away_j:
                break
            tasks[place].order = tasks[place - 1].order
            place -= 1
        tasks[place].order = number
    for place in range(count):
        task = tasks[tasks[place].order]
        at_home = place < fewest or (place < most and task.home_j < task.away_j)
        task.way = task.home if at_home else task.away
        total += task.home_j if at_home else task.away_j
        if not abs(task.home_j - task.away_j) < math.inf:  # then the order cannot be trusted
            return -math.inf
    return total


@loop
def totals_of(device: Device, span: Any, link_bps: float, per_s: float, local_s: float, relief_s: float) -> Totals:
    kept = kept_slope = time_s = exposed_s = excess_s = hidden_per_s = 0.0
    forwarders = 0
    for number in range(device.task_count):
        task = device.tasks[number]
        way = device.ways[number, task.way]
        kept, kept_slope, time_s = kept + way.kept, kept_slope + way.kept_slope, time_s + way.time_s
        if way.per_s == per_s:
            exposed_s += (task.cycles - way.kept) / (task.cycles_per_bit * max(link_bps, 1e-200))
            excess_s += way.time_s - (local_s if task.way >= SPLIT else 0.0)
        else:
            hidden_per_s = max(hidden_per_s, way.per_s)
        if task.way % 2:
            time_s -= relief_s * (task.cycles - way.kept) if routes.allowed(span, number) != MACRO else 0.0
            forwarders |= 1 << min(number, BRANCHED_TASKS)
    return Totals(kept, kept_slope, time_s, exposed_s, excess_s, hidden_per_s, forwarders)


@loop
def fit_into(device: Device, local_cycles: float) -> None:
    """A task that is larger than X cannot be wholly local, though that way often ties with its split.

    Taken for its plan, it would make the device seem indifferent to its link and its server.
    """
    for number in range(device.task_count):
        task = device.tasks[number]
        if task.way == LOCAL and task.cycles > local_cycles:
            task.way = _cheapest(device, number, SPLIT, LOCAL, 0.0)[0]


@loop
def usage_of(device: Device, conditions: Conditions, span: Any, per_s: float, relief_s: float) -> Usage:
    """Of the chosen ways. `relief_s` is what cost_ways returned."""
    link = conditions.link
    load = forwarded = credited = nats = bits = uplink_j = time_s = spare_s = 0.0
    waits = macro_waits = wait_j_per_s = macro_wait_j_per_s = waiting_s = waiting_j = 0.0
    for number in range(device.task_count):
        task = device.tasks[number]
        way = device.ways[number, task.way]
        sent, time_s = task.cycles - way.kept, time_s + way.time_s
        if not sent > 0:
            continue
        sent_bits = sent / task.cycles_per_bit
        nats, bits, uplink_j = max(nats, way.nats), bits + sent_bits, uplink_j + way.per_bit * sent_bits
        spare_s += way.time_s - way.wait_s - sent_bits / (link.top_nats * link.bps_per_nat)
        if task.way % 2:
            forwarded, macro_waits = forwarded + sent, macro_waits + 1
            macro_wait_j_per_s += way.per_s
            credited += sent if routes.allowed(span, number) != MACRO else 0.0
        else:
            load, waits, waiting_s = load + sent, waits + 1, waiting_s + way.wait_s
            wait_j_per_s, waiting_j = wait_j_per_s + way.per_s, waiting_j + way.per_s * way.wait_s
    early_s = device.deadline_s - time_s
    if per_s >= most_per_s(device):  # else a late plan only shows that the search for mu ended early
        early_s = max(early_s, 0.0)
    return Usage(
        load=load,
        forwarded=forwarded,
        nats=nats,
        upload_s=bits / max(nats * link.bps_per_nat, 1e-20),
        uplink_j=uplink_j,
        spare_s=max(spare_s + early_s, 0.0),
        waits=waits,
        macro_waits=macro_waits,
        wait_j_per_s=wait_j_per_s,
        macro_wait_j_per_s=macro_wait_j_per_s,
        waiting_s=waiting_s - relief_s * credited,
        waiting_j=waiting_j - per_s * relief_s * credited,
    )


@loop
def most_local_gain(device: Device, conditions: Conditions, per_s: float) -> float:
    """After cost_ways at X = 0: the most that any local work could take off that bound."""
    count = device.task_count
    local_j = device.joule_per_cycle / count**2 - per_s * count / conditions.cpu_hz  # for a cycle, at the least
    gain_j = 0.0
    for number in range(count):
        away_j = _cheapest(device, number, AWAY, SPLIT, 0.0)[1]
        gain_j += max(away_j - local_j * device.tasks[number].cycles, 0.0)
    return gain_j * (1 + 10 * ROUNDING)
