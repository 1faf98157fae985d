"""Step 1: linear cuts under the energy of an upload."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop

LN2 = math.log(2)
_WEAKEST = 1e-100  # a weaker link counts as this, so that products stay finite
_NEWTON_STEPS = 8


class Link(NamedTuple):
    bps_per_nat: float  # the rate is this times ln(1 + p g), whose unit is the nat
    snr_per_watt: float  # g
    max_power_w: float
    top_nats: float  # at that power
    top_per_s: float  # from this value of a second on, the best power is the highest


class Cut(NamedTuple):
    """Sending y bits in t seconds takes at least `per_bit` y - `per_s` t joules, at any power."""

    per_s: float  # mu
    per_bit: float  # pi
    nats: float  # ln(1 + p g) at the power where the cut is exact


@loop
def energy_saved(snr: float, nats: float) -> float:
    """By one more second of upload, times g. It is (1 + q) ln(1 + q) - q, never rounded down."""
    if snr < 1e-4:
        return snr * snr / 2
    return ((1 + snr) * nats - snr) * (1 + 1e-10)


@loop
def make_link(band_hz: float, snr_per_watt: float, max_power_w: float, useless_bps: float) -> Link:
    """A better link can only lower a bound. So one that is blocked, or far too slow, counts as merely useless:
    else its cuts would be so steep that the allowance for rounding swamped the bound.
    """
    bps_per_nat = max(band_hz / LN2, useless_bps / max(max_power_w * snr_per_watt, 1.0))
    snr_per_watt = max(snr_per_watt, useless_bps / (bps_per_nat * max_power_w), _WEAKEST)
    top_snr = max_power_w * snr_per_watt
    top_nats = math.log1p(top_snr)
    return Link(bps_per_nat, snr_per_watt, max_power_w, top_nats, energy_saved(top_snr, top_nats) / snr_per_watt)


@loop
def cut_at(link: Link, nats: float) -> Cut:
    """The tangent to the energy at this rate."""
    snr = math.expm1(nats)
    per_s = energy_saved(snr, nats) / link.snr_per_watt
    return Cut(per_s, (1 + snr) / (link.snr_per_watt * link.bps_per_nat), nats)


@loop
def cut_for(link: Link, per_s: float) -> Cut:
    """The highest cut with this value of a second: pi is the least of (p + mu) / R."""
    if per_s >= link.top_per_s:
        return Cut(per_s, (link.max_power_w + per_s) / (link.top_nats * link.bps_per_nat), link.top_nats)
    target = per_s * link.snr_per_watt
    nats = min(math.sqrt(2 * target), 1 + math.log1p(target), link.top_nats)  # above the root, for Newton's method
    for _ in range(_NEWTON_STEPS):
        change = (nats - 1 + (1 - target) * math.exp(-nats)) / nats if nats > 1e-4 else 0.0
        nats -= change
        if change <= 1e-4 * nats:
            break
    tangent = cut_at(link, nats)
    shrink = per_s / tangent.per_s if tangent.per_s > per_s else 1.0  # energy is not negative, so a cut may shrink
    return Cut(per_s, tangent.per_bit * shrink, nats)


@inlined
def hurrying_j(per_s: float, nats: float, upload_s: float, lost_s: float) -> float:
    """About what an upload costs more if it loses so many seconds, beyond `per_s` for each. It only steers."""
    faster = lost_s / max(upload_s - lost_s, 0.1 * upload_s, 1e-30)
    return per_s * lost_s * faster * (1 + nats / 2) * (1 + nats * faster / 3)
