"""A dive fixes one thing after another where the master's mixture has most of it, until little is mixed."""

import math

import numpy as np

from hasgpu.search.bound.station.cases import Node
from hasgpu.search.bound.tree import nodes
from hasgpu.search.bound.tree.branching import Measured, mixed_busy_j
from hasgpu.search.bound.tree.master import SURE, Support, ascend
from hasgpu.search.bound.tree.workshop import Workshop
from hasgpu.search.bound.tuning import TREE

_AT_A_TIME = 3  # one in so many of those that are open is fixed


def _median_busy_s(support: Support, station: int) -> float:
    columns = support.columns[support.columns["station"] == station]
    columns = columns[np.argsort(columns["busy_s"], kind="stable")]
    return float(columns["busy_s"][np.searchsorted(columns["weight"].cumsum(), columns["weight"].sum() / 2)])


def dive(
    shop: Workshop, node: Node, measured: Measured, cost_j: float, tolerance_j: float
) -> tuple[Node, Support] | None:
    """It fixes lambda, the busy times, and then the devices' stations. None if that leads far above this cost."""
    stations, devices = shop.drop.snr_per_watt.shape
    node, bound = nodes.with_room(node), 0.0
    instant_s = 1e-9 * node.regions[0].most_busy_s  # so that no range is empty
    nodes.narrow_share(node, measured.band_share, measured.band_share)
    open_stations, is_placed = set[int](), np.zeros(devices, bool)
    if not shop.drop.allocates_servers:
        nodes.narrow_busy(node, 0, 0.999 * measured.macro_busy_s, measured.macro_busy_s + instant_s)
        open_stations = set(range(1, stations))
    while True:
        node, bound, support = ascend(shop, node, bound, cost_j, TREE.dive_ceiling * cost_j, lambda _: tolerance_j)
        if support is None or not len(support.members) or len(set(support.columns["station"])) < stations:
            return None
        if open_stations:
            most_mixed_first = np.argsort(-mixed_busy_j(shop, support)[1], kind="stable")
            chosen = [station for station in most_mixed_first.tolist() if station in open_stations]
            for station in chosen[: math.ceil(len(chosen) / _AT_A_TIME)]:
                busy_s = _median_busy_s(support, station)
                nodes.narrow_busy(
                    node, station, busy_s * (1 - TREE.dive_width), busy_s * (1 + TREE.dive_width) + instant_s
                )
                open_stations.remove(station)
            continue
        placed = support.placed(devices, stations)
        sureness = placed.max(1) / placed.sum(1).clip(min=1e-9)
        unsure = np.flatnonzero((sureness < SURE) & ~is_placed)
        if not len(unsure):
            return node, support
        for device in unsure[np.argsort(-sureness[unsure], kind="stable")][: math.ceil(len(unsure) / _AT_A_TIME)]:
            nodes.place(node, device, int(placed[device].argmax()), True)
            is_placed[device] = True
