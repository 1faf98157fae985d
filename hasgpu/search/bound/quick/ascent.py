"""Step 7: a proximal bundle method finds the multipliers of "each device has exactly one station"."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.scalar import loop
from hasgpu.search.bound.quick import bundle as bundles
from hasgpu.search.bound.quick.bundle import TRACK, Bundle
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.entries import refresh_cap, solve
from hasgpu.search.bound.quick.node import NONE, Node
from hasgpu.search.bound.quick.noma import Knapsack
from hasgpu.search.bound.quick.selection import REFINED, Room, Selection
from hasgpu.search.bound.quick.slack import Slack, slack_of
from hasgpu.search.bound.quick.stations import Tolerances, best_selection, refine
from hasgpu.search.bound.quick.tuning import ASCENT, WORK


class Workspace(NamedTuple):
    room: Room
    tracks: Any  # for each device


class Goal(NamedTuple):
    """A round ends at the first of these."""

    steps: int
    enough_j: float  # of bound
    least_promise_j: float


class Round(NamedTuple):
    bound: float
    promise_j: float  # about what better multipliers would add
    stride: float  # to go on with
    slack: Slack


def workspace_for(drop: Drop) -> Workspace:
    devices = len(drop.devices)
    chosen, hopefuls = np.zeros((2, devices + 1), np.int64)
    room = Room(
        chosen=chosen,
        margins=np.zeros(devices + 1),
        hopefuls=hopefuls,
        least=np.zeros(len(drop.links)),
        favourites=np.arange(len(drop.stations)),
    )
    return Workspace(room, np.zeros(devices, TRACK))


@loop
def _first_multipliers(drop: Drop, node: Node, tolerances: Tolerances) -> None:
    """Each device starts at its bound alone on its strongest link to a small cell, or else to the macro cell."""
    for device in range(len(drop.devices)):
        node.assignments[device].multiplier = math.inf
        for link in drop.links_of[device, :2]:
            solve(drop, node, node.cases[drop.links[link].station], node.entries[link], tolerances.entry_j)
        node.assignments[device].multiplier = node.entries[link].value


@loop
def _find_least(drop: Drop, node: Node, least: Any) -> None:
    state = node.state[0]
    for link in range(len(least)):
        least[link] = math.inf
    for case in node.cases[: state.cases]:
        links = drop.stations[case.station].links if case.busy_low <= case.busy_high else 0
        for number in range(case.first_entry, case.first_entry + links):
            while number != NONE:
                entry = node.entries[number]
                least[entry.link], number = min(least[entry.link], entry.value), entry.next
    state.work += state.entries // WORK.scanned_for_one


@loop
def _centre(drop: Drop, node: Node, workspace: Workspace, stride: float, least_j: float) -> None:
    """On the node's multipliers. A device's stride goes by how far its multiplier is above its lowest entry."""
    tracks, mean_j = workspace.tracks, 0.0
    for device in range(len(tracks)):
        track, least = tracks[device], math.inf
        for link in drop.links_of[device]:
            least = min(least, workspace.room.least[link])
        track.centre = node.assignments[device].multiplier
        track.stride = max(track.centre - least, 0.0) + least_j
        mean_j += track.stride / len(tracks)
    for track in tracks:
        track.stride = stride * (track.stride + ASCENT.shared_stride * mean_j)


@loop
def _evaluate(
    drop: Drop, node: Node, bundle: Bundle, room: Room, knapsack: Knapsack | None, tolerances: Tolerances
) -> float:
    """The Lagrangian at the node's multipliers. The stations' selections join the bundle."""
    bound = size = 0.0
    for device in range(len(drop.devices)):
        assignment = node.assignments[device]
        if assignment.multiplier > assignment.cap and not assignment.cap_is_fresh:
            refresh_cap(drop, node, device, tolerances.entry_j)
        assignment.multiplier = min(assignment.multiplier, assignment.cap)
        bound, size = bound + assignment.multiplier, size + abs(assignment.multiplier)
    for station in range(len(drop.stations) - 1):
        selection, slack_j = best_selection(drop, node, station, room, knapsack, tolerances)
        bound, size = bound + selection.value, size + abs(selection.value)
        bundles.add(node, bundle, station, selection, room.chosen, slack_j)
    return bound - 1e-10 * size


@loop
def _refine_weighted(
    drop: Drop, node: Node, bundle: Bundle, room: Room, knapsack: Knapsack | None, tolerances: Tolerances
) -> bool:
    """The bound rests on every selection that has weight, not only on the last. Returns whether any was refined."""
    has_refined = False
    no: Any = np.bool_(False)  # not a literal, as in `best_selection`
    for column in bundle.columns[: bundle.counts[0]]:
        if column.case != NONE and column.weight > 0 and bundles.cost_again(drop, node, bundle, column):
            for place in range(column.first, column.end):
                room.chosen[place - column.first] = bundle.members[place].entry
            selection = Selection(column.cost, column.case, column.end - column.first)
            slack_j = refine(drop, node, selection, room, knapsack, tolerances, no, no)
            has_refined, column.slack_j = has_refined or slack_j == REFINED, max(slack_j, 0.0)
            node.state[0].work += 1 + selection.heads // WORK.visited_for_one
    return has_refined


def ascend(
    drop: Drop,
    node: Node,
    old: Bundle,
    bundle: Bundle,
    workspace: Workspace,
    knapsack: Knapsack | None,
    tolerances: Tolerances,
    stride: float,
    goal: Goal,
) -> Round:
    """One round. `bundle` takes over from `old`, and the node keeps the multipliers of the best bound."""
    state, tracks, stations = node.state[0], workspace.tracks, len(drop.stations) - 1
    if state.work == 0:
        _first_multipliers(drop, node, tolerances)
    bundles.carry_over(old, bundle, stations)
    _find_least(drop, node, workspace.room.least)
    best_j, promise_j, reach_j = -math.inf, math.inf, math.inf
    unmet_j = 2 * goal.least_promise_j  # a promise with which the round goes on
    for step in range(goal.steps):
        bound = _evaluate(drop, node, bundle, workspace.room, knapsack, tolerances)
        factor = 1.0
        noise_j = promise_j if drop.interferes else 0.0  # NOMA's buckets lose a little at any stride
        if step and bound > best_j + ASCENT.good_step * promise_j:
            factor = ASCENT.after_a_good_step
        elif not bound > best_j - noise_j:
            factor = ASCENT.after_a_bad_step
        factor = min(max(stride * factor, ASCENT.shortest_stride), ASCENT.longest_stride) / stride
        stride *= factor
        if bound > best_j or step == 0:
            best_j = bound if bound == bound else best_j
            _centre(drop, node, workspace, stride, tolerances.entry_j)
        else:
            for track in tracks:
                track.stride *= factor
        bundles.bring_up_to_date(drop, node, bundle, tracks)
        promise_j, by_strides_j = bundles.propose(node, bundle, tracks, stations, best_j)
        reach_j = promise_j + by_strides_j
        if (step == 0 or factor > 1) and by_strides_j > ASCENT.untested * goal.least_promise_j:
            reach_j = max(reach_j, unmet_j)  # no step has yet been too long
        if best_j >= goal.enough_j or state.is_full:
            break
        if _refine_weighted(drop, node, bundle, workspace.room, knapsack, tolerances):
            bundles.bring_up_to_date(drop, node, bundle, tracks)
            promise_j = bundles.propose(node, bundle, tracks, stations, best_j)[0]
            reach_j = max(reach_j, promise_j, unmet_j)
        if not reach_j > goal.least_promise_j:
            break
        for device in range(len(tracks)):
            node.assignments[device].multiplier = tracks[device].trial
    for device in range(len(tracks)):
        node.assignments[device].multiplier = tracks[device].centre
    return Round(best_j, reach_j, stride, slack_of(drop, node, bundle, tolerances.case_j))
