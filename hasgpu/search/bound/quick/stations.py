"""Step 6: at given assignment multipliers, each station selects its best case and devices alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick import cases, noma
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.entries import is_stale, solve
from hasgpu.search.bound.quick.node import NONE, Node, has_room
from hasgpu.search.bound.quick.noma import Knapsack
from hasgpu.search.bound.quick.selection import (
    REFINED,
    Room,
    Selection,
    find_hopefuls,
    margin_of,
    select,
    value_if_empty,
)
from hasgpu.search.bound.quick.tuning import REFINING, WORK


class Tolerances(NamedTuple):
    """How closely to look. None of it can make the bound false."""

    entry_j: float  # an entry that may rise by more is solved again
    case_j: float  # likewise for a case, for each of its devices
    most_work: int  # after which no case is refined
    last_work: int  # and no entry is solved


@loop
def _select_in(drop: Drop, node: Node, case: int, room: Room, knapsack: Knapsack | None, to_beat: float) -> Selection:
    if knapsack is None:
        return select(drop, node, case, room, to_beat)
    return noma.select(drop, node, case, room, knapsack, to_beat)


@inlined
def _best_as_it_stands(drop: Drop, node: Node, station: int, room: Room, knapsack: Knapsack | None) -> Selection:
    """The station's favourite case goes first, as a low value lets the others give up early."""
    best, latest, seen = Selection(value_if_empty(drop, node, station), NONE, 0), NONE, 0
    favourite = room.favourites[station]
    if not (0 <= favourite < node.state[0].cases and node.cases[favourite].station == station):  # of another node
        favourite = station
    number = favourite
    while number != NONE:
        case, is_a_repeat = node.cases[number], seen > 0 and number == favourite
        if case.busy_low <= case.busy_high and not (is_a_repeat or case.known_j >= best.value):
            selection = _select_in(drop, node, number, room, knapsack, best.value)
            best = selection if selection.value < best.value else best
            latest, case.known_j = number, selection.value
        number, seen = case.next if seen else station, seen + 1
    if best.case not in (NONE, latest):
        _select_in(drop, node, best.case, room, knapsack, math.inf)
    room.favourites[station] = best.case
    node.state[0].work += 1 + best.heads // WORK.visited_for_one + seen // WORK.scanned_for_one
    return best


@inlined
def _solve_if_stale(drop: Drop, node: Node, case: Any, number: int, tolerances: Tolerances) -> bool:
    entry = node.entries[number]
    is_due = is_stale(drop, node, case, entry, tolerances.entry_j) and has_room(node, 0, 0, 1)
    if is_due:
        solve(drop, node, case, entry, tolerances.entry_j)
    return is_due


@loop
def _freshen(
    drop: Drop, node: Node, selection: Selection, room: Room, tolerances: Tolerances, is_thorough: bool
) -> bool:
    """Solve the selection's stale entries. Returns whether it had any.

    Where stale ones keep taking their places, it pays to be thorough, and solve all that are as good.
    """
    case, had_any, worst = node.cases[selection.case], False, -math.inf
    for number in room.chosen[: selection.heads]:
        had_any |= _solve_if_stale(drop, node, case, number, tolerances)
        worst = max(worst, margin_of(node, number))
    links = drop.stations[case.station].links
    if had_any and is_thorough and links > REFINING.many_links:
        for number in range(case.first_entry, case.first_entry + links):
            if margin_of(node, number) < min(worst, 0.0):
                _solve_if_stale(drop, node, case, number, tolerances)
    return had_any


@loop
def refine(
    drop: Drop,
    node: Node,
    selection: Selection,
    room: Room,
    knapsack: Knapsack | None,
    tolerances: Tolerances,
    is_best: bool,
    is_thorough: bool,
) -> float:
    """One step on what the selection rests on. Returns REFINED, or its estimated slack if there was none to take."""
    state, tolerance_j = node.state[0], tolerances.case_j * max(selection.heads, 1)
    if state.work >= tolerances.last_work or state.is_full:
        return tolerance_j
    if _freshen(drop, node, selection, room, tolerances, is_thorough) or state.is_full:
        return REFINED
    if state.work >= tolerances.most_work:
        return tolerance_j
    interference_j = 0.0
    if knapsack is not None:
        interference_j = noma.refine(drop, node, selection, room, tolerance_j)
    if interference_j == REFINED:
        return REFINED
    slack_j = cases.refine(drop, node, selection, room, tolerance_j, is_best)
    return REFINED if slack_j == REFINED else slack_j + interference_j


@loop
def best_selection(
    drop: Drop, node: Node, station: int, room: Room, knapsack: Knapsack | None, tolerances: Tolerances
) -> tuple[Selection, float]:
    """No choice of devices for this station has a lower value. Also its estimated slack.

    Whatever it rests on is refined first. Only a new load multiplier can then lower what is known of a case.
    """
    is_best: Any = np.bool_(True)  # for a literal, Numba would compile all of `refine` once for each value
    tries, number = 0, station
    while number != NONE:  # these were found at other assignment multipliers
        case = node.cases[number]
        case.known_j, case.too_low, case.too_high, number = -math.inf, 0.0, math.inf, case.next
    while True:
        find_hopefuls(drop, node, station, room)
        best, tries = _best_as_it_stands(drop, node, station, room, knapsack), tries + 1
        if best.case == NONE:
            return best, 0.0
        slack_j = refine(drop, node, best, room, knapsack, tolerances, is_best, tries % REFINING.tries_before_all == 0)
        if slack_j != REFINED:
            return best, slack_j
