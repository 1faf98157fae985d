"""Every number that trades the bound's time against its tightness. None of them can make it false.

Those that the compiled loops read are in named tuples, as Numba reads no other record.
"""

import dataclasses
from typing import NamedTuple


@dataclasses.dataclass(frozen=True)
class Effort:
    usual_work: int  # for each task of a drop. The unit is the costing of one task's ways
    least_work: int  # that is left to a drop whose estimated slack is small
    most_work: int  # for one whose bound keeps rising
    rising: float  # the share by which it must have risen since `look_back`, for each multiple of the usual work
    work_in_crowds: int  # for each task of a drop that has many, if that is more
    wide: float  # the estimated slack, as a share of the bound, at which a drop gets the usual work
    met: float  # below this one it stops
    round_share: float  # of the usual work, after which a round refines no more
    steps: int  # of the ascent, each time that a node is lowest
    spans: int  # in the search for one device's bound. Its tasks' routes and its X are divided together


EFFORTS = {
    "normal": Effort(
        usual_work=25_000,
        least_work=4_000,
        most_work=400_000,
        rising=0.035,
        work_in_crowds=8_000,
        wide=0.1,
        met=6e-4,
        round_share=0.01,
        steps=16,
        spans=200,
    ),
    "high": Effort(
        usual_work=500_000,
        least_work=60_000,
        most_work=5_000_000,
        rising=0.002,
        work_in_crowds=200_000,
        wide=0.003,
        met=5e-6,
        round_share=0.002,
        steps=40,
        spans=1500,
    ),
}

# With a weight on latency or whole tasks, a device has more routes that are nearly as good, and takes longer to solve.
OTHER_OBJECTIVES = EFFORTS | {
    "normal": dataclasses.replace(EFFORTS["normal"], rising=0.01, spans=600),
}


@dataclasses.dataclass(frozen=True)
class Tree:
    fewest_tasks: int = 60  # a smaller drop gets the work of this many
    many_tasks: int = 200  # a larger one gets the usual work of this many
    most_tasks: int = 130  # and the most work of this many
    look_back: float = 0.25  # of the work so far
    first_stride: float = 0.5
    most_tolerance: float = 0.3  # of a node's scale
    impatience: float = 1.3  # each round raises the promise that a node is left with by this factor
    unfinished: float = 0.5  # of its slack: the promise of a round that ran out of work
    tolerance: float = 0.2  # of the slack of a node's ranges
    grant: float = 1.7  # a leaf with a wide slack keeps the drop going to this many times its work so far
    overrun: float = 1.0  # of that again, in which it still solves stale entries
    case_tolerance: float = 2.0  # in tolerances of an entry: refining a case takes many entries
    settled: float = 0.2  # a node is refined once a round gains less than this share of its slack
    forwarding_edge: float = 2.5  # the macro cell's first busy time, in those of one device at a small cell
    multiplier_slack: float = 2.0  # of what its slope promises: a multiplier is cheaper to try than a branch
    least_growth: float = 0.2  # of the macro cell's multiplier, when it changes
    boldest: float = 0.5  # of the scale: the most that a step for a clear excess is made to promise
    first_multiplier: float = 0.3  # of what a forwarded cycle saves
    toward_the_other: float = 0.4  # of the way to a multiplier that was too high, or too low
    understated_scale: float = 0.3  # of what a node's selections understate, that counts toward its scale
    most_scale: float = 4.0  # in its bounds
    learning: float = 0.5  # the weight of the latest division of lambda in a pseudocost
    least_pseudocost: float = 0.02
    both_parts: float = 0.9  # the weight of the parts' geometric mean in what dividing lambda promises


@dataclasses.dataclass(frozen=True)
class Listing:
    small_cells: int = 36  # the strongest, at which each device is listed
    in_large_drops: int = 12
    large_devices: int = 300


@dataclasses.dataclass(frozen=True)
class Crowd:
    rung_ratio: float = 1.06  # of the bands that are solved for: a device may get this much more than it pays for
    finest: int = 30  # the narrowest is the even share of the band over this
    tolerance: float = 0.05  # of a device's plain bound
    sample: int = 150  # devices, on which the multiplier is found roughly
    searches: tuple[tuple[int, float], ...] = ((10, 4.0), (5, 1.15))  # steps and their factor: on those, then on all


class Ascent(NamedTuple):
    shared_stride: float = 0.3  # of the mean stride, so that a multiplier at its device's lowest entry can move
    shortest_stride: float = 1e-3
    longest_stride: float = 100.0
    untested: float = 0.01  # of the least promise: a smaller one is not worth a step to test it
    good_step: float = 0.4  # of its promise
    after_a_good_step: float = 1.6  # the stride's factor
    after_a_bad_step: float = 0.8  # which has not gained
    sweeps: int = 20  # over the stations, for the weights
    weights_met: float = 0.02  # they end once a sweep gains less than this share of the promise
    most_idle: int = 6  # steps, for which a selection without weight is kept
    most_wanted: int = 3  # the bundle has room for each device to be selected so often in a step


class Refining(NamedTuple):
    overdue_share: float = 0.3  # of the penalty, at most, for a delay past a device's spare time: it may adapt
    heads_first: float = 2.0  # head counts are whole, so dividing them soon ends
    multiplier_first: float = 2.0  # a multiplier adds no case
    least_growth: float = 0.25  # of a multiplier, when it changes
    below_the_load: float = 0.75  # where a busy time is divided, so that the upper part holds the selection
    above_the_load: float = 0.3  # likewise, so that the lower part does
    least_lower_part: float = 0.4  # of the range, then
    overload: float = 0.1  # a load that is above its limit by this share is a clear excess
    far_above: float = 0.3  # likewise, and then the multiplier goes before any division
    most_refunded: float = 0.25  # of a selection's value, by one rise of a load multiplier
    unseen: float = 0.25  # of its tolerance: what a device's search may leave without knowing
    many_links: int = 200
    tries_before_all: int = 6  # at a station with so many links, before all likely entries of a case are solved


class Noma(NamedTuple):
    most_buckets: int = 512  # of the knapsack's values: each device may lose the width of one
    resolution: float = 0.5  # of an entry's tolerance: the least width of a bucket
    worth_dividing: float = 0.5  # of a selection's mean slack for a device
    just_below: float = 0.85  # where a range is divided, so that the upper part holds the selection
    finest: float = 1e-3  # nats


class DeviceSearch(NamedTuple):
    most_steps: int = 16  # of the search for one multiplier
    first_stride: float = 0.1  # of the local multiplier, where Newton's method has no slope
    newton_reach: float = 10.0  # in first strides: a longer step of Newton's method is not trusted
    smooth: float = 0.12  # of the range: tangents that meet so near its middle are those of a smooth function
    steady: float = 0.1
    dear_link: float = 2.0  # if sending all costs this many times as much as keeping all, X is sought from the top
    most_depth: int = 16  # of the branching on X
    depth_before_counts: int = 3
    off_the_ends: float = 0.25  # of a range of X: long chords are steep, and would have it cut in slivers
    branches_for_a_span: int = 150  # with whole tasks: enough for every plan of ten tasks
    rough: float = 0.25  # a bound that is far above what matters may fall short by this share of the distance


class Work(NamedTuple):
    """What the other operations count as, by their times."""

    round: int = 500  # what a round or a branch takes in Python
    solving: int = 4
    routed_for_one: int = 20  # whole tasks
    scanned_for_one: int = 30  # entries
    weighed_for_one: int = 40
    sorted_for_one: int = 8
    copied_for_one: int = 10
    packed_for_one: int = 12
    passed_for_one: int = 4  # links
    visited_for_one: int = 2  # cases and selected devices


TREE, LISTING, CROWD = Tree(), Listing(), Crowd()
ASCENT, REFINING, NOMA, DEVICE, WORK = Ascent(), Refining(), Noma(), DeviceSearch(), Work()
