"""Every number that trades the solver's time against its quality."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Effort:
    population: int  # plans side by side
    small_cells: int  # the strongest ones that each device considers
    most_rounds: int
    rounds_per_ladder: int  # after so many, the population starts afresh over all lambda
    line_steps: int  # of the search for a device's split along a line
    table_polish_steps: int  # for each entry of the table, in all but a ladder's first round
    association_steps: int  # at one device for each small cell; more devices take more
    share_trials: int  # of lambda, for each individual after each association
    polish_steps: int  # after each trial
    annealing_passes: int  # in each cooling of the annealing on the true cost
    annealing_steps: int  # in each pass, for each device
    most_restarts: int
    restarted_devices: int  # summed over a network's restarts, so a large one has fewer
    refinements: int  # of the best plan, at the end
    fade: float  # what a round without gain leaves of the promise of more
    met: float  # a drop stops when that promise is below this share of its cost


EFFORTS = {
    "normal": Effort(
        population=16,
        small_cells=10,
        most_rounds=18,
        rounds_per_ladder=3,
        line_steps=8,
        table_polish_steps=12,
        association_steps=700,
        share_trials=6,
        polish_steps=16,
        annealing_passes=16,
        annealing_steps=20,
        most_restarts=4,
        restarted_devices=64,
        refinements=32,
        fade=0.7,
        met=1.5e-3,
    ),
    "high": Effort(
        population=32,
        small_cells=14,
        most_rounds=20,
        rounds_per_ladder=4,
        line_steps=12,
        table_polish_steps=20,
        association_steps=1500,
        share_trials=12,
        polish_steps=20,
        annealing_passes=20,
        annealing_steps=25,
        most_restarts=3,
        restarted_devices=200,
        refinements=200,
        fade=0.85,
        met=1e-5,
    ),
}


@dataclasses.dataclass(frozen=True)
class Rounds:
    first_promise: float = 0.1  # of the cost above the plain bound, after the first round
    share_of_the_time: float = 0.6  # of a time limit, after which no pass begins. The rest is the search's
    lucky_devices: int = 100  # with more, luck evens out: a round without gain says more, and no restart is made
    huge_devices: int = 3000  # from here half the individuals do as well, and all of them would overflow the last cache
    ladder_power: float = 2.5  # lambda is an even grid to this power, as most optima give the macro cell little
    jitter: float = 0.5  # the most that a copy of a good plan moves the log-odds of lambda
    first_stride: float = 0.15  # of the log-odds, in an individual's trials of lambda
    after_success: float = 1.5  # the stride's factor
    after_failure: float = -0.5
    refinements_per_check: int = 4  # of whether to stop
    most_misjudged: float = 2.0  # the factor on the macro cell's multiplier in a table, which is only an estimate


@dataclasses.dataclass(frozen=True)
class Candidates:
    reachable: int = 24  # the strongest small cells, that a device may ever consider
    vacant: int = 3  # of its candidates go to cells that the best plan leaves empty, after the first round


@dataclasses.dataclass(frozen=True)
class Table:
    """Head counts that are not in the table are interpolated."""

    exact_at_small_cells: int = 4
    exact_at_macro: int = 8
    growth: float = 1.45
    crowd: int = 3  # small cells are tabulated up to this many times their even share, and extrapolated beyond
    alike: float = 0.5  # the share of its neighbours that an entry takes to load the server as it does


@dataclasses.dataclass(frozen=True)
class Association:
    """Annealing on the table."""

    heat: float = 0.3  # at first, of what sharing a station costs a device: hotter forgets the start
    cooling: float = 3.0  # e-folds over all the steps: long chains of moves need it warm for long
    quench: int = 10  # one step at no temperature follows for so many
    rough: float = 0.3  # of the steps, in the first round
    most_repeats: int = 3  # of the steps, in crowded networks
    devices_per_report: int = 500  # a large network's annealing tells its progress once for so many
    many_devices: int = (
        500  # from here all individuals propose the same moves, so that the table's rows stay in the cache
    )


@dataclasses.dataclass(frozen=True)
class Annealing:
    """On the true cost."""

    first_promise: float = 0.03  # of the cost above the plain bound
    heat: float = 0.05  # at first, of a device's mean cost above the plain bound
    cooling: float = 0.02  # the last temperature over the first
    replaced: float = 0.25  # of the population, after each pass
    fewest_devices: int = 15  # a smaller network gets the steps of this many
    most_devices: int = 50  # a larger one makes more changes in each step, so it gets fewer steps, and fewer joint ones
    least_in_a_crowd: float = 0.3  # the factor on both
    joint_share: float = 0.7  # of the steps
    lambda_share: float = 0.1  # of those
    widest_stride: float = 1.0  # of the log-odds of lambda
    move_share: float = 0.5  # of the changes are to another station
    band_carried: float = 1.0  # by a device that joins or leaves the macro cell, in even shares, on the mean
    partner_share: float = 0.5  # of the changes take a second device along: from the new station to the old one
    change_share: float = 0.75  # of the devices that stay change their local bits
    mover_change_share: float = 0.4  # likewise, of those that move
    reroute_share: float = 0.3  # change what they forward
    yielding_share: float = 0.25  # change how late they are on purpose, under NOMA
    unyielding_share: float = 0.3  # of those stop being so
    widest_yield: float = 0.5  # in e-folds of the rate


@dataclasses.dataclass(frozen=True)
class Restarts:
    few_devices: int = 20  # up to here a restart is cheap, and follows every cooling
    first_promise: float = 0.3  # of what the first cooling gained
    ladders_promise: float = 0.075  # of what the ladders after the first gained
    promise: float = 0.5  # of the distance between a restart's cost and the best before it


@dataclasses.dataclass(frozen=True)
class Pace:
    kinks: int = 3  # past which the best pace is sought: all, for up to four tasks
    passes: int = 4  # under NOMA, for the rates and their multipliers


@dataclasses.dataclass(frozen=True)
class Polish:
    repair_share: float = 0.6  # of the moves end with a Newton step to the deadline
    most_repair: float = 0.5  # of the local bits; a longer step is not trusted
    near_deadline: float = 0.1  # with a weight on latency, only a device within this share of it takes that step
    most_balanced: float = 0.3  # of local work's time: a task whose other part ends further from it is left alone
    reroute_share: float = 0.3  # of the moves, where a device may forward
    whole_share: float = 0.3  # forward nothing; as many forward everything
    toggled_share: float = 0.5  # with whole tasks or a weight on latency, change the server of one task or two
    margin: float = 2e-5  # inside a deadline, so that float32 rounding does not miss it
    binding: float = 0.005  # a latency within this share of the deadline is at it
    interference_felt: float = 0.5  # of its multiplier: a device at top power passes little of it on to the others
    interference_passes: int = 2  # under NOMA: fewer overstate what devices at top power do to the others


@dataclasses.dataclass(frozen=True)
class Trials:
    """What an individual tries on a copy of the best plan."""

    widest_stride: float = 0.2  # of the log-odds of lambda
    stride_decades: float = 2.0
    forwarding_share: float = 0.6  # of the individuals let some devices change what they forward


ROUNDS, TABLE, ASSOCIATION, ANNEALING = Rounds(), Table(), Association(), Annealing()
CANDIDATES, RESTARTS, POLISH, TRIALS, PACE = Candidates(), Restarts(), Polish(), Trials(), Pace()
