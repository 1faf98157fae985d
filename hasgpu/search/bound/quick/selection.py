"""Step 6: the devices that a station would take in one case. This is for radios without interference."""

from typing import Any, NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.node import NONE, Node
from hasgpu.search.bound.quick.tuning import WORK

ROUNDING = 1e-11  # of the terms of a selection's value
REFINED = -1.0  # in place of an estimated slack, once what it was estimated for has changed


class Room(NamedTuple):
    """To work in."""

    chosen: Any  # the entries of the selection in hand
    margins: Any  # of those: each one's value, less its device's multiplier
    hopefuls: Any  # the places of the devices that may gain at the station in hand, ended by NONE
    least: Any  # for each link, at most its value in any case
    favourites: Any  # for each station, the case that it last selected


class Selection(NamedTuple):
    value: float
    case: int  # NONE for no devices
    heads: int  # their entries are the first so many of `chosen`; NONE if the search gave up at a lower bound


@inlined
def margin_of(node: Node, number: int) -> float:
    entry = node.entries[number]
    return float(entry.value - node.assignments[entry.sender].multiplier)


@inlined
def refund_of(drop: Drop, case: Any) -> float:
    """The load multiplier, on the most cycles that the case allows."""
    return float(case.multiplier * case.busy_high * drop.stations[case.station].cpu_hz)


@inlined
def value_if_empty(drop: Drop, node: Node, station: int) -> float:
    """A macro cell without devices still refunds the node's multiplier, which forwarded cycles pay."""
    state = node.state[0]
    refund_j = state.macro_multiplier * state.busy_high * drop.stations[0].cpu_hz if station == 0 else 0.0
    return float(-refund_j * (1 + ROUNDING))


@inlined
def find_hopefuls(drop: Drop, node: Node, station: int, room: Room) -> None:
    """Most devices gain in none of a station's cases, so they are ruled out once for all."""
    first, count = drop.stations[station].first_link, 0
    for place in range(drop.stations[station].links):
        link = first + place
        if room.least[link] < node.assignments[drop.links[link].sender].multiplier:
            room.hopefuls[count] = place
            count += 1
    room.hopefuls[count] = NONE
    node.state[0].work += drop.stations[station].links // WORK.scanned_for_one


@loop
def _move_least_to_front(margins: Any, chosen: Any, count: int, wanted: int) -> None:
    """The `wanted` least of the first `count`, by quickselect."""
    low, high = 0, count - 1
    while low < high:
        pivot, left, right = margins[(low + high) // 2], low, high
        while left <= right:
            while margins[left] < pivot:
                left += 1
            while margins[right] > pivot:
                right -= 1
            if left <= right:
                margins[left], margins[right] = margins[right], margins[left]
                chosen[left], chosen[right] = chosen[right], chosen[left]
                left, right = left + 1, right - 1
        if wanted - 1 <= right:
            high = right
        elif wanted - 1 >= left:
            low = left
        else:
            return


@inlined
def select(drop: Drop, node: Node, number: int, room: Room, to_beat: float) -> Selection:
    """The devices that gain most, from `fewest` to `most` of them. It may give up on a value above `to_beat`."""
    case, margins, chosen = node.cases[number], room.margins, room.chosen
    links, refund_j = drop.stations[case.station].links, refund_of(drop, case)
    count, scanned, all_gains_j = 0, 0, 0.0
    for place in room.hopefuls:
        if place == NONE:
            break
        margin, scanned = margin_of(node, case.first_entry + place), scanned + 1
        margins[count], chosen[count] = margin, case.first_entry + place
        if margin < 0:
            count, all_gains_j = count + 1, all_gains_j + margin
    node.state[0].work += scanned // WORK.scanned_for_one
    if (all_gains_j - refund_j) * (1 + 1e-9) >= to_beat:
        return Selection((all_gains_j - refund_j) * (1 + 1e-9), number, NONE)
    wanted = min(count, case.most)
    if count < case.fewest and links == len(drop.devices):  # else unlisted devices may make up the head count
        count, wanted = links, case.fewest
        for place in range(count):
            margins[place], chosen[place] = margin_of(node, case.first_entry + place), case.first_entry + place
    if wanted < count:
        _move_least_to_front(margins, chosen, count, wanted)
        node.state[0].work += 1 + count // WORK.sorted_for_one
    value, size = -refund_j, refund_j
    for margin in margins[:wanted]:
        value, size = value + margin, size + abs(margin)
    return Selection(value - ROUNDING * size, number, wanted)
