"""Step 1: what a bit costs on a link, when a second has a price."""

import math
from typing import NamedTuple

from hasgpu.backend.scalar import loop

LN2 = math.log(2)
_WEAKEST = 1e-100  # a weaker link counts as this, so that products stay finite


class Link(NamedTuple):
    bps_per_nat: float  # the rate is this times ln(1 + p g)
    snr_per_watt: float  # g
    max_power_w: float


class Tariff(NamedTuple):
    """Sending y bits in t seconds takes at least `per_bit` y - `per_s` t joules, at any power."""

    per_s: float
    per_bit: float
    nats: float  # ln(1 + p g) at the power where that is exact


@loop
def make_link(band_hz: float, snr_per_watt: float, max_power_w: float, useless_bps: float) -> Link:
    """A better link can only lower a floor. So one that is far too slow to use, or blocked, counts as merely useless:
    else its prices would be so high that the allowance for rounding swamped the floor.
    """
    bps_per_nat = max(band_hz / LN2, useless_bps / max(max_power_w * snr_per_watt, 1.0))
    return Link(bps_per_nat, max(snr_per_watt, useless_bps / (bps_per_nat * max_power_w), _WEAKEST), max_power_w)


@loop
def _surplus(snr: float, nats: float) -> float:
    """(1 + q) ln(1 + q) - q, never rounded down."""
    return snr * snr / 2 if snr < 1e-4 else ((1 + snr) * nats - snr) * (1 + 1e-10)


@loop
def tariff_at(link: Link, nats: float) -> Tariff:
    """The tangent to the energy at this rate."""
    snr = math.expm1(nats)
    return Tariff(_surplus(snr, nats) / link.snr_per_watt, (1 + snr) / (link.snr_per_watt * link.bps_per_nat), nats)


@loop
def tariff_for(link: Link, per_s: float) -> Tariff:
    """The highest price of a bit that holds when a second costs this much: the least of (p + per_s) / R."""
    top_snr, target = link.max_power_w * link.snr_per_watt, per_s * link.snr_per_watt
    top_nats = math.log1p(top_snr)
    if target >= _surplus(top_snr, top_nats):
        return Tariff(per_s, (link.max_power_w + per_s) / (top_nats * link.bps_per_nat), top_nats)
    nats = min(math.sqrt(2 * target), 1 + math.log1p(target), top_nats)  # above the root, for Newton's method
    for _ in range(8):
        change = (nats - 1 + (1 - target) * math.exp(-nats)) / nats if nats > 1e-4 else 0.0
        nats -= change
        if change <= 1e-7 * nats:
            break
    found = tariff_at(link, nats)
    return Tariff(per_s, found.per_bit * (per_s / found.per_s if found.per_s > per_s else 1.0), nats)
