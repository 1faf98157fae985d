"""Step 5: changing a load multiplier, or a node's ranges, so that every entry stays true."""

import math
from typing import Any

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.node import NONE, Node, Ranges, is_solved


@inlined
def _less(value: float, loss: float) -> float:
    """Never rounded up."""
    return value - loss * (1 + 1e-12) - 1e-14 * abs(value)


@inlined
def _on_the_chord(at_low: float, at_high: float, place: float) -> float:
    """A device's least cost is concave in a load multiplier, and does not fall as that rises."""
    return max(_less(place * at_high + (1 - place) * at_low, 1e-14 * (abs(at_low) + abs(at_high))), at_low)


@inlined
def _regainable(lost_j: float, cut: float, cycles: float) -> float:
    """By solving an entry again: what it has lost beyond the cut on its solution's own cycles."""
    return min(max(lost_j - cut * cycles, 0.0), 1e30)


@inlined
def _lower_entry(drop: Drop, node: Node, case: Any, number: int, multiplier: float) -> None:
    """It falls by at most the change on all of its device's cycles, and to no less than its anchor allows."""
    entry, cut = node.entries[number], case.multiplier - multiplier
    all_cycles = drop.devices[entry.sender].all_cycles
    if multiplier >= case.anchor:
        place = (multiplier - case.anchor) / (case.multiplier - case.anchor)
        by_anchor = _on_the_chord(entry.at_anchor, entry.value, place)
    else:
        by_anchor = entry.at_anchor = _less(entry.at_anchor, (case.anchor - multiplier) * all_cycles)
    lowered = max(_less(entry.value, cut * all_cycles), by_anchor)
    if is_solved(node, number):
        solution = node.solutions[entry.solution]
        solution.slack_j += _regainable(entry.value - lowered, cut, solution.load)
        solution.multiplier = min(solution.multiplier, multiplier)
    entry.value, entry.without_macro_multiplier = lowered, _less(entry.without_macro_multiplier, cut * all_cycles)


@loop
def set_multiplier(drop: Drop, node: Node, case: Any, multiplier: float, least: Any) -> None:
    """When it rises, the one before becomes the case's anchor."""
    rises = multiplier >= case.multiplier
    for number in range(case.first_entry, case.first_entry + drop.stations[case.station].links):
        while number != NONE:
            entry = node.entries[number]
            if rises:
                entry.at_anchor = entry.value
            else:
                _lower_entry(drop, node, case, number, multiplier)
                least[entry.link] = min(least[entry.link], entry.value)
            number = entry.next
    if rises:
        case.too_low = case.anchor = case.multiplier
    else:
        case.too_high, case.anchor = case.multiplier, min(case.anchor, multiplier)
    case.multiplier, case.known_j = multiplier, -math.inf


@loop
def _lower_macro_multiplier(drop: Drop, node: Node, multiplier: float) -> None:
    """An entry falls by at most the change on all of its device's cycles."""
    state = node.state[0]
    cut, place = state.macro_multiplier - multiplier, multiplier / state.macro_multiplier
    for number in range(state.entries):
        entry = node.entries[number]
        if drop.links[entry.link].station == 0:
            continue
        most_j = cut * drop.devices[entry.sender].all_cycles
        lowered = max(_less(entry.value, most_j), _on_the_chord(entry.without_macro_multiplier, entry.value, place))
        if is_solved(node, number):
            solution = node.solutions[entry.solution]
            solution.slack_j += _regainable(entry.value - lowered, cut, solution.forwarded)
            solution.macro_multiplier = min(solution.macro_multiplier, multiplier)
        entry.value, entry.at_anchor = lowered, _less(entry.at_anchor, most_j)


def narrow(drop: Drop, node: Node, ranges: Ranges) -> None:
    """Give the node these ranges, which lie within its own."""
    state = node.state[0]
    if ranges.macro_multiplier < state.macro_multiplier:
        _lower_macro_multiplier(drop, node, ranges.macro_multiplier)
    if ranges.share_low != state.share_low:
        for assignment in node.assignments:
            assignment.cap_is_fresh = 0
    state.share_low, state.share_high = ranges.share_low, ranges.share_high
    state.busy_low, state.busy_high = ranges.busy_low, ranges.busy_high
    state.macro_multiplier = ranges.macro_multiplier
    number = 0
    while number != NONE:  # the macro cell's cases
        case = node.cases[number]
        case.busy_low, case.busy_high = max(case.busy_low, ranges.busy_low), min(case.busy_high, ranges.busy_high)
        case.multiplier = max(case.multiplier, ranges.macro_multiplier)
        number = case.next
