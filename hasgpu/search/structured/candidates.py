"""The stations that each device considers. They lie along the task axis: the macro cell, then by falling gain."""

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK, positions
from hasgpu.model import radio
from hasgpu.model.network import Network
from hasgpu.search.structured.tuning import CANDIDATES

_SLICE = 512  # devices at a time, as sorting takes several times the memory of the gains


def strongest(network: Network, small_cells: int) -> Tensor:
    gain = network.snr_per_watt.view(len(network.deadline_s), -1, network.stations)
    if network.antennas is not None:
        gain = radio.shared(radio.Uplink(gain, gain), gain.new_ones(()), network.antennas[..., 0], False).snr_per_watt
    parts = gain[..., 1:].split(_SLICE, 1)
    cells = torch.cat(
        [part.sort(dim=-1, descending=True, stable=True).indices[..., :small_cells] + 1 for part in parts], 1
    )
    return torch.nn.functional.pad(cells, (1, 0)).transpose(1, 2)[..., None].int().contiguous()


def with_vacant_cells(reachable: Tensor, options: int, station: Tensor, stations: int) -> Tensor:
    """Of the reachable ones: the strongest, the device's own, and then those that this plan leaves empty.

    A chain of moves can only end at an empty cell, and the nearest may be a weak one.
    """
    is_taken = station.new_zeros(len(station), stations, dtype=torch.bool).scatter_(1, station.flatten(1).long(), True)
    is_empty = ~is_taken.gather(1, reachable.flatten(1).long()).view_as(reachable)
    rank = positions(reachable, TASK)
    is_certain = (rank < options - CANDIDATES.vacant) | (reachable == station)
    priority = rank + reachable.shape[TASK] * torch.where(is_certain, 0, torch.where(is_empty, 1, 2))
    places = priority.argsort(dim=TASK, stable=True)[:, :options].sort(dim=TASK).values
    return reachable.gather(TASK, places).contiguous()
