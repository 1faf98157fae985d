"""Step 7: the bundle holds the selections that have been seen. They model the Lagrangian, and propose multipliers.

Each station weighs its selections. A device whose weights add up to less than 1 gets a multiplier above the best one
so far, and one with more gets a lower one. All this only steers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.node import NONE, Node
from hasgpu.search.bound.quick.selection import Selection, refund_of, value_if_empty
from hasgpu.search.bound.quick.tuning import ASCENT, WORK

_COLUMN = np.dtype(
    [(name, "i8") for name in ("case", "first", "end", "next", "idle")]  # `idle` counts steps without weight
    + [("label", "i8")]  # of its entries as they were
    + [("cost", "f8"), ("weight", "f8"), ("slack_j", "f8")]
)
_MEMBER = np.dtype([("entry", "i4"), ("sender", "i4")])
TRACK = np.dtype(
    [("centre", "f8"), ("stride", "f8"), ("weight", "f8")]  # the trial is centre + stride (1 - weight), up to the cap
    + [("trial", "f8"), ("cap", "f8"), ("mark", "i8")]
)


class Bundle(NamedTuple):
    counts: Any  # of the columns and the members in use
    columns: Any  # column n is station n's empty selection, and the first of its list
    members: Any


def empty_bundle(drop: Drop) -> Bundle:
    columns = np.zeros(len(drop.stations) - 1, _COLUMN)
    columns["case"], columns["next"], columns["weight"] = NONE, NONE, 1
    return Bundle(np.array([len(columns), 0]), columns, np.zeros(0, _MEMBER))


def room_for_a_round(drop: Drop, old: Bundle, steps: int) -> Bundle:
    columns, members = old.counts.tolist()
    more = (steps + 1) * len(drop.stations), (steps + 4) * ASCENT.most_wanted * len(drop.devices)
    return Bundle(old.counts.copy(), np.empty(columns + more[0], _COLUMN), np.empty(members + more[1], _MEMBER))


@loop
def carry_over(old: Bundle, new: Bundle, stations: int) -> None:
    """Only the columns that are still in a list."""
    columns, members = stations, 0
    for station in range(stations):
        source, target = station, station
        new.columns[target] = old.columns[source]
        while old.columns[source].next != NONE:
            source, new.columns[target].next = old.columns[source].next, columns
            target, columns = columns, columns + 1
            new.columns[target] = old.columns[source]
            column = new.columns[target]
            for place in range(column.first, column.end):
                new.members[members + place - column.first] = old.members[place]
            column.first, column.end = members, members + column.end - column.first
            members = column.end
    new.counts[0], new.counts[1] = columns, members


@inlined
def _label_of(node: Node, entry: int) -> int:
    """Summed, it is seldom the same for two selections. It changes when NOMA divides the entry."""
    return int((1 + entry) * (1009 + entry) * (77 + entry) + 7919 * node.entries[entry].next)


@loop
def add(node: Node, bundle: Bundle, station: int, selection: Selection, chosen: Any, slack_j: float) -> None:
    label, number = 0, station
    for entry in chosen[: selection.heads]:
        label += _label_of(node, entry)
    while number != NONE:
        column = bundle.columns[number]
        if column.case == selection.case and column.label == label:
            column.idle, column.slack_j = 0, slack_j
            return
        number = column.next
    number, first = bundle.counts[0], bundle.counts[1]
    if number == len(bundle.columns) or first + selection.heads > len(bundle.members):
        return
    column, empty = bundle.columns[number], bundle.columns[station]
    column.case, column.label = selection.case, label
    column.first, column.end = first, first + selection.heads
    column.idle, column.weight, column.slack_j = 0, 0.0, slack_j
    column.next, empty.next = empty.next, number
    for place in range(selection.heads):
        member = bundle.members[first + place]
        member.entry, member.sender = chosen[place], node.entries[chosen[place]].sender
    bundle.counts[0], bundle.counts[1] = number + 1, first + selection.heads


@inlined
def cost_again(drop: Drop, node: Node, bundle: Bundle, column: Any) -> bool:
    """Returns whether it is still a selection of its case."""
    case, label, heads = node.cases[column.case], 0, column.end - column.first
    column.cost = -refund_of(drop, case)
    for member in bundle.members[column.first : column.end]:
        column.cost += node.entries[member.entry].value
        label += _label_of(node, member.entry)
    is_filled = heads >= case.fewest or drop.stations[case.station].links < len(drop.devices)
    return bool(label == column.label and is_filled and heads <= case.most and case.busy_low <= case.busy_high)


@inlined
def _set_trial(track: Any) -> None:
    track.trial = min(track.centre + track.stride * (1 - track.weight), track.cap)


@loop
def bring_up_to_date(drop: Drop, node: Node, bundle: Bundle, tracks: Any) -> None:
    """Cost the columns at the node's present entries. One that is gone or long idle leaves its weight to the newest."""
    for track in tracks:
        track.weight = 0.0
    for station in range(len(drop.stations) - 1):
        before, freed = bundle.columns[station], 0.0
        before.cost = value_if_empty(drop, node, station)
        while before.next != NONE:
            column = bundle.columns[before.next]
            column.idle = 0 if column.weight > 0 else column.idle + 1
            if column.idle <= ASCENT.most_idle and cost_again(drop, node, bundle, column):
                before = column
            else:
                before.next, freed, column.weight = column.next, freed + column.weight, 0.0
        number = bundle.columns[station].next
        bundle.columns[station if number == NONE else number].weight += freed
        while number != NONE:
            column = bundle.columns[number]
            for member in bundle.members[column.first : column.end]:
                tracks[member.sender].weight += column.weight
            number = column.next
    for device in range(len(tracks)):
        assignment = node.assignments[device]
        tracks[device].cap = assignment.cap if assignment.cap_is_fresh else math.inf
        _set_trial(tracks[device])


@inlined
def _extremes(bundle: Bundle, station: int, tracks: Any) -> tuple[int, float, int, float, int]:
    """At the trial: the station's best column and its value, its worst that has weight and that one's, and the work."""
    best, least, worst, most, number, seen = station, math.inf, station, -math.inf, station, 0
    while number != NONE:
        column = bundle.columns[number]
        value = column.cost
        for member in bundle.members[column.first : column.end]:
            value -= tracks[member.sender].trial
        if value < least:
            best, least = number, value
        if value > most and column.weight > 0:
            worst, most = number, value
        number, seen = column.next, seen + 2 + column.end - column.first
    return best, least, worst, most, seen


@inlined
def _shift_weight(bundle: Bundle, giver: Any, taker: Any, difference_j: float, tracks: Any) -> float:
    """As much as is best. Returns what that gains."""
    curvature = 0.0
    for member in bundle.members[giver.first : giver.end]:
        tracks[member.sender].mark -= 1
    for member in bundle.members[taker.first : taker.end]:
        tracks[member.sender].mark += 1
    for column in (giver, taker):
        for member in bundle.members[column.first : column.end]:
            curvature += tracks[member.sender].stride * abs(tracks[member.sender].mark)
    shift = min(difference_j / (curvature + 1e-300), giver.weight)
    giver.weight, taker.weight = giver.weight - shift, taker.weight + shift
    for column in (giver, taker):
        for member in bundle.members[column.first : column.end]:
            track = tracks[member.sender]
            track.weight, track.mark = track.weight + shift * track.mark, 0
            _set_trial(track)
    return float(shift * difference_j)


@loop
def propose(node: Node, bundle: Bundle, tracks: Any, stations: int, best_j: float) -> tuple[float, float]:
    """Set the trial multipliers, by pairwise steps on the weights.

    Returns what the weighted columns promise there above `best_j`, and the part of that which longer strides multiply.
    """
    seen, promise_j, by_strides_j = 0, 0.0, 0.0
    for _ in range(ASCENT.sweeps):
        gained_j = 0.0
        for station in range(stations):
            best, least, worst, most, own = _extremes(bundle, station, tracks)
            seen += own
            if most > least:
                gained_j += _shift_weight(bundle, bundle.columns[worst], bundle.columns[best], most - least, tracks)
        promise_j, by_strides_j = -best_j, 0.0
        for track in tracks:
            promise_j += track.trial * (1 - track.weight)
            by_strides_j += (track.trial - track.centre) * (1 - track.weight)
        for station in range(stations):
            number = station
            while number != NONE:
                column = bundle.columns[number]
                promise_j, number = promise_j + column.weight * column.cost, column.next
        if not gained_j > ASCENT.weights_met * promise_j:
            break
    node.state[0].work += seen // WORK.weighed_for_one
    return promise_j, by_strides_j
