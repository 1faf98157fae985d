"""Step 6: refining a case whose best devices, costed in their true conditions, would be far above its bound."""

import math
from typing import Any, NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick import estimates
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.entries import narrowing
from hasgpu.search.bound.quick.loads import set_multiplier
from hasgpu.search.bound.quick.node import NONE, Node, copy_case
from hasgpu.search.bound.quick.selection import REFINED, Room, Selection
from hasgpu.search.bound.quick.subproblem import most_per_s
from hasgpu.search.bound.quick.tuning import REFINING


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
    narrower = narrowing(drop, node, case, selection.heads)
    load = wait_j_per_s = by_heads_j = by_waits_j = dearest_j = 0.0
    for number in chosen:
        load += node.solutions[node.entries[number].solution].load
    busy_s = min(load / cpu_hz, case.busy_high)
    for number in chosen:
        solution, device = node.solutions[node.entries[number].solution], drop.devices[node.entries[number].sender]
        wait_j_per_s += solution.wait_j_per_s
        local_j = 3 * device.joule_per_cycle + most_per_s(device) * device.task_count / device.cpu_hz
        dearest_j = max(dearest_j, device.task_count * local_j)
        by_heads_j += estimates.rise_by_band(device, solution, narrower)
        by_waits_j += estimates.rise_by_wait(device, solution, busy_s)
        by_waits_j -= estimates.rise_by_wait(device, solution, case.busy_low)
    return _Slack(by_heads_j, by_waits_j if busy_s > 1.001 * case.busy_low else 0.0, load, wait_j_per_s, dearest_j)


@inlined
def _better_multiplier(
    case: Any, slack: _Slack, cpu_hz: float, least: float, value: float, tolerance_j: float
) -> float:
    """By bisection. At the optimum it is what a cycle more costs all who wait.

    A rise lowers the value of the case's lighter selections, so its refund is held to a share of this one's value.
    A clear excess gets a rise that charges this one all its value: entries can then fall along their chords.
    """
    room, multiplier = case.busy_high * cpu_hz, case.multiplier
    excess = slack.load - room
    if excess > 0 and case.too_high < math.inf:
        return float((multiplier + case.too_high) / 2)
    if excess > 0:
        growth = min(max(excess / room, REFINING.least_growth), 1.0)
        higher = max(multiplier * (1 + growth), slack.wait_j_per_s / cpu_hz) + tolerance_j / slack.load
        higher = min(higher, multiplier + REFINING.most_refunded * (abs(value) + tolerance_j) / room)
        if excess > REFINING.overload * room:
            higher = max(higher, multiplier + (abs(value) + tolerance_j) / slack.load)
        return float(max(min(higher, slack.dearest_j), multiplier))
    if case.too_low > least:
        return float((multiplier + case.too_low) / 2)
    return float(max(multiplier * min(max(slack.load / room, 0.5), 1 - REFINING.least_growth), least))


@inlined
def _part_way(low: float, high: float, share: float) -> float:
    return low + share * (high - low)


@loop
def refine(drop: Drop, node: Node, selection: Selection, room: Room, tolerance_j: float, is_best: bool) -> float:
    """Divide the case or change its multiplier, whichever promises most.

    Only the station's best selection says which way the multiplier should go.
    Returns REFINED, or the estimated slack if that is within the tolerance.
    """
    case, slack = node.cases[selection.case], _slack_of(drop, node, selection, room)
    cpu_hz = drop.stations[case.station].cpu_hz
    least = node.state[0].macro_multiplier if case.station == 0 else 0.0
    multiplier = _better_multiplier(case, slack, cpu_hz, least, selection.value, tolerance_j)
    excess = slack.load - case.busy_high * cpu_hz
    by_multiplier_j = REFINING.multiplier_first * excess * (multiplier - case.multiplier) if is_best else 0.0
    by_heads_j = REFINING.heads_first * slack.by_heads_j
    # The macro cell's multiplier is refunded on cycles that nobody sends, and only a shorter range can stop that.
    by_refund_j = min(-excess * least, slack.wait_j_per_s * (case.busy_high - case.busy_low))
    most_j = max(by_multiplier_j, by_heads_j, slack.by_waits_j, by_refund_j)
    if not most_j > tolerance_j:
        return slack.by_heads_j + slack.by_waits_j + max(by_multiplier_j, by_refund_j, 0.0)
    is_far_above = excess > REFINING.far_above * case.busy_high * cpu_hz  # its head count says little then
    if most_j == by_multiplier_j or (is_far_above and by_multiplier_j > 0):
        set_multiplier(drop, node, case, multiplier, room.least)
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
        case.busy_high = upper.busy_low = _part_way(case.busy_low, busy_s, share)
    else:
        just_above_s = _part_way(busy_s, case.busy_high, REFINING.above_the_load)
        lowest_s = _part_way(case.busy_low, case.busy_high, REFINING.least_lower_part)
        case.busy_high = upper.busy_low = max(just_above_s, lowest_s)
    return REFINED
