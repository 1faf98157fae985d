"""Eq. 1-17, for every drop and individual at once. Tensors are [drop, task, device, individual]."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import (
    DEVICE,
    PAIRWISE_DEVICES,
    at_least,
    at_most,
    group_total,
    over_tasks,
    positions,
    stored,
    take,
    total,
    total_over_group,
)
from hasgpu.model.decision import THETA
from hasgpu.model.network import Genes, Network

LN2 = 0.6931471805599453


def saturation(dtype: torch.dtype) -> float:
    """Where times and costs stop growing, so that nothing is NaN and sums stay finite."""
    return 1e30 if dtype == torch.float32 else 1e100


class Routes(NamedTuple):
    """Where the bits of each task are computed."""

    local_bits: Tensor
    offloaded_bits: Tensor
    forwarded_bits: Tensor
    small_cell_bits: Tensor
    macro_bits: Tensor


class Servers(NamedTuple):
    """What each device meets at its station and at the macro cell."""

    head_count: Tensor  # the sum over m of x_mj
    small_cell_busy_s: Tensor
    macro_busy_s: Tensor


class Costs(NamedTuple):
    """For each device. All are in joules but the latency."""

    latency_s: Tensor
    local_j: Tensor
    uplink_j: Tensor
    server_j: Tensor
    backhaul_j: Tensor
    penalty: Tensor

    @property
    def cost(self) -> Tensor:
        """Eq. 15, and the device's penalty in eq. 17."""
        return self.local_j + self.uplink_j + self.server_j + self.backhaul_j + self.penalty


def at_station(values: Tensor, station: Tensor) -> Tensor:
    """One of the network's small cell fields, for each device."""
    return values if values.shape[DEVICE] == 1 else take(values, DEVICE, station.to(torch.int64))


def snr_per_watt(network: Network, station: Tensor) -> Tensor:
    """h / sigma^2 between each device and the given station."""
    return take(network.snr_per_watt, DEVICE, positions(station, DEVICE) * network.stations + station.to(torch.int64))


def bandwidth(network: Network, on_macro: Tensor, head_count: Tensor, macro_band_share: Tensor) -> Tensor:
    """The first factor of eq. 2 and 4: each device's band, in Hz."""
    small_cell_hz = stored(at_least(1 - macro_band_share, THETA) * network.bandwidth_hz / network.small_cells)
    return torch.where(on_macro, macro_band_share * network.bandwidth_hz, small_cell_hz) / head_count


def seconds_per_bit(band_hz: Tensor, snr: Tensor) -> Tensor:
    """1 / R of eq. 1-4. log1p, as the SNR can be below epsilon."""
    return LN2 / at_least(band_hz * torch.log1p(snr), 1e-6 / saturation(snr.dtype))


def route(network: Network, on_macro: Tensor, offloaded_bits: Tensor, forwarded_bits: Tensor) -> Routes:
    """A device on the macro cell forwards nothing."""
    forwarded_bits = torch.where(on_macro, 0, forwarded_bits)
    macro_bits = torch.where(on_macro, offloaded_bits, forwarded_bits)
    local_bits, small_cell_bits = network.task_bits - offloaded_bits, offloaded_bits - macro_bits
    return Routes(local_bits, offloaded_bits, forwarded_bits, small_cell_bits, macro_bits)


def cycles(network: Network, bits: Tensor) -> Tensor:
    return over_tasks(bits * network.task_cycles_per_bit)


def local_time(network: Network, routes: Routes) -> Tensor:
    """Eq. 5 and 6: each task has a share of the CPU in proportion to its cycles, so all take the same time."""
    return torch.where(routes.local_bits > 0, cycles(network, routes.local_bits) * network.device_s_per_cycle, 0)


def local_energy(network: Network, routes: Routes) -> Tensor:
    """Eq. 7, for all of a device's tasks."""
    own = routes.local_bits * network.task_cycles_per_bit
    share = own * (1 / at_least(over_tasks(own), 1e-30))
    return network.device_joule_per_cycle * over_tasks(own * share * share)


def _heads_and_load(network: Network, station: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
    """The number of devices at each device's station, and the sum of their loads."""
    if torch.compiler.is_compiling() and station.shape[DEVICE] <= PAIRWISE_DEVICES:
        return total_over_group(torch.ones_like(load), station), total_over_group(stored(load), station)

    # Fixed point is exact in any order, and so repeatable on CUDA too.
    exact, index = load.dtype == torch.float64, station.to(torch.int64)
    unit = network.all_cycles * (2.0**-61 if exact else 2.0**-44)
    units = (load / unit).to(torch.int64)

    def summed(values: Tensor) -> Tensor:
        return group_total(values, index, network.stations).gather(DEVICE, index)

    if exact:
        heads, units = summed(torch.ones_like(units)), summed(units)
    else:  # float32 leaves room to count heads in the low bits of the same sum
        packed = stored(summed((units << 18) + 1))
        heads, units = (packed & (2**18 - 1)).to(torch.int32), packed >> 18
    return heads.to(load.dtype), units.to(load.dtype) * unit


def servers(network: Network, station: Tensor, routes: Routes) -> Servers:
    """Eq. 9 and 10: with proportional shares, a task with any share takes the server's whole busy time."""
    head_count, load = _heads_and_load(network, station, cycles(network, routes.small_cell_bits))
    return Servers(
        head_count,
        load * at_station(network.small_cell_s_per_cycle, station),
        total(cycles(network, routes.macro_bits), DEVICE) * network.macro_s_per_cycle,
    )


def waiting_time(network: Network, routes: Routes, met: Servers) -> Tensor:
    """Eq. 8 and 12 for each task, but for the upload."""
    return (
        torch.where(routes.small_cell_bits > 0, met.small_cell_busy_s, 0)
        + routes.forwarded_bits * network.backhaul_s_per_bit
        + torch.where(routes.macro_bits > 0, met.macro_busy_s, 0)
    )


def costs_given(
    network: Network, routes: Routes, met: Servers, power_w: Tensor, per_bit_s: Tensor, small_cell_joule: Tensor
) -> Costs:
    """Eq. 5-15 and the penalty of eq. 17, once the uplink and the servers' loads are known."""
    upload_s = at_most(routes.offloaded_bits * per_bit_s, saturation(per_bit_s.dtype))
    remote_s = upload_s + waiting_time(network, routes, met)
    latency_s = over_tasks(at_least(remote_s, local_time(network, routes)))  # eq. 14
    return Costs(
        latency_s=latency_s,
        local_j=local_energy(network, routes),
        # The next three are the terms of eq. 11 and 13.
        uplink_j=power_w * over_tasks(upload_s),
        server_j=cycles(network, routes.small_cell_bits) * small_cell_joule
        + cycles(network, routes.macro_bits) * network.macro_joule_per_cycle,
        backhaul_j=over_tasks(routes.forwarded_bits) * network.backhaul_joule_per_bit,
        penalty=network.penalty_per_s * at_least(latency_s - network.deadline_s, 0),
    )


def device_costs(network: Network, genes: Genes) -> Costs:
    """Eq. 1-15 and the penalty of eq. 17, for genes that keep h <= g <= d."""
    station, on_macro = genes.station, genes.station == 0
    routes = route(network, on_macro, genes.offloaded_bits, genes.forwarded_bits)
    met = servers(network, station, routes)
    band_hz = bandwidth(network, on_macro, met.head_count, genes.macro_band_share)
    per_bit_s = seconds_per_bit(band_hz, genes.power_w * snr_per_watt(network, station))
    small_cell_joule = at_station(network.small_cell_joule_per_cycle, station)
    return costs_given(network, routes, met, genes.power_w, per_bit_s, small_cell_joule)


def fitness(network: Network, genes: Genes) -> Tensor:
    """Eq. 17, as [drop, 1, 1, individual]."""
    cost = total(device_costs(network, genes).cost, DEVICE)
    return -cost.clamp(max=saturation(cost.dtype))
