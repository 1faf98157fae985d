"""Step 6: refining a case whose best devices, costed in their true conditions, would be far above its bound."""

import math
from typing import Any, NamedTuple

from hasgpu.backend.scalar import inlined, loop
from hasgpu.search.bound import estimates
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.entries import strength_of
from hasgpu.search.bound.node import NONE, Node, copy_case
from hasgpu.search.bound.selection import REFINED, Room, Selection
from hasgpu.search.bound.tuning import REFINING


class _Slack(NamedTuple):
    """About what a selection's value would rise by, if its case held only its own head count, or busy time."""

    by_heads_j: float
    by_waits_j: float
    load: float
    wait_j_per_s: float
    dearest_j: float  # of a local cycle: at a higher multiplier, none of its devices would send


@inlined
def _slack_of(drop: Drop, node: Node, selection: Selection, room: Room) -> _Slack:
    case, chosen = node.cases[selection.case], room.chosen[: selection.heads]
    cpu_hz = drop.stations[case.station].cpu_hz
    assumed = strength_of(drop, node, case.station, case.fewest)
    narrower = assumed / strength_of(drop, node, case.station, max(selection.heads, 1)) - 1
    load = wait_j_per_s = by_heads_j = by_waits_j = dearest_j = 0.0
    for number in chosen:
        load += node.solutions[node.entries[number].solution].load
    busy_s = min(load / cpu_hz, case.busy_high)
    for number in chosen:
        solution, device = node.solutions[node.entries[number].solution], drop.devices[node.entries[number].sender]
        wait_j_per_s += solution.wait_j_per_s
        local_j = 3 * device.joule_per_cycle + device.penalty_per_s * device.task_count / device.cpu_hz
        dearest_j = max(dearest_j, device.task_count * local_j)
        by_heads_j += estimates.rise_by_band(device, solution, narrower)
        by_waits_j += estimates.rise_by_wait(device, solution, busy_s)
        by_waits_j -= estimates.rise_by_wait(device, solution, case.busy_low)
    return _Slack(by_heads_j, by_waits_j if busy_s > 1.001 * case.busy_low else 0.0, load, wait_j_per_s, dearest_j)


@loop
def _set_multiplier(drop: Drop, node: Node, case: Any, multiplier: float, least: Any) -> None:
    """A lower one takes at most its change on all of a device's cycles off an entry."""
    cut = case.multiplier - multiplier
    if cut > 0:
        case.too_high = case.multiplier
    else:
        case.too_low = case.multiplier
    case.multiplier = multiplier
    for number in range(case.first_entry, case.first_entry + (drop.stations[case.station].links if cut > 0 else 0)):
        while number != NONE:
            entry = node.entries[number]
            all_cycles, number = drop.devices[entry.sender].all_cycles, entry.next
            loss_j = cut * all_cycles * (1 + 1e-12)
            entry.value -= loss_j + 1e-14 * abs(entry.value)
            entry.without_macro_multiplier -= loss_j + 1e-14 * abs(entry.without_macro_multiplier)
            least[entry.link] = min(least[entry.link], entry.value)
            if entry.solution != NONE and node.solutions[entry.solution].slack_j < math.inf:
                solution = node.solutions[entry.solution]
                solution.slack_j += cut * max(all_cycles - solution.load, 0.0)
                solution.multiplier = min(solution.multiplier, multiplier)


@inlined
def _better_multiplier(case: Any, slack: _Slack, cpu_hz: float, least: float, tolerance_j: float) -> float:
    """By bisection. At the optimum it is what a cycle more costs all who wait."""
    room, natural = case.busy_high * cpu_hz, slack.wait_j_per_s / cpu_hz
    if slack.load > room and case.too_high < math.inf:
        return float((case.multiplier + case.too_high) / 2)
    if slack.load > room:
        growth = min(max(slack.load / room - 1, REFINING.least_growth), 1.0)
        higher = max(case.multiplier * (1 + growth), natural) + tolerance_j / slack.load
        return float(max(min(higher, slack.dearest_j), case.multiplier))
    if slack.load < room / 2 and case.too_low <= least:
        return least
    if case.too_low <= least:
        return float(max(case.multiplier * min(slack.load / room, 1 - REFINING.least_growth), least))
    return float((case.multiplier + case.too_low) / 2)


@loop
def refine(drop: Drop, node: Node, selection: Selection, room: Room, tolerance_j: float) -> float:
    """Divide the case or change its multiplier, whichever promises most.

    Returns REFINED, or the estimated slack if that is within the tolerance.
    """
    case, slack = node.cases[selection.case], _slack_of(drop, node, selection, room)
    cpu_hz = drop.stations[case.station].cpu_hz
    least = node.state[0].macro_multiplier if case.station == 0 else 0.0
    multiplier = _better_multiplier(case, slack, cpu_hz, least, tolerance_j)
    excess = slack.load - case.busy_high * cpu_hz
    by_multiplier_j = REFINING.multiplier_first * excess * (multiplier - case.multiplier)
    by_heads_j = REFINING.heads_first * slack.by_heads_j
    # The macro cell's multiplier is refunded on cycles that nobody sends, and only a shorter range can stop that.
    by_refund_j = min(-excess * least, slack.wait_j_per_s * (case.busy_high - case.busy_low))
    most_j = max(by_multiplier_j, by_heads_j, slack.by_waits_j, by_refund_j)
    if not most_j > tolerance_j:
        return slack.by_heads_j + slack.by_waits_j + max(by_multiplier_j, by_refund_j, 0.0)
    if most_j == by_multiplier_j:
        _set_multiplier(drop, node, case, multiplier, room.least)
        return REFINED
    number = copy_case(drop, node, selection.case)
    if number == NONE:
        return most_j
    upper, busy_s = node.cases[number], min(slack.load / cpu_hz, case.busy_high)
    if most_j == by_heads_j:
        case.most = min(int(math.sqrt(case.fewest * selection.heads)), selection.heads - 1)
        upper.fewest = case.most + 1
    elif most_j == slack.by_waits_j:
        share = REFINING.below_the_load if excess < 0 else 0.5
        case.busy_high = upper.busy_low = case.busy_low + share * (busy_s - case.busy_low)
    else:
        just_above_s = 0.7 * busy_s + 0.3 * case.busy_high
        case.busy_high = upper.busy_low = max(just_above_s, 0.6 * case.busy_low + 0.4 * case.busy_high)
    return REFINED
