"""Which station each device takes: annealing on a table of its cost at each station and head count."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import (
    DEVICE,
    INDIVIDUAL,
    TASK,
    at_least,
    at_most,
    group_total,
    mean,
    positions,
    stored,
    take,
)
from hasgpu.model import fitness as model
from hasgpu.model.network import Network
from hasgpu.search.structured.plans import Plan, Survey, seat_at
from hasgpu.search.structured.splits import search_lines

# The table has every head count up to _EXACT, and then counts that grow by _GROWTH.
_EXACT, _GROWTH = 5, 1.8
_PER_DEVICE = (
    "device_s_per_cycle",
    "device_joule_per_cycle",
    "penalty_per_s",
    "deadline_s",
    "task_bits",
    "task_cycles_per_bit",
)


class Table(NamedTuple):
    cost: Tensor  # at (device * options + option) * counts + count, in units that int64 sums hold
    candidates: Tensor  # each device's stations, along the task axis; the macro cell is first
    stations: Tensor  # zeros, one for each station
    heat: Tensor
    cooling: Tensor
    key: streams.Key


class Choice(NamedTuple):
    option: Tensor
    iteration: Tensor


def _place(head_count: Tensor) -> Tensor:
    beyond = _EXACT - 1 + torch.log(head_count * (1 / _EXACT)) * (1 / math.log(_GROWTH))
    return torch.where(head_count <= _EXACT, head_count - 1, beyond)


def _head_counts(devices: int) -> list[float]:
    counts = [1.0]
    while counts[-1] <= devices + 1:
        counts.append(counts[-1] + 1 if counts[-1] < _EXACT else counts[-1] * _GROWTH)
    return counts


def candidate_stations(network: Network, small_cells: int) -> Tensor:
    gain = network.snr_per_watt.view(len(network.deadline_s), -1, network.stations)[..., 1:]
    strongest = gain.sort(dim=-1, descending=True, stable=True).indices[..., :small_cells] + 1
    return torch.cat([torch.zeros_like(strongest[..., :1]), strongest], -1).transpose(1, 2)[..., None]


def tabulate(
    network: Network, top_power_w: Tensor, candidates: Tensor, plan: Plan, now: Survey, steps: int, engine: Engine
) -> Tensor:
    """Each device's priced cost as [drop, device, option, count, lane], with the rest of each lane as it is now."""
    drops, devices = len(candidates), candidates.shape[DEVICE]
    counts = torch.tensor(_head_counts(devices), device=candidates.device)

    def repeated(values: Tensor) -> Tensor:
        return values.expand(-1, -1, devices, -1).repeat_interleave(len(counts), DEVICE)

    # A typical neighbour brings the mean load of the devices that are on small cells now.
    load = mean(model.cycles(network, now.response.routes.small_cell_bits), DEVICE)
    load = load / mean((plan.station > 0).to(load.dtype), DEVICE).clamp(min=1e-9)
    wide = network._replace(**{name: repeated(getattr(network, name)) for name in _PER_DEVICE})
    head_count = counts.repeat(devices).view(1, 1, -1, 1)
    columns = []
    for station in candidates.split(1, TASK):
        alone = seat_at(
            network, top_power_w, station.expand_as(plan.station), torch.ones_like(load), plan.macro_band_share
        )
        seat = type(alone)(
            *map(repeated, alone._replace(macro_queue_s=now.seat.macro_queue_s, macro_toll=now.seat.macro_toll))
        )
        seat = seat._replace(
            band_hz=seat.band_hz / head_count,
            fastest_s_per_bit=(seat.fastest_s_per_bit * head_count).clamp(max=1e36),
            small_cell_queue_s=(head_count - 1) * load * seat.small_cell_s_per_cycle,
        )
        _, priced = search_lines(wide, seat, repeated(plan.split.forwarded_share), steps, engine)
        columns.append(priced.view(drops, devices, len(counts), -1))
    return torch.stack(columns, 2)


def anneal_step(state: Choice, table: Table) -> tuple[Choice, Tensor]:
    """Each device proposes a station, to join or to oust someone from. Moves that share no station happen."""
    option, options, stations = state.option, table.candidates.shape[TASK], table.stations.shape[DEVICE]
    device, lane, devices = positions(option, DEVICE), positions(option, INDIVIDUAL), option.shape[DEVICE]
    counts = table.cost.shape[DEVICE] // (devices * options)
    key = streams.fold(table.key, state.iteration)
    pick, luck = streams.uniform_pair(key, device * 2, lane)
    rank = stored((streams.bits(key, device * 2 + 1, lane) >> 12 << 20) + device + 1)  # unique, and names its device

    def at(values: Tensor, index: Tensor) -> Tensor:
        return stored(take(values, DEVICE, index))

    def cost(chosen: Tensor, head_count: Tensor) -> Tensor:
        place = _place(at_least(head_count, 1))
        row = (device * options + chosen) * counts + place.to(torch.int64)
        below = take(table.cost, DEVICE, row)
        return stored(below + (place - place.floor()) * (take(table.cost, DEVICE, row + 1) - below))

    def highest(values: Tensor, station: Tensor, start: Tensor) -> Tensor:
        return start.scatter_reduce(DEVICE, station, values, "amax")

    def summed(values: Tensor) -> Tensor:
        return stored(group_total(values.to(torch.int64), here, stations).to(torch.float32))

    wish = stored(streams.below(options, pick * (0.3 + 0.7 * pick)))
    here, there = (stored(take(table.candidates, TASK, chosen)) for chosen in (option, wish))
    heads = summed(torch.ones_like(option))
    heads_here, heads_there = at(heads, here), at(heads, there)
    paid, paid_if_fewer = cost(option, heads_here), cost(option, heads_here - 1)
    crowding, relief = summed(cost(option, heads_here + 1) - paid), summed(paid_if_fewer - paid)
    leaving = at(relief, here) - (paid_if_fewer - paid)
    joining = stored(cost(wish, heads_there + 1) - paid + at(crowding, there))
    replacing = cost(wish, heads_there) - paid

    # One resident of each station may be ousted, to the station of its own wish.
    nobody = table.stations.expand(-1, -1, -1, option.shape[INDIVIDUAL])
    resident = at(highest(rank, here, nobody), there)
    ousted = stored(at_least((resident & (2**20 - 1)) - 1, 0))
    refuge = at(there, ousted)
    ousting = replacing + torch.where(refuge == here, at(stored(replacing), ousted), leaving + at(joining, ousted))
    ousts = stored((resident > 0) & (refuge != there) & (ousting < leaving + joining))
    change = torch.where(ousts, ousting, leaving + joining)
    temperature = table.heat * torch.exp(-table.cooling * state.iteration)
    wants = (there != here) & (change < -temperature * torch.log(luck))

    claim, refuge = stored(torch.where(wants, rank, 0)), stored(torch.where(ousts, refuge, there))
    claims = highest(claim, refuge, highest(claim, there, highest(claim, here, nobody)))
    moves = stored((at(claims, here) == rank) & (at(claims, there) == rank) & (at(claims, refuge) == rank))
    # A device is ousted if the winner of its station came for it.
    winner = stored(at_least((at(claims, here) & (2**20 - 1)) - 1, 0))
    pushed = at(stored(torch.where(moves & ousts, ousted, -1)), winner) == device
    return Choice(torch.where(moves | pushed, wish, option), state.iteration + 1), paid[:, :, :1, :1]


def anneal(
    costs: Tensor,
    candidates: Tensor,
    plan: Plan,
    stations: int,
    heat: float,
    steps: int,
    key: streams.Key,
    engine: Engine,
) -> Tensor:
    """Each lane's stations, starting from its own. `heat` is a share of what sharing a station costs."""
    drops, devices, _, _, lanes = costs.shape
    alone = costs[:, :, :, 0].amin(2)[:, None]
    unit = mean(costs[:, :, 1:2, -1].transpose(1, 2), DEVICE).clamp(min=1e-20) * 2.0**-30
    crowded = min(_EXACT - 1, devices // (stations - 1) + 1)
    scale = mean((costs[:, :, 1, crowded][:, None] - alone).clamp(min=0), DEVICE) / unit
    table = Table(
        cost=at_most(costs.view(drops, 1, -1, lanes) / unit, 2.0**44),
        candidates=candidates,
        stations=candidates.new_zeros(drops, 1, stations, 1),
        heat=heat * scale,
        cooling=costs.new_tensor(7 / steps),
        key=key,
    )
    option = (candidates == plan.station).to(torch.uint8).argmax(TASK, keepdim=True)
    choice, _ = engine.iterate(anneal_step, Choice(option, option.new_zeros(())), table, steps)
    return take(candidates, TASK, choice.option)
