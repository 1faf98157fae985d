"""Step 10: all stations' bands as one, under one multiplier, and every device on its best links. It suits crowds."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops import scalar
from hasgpu.backend.compiler.loops.scalar import loop
from hasgpu.search.bound.quick import Watch
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.entries import band_of, bound_with_empty_servers, gain_of, refresh_cap
from hasgpu.search.bound.quick.node import Node, root_node
from hasgpu.search.bound.quick.tuning import CROWD
from hasgpu.search.bound.quick.uplink import make_link


class CrowdBound(NamedTuple):
    value: float
    capped_j: float  # about the most that the tree can prove, as no multiplier of its is above its cap


class _Rungs(NamedTuple):
    """A tier is the macro cell, or the small cells."""

    taken_hz: Any  # [tier, rung], falling to 0: a device on a rung takes from its value down to the next
    streams: Any  # [tier]: the most band that a device gets for each hertz that it takes
    bounds: Any  # [device, tier, rung]
    is_solved: Any  # else the bound is that of a wider rung


@loop
def _solve(drop: Drop, node: Node, rungs: _Rungs, device: int, tier: int, rung: int, tolerance_j: float) -> None:
    own, station = drop.devices[device], len(drop.stations) - 1 if tier else 0
    snr_per_watt = drop.links[drop.links_of[device, tier]].snr_per_watt * gain_of(drop, station, 1)
    band_hz = min(rungs.taken_hz[tier, rung] * rungs.streams[tier], band_of(drop, node, station, 1)) * (1 + 1e-12)
    link = make_link(band_hz, snr_per_watt, own.max_power_w, own.useless_bps)
    value, bounds = bound_with_empty_servers(drop, device, station, link, tolerance_j).value, rungs.bounds[device, tier]
    rungs.is_solved[device, tier, rung] = True
    for narrower in range(rung, len(bounds)):
        bounds[narrower] = max(bounds[narrower], value)


@loop
def _best_rung(rungs: _Rungs, device: int, per_hz: float) -> tuple[float, int, int]:
    least, best_tier, best_rung = math.inf, 0, 0
    for tier in range(rungs.bounds.shape[1]):
        for rung in range(rungs.bounds.shape[2]):
            value = rungs.bounds[device, tier, rung] + per_hz * rungs.taken_hz[tier, rung + 1]
            if value < least:
                least, best_tier, best_rung = value, tier, rung
    return least, best_tier, best_rung


def lagrangian(
    drop: Drop, node: Node, rungs: _Rungs, per_hz: float, tolerance_j: float, devices: Any
) -> tuple[float, float]:
    """Over these devices: each one's least bound plus the multiplier on the band that it takes, and all that band."""
    total = all_hz = 0.0
    for device in devices:
        if drop.devices[device].unlisted_snr >= 0 and not node.assignments[device].cap_is_fresh:
            refresh_cap(drop, node, device, tolerance_j)
        least, tier, rung = _best_rung(rungs, device, per_hz)
        while not rungs.is_solved[device, tier, rung]:
            wider = rung
            while wider and not rungs.is_solved[device, tier, wider - 1]:
                wider -= 1
            _solve(drop, node, rungs, device, tier, (wider + rung + 1) // 2, tolerance_j)  # it raises all below it
            least, tier, rung = _best_rung(rungs, device, per_hz)
        total, all_hz = total + least, all_hz + rungs.taken_hz[tier, rung + 1]
    return total, all_hz


def _rungs(drop: Drop, node: Node) -> _Rungs:
    has_small_cells = len(drop.stations) > 2
    devices, tiers = len(drop.devices), drop.stations[[0, -1] if has_small_cells else [0]]
    count = math.ceil(math.log(CROWD.finest * devices, CROWD.rung_ratio))
    taken_hz = tiers["band_hz"][:, None] * np.append(CROWD.rung_ratio ** -np.arange(count), 0)
    streams = (drop.shares["band"][tiers["radio"]] * np.arange(1, devices + 1)).max(1)
    bounds = np.tile(node.assignments["multiplier"][:, None, None], (1, len(tiers), count))
    return _Rungs(taken_hz, streams, bounds, np.zeros(bounds.shape, bool))


def _between(low: float, high: float, factor: float) -> float:
    if high == math.inf:
        return factor * low
    return math.sqrt(low * high) if low else high / factor


@np.errstate(all="ignore")
def crowd_bound(drop: Drop, shares: tuple[float, float], watch: Watch) -> CrowdBound:
    """The multiplier is found by bisection: roughly on a sample of the devices, and then on all."""
    node, band_hz = root_node(drop, *shares), drop.stations[0]["band_hz"] * (1 + 1e-9)
    rungs, plain_j = _rungs(drop, node), float(node.assignments["multiplier"].sum())
    everyone, tolerance_j = np.arange(len(drop.devices)), CROWD.tolerance * plain_j / len(drop.devices)
    run = scalar.compiled(lagrangian, drop, node, rungs, 0.0, 0.0, everyone)
    best, per_hz = plain_j, plain_j / band_hz
    sample = everyone[:: math.ceil(len(everyone) / CROWD.sample)].copy()
    for devices, (steps, factor) in zip((sample, everyone), CROWD.searches, strict=True):
        low, high, parts = 0.0, math.inf, np.array_split(devices, math.ceil(len(devices) / CROWD.sample))
        for step in range(steps):
            total = all_hz = 0.0
            for number, part in enumerate(parts):
                own_j, own_hz = run(drop, node, rungs, per_hz, tolerance_j, part)
                total, all_hz = total + own_j, all_hz + own_hz
                left = 0.25**step * (1 - 0.75 * number / len(parts))  # later steps solve few new rungs
                if watch(1 - left if devices is everyone else 0.0, best):
                    return CrowdBound(best, math.inf)
            if devices is everyone and math.isfinite(total):
                best = max(best, total * (1 - 1e-10) - per_hz * band_hz)
            is_short = all_hz * len(everyone) > band_hz * len(devices)
            low, high = (per_hz, high) if is_short else (low, per_hz)
            per_hz = _between(low, high, factor)
    return CrowdBound(best, float(node.assignments["cap"].sum()))
