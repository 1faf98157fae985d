"""Step 9: where a node is divided. It measures what its ranges hide, and looks where its columns disagree."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hasgpu.backend.compiler.loops.records import Floats, Records, records
from hasgpu.search.bound.device.conditions import Conditions
from hasgpu.search.bound.device.problem import CPUS
from hasgpu.search.bound.drop import allocated_cpus
from hasgpu.search.bound.station.cases import Node
from hasgpu.search.bound.tree import nodes
from hasgpu.search.bound.tree.master import Support
from hasgpu.search.bound.tree.workshop import Workshop
from hasgpu.search.bound.tuning import TREE

Narrowing = Callable[[Node], None]


class Division(NamedTuple):
    """Every decision of the node is in one of its parts."""

    worth_j: float
    parts: tuple[Narrowing, Narrowing]


class Measured(NamedTuple):
    by_share: Division
    by_macro_busy: Division
    band_share: float  # the lambda at which the support costs least
    macro_busy_s: float  # that the support causes
    asked: Records[Conditions]  # of each member, with those two

    @property
    def hidden_j(self) -> float:
        return self.by_share.worth_j + self.by_macro_busy.worth_j


def _by_share(worth_j: float, at: float) -> Division:
    return Division(worth_j, (lambda own: nodes.narrow_share(own, 0, at), lambda own: nodes.narrow_share(own, at, 1)))


def _by_busy(worth_j: float, station: int, at_s: float) -> Division:
    def narrowing(least_s: float, most_s: float) -> Narrowing:
        return lambda own: nodes.narrow_busy(own, station, least_s, most_s)

    return Division(worth_j if at_s > 0 else 0.0, (narrowing(0, at_s), narrowing(at_s, math.inf)))


def _by_heads(worth_j: float, station: int, most: int) -> Division:
    def narrowing(fewest: int, most: int) -> Narrowing:
        return lambda own: nodes.narrow_heads(own, station, fewest, most)

    return Division(worth_j, (narrowing(0, most), narrowing(most + 1, 2**31)))


def _by_choice(
    shares: Floats, stakes_j: Floats, decide: Callable[[Node, int, int, bool], None], covered: Floats
) -> Division:
    """`shares` is [device, choice]: how much of the device's `covered` share has made each choice."""
    worth_j = np.minimum(shares, covered[:, None] - shares) * stakes_j[:, None]
    device, choice = map(int, np.unravel_index(worth_j.argmax(), worth_j.shape))
    return Division(
        worth_j.max(), (lambda own: decide(own, device, choice, True), lambda own: decide(own, device, choice, False))
    )


def _conditions_of(node: Node, support: Support, tolerance_j: float) -> Records[Conditions]:
    """Each member keeps its parts, and meets its column's head count and busy time."""
    region, members, columns = node.regions[0], support.members, support.columns[support.column_of]
    return records(
        Conditions,
        len(members),
        sender=members["sender"],
        station=columns["station"],
        heads=columns["heads"].round().clip(min=1),
        band_share=np.where(columns["station"] == 0, region.most_share, 1 - region.least_share),
        interference=members["interference"],
        most_nats=math.inf,
        least_busy_s=columns["busy_s"],
        most_busy_s=math.inf,
        multiplier=columns["multiplier"],
        macro_least_busy_s=region.least_busy_s,
        macro_most_busy_s=math.inf,
        macro_multiplier=region.multiplier,
        present=members["parts"],
        absent=~members["parts"],
        tolerance_j=tolerance_j / len(node.choices),
        enough_j=2 * (node.multipliers[members["sender"]].clip(min=0) + np.abs(node.multipliers).mean()) + tolerance_j,
        only_steers=True,
    )


def measure(shop: Workshop, node: Node, support: Support, tolerance_j: float) -> Measured:
    """Solves the support's devices again at one lambda for both tiers, and at the macro cell's true busy time."""
    region, columns, asked = node.regions[0], support.columns, _conditions_of(node, support, tolerance_j)
    base, on_macro = shop.answers(asked)[0], asked["station"] == 0

    def rise_j(field: str, values: Floats, who: NDArray[np.bool_]) -> float:
        changed = asked[who]
        changed[field] = values[who]
        found = shop.answers(changed)[0]
        rises_j = np.where(found["cost"] < math.inf, found["bound"], changed["enough_j"]) - base["bound"][who]
        return float((support.members["weight"][who] * rises_j.clip(min=0)).sum())

    def rise_at_share_j(share: float) -> float:
        own_share = np.where(on_macro, share, 1 - share)
        return rise_j("band_share", own_share, (own_share < asked["band_share"]) & (base["nats"] > 0))

    # The middle is nearer to an end that is near 0 or 1, where a tier's band changes by the largest factor.
    middle = math.sin((math.asin(math.sqrt(region.least_share)) + math.asin(math.sqrt(region.most_share))) / 2) ** 2
    middle = min(max(middle, region.least_share), region.most_share)
    share_j, share = min((rise_at_share_j(each), each) for each in (region.least_share, middle, region.most_share))

    macro_cycles = (
        columns["weight"] * np.where(columns["station"] == 0, columns["load"], columns["macro_cycles"])
    ).sum()
    busy_s = min(max(macro_cycles / shop.drop.stations[0].cpu_hz, region.least_busy_s), region.most_busy_s)
    busy_j = rise_j("macro_least_busy_s", np.full(len(asked), busy_s), base["forwarded"] > 0)
    if shop.drop.allocates_servers:  # nobody waits for another's parts
        busy_s, busy_j = 0.0, 0.0
    by_busy = _by_busy(busy_j, 0, min(busy_s, (region.least_busy_s + region.most_busy_s) / 2))

    asked["band_share"], asked["macro_least_busy_s"] = np.where(on_macro, share, 1 - share), busy_s
    return Measured(_by_share(share_j, middle), by_busy, share, busy_s, asked)


def mixed_busy_j(shop: Workshop, support: Support) -> tuple[Floats, Floats]:
    """For each station: its mean busy time, and the worth of the capacity that its columns have above that."""
    stations = shop.drop.stations
    mean_s, above_s = support.spread("busy_s", len(stations))
    return mean_s, above_s * stations["cpu_hz"] * support.spread("multiplier", len(stations))[0]


def _discrete(shop: Workshop, node: Node, support: Support) -> list[Division]:
    """Each is worth the share of the mixture that disagrees, times the multipliers that are at stake."""
    (stations, devices), members = shop.drop.snr_per_watt.shape, support.members
    stakes_j = np.abs(node.multipliers - shop.drop.plain_j)
    stakes_j += stakes_j.mean()
    placed, parts = support.placed(devices, stations), np.zeros((devices, CPUS * shop.tasks))
    has_part = members["parts"][:, None] >> np.arange(parts.shape[1]) & 1
    if not shop.drop.devices["has_whole_tasks"].any():  # to have a part at an allocated CPU is no limit
        has_part[:, np.tile(allocated_cpus(shop.drop), shop.tasks)] = 0
    np.add.at(parts, members["sender"], members["weight"][:, None] * has_part)
    found = [
        _by_choice(placed, stakes_j, nodes.place, placed.sum(1)),
        _by_choice(parts, stakes_j / shop.tasks, nodes.decide_part, placed.sum(1)),
    ]
    mean, above = support.spread("heads", stations)
    worth_j = above * (stakes_j[:, None] * placed).sum(0) / mean.clip(min=1)
    station = int(worth_j.argmax())
    heads, most = support.columns["heads"][support.columns["station"] == station], int(mean[station])
    if not shop.drop.interferes and (heads > most + 0.999).any():  # under NOMA no selection counts heads
        found.append(_by_heads(worth_j.max(), station, most))
    return found


def best_division(shop: Workshop, node: Node, support: Support, measured: Measured, distance_j: float) -> Division:
    """`distance_j` is the best cost, less the node's bound."""
    by_range = max(measured.by_share, measured.by_macro_busy, key=lambda each: each.worth_j)
    mean_s, worth_j = mixed_busy_j(shop, support)
    by_mixture = _by_busy(worth_j.max(), int(worth_j.argmax()), mean_s[worth_j.argmax()])
    if TREE.mixed_busy * by_mixture.worth_j > by_range.worth_j:
        return by_mixture
    if by_range.worth_j >= TREE.ranges_first * distance_j:
        return by_range
    return max(by_range, by_mixture, *_discrete(shop, node, support), key=lambda each: each.worth_j)
