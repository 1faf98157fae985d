"""Eq. 1-17, for every drop and individual at once. Tensors are [drop, task, device, individual]."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import DEVICE, at_least, at_most, group_total, over_tasks, positions, stored, take, total
from hasgpu.model.decision import THETA
from hasgpu.model.network import Genes, Network


def saturation(dtype: torch.dtype) -> float:
    """Where times and costs stop growing, so that nothing is NaN and sums stay finite."""
    return 1e30 if dtype == torch.float32 else 1e100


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


def snr_per_watt(network: Network, station: Tensor) -> Tensor:
    """h / sigma^2 between each device and the given station."""
    return take(network.snr_per_watt, DEVICE, positions(station, DEVICE) * network.stations + station)


def bandwidth(network: Network, on_macro: Tensor, head_count: Tensor, macro_band_share: Tensor) -> Tensor:
    """The first factor of eq. 2 and 4: each device's band, in Hz."""
    small_cell_share = at_least(1 - macro_band_share, THETA) / (network.stations - 1)
    return torch.where(on_macro, macro_band_share, small_cell_share) * network.bandwidth_hz / head_count


def seconds_per_bit(band_hz: Tensor, snr: Tensor) -> Tensor:
    """1 / R of eq. 1-4. log1p, as the SNR can be below epsilon."""
    return 0.6931471805599453 / at_least(band_hz * torch.log1p(snr), 1e-6 / saturation(snr.dtype))


def local_work(network: Network, cycles: Tensor) -> tuple[Tensor, Tensor]:
    """Eq. 5-7: the time of each task that has a local part, and the energy of all of them.

    Each task has a share of the CPU in proportion to its cycles, so they all take the same time.
    """
    all_tasks = over_tasks(cycles)
    share = cycles * (1 / at_least(all_tasks, 1e-30))
    energy = network.device_joule_per_cycle * over_tasks(cycles * share * share)
    return torch.where(cycles > 0, all_tasks * network.device_s_per_cycle, 0), energy


def servers(network: Network, station: Tensor, small_cell_cycles: Tensor, macro_cycles: Tensor) -> Servers:
    """Eq. 9 and 10: with proportional shares, a task with any share takes the server's whole busy time.

    Loads are added in fixed point, which is exact in any order and so repeatable on CUDA too.
    """
    exact = small_cell_cycles.dtype == torch.float64
    unit = network.all_cycles * (2.0**-61 if exact else 2.0**-44)
    units = (small_cell_cycles / unit).to(torch.int64)

    def at_station(values: Tensor) -> Tensor:
        return group_total(values, station, network.stations).gather(DEVICE, station)

    if exact:
        head_count, load = at_station(torch.ones_like(units)), at_station(units)
    else:  # float32 leaves room to count heads in the low bits of the same sum
        packed = at_station((units << 18) + 1)
        head_count, load = (packed & (2**18 - 1)).to(torch.int32), packed >> 18
    return Servers(
        head_count.to(unit.dtype),
        load.to(unit.dtype) * unit * take(network.station_s_per_cycle, DEVICE, station),
        total(macro_cycles, DEVICE) * network.station_s_per_cycle[:, :, :1],
    )


def device_costs(network: Network, genes: Genes) -> Costs:
    """Eq. 1-15 and the penalty of eq. 17."""
    station, on_macro = genes.station.to(torch.int64), genes.station == 0
    cycles_per_bit, offloaded = network.task_cycles_per_bit, genes.offloaded_bits
    forwarded = torch.where(on_macro, 0, genes.forwarded_bits)
    macro_bits = torch.where(on_macro, offloaded, forwarded)
    small_cell_bits = at_least(offloaded - macro_bits, 0)
    macro_cycles = over_tasks(macro_bits * cycles_per_bit)
    small_cell_cycles = over_tasks(small_cell_bits * cycles_per_bit)

    met = servers(network, station, small_cell_cycles, macro_cycles)
    band_hz = bandwidth(network, on_macro, met.head_count, genes.macro_band_share)
    per_bit_s = seconds_per_bit(band_hz, genes.power_w * snr_per_watt(network, station))
    upload_s = at_most(offloaded * per_bit_s, saturation(offloaded.dtype))
    local_s, local_j = local_work(network, at_least(network.task_bits - offloaded, 0) * cycles_per_bit)

    remote_s = (  # eq. 8 and 12
        upload_s
        + torch.where(small_cell_bits > 0, met.small_cell_busy_s, 0)
        + forwarded * network.backhaul_s_per_bit
        + torch.where(macro_bits > 0, met.macro_busy_s, 0)
    )
    latency_s = over_tasks(at_least(remote_s, local_s))  # eq. 14
    joule_per_cycle = network.station_joule_per_cycle
    return Costs(
        latency_s=latency_s,
        local_j=local_j,
        # The next three are the terms of eq. 11 and 13.
        uplink_j=genes.power_w * over_tasks(upload_s),
        server_j=small_cell_cycles * take(joule_per_cycle, DEVICE, station) + macro_cycles * joule_per_cycle[:, :, :1],
        backhaul_j=over_tasks(forwarded) * network.backhaul_joule_per_bit,
        penalty=network.penalty_per_s * at_least(latency_s - network.deadline_s, 0),
    )


def fitness(network: Network, genes: Genes) -> Tensor:
    """Eq. 17, as [drop, 1, 1, individual]."""
    cost = total(device_costs(network, genes).cost, DEVICE)
    return -cost.clamp(max=saturation(cost.dtype))
