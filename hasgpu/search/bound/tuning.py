"""Every number that trades the search's time against its results. None of them can make the bound false.

Those that the compiled loops read are in named tuples, as Numba reads no other record.
"""

import dataclasses
from typing import NamedTuple

MOST_WORK = {"normal": 12e6, "high": 120e6}  # for one drop, by effort
CERTIFIED_GAP = 1e-4  # that a certificate asks for
ALLOCATED_AIM = 0.1  # of the gap that is asked for: with allocated CPUs the decision is the search's own to find
ALLOCATED_WORK = 0.25  # the least share of MOST_WORK with allocated CPUs, where the root alone may take a tenth
LONE_GAP = 1e-5  # the aim for a drop of one device, where next to nothing is left to the tree


@dataclasses.dataclass(frozen=True)
class Limits:
    devices: int = 150  # a larger drop would not get past its root
    links: int = 10_000  # likewise
    leaves: int = 64  # of one device's search
    cuts: int = 1000  # likewise
    few_devices: int = 16  # a drop with fewer gets that many times more of both, and of its share of the work
    kept_bytes: float = 300e6  # of open nodes. Further ones start without their parents' entries
    work_at_a_time: float = 5_000  # after which a pricing looks up
    gaps_for_all_work: float = 9  # a drop whose gap is fewer times the one asked for gets that much less work


@dataclasses.dataclass(frozen=True)
class Tree:
    """The *distance* is the best cost, less the bound."""

    tolerance: float = 0.3  # of the distance: the most that a node's multipliers and cases may leave unproven
    of_hidden: float = 0.3  # and of what its parent's ranges hid, if that is less
    finest: float = 0.05  # of the distance, at least
    lead: float = 0.7  # a node waits once it is this share of the distance above the next
    ranges_first: float = 0.25  # of the distance: a range that hides more is divided before any discrete choice
    mixed_busy: float = 0.3  # the weight of a station's mixture of busy times, against what a range hides
    rounding_share: float = 0.25  # of the work
    diving_share: float = 0.2  # likewise
    dive_ceiling: float = (
        1.3  # times the best cost. A dive's bound is that of one lambda and busy time, and polishing may gain
    )
    dive_width: float = 0.03  # of a small cell's busy time, either way


@dataclasses.dataclass(frozen=True)
class Master:
    first_stride: float = 0.2  # of a multiplier's scale, for a whole device that is short
    longest_stride: float = 4.0
    shorter: float = 0.7  # the stride's factor after a step that has lost more than it promised
    common_stride: float = 20.0  # for all multipliers growing in proportion, as they must where the servers are full
    macro_stride: float = 0.25  # of a device's
    trusted_stride: float = 15.0  # the ascent ends once even this one would promise little
    least_promise: float = 0.6  # of the tolerance. It must be above `stations`, as a promise includes their losses
    stations: float = 0.5  # of the tolerance, shared among them
    of_promise: float = 0.7  # the tolerance of a bold step
    finer: float = 3.0  # its divisor, after a step that has neither gained nor changed the promise
    sweeps: int = 100  # of the quadratic program
    sweeps_met: float = 0.02  # of the tolerance


@dataclasses.dataclass(frozen=True)
class Polish:
    first_trust: float = 0.2  # the most that a step changes a share, a pace or lambda's log-odds
    after_a_turn: float = 0.4  # its factor, for a variable that has turned back
    after_no_turn: float = 1.2
    most_steps: int = 25
    tolerance: float = 0.05  # of the gap that is asked for
    replanned: float = 1.05  # times the best cost: a decision below this gets its parts chosen again


class Pricing(NamedTuple):
    first_stride: float = 0.125  # of a load multiplier
    growth: float = 4.0  # of that stride, until the load has crossed the capacity
    rough: float = 0.125  # of what a case's range hides: its multiplier need be no better
    ahead: float = 0.3  # of a multiplier: an entry is solved so far beyond it
    enough: float = 1.5  # times a device's assignment multiplier: an entry above this needs no plan
    just_below: float = 0.85  # where a rectangle is divided, so that the upper part holds the selection
    buckets: int = 512  # of NOMA's knapsack: each device may lose the width of one


class Work(NamedTuple):
    """What each operation counts as. A unit is a microsecond or two."""

    entry: float = 0.005
    solve: float = 0.5
    pivot: float = 0.015  # for each variable
    step: float = 60  # of the master
    node: float = 600
    program: float = 400  # of HiGHS
    row: float = 30


LIMITS, TREE, MASTER, POLISH, PRICING, WORK = Limits(), Tree(), Master(), Polish(), Pricing(), Work()
