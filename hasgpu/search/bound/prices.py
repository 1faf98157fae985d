"""Step 4: a price on each device's "exactly one station" lets every station choose alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import total

_KEPT_COUNTS = 3


class Offers(NamedTuple):
    """What some stations can choose from, as [drop, interval, station, head count, listed device]."""

    cost: Tensor
    device: Tensor
    most: Tensor  # the largest head count that the row stands for


def _margins(offers: Offers, price: Tensor) -> Tensor:
    device = offers.device.expand(*price.shape[:2], -1, -1, -1)
    return offers.cost - price.gather(2, device.flatten(2)).view(device.shape)


def _taken(ordered: Tensor, most: Tensor) -> Tensor:
    """Of margins in rising order: the cheapest few that gain anything."""
    return (ordered < 0) & (torch.arange(ordered.shape[-1], device=ordered.device) < most)


def _row_values(ordered: Tensor, most: Tensor) -> Tensor:
    return total(torch.where(_taken(ordered, most), ordered, 0), 4)


def _dual(price: Tensor, row_values: list[Tensor]) -> Tensor:
    stations = torch.cat([values.amin((3, 4)) for values in row_values], 2)
    return (total(price, 2) * (1 - 1e-12) + total(stations, 2) * (1 + 1e-12))[..., 0]


def evaluate(groups: list[Offers], price: Tensor) -> tuple[Tensor, list[Offers]]:
    """The bound at these prices, and the few offers that come nearest to being chosen."""
    values, shortlists = [], []
    for offers in groups:
        ordered, order = _margins(offers, price).sort(dim=4, stable=True)
        values.append(_row_values(ordered, offers.most))
        stations, counts, listed = ordered.shape[2:]
        kept = min(listed, 2 * price.shape[2] // stations + 6)
        rows = values[-1].argsort(dim=3, stable=True)[:, :, :, : counts if stations == 1 else _KEPT_COUNTS]
        cost, device = (v.expand_as(order).gather(4, order[..., :kept]) for v in (offers.cost, offers.device))
        most = offers.most.expand_as(values[-1])
        shortlists.append(Offers(*(v.gather(3, rows.expand(-1, -1, -1, -1, v.shape[4])) for v in (cost, device, most))))
    return _dual(price, values), shortlists


def ascend(
    groups: list[Offers], price: Tensor, floor: Tensor, cap: Tensor, first: float, last: float, steps: int
) -> Tensor:
    """Subgradient ascent: a device that several stations want gets cheaper, and one that none wants dearer."""
    best, highest, drift = price, torch.full_like(price[..., 0], -torch.inf), torch.zeros_like(price)
    slack = 0.1 * total(price - floor, 2) / price.shape[2] + 1e-4 * floor
    for step in range(steps):
        wanted, values = torch.zeros_like(price, dtype=torch.int64), []
        for offers in groups:
            ordered, order = _margins(offers, price).sort(dim=4, stable=True)
            value, row = _row_values(ordered, offers.most).min(3, keepdim=True)
            across = row.expand(-1, -1, -1, -1, ordered.shape[4])
            taken = _taken(ordered.gather(3, across), offers.most.gather(3, row))
            device = offers.device.gather(3, across).gather(4, order.gather(3, across))
            wanted.scatter_add_(2, device.flatten(2), taken.flatten(2).to(torch.int64))
            values.append(value)
        bound = _dual(price, values)
        best, highest = torch.where((bound > highest)[..., None], price, best), torch.maximum(bound, highest)
        drift = 0.4 * drift + 0.6 * (1 - wanted).clamp(min=-2)
        size = first * (last / first) ** (step / steps)
        price = torch.minimum(torch.maximum(price + size * drift * (price - floor + slack), floor), cap)
    return best
