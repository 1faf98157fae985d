"""Every number that trades the solver's time against its quality."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Effort:
    lanes: int  # plans side by side
    small_cells: int  # the strongest ones that each device considers
    most_rounds: int
    rounds_per_ladder: int  # after so many, the lanes start afresh over all lambda
    line_steps: int  # of the search for a device's split along a line
    table_polish_steps: int  # for each entry of the table, in all but a ladder's first round
    anneal_steps: int  # at one device for each small cell; more devices take more
    share_trials: int  # of lambda, in each lane after each association
    polish_steps: int  # after each trial
    refinements: int  # of the best plan, at the end
    fade: float  # what a round without gain leaves of the promise of more
    met: float  # a drop stops when that promise is below this share of its cost


EFFORTS = {
    "normal": Effort(16, 10, 9, 3, 8, 12, 700, 6, 16, 32, fade=0.7, met=1.5e-3),
    "high": Effort(32, 14, 32, 4, 12, 20, 1500, 12, 20, 200, fade=0.85, met=1e-5),
}


@dataclasses.dataclass(frozen=True)
class Rounds:
    first_promise: float = 0.1  # of the cost above the plain floor, after the first round
    lucky_devices: int = 100  # with more, luck evens out, and a round without gain says more of the next
    huge_devices: int = 3000  # from here half the lanes do as well, and all of them would overflow the last cache
    ladder_power: float = 2.5  # lambda is an even grid to this power, as most optima give the macro cell little
    jitter: float = 0.5  # the most that a copy of a good plan moves the log-odds of lambda
    first_stride: float = 0.15  # of the log-odds, in a lane's trials of lambda
    after_success: float = 1.5  # the stride's factor
    after_failure: float = -0.5
    refinements_per_check: int = 4  # of whether to stop
    few_devices: int = 4  # so few are far from the table's typical neighbours, and random plans can cover them
    scatterings: int = 16  # times that all lanes then get random plans


@dataclasses.dataclass(frozen=True)
class Counts:
    """The head counts in the table. Others are interpolated."""

    exact_at_small_cells: int = 4
    exact_at_macro: int = 8
    growth: float = 1.45
    crowd: int = 3  # small cells are tabulated up to this many times their even share, and extrapolated beyond


@dataclasses.dataclass(frozen=True)
class Annealing:
    heat: float = 0.15  # at first, of what sharing a station costs a device: hotter forgets the start
    cooling: float = 2.2  # e-folds over all the steps: long chains of moves need it warm for long
    favour: float = 0.4  # for the first candidates, from 0 for even chances
    quench: int = 10  # one step at no temperature follows for so many
    rough: float = 0.3  # of the steps, in a ladder's first round
    most_repeats: int = 8  # of the steps, in crowded networks
    devices_per_report: int = 500  # a large network's annealing tells its progress once for so many
    many_devices: int = 500  # from here all lanes propose the same moves, so that the table's rows stay in the cache


@dataclasses.dataclass(frozen=True)
class Moves:
    """The chance of each change to a device's local bits."""

    scale: float = 0.12
    shift_all: float = 0.08
    shift_one: float = 0.18
    exchange: float = 0.16  # between two tasks
    toggle_one: float = 0.07  # its local part appears or vanishes
    keep_one: float = 0.04  # wholly local
    hand_over: float = 0.04  # a local part goes to a task that had none
    toward_even: float = 0.11  # equal cycles spend the least energy (eq. 7)
    toward_level: float = 0.10  # equal uploads hide the most time behind local work
    toward_both: float = 0.10  # level, but for the tasks that it would leave little


@dataclasses.dataclass(frozen=True)
class Polish:
    repair_share: float = 0.6  # of the moves end with a Newton step to the deadline
    most_repair: float = 0.5  # of the local bits; a longer step is not trusted
    reroute_share: float = 0.3  # of the moves, where a device may forward
    all_tasks_share: float = 0.4  # of those
    whole_share: float = 0.3  # forward nothing; as many forward everything
    margin: float = 2e-5  # inside a deadline, so that float32 rounding does not miss it
    binding: float = 0.005  # a latency within this share of the deadline is at it
    interference_felt: float = 0.5  # of its toll: a device at top power passes little of it on to the others
    interference_passes: int = 2  # under NOMA: fewer overstate what devices at top power do to the others


@dataclasses.dataclass(frozen=True)
class Trials:
    """What a lane tries on a copy of the best plan."""

    move_share: float = 0.5  # of the lanes, in a refinement that moves devices
    swap_share: float = 0.5  # of the moves: someone from the new station takes the old one
    band_carried: float = 1.5  # by a device that joins or leaves the macro cell, at most, in even shares
    widest_stride: float = 0.2  # of the log-odds of lambda
    stride_decades: float = 2.0
    forwarding_share: float = 0.4  # of the lanes let some devices change what they forward
    misjudging_share: float = 0.4  # scale their tolls, which are only estimates at a deadline
    yielding_share: float = 0.5  # of the lanes let devices be late so as to interfere less
    yielding_pays: float = 0.5  # for a device whose rate's toll is above this share of the penalty on its upload time
    widest_yield: float = 0.5  # in e-folds of its rate
    scattered_forwarding: float = 0.3  # of the tasks, in a plan that is drawn at random


ROUNDS, COUNTS, ANNEALING, MOVES, POLISH, TRIALS = Rounds(), Counts(), Annealing(), Moves(), Polish(), Trials()
