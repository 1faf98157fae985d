"""Step 3: the least that a device can cost on a link with a given band."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import total
from hasgpu.model.fitness import LN2
from hasgpu.model.scenario import Scenario
from hasgpu.search.bound.tasks import TaskTable, value_at

_GOLDEN = (3 - math.sqrt(5)) / 2


class Links(NamedTuple):
    """Each field but the table is [drop, 1, station, 1, listed device]."""

    table: TaskTable
    device: Tensor  # its row in the table
    snr_per_watt: Tensor
    max_power_w: Tensor
    penalty_per_s: Tensor
    deadline_s: Tensor
    bits: Tensor
    cpu_hz: Tensor  # of the servers that the link reaches
    root_cycles: Tensor  # the sum over tasks of sqrt(d c)
    root_per_bit: Tensor  # the most that one local bit takes from that sum


def make_links(scenario: Scenario, table: TaskTable, device: Tensor, gain: Tensor, cpu_hz: Tensor) -> Links:
    """`device`, `gain` and `cpu_hz` are [drop, station, listed device]."""
    row = device + scenario.devices * torch.arange(len(scenario), device=device.device)[:, None, None]
    bits, cycles_per_bit = scenario.task_bits, scenario.task_cycles_per_bit
    fields = (
        row,
        gain / scenario.noise_w[:, None, None],
        scenario.max_power_w.take(row),
        scenario.penalty_per_s.take(row),
        scenario.deadline_s.take(row),
        total(bits, 2).take(row),
        cpu_hz,
        total((bits * cycles_per_bit).sqrt(), 2).take(row),
        (cycles_per_bit / bits).sqrt().amax(2).take(row),
    )
    return Links(table, *(values[:, None, :, None] for values in fields))


def cost_floor(links: Links, band_hz: Tensor, log_level: Tensor) -> Tensor:
    """A valid floor for any water level: the price of a bit, times the band, over ln 2."""
    level, alpha = torch.exp(log_level), links.penalty_per_s
    power_w = torch.minimum((level - 1 / links.snr_per_watt).clamp(min=0), links.max_power_w)
    nats = torch.log1p(power_w * links.snr_per_watt)
    surplus = (level * nats * (1 + 1e-14) - power_w).clamp(min=0)
    time_value = torch.minimum(surplus, alpha)
    price = level * (LN2 / band_hz) * torch.where(surplus > alpha, alpha / surplus, 1)

    # The wait for the device's own cycles, as a tangent at the upload that this power finishes in time.
    local_bits = (links.bits - nats * band_hz * (links.deadline_s * (0.9 / LN2))).clamp(min=0)
    root = (links.root_cycles - links.root_per_bit * local_bits).clamp(min=0)
    slope = time_value * root / links.cpu_hz
    waiting = slope * (2 * (links.root_cycles - links.root_per_bit * links.bits) - root)
    value = value_at(
        links.table, links.device, price + 2 * slope * links.root_per_bit, time_value / alpha.clamp(min=1e-300)
    )
    return value + waiting - time_value * links.deadline_s * (1 + 1e-12)


def best_level(links: Links, band_hz: Tensor) -> Tensor:
    """The log of the water level with the highest floor, by golden section."""
    gain, power_w = links.snr_per_watt, links.max_power_w
    low = -torch.log(gain) + 0 * band_hz
    high = torch.log((power_w + links.penalty_per_s) / torch.log1p(power_w * gain).clamp(min=1e-300)) + 0 * band_hz
    best = low + _GOLDEN * (high - low)
    highest = cost_floor(links, band_hz, best)
    for _ in range(16):
        probe = best + _GOLDEN * (torch.where(high - best > best - low, high, low) - best)
        value = cost_floor(links, band_hz, probe)
        better = value > highest
        best, loser = torch.where(better, probe, best), torch.where(better, best, probe)
        low, high = torch.where(loser < best, loser, low), torch.where(loser > best, loser, high)
        highest = torch.maximum(value, highest)
    return best


class Floors:
    """The floors of some links at any band. Good levels are found at a few bands, and interpolated."""

    _RATIO = 1.35

    def __init__(self, links: Links, whole_hz: Tensor, least_share: float) -> None:
        self.links, self.whole_hz = links, whole_hz.view(-1, 1, 1, 1, 1)
        nodes = 2 + min(int(math.log(least_share) / -math.log(self._RATIO)), 50)
        self.levels = torch.cat([best_level(links, self.whole_hz * self._RATIO**-node) for node in range(nodes)], 3)

    def at(self, share: Tensor) -> Tensor:
        """From each device's share of the whole band, [drop, count], to [drop, 1, station, count, device]."""
        share = share[:, None, None, :, None]
        place = (torch.log(share) / -math.log(self._RATIO)).clamp(0, self.levels.shape[3] - 1.001)
        node = place.to(torch.int64).expand(-1, 1, self.levels.shape[2], -1, self.levels.shape[4])
        below = self.levels.gather(3, node)
        level = below + place.frac() * (self.levels.gather(3, node + 1) - below)
        floor = cost_floor(self.links, self.whole_hz * share, level)
        return torch.maximum(floor.nan_to_num(0, 0, 0), self.links.table.value[:, 0, -1][self.links.device])
