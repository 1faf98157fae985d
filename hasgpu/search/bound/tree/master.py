"""Step 8: the multipliers of a node, all together, by column generation. Its master is a proximal bundle method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hasgpu.backend.compiler.loops.records import Floats, Ints, Records
from hasgpu.search.bound.station.cases import Node
from hasgpu.search.bound.station.pricing_room import Column, Member
from hasgpu.search.bound.tree import bundle
from hasgpu.search.bound.tree.workshop import Workshop
from hasgpu.search.bound.tuning import MASTER, WORK

SURE = 0.9  # a weight that counts as all of a device
_LEAST_WEIGHT = 1e-3  # of a column in the support
_MOST_IDLE_STEPS = 3  # that neither gain nor change the promise


class Support(NamedTuple):
    """The master's solution: a mixture of columns at each station."""

    columns: Records[Column]
    members: Records[Member]  # their weights include their columns'
    column_of: Ints  # each member

    def placed(self, devices: int, stations: int) -> Floats:
        """[device, station]: how much of each device is there."""
        places = self.members["sender"] * stations + self.columns["station"][self.column_of]
        return np.bincount(places, self.members["weight"], devices * stations).reshape(devices, stations).astype(float)

    def spread(self, field: str, stations: int) -> tuple[Floats, Floats]:
        """For each station, the mean of this field over its columns, and the mean of what they have above that."""
        station, weights, values = self.columns["station"], self.columns["weight"], self.columns[field]
        mean = np.bincount(station, weights * values, stations).astype(float)
        return mean, np.bincount(station, weights * (values - mean[station]).clip(min=0), stations).astype(float)


class Ascended(NamedTuple):
    node: Node
    bound: float
    support: Support | None  # None if the bound is enough, or the search must stop


def _some_columns(shop: Workshop, are_kept: NDArray[np.bool_]) -> Support:
    columns, members = shop.room.columns[: shop.progress.columns], shop.room.members[: shop.progress.members]
    counts = columns["last_member"] - columns["first_member"]
    columns, members, counts = columns[are_kept], members[are_kept.repeat(counts)], counts[are_kept]
    columns["first_member"], columns["last_member"] = counts.cumsum() - counts, counts.cumsum()
    return Support(columns, members, np.arange(len(columns)).repeat(counts))


def _support(shop: Workshop) -> Support:
    support = _some_columns(shop, shop.room.columns["weight"][: shop.progress.columns] > _LEAST_WEIGHT)
    station, weights = support.columns["station"], support.columns["weight"]
    weights /= np.bincount(station, weights)[station]  # else what is left out would look like a disagreement
    support.members["weight"] *= support.columns["weight"][support.column_of]
    return support


def _drop_old_columns(shop: Workshop) -> None:
    """The older half of those without weight."""
    progress, weights = shop.progress, shop.room.columns["weight"][: shop.progress.columns]
    kept = _some_columns(shop, (weights > 0) | (np.arange(len(weights)) > len(weights) // 2))
    progress.columns, progress.members = len(kept.columns), len(kept.members)
    shop.room.columns[: progress.columns], shop.room.members[: progress.members] = kept.columns, kept.members


class _Proposal(NamedTuple):
    multipliers: Floats  # the devices', and then the macro cell's
    promise_j: float  # what the columns say that they gain
    hope_j: float  # about what a trusted stride would promise


class _Ascent:
    """The *centre* is the best multipliers so far."""

    def __init__(self, shop: Workshop, node: Node, bound: float, cost_j: float) -> None:
        self.shop, self.node, self.bound, self.cost_j = shop, node, bound, cost_j
        self.stations, self.devices = shop.drop.snr_per_watt.shape
        self.centre, self.centre_j = np.append(node.multipliers, node.regions[0].multiplier), -np.inf
        shop.progress.columns = shop.progress.members = 0

    def move_to(self, multipliers: Floats) -> None:
        self.node.multipliers[:], self.node.regions[0].multiplier = multipliers[:-1], multipliers[-1]

    def tried(self, multipliers: Floats, tolerance_j: float) -> float:
        """Prices the stations there, and returns the gain over the centre."""
        progress = self.shop.progress
        progress.tolerance_j = MASTER.stations * tolerance_j / self.stations
        progress.ceiling_j = self.cost_j + 2 * np.abs(multipliers[:-1]).sum()
        self.move_to(multipliers)
        self.node, value = self.shop.price(self.node)
        gain_j, self.bound = value - self.centre_j, max(self.bound, value)
        if gain_j > 0:
            self.centre, self.centre_j = multipliers, value
        return gain_j

    def _scales(self) -> Floats:
        """What each multiplier moves by at a stride of 1, for each device that is short, or each unit of overload."""
        drop = self.shop.drop
        above_j = np.abs(self.centre[:-1] - drop.plain_j)
        mean_j = max(above_j.mean(), (self.cost_j - drop.plain_j.sum()) / self.devices)
        load = drop.devices["all_cycles"].mean()
        if drop.allocates_servers:
            load = drop.stations[0].cpu_hz * min(self.stations / self.devices, 1)
        return np.append(above_j + mean_j, MASTER.macro_stride * (self.centre[-1] + mean_j / load) / load)

    def proposal(self, stride: float, tolerance_j: float) -> _Proposal:
        shop, centre, scales = self.shop, self.centre, self._scales()
        columns, (shortfall, multipliers, scratch) = (
            shop.room.columns[: shop.progress.columns],
            np.zeros((3, len(centre))),
        )
        room = np.zeros(self.stations, np.int64), shortfall, multipliers, scratch
        ends = MASTER.sweeps, MASTER.sweeps_met * tolerance_j
        common_scale = MASTER.common_stride / scales[:-1].sum()
        strides = stride * scales, stride * common_scale
        sweeps = shop.call(bundle.weigh, columns, shop.room.members, centre, *strides, *room, *ends)
        shop.progress.work += WORK.step + WORK.entry * sweeps * shop.progress.members
        error_j = (columns["weight"] * columns["cost"]).sum() + (centre * shortfall).sum() - self.centre_j
        trusted = centre + MASTER.trusted_stride * scales * shortfall
        growth = common_scale * (centre * shortfall).sum()
        multipliers += bundle.limited(stride * growth) * centre
        trusted += bundle.limited(MASTER.trusted_stride * growth) * centre
        multipliers[-1], trusted[-1] = max(multipliers[-1], 0.0), max(trusted[-1], 0.0)
        return _Proposal(
            multipliers, *(error_j + ((each - centre) * shortfall).sum() for each in (multipliers, trusted))
        )


def ascend(
    shop: Workshop, node: Node, bound: float, cost_j: float, enough_j: float, tolerance_at: Callable[[float], float]
) -> Ascended:
    """Raises the node's bound until it is enough, or the master hopes for less than the tolerance at that bound."""
    ascent, stride, idle_steps = _Ascent(shop, node, bound, cost_j), MASTER.first_stride, 0
    ascent.tried(ascent.centre, tolerance_at(bound))
    support, gain_j, last_promise_j = None, 0.0, 0.0
    while ascent.bound < enough_j and not shop.must_stop():
        tolerance_j = tolerance_at(ascent.bound)
        proposal = ascent.proposal(stride, tolerance_j)
        if not proposal.hope_j > tolerance_j or stride > MASTER.longest_stride or idle_steps > _MOST_IDLE_STEPS:
            support = _support(shop)
            break
        if proposal.promise_j <= MASTER.least_promise * tolerance_j:
            stride *= 2
            continue
        if shop.progress.columns > 4 * (ascent.stations + ascent.devices):
            _drop_old_columns(shop)
        idle_steps += (
            abs(proposal.promise_j - last_promise_j) < 0.01 * last_promise_j and not gain_j > 0.01 * last_promise_j
        )
        coarsest_j = max(tolerance_j, MASTER.of_promise * proposal.promise_j)
        gain_j = ascent.tried(proposal.multipliers, coarsest_j / MASTER.finer**idle_steps)
        last_promise_j = proposal.promise_j
        if gain_j > proposal.promise_j / 2:
            stride = min(2 * stride, MASTER.longest_stride)
        elif gain_j < -proposal.promise_j:
            stride *= MASTER.shorter
    ascent.move_to(ascent.centre)
    return Ascended(ascent.node, ascent.bound, support)
