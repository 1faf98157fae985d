"""Eq. 1-4: the uplink."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import IOT_DEVICE, at_least, at_most, positions, stored, take
from hasgpu.model.decision import THETA
from hasgpu.model.network import Network, saturation

LN2 = 0.6931471805599453


class Uplink(NamedTuple):
    """At power p, a device's rate is band_hz log2(1 + p snr_per_watt)."""

    band_hz: Tensor
    snr_per_watt: Tensor


def of_link(values: Tensor, network: Network, station: Tensor) -> Tensor:
    """One of the network's link fields, between each device and the given station."""
    return take(values, IOT_DEVICE, positions(station, IOT_DEVICE) * network.stations + station.to(torch.int64))


def station_band(network: Network, station: Tensor, macro_band_share: Tensor) -> Tensor:
    """Eq. 2 and 4: the band of each device's station, in Hz."""
    small_cell_hz = stored(at_least(1 - macro_band_share, THETA) * network.bandwidth_hz / network.small_cells)
    return torch.where(station == 0, macro_band_share * network.bandwidth_hz, small_cell_hz)


def uplink(network: Network, station: Tensor, head_count: Tensor, macro_band_share: Tensor) -> Uplink:
    return Uplink(
        station_band(network, station, macro_band_share) / head_count, of_link(network.snr_per_watt, network, station)
    )


def seconds_per_bit(link: Uplink, power_w: Tensor) -> Tensor:
    """1 / R of eq. 1-4. log1p, as the SNR can be below epsilon."""
    return LN2 / at_least(link.band_hz * torch.log1p(power_w * link.snr_per_watt), 1e-6 / saturation(power_w.dtype))


def power_for(link: Uplink, per_bit_s: Tensor) -> Tensor:
    """Eq. 1-4 solved for the power."""
    return torch.expm1(at_most(LN2 / (link.band_hz * per_bit_s), 80)) / at_least(link.snr_per_watt, 1e-30)


def thriftiest_power(link: Uplink, second_j: Tensor) -> Tensor:
    """The p that minimises (p + second_j) / R: a bit's cost when each second of upload costs that much too.

    With u = ln(1 + p h / sigma^2), it is the root of e^u (u - 1) + 1 = second_j h / sigma^2.
    """
    target = at_most(at_least(second_j * link.snr_per_watt, 1e-30), 1e30)
    nats = at_most((2 * target).sqrt(), 1 + torch.log1p(target))  # both lie above the root
    for _ in range(5):
        nats = stored(torch.where(nats > 0.02, nats - (nats - 1 + (1 - target) * torch.exp(-nats)) / nats, nats))
    return torch.expm1(nats) / at_least(link.snr_per_watt, 1e-30)


def value_of_a_second(link: Uplink, power_w: Tensor) -> Tensor:
    """The inverse of thriftiest_power: the energy that one more second of upload would save."""
    snr = power_w * link.snr_per_watt
    return torch.where(snr < 1e-2, snr * snr / 2, (1 + snr) * torch.log1p(snr) - snr) / at_least(
        link.snr_per_watt, 1e-30
    )
