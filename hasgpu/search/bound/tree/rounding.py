"""From the master's mixture of columns to a decision."""

import math

import numpy as np

from hasgpu.backend.compiler.loops.records import Records, records
from hasgpu.search.bound.device.conditions import Conditions
from hasgpu.search.bound.tree.branching import Measured
from hasgpu.search.bound.tree.drafts import ALL_LOCAL, Costed, Draft
from hasgpu.search.bound.tree.master import SURE, Support
from hasgpu.search.bound.tree.polish import Polished, polish
from hasgpu.search.bound.tree.workshop import Workshop
from hasgpu.search.bound.tuning import POLISH


def _planned(shop: Workshop, asked: Records[Conditions], band_share: float) -> Draft:
    """One question for each device, in their order. A device that finds nothing better computes alone."""
    devices = shop.drop.devices
    asked["enough_j"] = 2 * devices["alone_j"] + asked["tolerance_j"]
    asked["only_steers"] = False
    answers, shares, speeds = shop.answers(asked)
    is_alone = ~(answers["cost"] < devices["alone_j"])
    shares[is_alone], speeds[is_alone] = ALL_LOCAL, ALL_LOCAL
    shares[np.arange(shop.tasks) >= devices["task_count"][:, None]] = ALL_LOCAL
    return Draft(asked["station"].copy(), shares, answers["nats"].copy(), band_share, speeds)


def rounded(shop: Workshop, support: Support, measured: Measured) -> Draft:
    """Each device goes where most of it is, and plans for its heaviest column there."""
    members, (stations, devices) = support.members, shop.drop.snr_per_watt.shape
    there = support.placed(devices, stations)[members["sender"], measured.asked["station"]]
    best_last = np.lexsort((members["weight"], there.round(3)))
    unplaced = {"most_nats": math.inf, "most_busy_s": math.inf, "band_share": measured.band_share}
    asked = records(Conditions, devices, sender=np.arange(devices), **unplaced)
    asked["tolerance_j"] = measured.asked["tolerance_j"][0]
    asked[members["sender"][best_last]] = measured.asked[best_last]
    asked["heads"] = np.bincount(asked["station"])[asked["station"]]
    if (members["weight"] > SURE).sum() < devices:  # else the support is a decision, and keeps its parts
        asked["present"] = asked["absent"] = 0
    return _planned(shop, asked, measured.band_share)


def _replanned(shop: Workshop, polished: Polished, tolerance_j: float) -> Draft | None:
    """With other parts for the devices that would choose them at the polish's multipliers, if any would."""
    now, multipliers = polished
    old, station = now.draft, now.draft.station
    asked = records(
        Conditions,
        len(station),
        sender=np.arange(len(station)),
        station=station,
        heads=now.association.heads,
        band_share=np.where(station == 0, old.band_share, 1 - old.band_share),
        interference=now.interference,
        most_nats=np.where(shop.drop.interferes & (old.nats > 0), old.nats, math.inf),
        least_busy_s=now.busy_s[station],
        most_busy_s=math.inf,
        multiplier=multipliers[station],
        macro_least_busy_s=now.busy_s[0],
        macro_most_busy_s=math.inf,
        macro_multiplier=multipliers[0],
        tolerance_j=tolerance_j / len(station),
    )
    new = _planned(shop, asked, old.band_share)
    differs = ((new.shares > 0) != (old.shares > 0)).any((1, 2))
    if not np.any(differs):
        return None
    shares, speeds = np.where(np.reshape(differs, (-1, 1, 1)), [new.shares, new.speeds], [old.shares, old.speeds])
    return old._replace(shares=shares, speeds=speeds, nats=np.where(differs, new.nats, old.nats))


def improved(
    shop: Workshop, draft: Draft, share_range: tuple[float, float], cost_j: float, tolerance_j: float
) -> Costed:
    """Polished, and planned again while that gains. `cost_j` is the best cost so far."""
    polished = polish(shop, draft, share_range, cost_j, tolerance_j)
    while polished.best.cost < POLISH.replanned * cost_j and not shop.must_stop():
        if (replanned := _replanned(shop, polished, tolerance_j)) is None:
            break
        before, polished = (
            polished.best,
            polish(shop, replanned, share_range, min(cost_j, polished.best.cost), tolerance_j),
        )
        if not polished.best.cost < before.cost - tolerance_j:
            return polished.best if polished.best.cost < before.cost else before
    return polished.best
