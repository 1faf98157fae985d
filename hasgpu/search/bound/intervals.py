"""Steps 1 and 5: lambda and the head counts are covered by intervals, and the weakest intervals are halved."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import total
from hasgpu.model.decision import THETA
from hasgpu.model.scenario import Scenario
from hasgpu.search.bound import prices, tasks
from hasgpu.search.bound.links import Floors, best_level, cost_floor, make_links

_EDGES = (0, 0.03, 0.07, 0.13, 0.21, 0.32, 0.47, 0.68, 1)
_ROUNDS, _HALVED = 3, 2
_LISTED = 36  # each small cell lists this many times its even share of the devices


class Group(NamedTuple):
    floors: Floors
    device: Tensor
    fewest: Tensor
    most: Tensor


def _group(floors: Floors, device: Tensor, devices: int) -> Group:
    """Head counts are exact up to 8, and then in runs that share the band of the smallest.

    Far above a station's even share of the devices, where it gains little, the runs double.
    """
    crowd = max(4 * devices // device.shape[1] + 4, 8)
    starts = [1]
    while starts[-1] <= device.shape[2]:
        starts.append(2 * starts[-1] if starts[-1] > crowd else starts[-1] + 1 + (starts[-1] - 1) // 8 * 2)
    counts = torch.tensor(starts, device=device.device)
    return Group(floors, device[:, None, :, None], counts[:-1], counts[1:, None] - 1)


def _groups(scenario: Scenario) -> tuple[Group, Group, Tensor]:
    """The macro cell, the small cells, and each device's floor at any small cell that does not list it."""
    drops, devices, cells = len(scenario), scenario.devices, scenario.small_cells
    price, cpu_hz, gain = scenario.station_joule_per_cycle, scenario.station_cpu_hz, scenario.gain.transpose(1, 2)
    everyone = torch.arange(devices, device=gain.device).expand(drops, 1, -1)
    table = tasks.tabulate(scenario, price[:, 0])
    links = make_links(scenario, table, everyone, gain[:, :1], cpu_hz[:, :1, None])
    macro = _group(Floors(links, scenario.bandwidth_hz, 0.004 / devices), everyone, devices)

    if (price.amin(1) < price[:, 0]).any():  # a small cell's device may use the macro cell's server too
        table = tasks.tabulate(scenario, price.amin(1))
    reach_hz, whole_hz = (cpu_hz[:, 1:] + cpu_hz[:, :1])[..., None], scenario.bandwidth_hz / cells
    listed = gain[:, 1:].sort(dim=2, descending=True, stable=True).indices[..., : _LISTED * -(-devices // cells)]
    links = make_links(scenario, table, listed, gain[:, 1:].gather(2, listed), reach_hz)
    small = _group(Floors(links, whole_hz, 0.3 / listed.shape[2]), listed, devices)

    unlisted = gain[:, 1:].scatter(2, listed, 0).amax(1, keepdim=True)
    links = make_links(scenario, table, everyone, unlisted.clamp(min=1e-300), reach_hz.amax(1, keepdim=True))
    band_hz = whole_hz.view(-1, 1, 1, 1, 1)
    cap = cost_floor(links, band_hz, best_level(links, band_hz)).nan_to_num(0, 0, 0).clamp(min=0).view(drops, 1, -1)
    return macro, small, torch.where(unlisted > 0, cap, torch.inf)


def _offers(group: Group, shares: Tensor) -> prices.Offers:
    cost = torch.cat([group.floors.at(share[:, None].clamp(min=THETA) / group.fewest) for share in shares.T], 1)
    return prices.Offers(cost, group.device, group.most)


def _cheapest(groups: list[prices.Offers], row: int, start: Tensor) -> Tensor:
    for offers in groups:
        cost = offers.cost[:, :, :, min(row, offers.cost.shape[3] - 1)]
        start = start.scatter_reduce(2, offers.device[:, :, :, 0].expand_as(cost).flatten(2), cost.flatten(2), "amin")
    return start


def _bound_intervals(
    macro: Group,
    small: Group,
    cap: Tensor,
    low: Tensor,
    high: Tensor,
    price: Tensor | None,
    schedule: tuple[float, ...],
) -> tuple[Tensor, Tensor]:
    """Within an interval, both tiers get the widest band that it allows them."""
    groups = [_offers(macro, high), _offers(small, 1 - low)]
    cap = cap.expand(-1, low.shape[1], -1)
    floor = _cheapest(groups, 0, cap)
    crowd = cap.shape[2] // groups[1].cost.shape[2]
    price = _cheapest(groups[1:], crowd, _cheapest(groups[:1], 10**9, cap)) if price is None else price
    price = torch.minimum(torch.maximum(price, floor), cap)
    highest, shortlists = prices.evaluate(groups, price)
    alone = total(floor, 2)[..., 0]  # the bound at the lowest prices, where no station gains
    best = torch.where((alone > highest)[..., None], floor, price)
    highest = torch.maximum(alone, highest)
    for first, last in itertools.pairwise(schedule):
        price = prices.ascend(shortlists, price, floor, cap, first, last, 20)
        bound, shortlists = prices.evaluate(groups, price)
        best, highest = torch.where((bound > highest)[..., None], price, best), torch.maximum(bound, highest)
    return highest, best


def lower_bound(scenario: Scenario, macro_band_share: float | None) -> Tensor:
    """[drop]: no decision costs less. With a share given, no decision that has that lambda."""
    macro, small, cap = _groups(scenario)
    edges = cap.new_tensor(_EDGES if macro_band_share is None else (macro_band_share,) * 2).expand(len(scenario), -1)
    low, high = edges[:, :-1], edges[:, 1:]
    schedule = (0.4, 0.2, 0.08) if macro_band_share is None else (0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.008, 0.003)
    bound, price = _bound_intervals(macro, small, cap, low, high, None, schedule)
    for _ in range(_ROUNDS if macro_band_share is None else 0):
        order = bound.argsort(dim=1, stable=True)
        low, high, bound = (values.gather(1, order) for values in (low, high, bound))
        price = price.gather(1, order[..., None].expand_as(price))
        middle = (low + high)[:, :_HALVED] / 2
        low, high = torch.cat([middle, low], 1), torch.cat([high[:, :_HALVED], middle, high[:, _HALVED:]], 1)
        bound, price = torch.cat([bound[:, :_HALVED], bound], 1), torch.cat([price[:, :_HALVED], price], 1)
        new = slice(2 * _HALVED)
        halves, price[:, new] = _bound_intervals(
            macro, small, cap, low[:, new], high[:, new], price[:, new], (0.12, 0.04, 0.008)
        )
        bound[:, new] = torch.maximum(bound[:, new], halves)
    return (bound.amin(1) * (1 - 1e-9)).clamp(min=0)
