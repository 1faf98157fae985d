"""Step 9: under NOMA, a station selects its devices by a knapsack, from the one that it decodes last.

A device's interference, in nats, is the sum of the rates of those before it in that order. Its entries in a case
divide the plane of its rate and its interference into rectangles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.estimates import rise_by_interference
from hasgpu.search.bound.quick.node import NONE, Node, copy_entry, has_room, is_solved
from hasgpu.search.bound.quick.selection import REFINED, ROUNDING, Room, Selection, margin_of, refund_of
from hasgpu.search.bound.quick.tuning import NOMA, WORK

_EDGE = 1e-9  # nats of rounding in a sum of rates

_LABEL = np.dtype([("interference", "f8"), ("value", "f8"), ("trail", "i8")])
_STEP = np.dtype([("entry", "i4"), ("before", "i4")])


class Knapsack(NamedTuple):
    """To work in. A label stands for paths through the devices so far: none has less interference, or a lower value."""

    labels: Any  # one for each bucket of values, from the highest
    kept: Any  # the labels that no other beats in both, by rising value and falling interference
    trails: Any  # the entries that lead to each label, as lists
    resolution_j: float  # the width of a bucket, if there are enough of them


def room_for_knapsack(devices: int) -> Knapsack:
    labels = np.zeros(NOMA.most_buckets, _LABEL)
    return Knapsack(labels, labels.copy(), np.zeros(NOMA.most_buckets * (devices + 1), _STEP), 0.0)


@inlined
def _passed_on(node: Node, number: int, interference: float) -> float:
    """The least interference that the next device meets, or infinity if this entry cannot have so much."""
    if node.entries[number].solution == NONE:
        return interference
    ranges = node.solutions[node.entries[number].solution]
    interference = max(interference, 1.0 * ranges.interference_low)
    if interference > ranges.interference_high + _EDGE:
        return math.inf
    return float(interference + ranges.rate_low)


@inlined
def _without_interference(node: Node, case: Any, room: Room) -> tuple[int, bool]:
    """Choose each device's best entry, if it gains. Returns their number, and whether they fit together."""
    heads, interference, scanned = 0, 0.0, 0
    for place in room.hopefuls:
        if place == NONE:
            break
        number, best, least = case.first_entry + place, NONE, 0.0
        while number != NONE:
            if margin_of(node, number) < least:
                best, least = number, margin_of(node, number)
            number, scanned = node.entries[number].next, scanned + 1
        if best != NONE:
            room.chosen[heads], room.margins[heads] = best, least
            heads, interference = heads + 1, _passed_on(node, best, interference)
    node.state[0].work += scanned // WORK.scanned_for_one
    return heads, interference < math.inf


@loop
def _extend(
    drop: Drop, node: Node, case: Any, knapsack: Knapsack, best: int, count: int, steps: int
) -> tuple[int, int]:
    """Take the `count` kept labels past the device whose best entry this is. Returns the new `count` and `steps`.

    Labels that fall in one bucket merge into one with the best of both, which can only lower the value.
    """
    labels, kept, trails = knapsack.labels, knapsack.kept, knapsack.trails
    deepest_j = -(kept[0].value + margin_of(node, best))
    width_j = max(knapsack.resolution_j, deepest_j / (len(labels) - 1))
    last = int(deepest_j / width_j) if 0 < deepest_j < math.inf else 0
    for label in labels[: last + 1]:
        label.interference = label.value = math.inf
    for old in kept[:count]:
        label = labels[min(max(int(-old.value / width_j), 0), last)]
        label.interference, label.value, label.trail = old.interference, min(label.value, old.value), old.trail
    first_step, tried = steps, 0
    number = case.first_entry + node.entries[best].link - drop.stations[case.station].first_link
    while number != NONE:
        margin = margin_of(node, number)
        for place in range(count - 1 if margin < 0 else -1, -1, -1):
            old, tried = kept[place], tried + 1
            interference, value = _passed_on(node, number, old.interference), old.value + margin
            if interference == math.inf:
                break
            label = labels[min(max(int(-value / width_j), 0), last)]
            if interference < label.interference:
                if label.interference == math.inf or label.trail < first_step:
                    label.trail, steps = steps, steps + 1
                label.interference = interference
                trails[label.trail].entry, trails[label.trail].before = number, old.trail
            label.value = min(label.value, value)
        number = node.entries[number].next
    count = 0
    for place in range(last, -1, -1):
        if labels[place].interference < (kept[count - 1].interference if count else math.inf):
            kept[count], count = labels[place], count + 1
    node.state[0].work += (tried + last // 2) // WORK.packed_for_one
    return count, steps


@loop
def _pack(drop: Drop, node: Node, case: Any, room: Room, knapsack: Knapsack, hopefuls: int) -> tuple[float, int]:
    """Dynamic programming over the devices in `chosen`. Returns the least value, and leaves its entries there."""
    best, trails = knapsack.kept[0], knapsack.trails
    best.interference, best.value, best.trail = 0.0, 0.0, NONE
    count, steps = 1, 0
    for hopeful in room.chosen[:hopefuls]:
        count, steps = _extend(drop, node, case, knapsack, hopeful, count, steps)

    heads, step = 0, best.trail
    while step != NONE:
        heads, step = heads + 1, trails[step].before
    step = best.trail
    for place in range(heads - 1, -1, -1):
        room.chosen[place], step = trails[step].entry, trails[step].before
    return best.value, heads


@inlined
def select(drop: Drop, node: Node, number: int, room: Room, knapsack: Knapsack, to_beat: float) -> Selection:
    """It may give up on a value above `to_beat`."""
    case, gains_j = node.cases[number], 0.0
    heads, they_fit = _without_interference(node, case, room)
    for margin in room.margins[:heads]:
        gains_j += margin
    if (gains_j - refund_of(drop, case)) * (1 + 1e-9) >= to_beat:
        return Selection((gains_j - refund_of(drop, case)) * (1 + 1e-9), number, NONE)
    if not they_fit:
        gains_j, heads = _pack(drop, node, case, room, knapsack, heads)
    return Selection((gains_j - refund_of(drop, case)) * (1 + ROUNDING), number, heads)


@loop
def _branch(drop: Drop, node: Node, number: int, by_rate: bool, at: float) -> bool:
    """The entry keeps the lower part of its rectangle, and a new one takes the upper. Returns whether it did."""
    state, entry, at = node.state[0], node.entries[number], float(np.float32(at))
    lower = node.solutions[entry.solution]
    low, high = (lower.rate_low, lower.rate_high) if by_rate else (lower.interference_low, lower.interference_high)
    if not (low + NOMA.finest < at < high and has_room(node, 0, 1, 1)):
        return False
    copy_entry(node, number, state.entries)
    entry.next, state.entries = state.entries, state.entries + 1
    upper = node.solutions[node.entries[entry.next].solution]
    if by_rate:
        lower.rate_high = upper.rate_low = at
        top_snr = drop.devices[entry.sender].max_power_w * drop.links[entry.link].snr_per_watt
        bearable = math.log(top_snr / math.expm1(at)) + 1e-4  # with more, no power gives this rate
        upper.interference_high = min(upper.interference_high, bearable)
        lower.slack_j = math.inf
    else:
        lower.interference_high = upper.interference_low = at
        upper.slack_j = math.inf
    return True


class _Walk(NamedTuple):
    """The interference after some of a selection's devices."""

    assumed: float  # by the knapsack
    actual: float  # at the rates of their solutions


@loop
def _past(drop: Drop, node: Node, number: int, walk: _Walk) -> tuple[_Walk, float, float]:
    """Also about what this device's entry would rise by at the assumed interference, and at the actual one."""
    entry = node.entries[number]
    solution, device = node.solutions[entry.solution], drop.devices[entry.sender]
    snr_per_watt, low = drop.links[entry.link].snr_per_watt, 1.0 * solution.interference_low
    reachable = math.log1p(device.max_power_w * snr_per_watt * math.exp(-walk.actual))
    nats = max(min(1.0 * solution.nats, reachable), 1.0 * solution.rate_low)
    after = _Walk(max(walk.assumed, low) + solution.rate_low, max(walk.actual, low) + nats)
    assumed_j = rise_by_interference(device, solution, snr_per_watt, walk.assumed)
    return after, assumed_j, rise_by_interference(device, solution, snr_per_watt, walk.actual)


@inlined
def _worth_of_a_nat(walk: _Walk, assumed_j: float, actual_j: float) -> float:
    return (actual_j - assumed_j) / (walk.actual - walk.assumed + 1e-9)


@loop
def refine(drop: Drop, node: Node, selection: Selection, room: Room, tolerance_j: float) -> float:
    """Divide rectangles, if the selection's interference is understated by enough. Returns as cases.refine does."""
    walk, all_rises_j, j_per_nat = _Walk(0.0, 0.0), 0.0, 0.0
    for number in room.chosen[: selection.heads]:
        after, assumed_j, actual_j = _past(drop, node, number, walk)
        all_rises_j, j_per_nat = all_rises_j + actual_j, j_per_nat + _worth_of_a_nat(walk, assumed_j, actual_j)
        walk = after
    if not all_rises_j > tolerance_j:
        return all_rises_j

    walk, has_divided, least_j = _Walk(0.0, 0.0), False, NOMA.worth_dividing * all_rises_j / selection.heads
    for number in room.chosen[: selection.heads]:
        after, by_interference_j, actual_j = _past(drop, node, number, walk)
        j_per_nat -= _worth_of_a_nat(walk, by_interference_j, actual_j)  # now to the devices after this one
        solution = node.solutions[node.entries[number].solution]
        unseen_nats = after.actual - max(walk.actual, 1.0 * solution.interference_low) - solution.rate_low
        by_rate_j = j_per_nat * unseen_nats
        if by_rate_j > max(by_interference_j, least_j):
            is_at_the_top = solution.nats > solution.rate_high - NOMA.finest
            share = 0.5 if is_at_the_top else NOMA.just_below
            has_divided |= _branch(drop, node, number, True, solution.rate_low + share * unseen_nats)
        elif by_interference_j > least_j:
            at = solution.interference_low + NOMA.just_below * (walk.assumed - solution.interference_low)
            has_divided |= _branch(drop, node, number, False, at)
        walk = after
    return REFINED if has_divided else 0.0


@loop
def understated_j(drop: Drop, node: Node, members: Any) -> float:
    """About what these members of a selection would cost more, at their actual interference."""
    walk, rise_j = _Walk(0.0, 0.0), 0.0
    for member in members:
        if is_solved(node, member.entry):
            walk, _, actual_j = _past(drop, node, member.entry, walk)
            rise_j += actual_j
    return rise_j
