"""Step 9: under NOMA, a station selects its devices by a knapsack, from the one that it decodes last.

A device's interference, in nats, is the sum of the rates of those before it in that order. Its entries in a case
divide the plane of its rate and its interference into rectangles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.scalar import inlined, loop
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.estimates import rise_by_interference
from hasgpu.search.bound.node import LOUDEST, NONE, Node, copy_entry, has_room
from hasgpu.search.bound.selection import REFINED, ROUNDING, Room, Selection, margin_of, refund_of
from hasgpu.search.bound.tuning import NOMA, WORK

_EDGE = 1e-9  # nats of rounding in a sum of rates

_LABEL = np.dtype([("interference", "f8"), ("value", "f8"), ("trail", "i8")])
_STEP = np.dtype([("entry", "i4"), ("before", "i4")])


class Knapsack(NamedTuple):
    """To work in."""

    labels: Any  # for each bucket of interference, the least that is in it, and the least value
    kept: Any  # the labels that no other beats in both
    trails: Any  # the entries that lead to each label, as lists


def room_for_knapsack(devices: int) -> Knapsack:
    labels = np.zeros(NOMA.most_buckets, _LABEL)
    return Knapsack(labels, labels.copy(), np.zeros(NOMA.most_buckets * (devices + 1), _STEP))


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
def _pack(drop: Drop, node: Node, case: Any, room: Room, knapsack: Knapsack, hopefuls: int) -> tuple[float, int]:
    """Dynamic programming over the devices in `chosen`. Returns the least value, and leaves its entries there.

    Labels that fall in one bucket merge into one with the best of both, which can only lower the value.
    """
    labels, kept, trails = knapsack
    first_link, all_snr = drop.stations[case.station].first_link, 0.0
    for number in room.chosen[:hopefuls]:
        entry = node.entries[number]
        all_snr += drop.devices[entry.sender].max_power_w * drop.links[entry.link].snr_per_watt
    buckets = min(NOMA.buckets_for_each * hopefuls, len(labels))
    buckets_per_nat = buckets / (math.log1p(all_snr) + 1e-6)
    kept[0].interference, kept[0].value, kept[0].trail = 0.0, 0.0, NONE
    count, steps, tried = 1, 0, 0
    for hopeful in room.chosen[:hopefuls]:
        for label in labels[:buckets]:
            label.interference = label.value = math.inf
        for old in kept[:count]:
            labels[min(int(old.interference * buckets_per_nat), buckets - 1)] = old
        first_step, number = steps, case.first_entry + node.entries[hopeful].link - first_link
        while number != NONE:
            margin = margin_of(node, number)
            for old in kept[: count if margin < 0 else 0]:
                interference, tried = _passed_on(node, number, old.interference), tried + 1
                if interference == math.inf:
                    break
                label = labels[min(int(interference * buckets_per_nat), buckets - 1)]
                label.interference = min(label.interference, interference)
                if old.value + margin < label.value:
                    if label.value == math.inf or label.trail < first_step:
                        label.trail, steps = steps, steps + 1
                    label.value = old.value + margin
                    trails[label.trail].entry, trails[label.trail].before = number, old.trail
            number = node.entries[number].next
        count = 0
        for label in labels[:buckets]:
            if label.value < (kept[count - 1].value if count else math.inf):
                kept[count], count = label, count + 1
    node.state[0].work += (tried + hopefuls * buckets // 4) // WORK.packed_for_one

    heads, step = 0, kept[count - 1].trail
    while step != NONE:
        heads, step = heads + 1, trails[step].before
    step = kept[count - 1].trail
    for place in range(heads - 1, -1, -1):
        room.chosen[place], step = trails[step].entry, trails[step].before
    return kept[count - 1].value, heads


@inlined
def select(drop: Drop, node: Node, number: int, room: Room, knapsack: Knapsack, to_beat: float) -> Selection:
    """It may give up on a value above `to_beat`."""
    case, gains_j = node.cases[number], 0.0
    heads, they_fit = _without_interference(node, case, room)
    for margin in room.margins[:heads]:
        gains_j += margin
    if (gains_j - refund_of(drop, case)) * (1 + 1e-9) >= to_beat:
        return Selection(math.inf, number, 0)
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


@loop
def refine(drop: Drop, node: Node, selection: Selection, room: Room, tolerance_j: float) -> float:
    """Divide a rectangle, if the selection's interference is understated by enough. Returns as cases.refine does."""
    assumed = actual = 0.0  # the interference at the device in hand
    widest, widest_nats = NONE, 0.0  # the entry before it whose rate is most above the low end of its range
    all_rises_j, best_j, best, by_rate, at = 0.0, 0.0, NONE, False, 0.0
    for number in room.chosen[: selection.heads]:
        entry = node.entries[number]
        solution, device = node.solutions[entry.solution], drop.devices[entry.sender]
        snr_per_watt = drop.links[entry.link].snr_per_watt
        rise_j = rise_by_interference(device, solution, snr_per_watt, actual)
        known_j = rise_by_interference(device, solution, snr_per_watt, min(assumed, actual))
        all_rises_j += rise_j
        if known_j > best_j:
            best_j, best, by_rate = known_j, number, False
            at = solution.interference_low + NOMA.just_below * (assumed - solution.interference_low)
        if widest != NONE and rise_j - known_j > best_j:
            best_j, best, by_rate = rise_j - known_j, widest, True
        reachable = math.log1p(device.max_power_w * snr_per_watt * math.exp(-actual))
        nats = max(min(1.0 * solution.nats, reachable), 1.0 * solution.rate_low)
        if nats - solution.rate_low > widest_nats:
            widest, widest_nats = number, nats - solution.rate_low
        actual = max(actual, 1.0 * solution.interference_low) + nats
        assumed = _passed_on(node, number, assumed) if assumed < math.inf else assumed
    if best == NONE or not all_rises_j > tolerance_j:
        return all_rises_j
    if by_rate:
        ranges = node.solutions[node.entries[best].solution]
        share = NOMA.just_below if ranges.rate_high == LOUDEST else 0.5
        at = ranges.rate_low + share * (min(ranges.nats, ranges.rate_high) - ranges.rate_low)
    return REFINED if _branch(drop, node, best, by_rate, at) else 0.0
