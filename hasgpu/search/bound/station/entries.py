"""Solving the entries that a selection has chosen, and measuring what their true conditions would cost them."""

import math

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device.conditions import Conditions, answer
from hasgpu.search.bound.device.solver import Solved
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.station.cases import NONE, SAMPLES, Case, Node, capacity_of, value_at
from hasgpu.search.bound.station.pricing_room import CURRENT, Member, Room
from hasgpu.search.bound.station.selection import select
from hasgpu.search.bound.tuning import PRICING, WORK


@loop
def _ask(node: Node, room: Room, number: int) -> Conditions:
    """The conditions of the entry's device in its case. The tolerance and what is enough are left as they were."""
    entry, region, given = node.entries[number], node.regions[0], room.conditions[0]
    case, choice = node.cases[entry.case], node.choices[entry.sender]
    given.sender, given.station, given.heads = entry.sender, case.station, max(case.fewest, 1)
    given.band_share = 1 - region.least_share if case.station else region.most_share
    given.interference, given.most_nats = entry.least_interference, entry.most_nats
    given.least_busy_s, given.most_busy_s = case.least_busy_s, case.most_busy_s
    given.macro_least_busy_s, given.macro_most_busy_s = region.least_busy_s, region.most_busy_s
    given.multiplier, given.macro_multiplier = case.valued_at, case.macro_valued_at
    given.present, given.absent = choice.present, choice.absent
    return given


@inlined
def _solved(drop: Drop, room: Room) -> Solved:
    solved = answer(drop, room.device, room.conditions[0])
    room.progress[0].work += WORK.solve + WORK.pivot * solved.pivots * len(room.device.weights)
    return solved


@inlined
def _best_plan(drop: Drop, node: Node, case: Case, number: int) -> tuple[int, float]:
    """Of the entry's hints that fit its case, with its cost at the case's multipliers, which may be infinite."""
    best, best_j = SAMPLES * number, math.inf
    for place in range(SAMPLES * number, SAMPLES * (number + 1)):
        hint = node.hints[place]
        cost_j = hint.cost + case.valued_at * hint.load + case.macro_valued_at * hint.forwarded
        if cost_j < best_j and hint.load <= capacity_of(drop, case) * (1 + 1e-6):
            best, best_j = place, cost_j
    return best, best_j


@inlined
def _least_useful(node: Node, case: Case, number: int) -> int:
    """Of the entry's samples: the lowest without a plan, or else the furthest from the case's multiplier."""
    chosen, most = NONE, -math.inf
    for place in range(SAMPLES * number, SAMPLES * (number + 1)):
        sample = node.samples[place]
        distance = abs(sample.multiplier - case.valued_at) + abs(sample.macro_multiplier - case.macro_valued_at)
        distance = distance if node.hints[place].cost < math.inf else 1e30 / (1e-30 + sample.bound)
        if distance > most:
            chosen, most = place, distance
    return chosen


@inlined
def _sample(drop: Drop, node: Node, room: Room, case: Case, number: int, near: int, looks_ahead: bool) -> None:
    """Solves the entry: if it looks ahead, beyond the case's multipliers, so as to cover the next ones too."""
    entry, given, place = node.entries[number], _ask(node, room, number), _least_useful(node, case, number)
    if node.hints[near].cost == math.inf:
        node.rises[number].heads = 0
    elif looks_ahead:
        lead = given.multiplier - node.samples[near].multiplier
        given.multiplier = max(
            given.multiplier + math.copysign(PRICING.ahead * given.multiplier, lead) * (lead != 0), 0.0
        )
    if looks_ahead and node.hints[near].forwarded == 0:
        given.macro_multiplier *= 1 - PRICING.ahead
    given.enough_j = PRICING.enough * max(entry.value, node.multipliers[entry.sender], room.progress[0].tolerance_j)
    bound, plan, _ = _solved(drop, room)
    sample, hint = node.samples[place], node.hints[place]
    sample.bound = max(bound, value_at(drop, node, number, given.multiplier, given.macro_multiplier))
    sample.multiplier, sample.macro_multiplier, hint.cost = given.multiplier, given.macro_multiplier, math.inf
    entry.value = max(entry.value, value_at(drop, node, number, case.valued_at, case.macro_valued_at))
    if bound < 0.99 * given.enough_j:
        hint.parts, hint.load, hint.forwarded, hint.nats = plan.parts, plan.load, plan.forwarded, plan.nats
        hint.cost = min(plan.cost, sample.bound + given.tolerance_j)  # so that a search that was cut short stands
        hint.cost -= given.multiplier * hint.load + given.macro_multiplier * hint.forwarded


@loop
def solve_selection(drop: Drop, node: Node, case: Case, room: Room, to_beat: float) -> bool:
    """Selects until every chosen entry is solved. Returns False if the case's value reaches `to_beat`, or work ends."""
    selection, progress = room.selections[CURRENT], room.progress[0]
    while True:
        select(drop, node, case, room, to_beat)
        case.value = max(case.value, selection.value)
        if case.value >= to_beat or progress.work > progress.most_work:
            return False
        tolerance_j = progress.tolerance_j / max(selection.heads, 1)
        room.conditions[0].tolerance_j = tolerance_j / 2
        risen_j, is_solved = selection.value, True
        for place in range(selection.heads):
            member = room.chosen[place]
            entry = node.entries[member.entry]
            before_j = entry.value
            for looks_ahead in (True, False):
                member.hint, planned_j = _best_plan(drop, node, case, member.entry)
                if planned_j <= entry.value + tolerance_j or (planned_j == math.inf and entry.value > 1.01 * before_j):
                    break
                _sample(drop, node, room, case, member.entry, member.hint, looks_ahead)
                is_solved = False
            risen_j += entry.value - before_j
            if risen_j >= to_beat:
                break
        if is_solved:
            break

    selection.load = interference = 0.0
    for place in range(selection.heads):
        member = room.chosen[place]
        sender, hint = node.entries[member.entry].sender, node.hints[member.hint]
        member.sender, member.parts, member.interference = sender, hint.parts, interference
        member.nats, member.load, member.forwarded = hint.nats, hint.load, hint.forwarded
        member.cost, member.rise_j = hint.cost + case.macro_valued_at * hint.forwarded, 0.0
        selection.load += hint.load
        if drop.interferes:
            top_snr = drop.devices[sender].max_power_w * drop.snr_per_watt[case.station, sender]
            interference += min(hint.nats, math.log1p(top_snr * math.exp(-interference)))
    return True


@inlined
def _rise_j(drop: Drop, node: Node, room: Room, case: Case, member: Member, heads: int, busy_s: float) -> float:
    """What its parts would cost the member more among so many, at this busy time and its true interference."""
    entry, rise = node.entries[member.entry], node.rises[member.entry]
    interference = max(member.interference, entry.least_interference)
    is_slower = heads > max(case.fewest, 1) or interference > entry.least_interference
    if not ((is_slower and member.nats > 0) or (busy_s > case.least_busy_s and member.load > 0)):
        return 0.0
    is_known = rise.heads >= heads and rise.busy_s >= busy_s and rise.interference >= interference
    is_same = rise.heads == heads and rise.busy_s <= 1.001 * busy_s and rise.interference <= 1.001 * interference
    tolerance_j = room.conditions[0].tolerance_j
    is_exact_enough = rise.tolerance_j <= 2 * max(tolerance_j, rise.cost)
    if not (is_known and is_exact_enough and (is_same or rise.cost < tolerance_j)):
        given = _ask(node, room, member.entry)
        given.heads, given.interference, given.enough_j = (
            heads,
            interference,
            entry.value + 4 * room.progress[0].tolerance_j,
        )
        given.present, given.absent = member.parts, ~member.parts
        given.least_busy_s, given.most_busy_s = busy_s, max(case.most_busy_s, busy_s)
        bound, plan, _ = _solved(drop, room)
        rise.cost, rise.forwarded, rise.heads = max(bound - entry.value, 0.0), plan.forwarded, heads
        rise.busy_s, rise.interference = busy_s * (1 + 1e-6), interference * (1 + 1e-6)
        rise.tolerance_j = tolerance_j
    member.forwarded = rise.forwarded
    return rise.cost


@loop
def rise_j(drop: Drop, node: Node, case: Case, room: Room, slot: int, busy_s: float, enough_j: float) -> float:
    """What a selection would cost more at its own head count and this busy time. It stops once that is enough."""
    heads, total_j = room.selections[slot].heads, 0.0
    for place in range(slot * len(node.choices), slot * len(node.choices) + heads):
        member = room.chosen[place]
        member.rise_j = _rise_j(drop, node, room, case, member, 1 if drop.interferes else heads, busy_s)
        total_j += member.rise_j
        if total_j > enough_j:
            break
    return total_j
