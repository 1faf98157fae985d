"""Eq. 1-4 and the other radios: the uplink rate, and all that the solvers and the bound know of it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import IOT_DEVICE, at_least, at_most, over_tasks, positions, stored, sum_after, take
from hasgpu.model.decision import THETA
from hasgpu.model.network import Genes, Network, OfOwnLinks, at_station, is_constant, saturation
from hasgpu.model.scenario import FIXED

LN2 = 0.6931471805599453
EXACT_STEPS = 10


class Uplink(NamedTuple):
    """At power p, a device's rate is band_hz log2(1 + p snr_per_watt)."""

    band_hz: Tensor
    snr_per_watt: Tensor


def of_link(values: Tensor, network: Network, station: Tensor) -> Tensor:
    """One of the network's link fields, between each device and the given station."""
    if is_constant(values):
        return values
    if isinstance(values, OfOwnLinks):
        return values.by_device
    return take(values, IOT_DEVICE, positions(station, IOT_DEVICE) * network.stations + station.to(torch.int64))


def station_band(network: Network, station: Tensor, macro_band_share: Tensor) -> Tensor:
    """Eq. 2 and 4: the band of each device's station, in Hz. Under dedicated access it is the device's own."""
    small_cell_hz = stored(at_least(1 - macro_band_share, THETA) * network.bandwidth_hz / network.small_cells)
    macro_hz = macro_band_share * network.bandwidth_hz
    if network.sub_channel_hz is not None:
        macro_hz = small_cell_hz = network.sub_channel_hz.expand_as(macro_hz)
    return torch.where(station == 0, macro_hz, small_cell_hz)


def shared(alone: Uplink, head_count: Tensor, antennas: Tensor | None, is_undivided: bool) -> Uplink:
    """What each of n devices gets of a station's band B and its own gain, before any interference.

    The paper: B / n. NOMA and dedicated access: all of B, undivided. Zero forcing with M antennas: s streams, each with
    a gain of M - s (Ngo, Larsson and Marzetta, 2013), in which the devices take turns. The bound rests on this.
    """
    if is_undivided:
        return alone
    if antennas is None:
        return Uplink(alone.band_hz / head_count, alone.snr_per_watt)
    streams = at_most(head_count, at_least(antennas - 1, 1))
    return Uplink(alone.band_hz * streams / head_count, alone.snr_per_watt * at_least(antennas - streams, 1))


def _shared_at(network: Network, station: Tensor, alone: Uplink, head_count: Tensor) -> Uplink:
    antennas = None if network.antennas is None else at_station(network.antennas, station)
    return shared(alone, head_count, antennas, interferes(network) or network.sub_channel_hz is not None)


def _alone(network: Network, station: Tensor, macro_band_share: Tensor) -> Uplink:
    return Uplink(station_band(network, station, macro_band_share), of_link(network.snr_per_watt, network, station))


def _decoded_later(network: Network, station: Tensor, rank: Tensor, values: Tensor) -> Tensor:
    """NOMA: the sum over the devices that the station has not yet cancelled when it decodes this one."""
    return sum_after(values, station, of_link(rank, network, station), network.stations)


def clear_uplink(network: Network, station: Tensor, head_count: Tensor, macro_band_share: Tensor) -> Uplink:
    """Each device's link before any interference."""
    return _shared_at(network, station, _alone(network, station, macro_band_share), head_count)


def uplink(network: Network, station: Tensor, head_count: Tensor, macro_band_share: Tensor, power_w: Tensor) -> Uplink:
    """Each device's link when all send at these powers."""
    link = clear_uplink(network, station, head_count, macro_band_share)
    if network.decoding_rank is None:
        return link
    interference = _decoded_later(network, station, network.decoding_rank, power_w * link.snr_per_watt)
    return Uplink(link.band_hz, link.snr_per_watt / (1 + interference))


def uplink_at_rates(
    network: Network,
    station: Tensor,
    head_count: Tensor,
    macro_band_share: Tensor,
    wanted_s_per_bit: Callable[[], Tensor],
    top_power_w: Callable[[Uplink], Tensor],
    passes: int,
) -> Uplink:
    """Each device's link when all send at the rates that they want, or at top power where that is too little.

    Under NOMA, ln(1 + I / sigma^2) is the sum of the later devices' rates in nats for each hertz. That
    overstates I where one cannot reach its rate, and each pass lowers it toward the truth.
    """
    clear, rank = clear_uplink(network, station, head_count, macro_band_share), network.decoding_rank
    if rank is None:
        return clear
    nats = stored(at_most(LN2 / (clear.band_hz * wanted_s_per_bit()), 40))
    reachable = at_most(nats, torch.log1p(network.max_power_w * clear.snr_per_watt))
    interference = torch.expm1(at_most(_decoded_later(network, station, rank, reachable), 40))
    for _ in range(passes):
        most = top_power_w(Uplink(clear.band_hz, stored(clear.snr_per_watt / (1 + interference)))) * clear.snr_per_watt
        interference = _decoded_later(network, station, rank, at_most(torch.expm1(nats) * (1 + interference), most))
    return Uplink(clear.band_hz, clear.snr_per_watt / (1 + interference))


def beside_rates(network: Network, station: Tensor, clear: Uplink, per_bit_s: Tensor) -> Uplink:
    """Each device's link when all send at these rates, whatever power that takes."""
    if network.decoding_rank is None:
        return clear
    nats = stored(at_most(LN2 / (clear.band_hz * per_bit_s), 40))
    interference = at_most(_decoded_later(network, station, network.decoding_rank, nats), 40)
    return Uplink(clear.band_hz, stored(clear.snr_per_watt * torch.exp(-interference)))


def interferes(network: Network) -> bool:
    return network.decoding_rank is not None


def rate_multiplier(network: Network, station: Tensor, link: Uplink, worth_j: Tensor) -> Tensor:
    """What one more bit/s of each device costs the others, who each lose `worth_j` for an e-fold of their SNR.

    Under NOMA, a nat for each hertz takes an e-fold from all that are decoded earlier. Only `structured` uses this.
    """
    if network.decoding_rank is None:
        return torch.zeros_like(worth_j)
    earlier = station.shape[IOT_DEVICE] - 1 - of_link(network.decoding_rank, network, station)
    return sum_after(worth_j, station, earlier, network.stations) * LN2 / at_least(link.band_hz, 1)


def typical_uplink(network: Network, station: Tensor, alone: Uplink, head_count: Tensor) -> Uplink:
    """A device's link among so many others that are not yet known. Only `structured`'s table uses this estimate.

    Under NOMA, n devices at one rate need the received power of one at n times that rate, and each pays its share.
    """
    if network.decoding_rank is None:
        return _shared_at(network, station, alone, head_count)
    return Uplink(alone.band_hz / head_count, alone.snr_per_watt * head_count)


def is_blocked(link: Uplink) -> Tensor:
    return (link.band_hz == 0) | (link.snr_per_watt == 0)


def without_blocked_bits(network: Network, genes: Genes) -> Genes:
    """Not even theta can cross a blocked link, so a device that has chosen one computes alone."""
    blocked = is_blocked(_alone(network, genes.station, genes.macro_band_share))
    offloaded, forwarded = (torch.where(blocked, 0, bits) for bits in (genes.offloaded_bits, genes.forwarded_bits))
    return genes._replace(offloaded_bits=offloaded, forwarded_bits=forwarded)


def has_fixed_power(network: Network) -> bool:
    return bool(network.added.power == FIXED)


def at_fixed_power(network: Network, genes: Genes) -> Genes:
    """C3 where the power is fixed: a device that sends anything has its maximum, and any other is silent."""
    if not has_fixed_power(network):
        return genes
    return genes._replace(power_w=torch.where(over_tasks(genes.offloaded_bits) > 0, network.max_power_w, THETA))


def seconds_per_bit(link: Uplink, power_w: Tensor) -> Tensor:
    """1 / R of eq. 1-4. log1p, as the SNR can be below epsilon."""
    return LN2 / at_least(link.band_hz * torch.log1p(power_w * link.snr_per_watt), 1e-6 / saturation(power_w.dtype))


def power_for(link: Uplink, per_bit_s: Tensor) -> Tensor:
    """Eq. 1-4 solved for the power."""
    return torch.expm1(at_most(LN2 / (link.band_hz * per_bit_s), 80)) / at_least(link.snr_per_watt, 1e-30)


def thriftiest_power(link: Uplink, second_j: Tensor, steps: int = 5) -> Tensor:
    """The p that minimises (p + second_j) / R: a bit's cost when each second of upload costs that much too.

    With u = ln(1 + p h / sigma^2), it is the root of e^u (u - 1) + 1 = second_j h / sigma^2. Five of Newton's
    `steps` are near enough for a search. EXACT_STEPS reach it at any SNR.
    """
    target = at_most(at_least(second_j * link.snr_per_watt, 1e-30), 1e30)
    nats = at_most((2 * target).sqrt(), 1 + torch.log1p(target))  # both lie above the root
    for _ in range(steps):
        nats = stored(torch.where(nats > 0.02, nats - (nats - 1 + (1 - target) * torch.exp(-nats)) / nats, nats))
    return torch.expm1(nats) / at_least(link.snr_per_watt, 1e-30)


def thriftiest_s_per_bit(link: Uplink, second_j: Tensor, multiplier: Tensor | None) -> tuple[Tensor, Tensor]:
    """The 1 / R that minimises (p + second_j) / R + multiplier R, and the e-folds of R for an e-fold of second_j.

    It is thriftiest_power's equation with one more term, c u^2.
    """
    target, bps_per_nat = at_most(at_least(second_j * link.snr_per_watt, 1e-30), 1e30), link.band_hz * (1 / LN2)
    c: Tensor | float = 0.0
    if multiplier is not None:
        c = stored(at_most(at_most(multiplier * link.snr_per_watt, 1e30) * bps_per_nat * bps_per_nat, 1e30))
    above = 1 + torch.log1p(target)
    nats = at_least(at_most((target / (0.5 + c)).sqrt(), above - 1.2 * torch.log(above)), 1e-15)  # within 0.3 or so
    for _ in range(3 if multiplier is None else 2):  # a multiplier is only an estimate
        fading = torch.exp(-nats)
        steepness = 1 + 2 * c * fading
        excess = nats - 1 + (1 + c * nats * nats - target) * fading
        nats = stored(torch.where(nats > 0.02, nats - excess / (nats * steepness), nats))
    elasticity = at_most(target * fading / (nats * nats * steepness), 0.5)
    return 1 / at_least(bps_per_nat * nats, 1 / saturation(nats.dtype)), elasticity


def value_of_a_second(link: Uplink, power_w: Tensor) -> Tensor:
    """The inverse of thriftiest_power: the energy that one more second of upload would save."""
    snr = power_w * link.snr_per_watt
    return torch.where(snr < 1e-2, snr * snr / 2, (1 + snr) * torch.log1p(snr) - snr) / at_least(
        link.snr_per_watt, 1e-30
    )


def saving_by_gain(link: Uplink, power_w: Tensor) -> Tensor:
    """The share of its upload time that a device saves at this power, for each e-fold of its SNR."""
    snr = at_least(power_w * link.snr_per_watt, 1e-6)
    return snr / ((1 + snr) * torch.log1p(snr))
