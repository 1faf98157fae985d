"""Step 8: all stations' bands as one pool with a price, and every device on its best links. It suits large crowds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend import scalar
from hasgpu.backend.scalar import loop
from hasgpu.search.bound.box import Box, floor_in, refresh_cap, seat_of, whole_box
from hasgpu.search.bound.drop import Drop, device_of
from hasgpu.search.bound.tasks import Seat
from hasgpu.search.bound.tuning import POOL
from hasgpu.search.bound.uplink import LN2, make_link


class _Rungs(NamedTuple):
    """For the macro cell, and then for the small cells."""

    taken_hz: Any  # [tier, rung], falling to 0: a device on a rung takes from its value down to the next
    streams: Any  # [tier]: the most band that a device gets for each hertz that it takes
    floors: Any  # [device, tier, rung]
    fresh: Any  # else the floor is that of a wider rung


@loop
def _refresh(drop: Drop, box: Box, rungs: _Rungs, device: int, tier: int, rung: int, slack_j: float) -> None:
    own, link = drop.devices[device], drop.links[drop.links_of[device, 0] if tier else device]
    alone = seat_of(drop, box, tier * (len(drop.stations) - 1), 1, 0.0, 0.0, device, link.snr_per_watt)
    band_hz = min(rungs.taken_hz[tier, rung] * rungs.streams[tier], alone.link.bps_per_nat * LN2) * (1 + 1e-12)
    seat = Seat(make_link(band_hz, alone.link.snr_per_watt, own.max_power_w, own.useless_bps), *alone[1:])
    value, floors = floor_in(drop, device_of(drop, device), seat, slack_j, math.inf).value, rungs.floors[device, tier]
    rungs.fresh[device, tier, rung] = True
    for narrower in range(rung, len(floors)):
        floors[narrower] = max(floors[narrower], value)


def priced(drop: Drop, box: Box, rungs: _Rungs, per_hz: float, slack_j: float, some: Any) -> tuple[float, float]:
    """Over these devices, each one's least floor plus the price of the band that it takes, and all that band."""
    total = all_hz = 0.0
    for device in some:
        if not box.prices[device].cap_is_fresh:
            refresh_cap(drop, box, device, slack_j)
        while True:
            least, tier, rung = math.inf, 0, 0
            for own_tier in range(2):
                for own_rung in range(rungs.floors.shape[2]):
                    value = rungs.floors[device, own_tier, own_rung] + per_hz * rungs.taken_hz[own_tier, own_rung + 1]
                    if value < least:
                        least, tier, rung = value, own_tier, own_rung
            if rungs.fresh[device, tier, rung]:
                break
            wider = rung
            while wider and not rungs.fresh[device, tier, wider - 1]:
                wider -= 1
            _refresh(drop, box, rungs, device, tier, (wider + rung + 1) // 2, slack_j)  # it raises all below it
        total, all_hz = total + least, all_hz + rungs.taken_hz[tier, rung + 1]
    return total, all_hz


def _rungs(drop: Drop, box: Box) -> _Rungs:
    devices, tiers = len(drop.devices), drop.stations[[0, -1]]
    count = math.ceil(math.log(POOL.finest * devices, POOL.rung_ratio))
    taken_hz = tiers["band_hz"][:, None] * np.append(POOL.rung_ratio ** -np.arange(count), 0)
    streams = (drop.shares["band"][tiers["radio"]] * np.arange(1, devices + 1)).max(1)
    floors = np.tile(box.prices["value"][:, None, None], (1, 2, count))
    return _Rungs(taken_hz, streams, floors, np.zeros(floors.shape, bool))


@np.errstate(all="ignore")
def pooled_bound(drop: Drop, shares: tuple[float, float], tell: Callable[[float], None]) -> tuple[float, float]:
    """The bound, and about the most that the boxes can prove: no price of theirs is above its cap."""
    box, band_hz = whole_box(drop, *shares), drop.stations[0]["band_hz"] * (1 + 1e-9)
    rungs, plain = _rungs(drop, box), float(box.prices["value"].sum())
    everyone, slack_j = np.arange(len(drop.devices)), POOL.slack * plain / len(drop.devices)
    run, best, per_hz = scalar.compiled(priced, drop, box, rungs, 0.0, 0.0, everyone), plain, plain / band_hz
    sample = everyone[:: -(-len(everyone) // POOL.sample)].copy()
    for devices, (steps, factor) in zip((sample, everyone), POOL.searches, strict=True):
        low, high, parts = 0.0, math.inf, np.array_split(devices, -(-len(devices) // POOL.sample))
        for step in range(steps):
            total = all_hz = 0.0
            for number, part in enumerate(parts):
                own_j, own_hz = run(drop, box, rungs, per_hz, slack_j, part)
                total, all_hz = total + own_j, all_hz + own_hz
                tell((devices is everyone) * (1 - 0.25**step * (1 - 0.75 * number / len(parts))))  # few floors are new
            if devices is everyone and math.isfinite(total):
                best = max(best, total * (1 - 1e-10) - per_hz * band_hz)
            low, high = (per_hz, high) if all_hz * len(everyone) > band_hz * len(devices) else (low, per_hz)
            per_hz = factor * low if high == math.inf else math.sqrt(low * high) or high / factor
    return best, float(box.prices["cap"].sum())
