"""The three CPUs that may compute a part of a task, where their speeds are variables. C9 and C10 limit those."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hasgpu.backend.layout import IOT_DEVICE, at_least, heads_and_load, over_tasks, stored, total
from hasgpu.model.network import Genes, Network, at_station

SPEEDS = LOCAL, SMALL_CELL, MACRO = "local_hz", "small_cell_hz", "macro_hz"  # a CPU goes by its variable's name
_NOTHING = 1e-30  # in place of a divisor of 0


def given_speeds(network: Network, added: Any) -> dict[str, Tensor]:
    """Those that are variables, and are not left out."""
    return {cpu: hz for cpu in SPEEDS if cpu in network.variables and (hz := getattr(added, cpu)) is not None}


def s_per_cycle(network: Network, station: Tensor, cpu: str) -> Tensor:
    """One over the capacity of this CPU of each device."""
    if cpu == SMALL_CELL:
        return at_station(network.small_cell_s_per_cycle, station)
    return network.device_s_per_cycle if cpu == LOCAL else network.macro_s_per_cycle


def sum_at(network: Network, station: Tensor, cpu: str, values: Tensor) -> Tensor:
    """For each device: the sum over all tasks at this CPU of it. The macro cell's devices have no small cell."""
    own = over_tasks(values)
    if cpu != SMALL_CELL:
        return own if cpu == LOCAL else total(own, IOT_DEVICE)
    own = torch.where(station == 0, 0, own)
    _, summed = heads_and_load(own, station, network.stations, at_least(total(own, IOT_DEVICE), _NOTHING))
    return torch.maximum(summed, own)  # eagerly the sum is in fixed point, and may lose a tiny term


def used_share(network: Network, station: Tensor, cpu: str, hz: Tensor) -> Tensor:
    """Of the capacity of this CPU of each device. C9 and C10 ask for at most 1."""
    return sum_at(network, station, cpu, hz * s_per_cycle(network, station, cpu))


def shared_out(network: Network, station: Tensor, cpu: str, weights: Tensor, least_sum: float = _NOTHING) -> Tensor:
    """Speeds in proportion to the weights. They use all of the CPU, unless the weights' sum is below `least_sum`."""
    summed = at_least(sum_at(network, station, cpu, weights), least_sum)
    return weights * stored(1 / summed) * stored(1 / s_per_cycle(network, station, cpu))


def from_shares(network: Network, station: Tensor, cpu: str, shares: Tensor) -> Tensor:
    """Speeds from shares of the capacity. A server gives out all of it, as that costs nothing. A device may not."""
    return shared_out(network, station, cpu, shares, 1 if cpu == LOCAL else _NOTHING)


def within_capacity(network: Network, genes: Genes, is_mended: Callable[[Tensor], Tensor]) -> Genes:
    """The speeds at each CPU are scaled to its capacity, where the share that they use `is_mended`."""
    scaled = {}
    for cpu, hz in given_speeds(network, genes.added).items():
        used = used_share(network, genes.station, cpu, hz)
        scaled[cpu] = hz / torch.where(is_mended(used), used, 1)
    return genes._replace(added=genes.added._replace(**scaled))
