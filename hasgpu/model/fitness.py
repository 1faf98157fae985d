"""Eq. 1-17, for every drop and individual at once. Tensors are [drop, task, device, individual]."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import (
    IOT_DEVICE,
    at_least,
    at_most,
    heads_and_load,
    over_tasks,
    total,
)
from hasgpu.model import cpus, radio
from hasgpu.model.network import DEFAULTS, Genes, Network, as_chosen, at_station, saturation
from hasgpu.model.whole_tasks import as_scored


class Routes(NamedTuple):
    """Where the bits of each task are computed."""

    local_bits: Tensor
    offloaded_bits: Tensor
    forwarded_bits: Tensor
    small_cell_bits: Tensor
    macro_bits: Tensor

    def bits_at(self, cpu: str) -> Tensor:
        """One of cpus.SPEEDS."""
        return {cpus.LOCAL: self.local_bits, cpus.SMALL_CELL: self.small_cell_bits, cpus.MACRO: self.macro_bits}[cpu]


class Servers(NamedTuple):
    """How long a part takes at each device's station and at the macro cell. In the paper those are the busy times."""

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
    # The terms that the paper does not have. Reports show each of them apart, unless it is 0.
    latency_cost: Tensor

    @property
    def station_energy_j(self) -> Tensor:
        """Eq. 11 plus eq. 13: the uploads, the servers' cycles and the backhaul."""
        return self.uplink_j + self.server_j + self.backhaul_j

    @property
    def energy_j(self) -> Tensor:
        """Eq. 15: eq. 7, 11 and 13 together."""
        return self.local_j + self.station_energy_j

    @property
    def cost(self) -> Tensor:
        """The device's part of eq. 17. Every search minimises this sum, and every table reports it."""
        return self.energy_j + self.penalty + self.latency_cost


ADDED_TERMS = Costs._fields[Costs._fields.index("penalty") + 1 :]


def route(network: Network, on_macro: Tensor, offloaded_bits: Tensor, forwarded_bits: Tensor) -> Routes:
    """A device on the macro cell forwards nothing."""
    forwarded_bits = torch.where(on_macro, 0, forwarded_bits)
    macro_bits = torch.where(on_macro, offloaded_bits, forwarded_bits)
    local_bits, small_cell_bits = network.task_bits - offloaded_bits, offloaded_bits - macro_bits
    return Routes(local_bits, offloaded_bits, forwarded_bits, small_cell_bits, macro_bits)


def cycles(network: Network, bits: Tensor) -> Tensor:
    """For each device: the sum over its tasks of these bits times c_k."""
    return over_tasks(bits * network.task_cycles_per_bit)


def computing_time(network: Network, bits: Tensor, hz: Tensor) -> Tensor:
    """Eq. 5, 8 and 12 in seconds, for each task: these bits times c_k, over a speed that is a variable.

    A part with no cycles takes no time, and one with cycles and no speed never ends.
    """
    return torch.where(bits > 0, at_most(bits * network.task_cycles_per_bit / hz, saturation(hz.dtype)), 0)


def local_time(network: Network, routes: Routes, local_hz: Tensor | None = None) -> Tensor:
    """Eq. 5 and 6 in seconds, for each task: sum over k of (d_k - d bar_k) c_k / F^UE, or 0 with no local bits.

    Each task has a share of the CPU in proportion to its cycles, so all take the same time.
    """
    if local_hz is not None:
        return computing_time(network, routes.local_bits, local_hz)
    return torch.where(routes.local_bits > 0, cycles(network, routes.local_bits) * network.device_s_per_cycle, 0)


def local_energy(network: Network, routes: Routes, local_hz: Tensor | None = None) -> Tensor:
    """Eq. 7 in joules, for each device: sum over k of epsilon bar f_k^2 x_k.

    x_k = (d_k - d bar_k) c_k are a task's local cycles. Its speed f_k is `local_hz`, or by eq. 6 F^UE x_k / sum(x).
    """
    own = routes.local_bits * network.task_cycles_per_bit
    share = own * (1 / at_least(over_tasks(own), 1e-30)) if local_hz is None else local_hz * network.device_s_per_cycle
    return network.device_joule_per_cycle * over_tasks(own * share * share)


def servers(network: Network, station: Tensor, routes: Routes) -> tuple[Tensor, Servers]:
    """The head count at each device's station, which is the sum over m of x_mj, and the servers' busy times.

    Eq. 9 and 10: with proportional shares, a task with any share takes the server's whole busy time.
    """
    own = cycles(network, routes.small_cell_bits)
    head_count, load = heads_and_load(own, station, network.stations, network.all_cycles)
    return head_count, Servers(
        load * at_station(network.small_cell_s_per_cycle, station),
        total(cycles(network, routes.macro_bits), IOT_DEVICE) * network.macro_s_per_cycle,
    )


def at_given_speeds(network: Network, routes: Routes, met: Servers, chosen: Any) -> Servers:
    """Eq. 9 and 10 are dropped at the servers whose speeds are given."""
    if chosen.small_cell_hz is not None:
        met = met._replace(small_cell_busy_s=computing_time(network, routes.small_cell_bits, chosen.small_cell_hz))
    if chosen.macro_hz is not None:
        met = met._replace(macro_busy_s=computing_time(network, routes.macro_bits, chosen.macro_hz))
    return met


def waiting_time(network: Network, routes: Routes, met: Servers) -> Tensor:
    """Eq. 8 and 12 in seconds, for each task, but for the upload.

    It is the small cell's busy time if that computes any bit, plus d hat / r0, plus the macro cell's likewise.
    """
    return (
        torch.where(routes.small_cell_bits > 0, met.small_cell_busy_s, 0)
        + routes.forwarded_bits * network.backhaul_s_per_bit
        + torch.where(routes.macro_bits > 0, met.macro_busy_s, 0)
    )


def costs_given(
    network: Network,
    routes: Routes,
    met: Servers,
    power_w: Tensor,
    per_bit_s: Tensor,
    small_cell_joule: Tensor,
    chosen: Any = DEFAULTS,
) -> Costs:
    """Eq. 5-15 and the penalty of eq. 17, once the uplink and the servers' loads are known.

    `chosen` has the added variables, by their declared names.
    """
    upload_s = at_most(routes.offloaded_bits * per_bit_s, saturation(per_bit_s.dtype))
    remote_s = upload_s + waiting_time(network, routes, met)
    latency_s = over_tasks(at_least(remote_s, local_time(network, routes, chosen.local_hz)))  # eq. 14
    return Costs(
        latency_s=latency_s,
        local_j=local_energy(network, routes, chosen.local_hz),
        # The next three are the terms of eq. 11 and 13.
        uplink_j=power_w * over_tasks(upload_s),
        server_j=cycles(network, routes.small_cell_bits) * small_cell_joule
        + cycles(network, routes.macro_bits) * network.macro_joule_per_cycle,
        backhaul_j=over_tasks(routes.forwarded_bits) * network.backhaul_joule_per_bit,
        penalty=network.penalty_per_s * at_least(latency_s - network.deadline_s, 0),
        latency_cost=network.added.latency_weight * latency_s,
    )


def device_costs(network: Network, genes: Genes) -> Costs:
    """Eq. 1-15 and the penalty of eq. 17, for genes that keep h <= g <= d."""
    station, on_macro = genes.station, genes.station == 0
    routes = route(network, on_macro, genes.offloaded_bits, genes.forwarded_bits)
    chosen = as_chosen(network, genes.added)
    head_count, met = servers(network, station, routes)
    met = at_given_speeds(network, routes, met, chosen)
    link = radio.uplink(network, station, head_count, genes.macro_band_share, genes.power_w)
    per_bit_s = radio.seconds_per_bit(link, genes.power_w)
    small_cell_joule = at_station(network.small_cell_joule_per_cycle, station)
    return costs_given(network, routes, met, genes.power_w, per_bit_s, small_cell_joule, chosen)


def fitness_of(costs: Costs) -> Tensor:
    """Eq. 17 in joules, as [drop, 1, 1, individual]: minus the devices' sum of E + alpha max(T - T^max, 0) + w T."""
    cost = total(costs.cost, IOT_DEVICE)
    return -cost.clamp(max=saturation(cost.dtype))


def fitness(network: Network, genes: Genes) -> Tensor:
    return fitness_of(device_costs(network, genes))


def clipped_fitness(network: Network, genes: Genes) -> Tensor:
    """Eq. 17 for genes from elsewhere, which may lie above their bounds, or split tasks that move whole."""
    offloaded = at_most(genes.offloaded_bits, network.task_bits)
    power, forwarded = at_most(genes.power_w, network.max_power_w), at_most(genes.forwarded_bits, offloaded)
    clipped = Genes(genes.station, power, offloaded, forwarded, at_most(genes.macro_band_share, 1), genes.added)
    clipped = cpus.within_capacity(network, clipped, lambda used: used > 1)
    return fitness(network, radio.at_fixed_power(network, as_scored(network, clipped)))
