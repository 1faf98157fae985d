"""Step 5: a node of the tree holds the decisions with lambda and the macro cell's busy time in two ranges.

In it each station has cases, and each case has an entry for each device: a lower bound on the device's cost there.
Entries start low, and only those that come to matter are solved.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.subproblem import Usage

NONE = -1  # ends a list, or stands for a solution that there is not
LOUDEST = 1e3  # in nats: above any rate and any interference

_STATE = np.dtype(
    [(name, "f8") for name in ("share_low", "share_high", "busy_low", "busy_high", "macro_multiplier")]
    + [(name, "i8") for name in ("cases", "entries", "solutions", "work")]  # the first three count what is in use
    + [("is_full", "i8")]
)
_CASE = np.dtype(
    [(name, "i8") for name in ("station", "fewest", "most", "first_entry", "next")]
    + [("busy_low", "f8"), ("busy_high", "f8"), ("multiplier", "f8")]  # of the server's load
    + [("anchor", "f8")]  # an earlier multiplier, no higher than the present one
    + [("known_j", "f8")]  # while its station selects: at most the value of its selection
    + [("too_low", "f8"), ("too_high", "f8")]  # likewise: multipliers that were tried
)
_ENTRY = np.dtype(
    [("value", "f8"), ("without_macro_multiplier", "f8")]  # the second holds if that multiplier is 0
    + [("at_anchor", "f8")]  # holds at its case's anchor
    + [("link", "i4"), ("sender", "i4"), ("solution", "i4")]
    + [("next", "i4")]  # under NOMA: the device's next entry in this case, with other ranges
)
_SOLUTION = np.dtype(
    # Under NOMA: the ranges of the device's rate and of its interference that the entry holds for.
    [(name, "f4") for name in ("rate_low", "rate_high", "interference_low", "interference_high")]
    # The rest only steers: the conditions that it was solved for, and what came of it.
    + [(name, "f4") for name in ("strength", "busy_s", "multiplier", "macro_busy_s", "macro_multiplier", "slack_j")]
    + [(name, "f4") for name in (*Usage._fields, "local_cycles", "deadline_multiplier")]
    + [("local_parts", "i8")]
)
_ASSIGNMENT = np.dtype([("multiplier", "f8"), ("cap", "f8"), ("cap_is_fresh", "i8")])


class Ranges(NamedTuple):
    """What a node holds, and the multiplier of the macro cell's load."""

    share_low: float
    share_high: float
    busy_low: float
    busy_high: float
    macro_multiplier: float

    # `_replace` takes several times as long, and each round makes five of these.
    def with_shares(self, low: float, high: float) -> "Ranges":
        return Ranges(low, high, self.busy_low, self.busy_high, self.macro_multiplier)

    def with_busy_times(self, low: float, high: float) -> "Ranges":
        return Ranges(self.share_low, self.share_high, low, high, self.macro_multiplier)

    def with_multiplier(self, multiplier: float) -> "Ranges":
        return Ranges(self.share_low, self.share_high, self.busy_low, self.busy_high, multiplier)


class Node(NamedTuple):
    state: Any  # one record
    cases: Any  # case n is the first of station n's list
    entries: Any  # a case's first ones are in the order of its station's links
    solutions: Any  # of the entries that have been solved
    assignments: Any  # for each device, the multiplier of "exactly one station"


def root_node(drop: Drop, share_low: float, share_high: float) -> Node:
    """Each entry starts with every cycle at the least energy that it could have anywhere."""
    stations, devices = drop.stations[:-1], drop.devices
    longest_s = devices["all_cycles"].sum() / stations["cpu_hz"] * (1 + 1e-9)
    local_j = devices["joule_per_cycle"] / np.maximum(devices["task_count"], 1) ** 2
    least_j = np.minimum(local_j, stations["joule_per_cycle"].min()) * devices["all_cycles"]

    state = np.zeros(1, _STATE)
    state["share_low"], state["share_high"], state["busy_high"] = share_low, share_high, longest_s[0]
    state["cases"], state["entries"] = len(stations), len(drop.links)
    cases = np.zeros(len(stations), _CASE)
    cases["station"], cases["first_entry"], cases["next"] = np.arange(len(stations)), stations["first_link"], NONE
    cases["fewest"], cases["most"], cases["busy_high"], cases["too_high"] = 1, len(devices), longest_s, math.inf
    entries = np.zeros(len(drop.links), _ENTRY)
    entries["link"], entries["sender"] = np.arange(len(entries)), drop.links["sender"]
    entries["value"] = entries["without_macro_multiplier"] = entries["at_anchor"] = least_j[drop.links["sender"]]
    entries["solution"] = entries["next"] = NONE
    assignments = np.zeros(len(devices), _ASSIGNMENT)
    assignments["multiplier"] = least_j
    assignments["cap"] = np.where(devices["unlisted_snr"] < 0, math.inf, least_j)
    return Node(state, cases, entries, np.empty(2 * len(devices), _SOLUTION), assignments)


def roomier(node: Node, factor: float, spare: int) -> Node:
    """A copy with room for `factor` times what is in use, and `spare` more."""
    counts = (node.state[name][0] for name in ("cases", "entries", "solutions"))
    arrays = []
    for values, count in zip((node.cases, node.entries, node.solutions), counts, strict=True):
        arrays.append(np.empty(int(factor * count) + spare, values.dtype))
        arrays[-1][:count].view(np.uint8)[:] = values[:count].view(np.uint8)  # NumPy copies records field by field
    state = node.state.copy()
    state["is_full"] = 0
    return Node(state, arrays[0], arrays[1], arrays[2], node.assignments.copy())


@inlined
def has_room(node: Node, cases: int, entries: int, solutions: int) -> bool:
    state = node.state[0]
    fits = state.cases + cases <= len(node.cases) and state.entries + entries <= len(node.entries)
    fits = fits and state.solutions + solutions <= len(node.solutions)
    if not fits:
        state.is_full = 1
    return bool(fits)


@inlined
def is_solved(node: Node, number: int) -> bool:
    solution = node.entries[number].solution
    return bool(solution != NONE and node.solutions[solution].slack_j < math.inf)


@inlined
def new_solution(node: Node, entry: Any) -> Any:
    """For an entry that has none. It holds for every rate and interference, and is yet to be solved."""
    state = node.state[0]
    entry.solution = state.solutions
    state.solutions += 1
    solution = node.solutions[entry.solution]
    solution.rate_low = solution.interference_low = 0.0
    solution.rate_high = solution.interference_high = LOUDEST
    solution.slack_j, solution.local_parts, solution.deadline_multiplier = math.inf, 0, math.nan
    return solution


@inlined
def copy_entry(node: Node, source: int, target: int) -> None:
    state = node.state[0]
    node.entries[target] = node.entries[source]
    if node.entries[source].solution != NONE:
        node.solutions[state.solutions] = node.solutions[node.entries[source].solution]
        node.entries[target].solution = state.solutions
        state.solutions += 1


@loop
def copy_case(drop: Drop, node: Node, number: int) -> int:
    """The copy follows it in the station's list. Returns its number, or NONE if there is no room."""
    state, case = node.state[0], node.cases[number]
    links, size = drop.stations[case.station].links, 0
    for entry in range(case.first_entry, case.first_entry + links):
        while entry != NONE:
            size, entry = size + 1, node.entries[entry].next
    if not has_room(node, 1, size, size):
        return NONE
    case.too_low, case.too_high = 0.0, math.inf
    node.cases[state.cases] = case
    copy, case.next = node.cases[state.cases], state.cases
    copy.first_entry = state.entries
    state.cases, state.entries = state.cases + 1, state.entries + links
    for place in range(links):
        source, target = case.first_entry + place, copy.first_entry + place
        copy_entry(node, source, target)
        while node.entries[source].next != NONE:
            source, node.entries[target].next = node.entries[source].next, state.entries
            target, state.entries = state.entries, state.entries + 1
            copy_entry(node, source, target)
    return int(case.next)
