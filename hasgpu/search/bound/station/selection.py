"""Steps 6 and 7: the devices that a case would select, by its entries as they stand."""

import math

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.station.cases import (
    NONE,
    Case,
    Entry,
    Node,
    capacity_of,
    fall_of,
    macro_multiplier_of,
    multiplier_of,
    value_at,
)
from hasgpu.search.bound.station.pricing_room import CURRENT, Room
from hasgpu.search.bound.tuning import WORK

_ROUNDING = 1e-12  # of the terms of a selection's value
_EDGE = 1e-9  # nats of rounding in a sum of rates


@inlined
def _margin_of(node: Node, entry: Entry) -> float:
    return entry.value * (1 - _ROUNDING) - node.multipliers[entry.sender]


@inlined
def _least_margins(drop: Drop, node: Node, case: Case, room: Room) -> int:
    """Chooses every device that gains, within the case's head counts. They end up by rising margin."""
    chosen, heads = room.chosen, 0
    for number in range(case.first_entry, case.first_entry + len(node.choices)):
        margin = _margin_of(node, node.entries[number])
        last = chosen[heads - 1].margin if heads else -math.inf
        if heads < case.fewest or (heads < case.most and margin < 0 and last < 0):
            heads += 1
        elif not margin < last:
            continue
        place = heads - 1
        while place and chosen[place - 1].margin > margin:
            chosen[place].entry, chosen[place].margin = chosen[place - 1].entry, chosen[place - 1].margin
            place -= 1
        chosen[place].entry, chosen[place].margin = number, margin
    return heads


@inlined
def _passed_on(entry: Entry, interference: float) -> float:
    """The least interference that the next device meets, or infinity if this entry cannot have so much."""
    interference = max(interference, 1.0 * entry.least_interference)
    return math.inf if interference > entry.most_interference + _EDGE else interference + entry.least_nats


@inlined
def _best_rectangles(drop: Drop, node: Node, case: Case, room: Room) -> tuple[int, bool]:
    """Chooses each device's best entry, if it gains. Returns their number, and whether they fit together."""
    heads, interference = 0, 0.0
    for first in range(case.first_entry, case.first_entry + len(node.choices)):
        number, best, least = first, NONE, 0.0
        while number != NONE:
            margin = _margin_of(node, node.entries[number])
            if margin < least:
                best, least = number, margin
            number = node.entries[number].next
            room.progress[0].work += WORK.entry
        if best != NONE:
            member = room.chosen[heads]
            member.entry, member.margin, member.first_entry = best, least, first
            heads, interference = heads + 1, _passed_on(node.entries[best], interference)
    return heads, interference < math.inf


@loop
def _knapsack(drop: Drop, node: Node, case: Case, room: Room, hopefuls: int) -> tuple[int, float]:
    """NOMA's cheapest path through the chosen devices, by dynamic programming. It replaces them.

    Labels that fall in one bucket of values merge into one with the best of both, which can only lower the result.
    """
    buckets = len(room.labels) // 2
    labels, kept, steps = room.labels[:buckets], room.labels[buckets:], room.steps
    kept[0].interference, kept[0].value, kept[0].step = 0.0, 0.0, NONE
    count, step_count = 1, 0
    for hopeful in range(hopefuls):
        deepest_j = -(kept[0].value + room.chosen[hopeful].margin)
        per_j = 1 / max(room.progress[0].tolerance_j / hopefuls, deepest_j / (buckets - 1))
        last = min(int(deepest_j * per_j), buckets - 1)
        for place in range(last + 1):
            labels[place].interference = labels[place].value = math.inf
        for place in range(count):
            old = kept[place]
            label = labels[min(int(-old.value * per_j), last)]
            label.interference, label.value, label.step = old.interference, min(label.value, old.value), old.step
        first_step, number, tried = step_count, room.chosen[hopeful].first_entry, last
        while number != NONE:
            entry = node.entries[number]
            margin = _margin_of(node, entry)
            for place in range(count - 1 if margin < 0 else -1, -1, -1):
                old, tried = kept[place], tried + 1
                interference, value = _passed_on(entry, old.interference), old.value + margin
                if interference == math.inf:
                    break
                label = labels[min(int(-value * per_j), last)]
                if interference < label.interference:
                    if label.interference == math.inf or label.step < first_step:
                        label.step, step_count = step_count, step_count + 1
                    label.interference = interference
                    steps[label.step].entry, steps[label.step].before = number, old.step
                label.value = min(label.value, value)
            number = entry.next
        count = 0
        for place in range(last, -1, -1):
            if labels[place].interference < (kept[count - 1].interference if count else math.inf):
                kept[count], count = labels[place], count + 1
        room.progress[0].work += WORK.entry * tried

    heads, step = 0, kept[0].step
    while step != NONE:
        heads, step = heads + 1, steps[step].before
    step = kept[0].step
    for place in range(heads - 1, -1, -1):
        member = room.chosen[place]
        member.entry, step = steps[step].entry, steps[step].before
        member.margin = _margin_of(node, node.entries[member.entry])
    return heads, kept[0].value


@loop
def select(drop: Drop, node: Node, case: Case, room: Room, to_beat: float) -> None:
    """Makes it the current selection. With a value of `to_beat` or more, it may be no real one."""
    selection, they_fit = room.selections[CURRENT], True
    selection.multiplier = multiplier_of(node, case)
    macro_multiplier = macro_multiplier_of(node, case)
    if case.valued_at != selection.multiplier or case.macro_valued_at != macro_multiplier:
        case.valued_at, case.macro_valued_at = selection.multiplier, macro_multiplier
        for first in range(case.first_entry, case.first_entry + len(node.choices)):
            number = first
            while number != NONE:
                node.entries[number].value = value_at(drop, node, number, selection.multiplier, macro_multiplier)
                number = node.entries[number].next
                room.progress[0].work += 4 * WORK.entry
    if drop.interferes:
        heads, they_fit = _best_rectangles(drop, node, case, room)
    else:
        heads = _least_margins(drop, node, case, room)
        room.progress[0].work += WORK.entry * len(node.choices)
    margins_j, refund_j = 0.0, selection.multiplier * capacity_of(drop, case) * (1 + _ROUNDING)
    for place in range(heads):
        margins_j += room.chosen[place].margin
    if not they_fit and margins_j - refund_j < to_beat:
        heads, margins_j = _knapsack(drop, node, case, room, heads)
    selection.heads, selection.value = heads, margins_j - refund_j
    if heads and not drop.interferes:
        last = room.chosen[heads - 1].margin
        case.threshold = last if heads == (case.fewest if last > 0 else case.most) else 0.0


@inlined
def rough_value(drop: Drop, node: Node, case: Case) -> float:
    """At most the selection's value, and quicker: a threshold on the margins takes the place of the head counts."""
    threshold = case.threshold
    fall = fall_of(case.valued_at, case.macro_valued_at, multiplier_of(node, case), macro_multiplier_of(node, case))
    value = threshold * (case.fewest if threshold > 0 else case.most) - _ROUNDING * abs(threshold) * len(node.choices)
    for first in range(case.first_entry, case.first_entry + len(node.choices)):
        number, least = first, 0.0
        while number != NONE:
            entry = node.entries[number]
            least = min(least, _margin_of(node, entry) - fall * drop.devices[entry.sender].most_load - threshold)
            number = entry.next
        value += least
    return value - multiplier_of(node, case) * capacity_of(drop, case) * (1 + _ROUNDING)
