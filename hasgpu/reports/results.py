"""What a report reads. Points are numbered in the order of the grid."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # the workers need the names here, and not pandas
    import pandas as pd

Array = np.ndarray[Any, Any]

OUTCOMES = ("fitness", "energy_j", "station_energy_j", "support_ratio")
ENERGY_PARTS = {
    "local_j": "On the devices",
    "uplink_j": "Uplink",
    "server_j": "At the servers",
    "backhaul_j": "Backhaul",
    "penalty": "Deadline penalty",
}
LATENCY = "mean_latency_s"  # it comes last in every table, but for the added terms of the cost
TIME = "seconds_per_drop"
_DROPS_KEPT = 10**6  # numbers of drops in memory, over all points
_TERM_NAMES = {"latency_cost": "weighted latency"}
NOMA_CAVEAT = "Noise is one fixed power whatever the band, as in the paper. That flatters NOMA at low SNR."


def term_name(term: str) -> str:
    """Of an added term of the cost, in words."""
    return _TERM_NAMES.get(term) or term.removesuffix("_j").replace("_", " ")


def is_a_column(name: str) -> bool:
    """Whether a table has a column of this name, whatever is swept."""
    labels = (
        "devices",
        "max_power_dbm",
        "point",
        "solver",
        "rival",
        "drop",
        "drops",
        "rank",
        "evaluations",
    )
    figures = (*OUTCOMES, "macro_band_share", "pinned_band_share", "lower_bound", LATENCY, "mean_rank", "reference")
    return name in (*labels, *figures, *_TERM_NAMES) or name.endswith(("_mean", "_low", "_high", "_rate", "_p"))


class History(NamedTuple):
    means: dict[str, Array]  # over drops, at each iteration; NaN where a metric does not apply
    best_deviation: Array  # of the best fitness, between drops
    drops: int
    evaluations: Array | None = None  # in a drop, by each iteration, if the solver counts them
    evaluations_made: float = math.nan  # on average: a black box may stop early


class Timing(NamedTuple):
    """A row of timings.csv."""

    seconds_per_drop: float = math.nan
    drops: int = 0  # that were timed
    drops_in_a_batch: float = math.nan  # the largest
    hardware: str = ""


class FlatProblem(NamedTuple):
    """What the stock baselines and black boxes were given."""

    budget: int
    encoding: str
    strongest: int
    exact_zeros: bool


class Latencies(NamedTuple):
    """By drop and device."""

    deadline_s: Array
    latency_s: Array


class DropMap(NamedTuple):
    positions: tuple[Array, Array] | None  # of the devices and the stations, in metres
    gain: Array
    choices: dict[str, tuple[Array, Array, Array]]  # by solver: each device's station, if it uploads, if it is late


class Common(NamedTuple):
    """What is compared at one point."""

    drops: Array  # that all of these solvers have
    solvers: list[str]
    is_all: bool  # whether no finished row is left out


class Results(abc.ABC):
    axes: list[str]  # the swept columns
    option_axes: list[str]  # those that are options of users' solvers, which mean nothing to us whatever their names
    points: list[dict[str, Any]]  # each point's leading columns
    drops: int
    has_bound_column: bool  # the bound was asked for, so the files have its columns, though they may be empty
    config: dict[str, Any]
    attempts: list[dict[str, Any]]
    scored: list[str]  # the solvers whose decisions were made elsewhere
    mode: str
    caveat: str  # that belongs beside every table and figure of results, or nothing
    has_whole_tasks: list[bool]  # at each point
    variants: dict[str, str]  # each with its definition in words
    channel: str  # what a table's reader must know where solvers do not plan for the true gains, or nothing
    width_in: float | None = None  # of the figures, if they are for a paper

    def label(self, solver: str) -> str:
        """As tables and figures show it."""
        return solver

    @property
    @abc.abstractmethod
    def added_terms(self) -> list[str]:
        """The terms of the cost, beyond the paper's, that are not 0 throughout the run."""

    @property
    def cost_in_words(self) -> str:
        return " plus ".join(["energy", *map(term_name, self.added_terms), "penalty"])

    @property
    def objective(self) -> str:
        """What a table's reader must know where the problem is not the paper's. Else nothing."""
        said = [f"Cost is {self.cost_in_words}."] if self.added_terms else []
        if any(self.has_whole_tasks):
            said.append("Tasks move whole" + ("." if all(self.has_whole_tasks) else " where offloading is whole."))
        return " ".join(filter(None, [*said, self.channel]))

    @property
    @abc.abstractmethod
    def has_bound(self) -> bool:
        """Whether there is one to show."""

    @property
    @abc.abstractmethod
    def warnings(self) -> list[str]:
        """Those that bear on the numbers."""

    @abc.abstractmethod
    def solvers(self, point: int) -> list[str]: ...

    @abc.abstractmethod
    def base(self, solver: str) -> str:
        """The solver that it is a variant of, or itself."""

    @abc.abstractmethod
    def timing(self, point: int, solver: str) -> Timing: ...

    @abc.abstractmethod
    def is_users(self, solver: str) -> bool:
        """Whether a user wrote it, or made its decisions elsewhere."""

    @abc.abstractmethod
    def is_stock(self, solver: str) -> bool: ...

    @abc.abstractmethod
    def options(self, point: int, solver: str) -> dict[str, Any]: ...

    @abc.abstractmethod
    def flat_problem(self, point: int) -> FlatProblem | None:
        """None if no solver was given it."""

    @abc.abstractmethod
    def latencies(self, point: int, solver: str, drops: int) -> Latencies | None:
        """In the first so many drops."""

    @abc.abstractmethod
    def ga_iterations(self, point: int, solver: str) -> int: ...

    @abc.abstractmethod
    def rows(self, point: int, solver: str) -> "pd.DataFrame":
        """The finished drops: OUTCOMES, macro_band_share, ENERGY_PARTS, LATENCY, added terms, perhaps lower_bound."""

    @functools.cached_property
    def reference(self) -> str:
        """The solver that a reader compares the others with: the user's first, or else the paper's."""
        solvers = self.solvers(0)
        return next(filter(self.is_users, solvers), "has" if "has" in solvers else solvers[0])

    @functools.cached_property
    def common(self) -> Callable[[int], Common]:
        """By point. A solver that would leave no drop in common is left out, and those with more drops go first."""

        def at(point: int) -> Common:
            each = {solver: self.rows(point, solver).index.to_numpy() for solver in self.solvers(point)}
            drops, kept = np.arange(self.drops), set()
            for solver in sorted(each, key=lambda solver: -len(each[solver])):
                if len(shared := np.intersect1d(drops, each[solver], assume_unique=True)):
                    drops = shared
                    kept.add(solver)
            is_all = all(len(own) == (len(drops) if solver in kept else 0) for solver, own in each.items())
            return Common(drops, [solver for solver in each if solver in kept], is_all)

        return functools.lru_cache(max(_DROPS_KEPT // self.drops, 1))(at)

    def compared(self, point: int) -> Iterator[tuple[str, "pd.DataFrame"]]:
        """Each solver's rows on the common drops. Whatever sets solvers side by side reads these, and no others.

        The bound is NaN unless all of those drops have it.
        """
        for solver in (common := self.common(point)).solvers:
            rows = self.rows(point, solver) if common.is_all else self.rows(point, solver).loc[common.drops]
            lacks_a_bound = self.has_bound_column and np.isnan(rows["lower_bound"].to_numpy()).any()
            yield solver, rows.assign(lower_bound=np.nan) if lacks_a_bound else rows

    @functools.cached_property
    def on_the_drops(self) -> str:
        """What a reader must know where some solver lacks drops that another has. Else nothing."""
        counts = {len(common.drops) for common in map(self.common, range(len(self.points))) if not common.is_all}
        if not counts:
            return ""
        count = " to ".join(map(str, dict.fromkeys([min(counts), max(counts)])))
        return (
            f"Some solvers lack drops that others have, so they are compared on the {count} of {self.drops} drops that"
            " they have in common. results.csv has every row."
        )

    @abc.abstractmethod
    def history(self, point: int, solver: str) -> History | None: ...

    @abc.abstractmethod
    def drop_map(self, point: int) -> DropMap:
        """Of drop 0."""
