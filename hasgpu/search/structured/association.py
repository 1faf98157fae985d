"""Which station each device takes: annealing on the table."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import (
    INDIVIDUAL,
    IOT_DEVICE,
    TASK,
    at_least,
    at_most,
    group_highest,
    group_sum,
    mean,
    positions,
    stored,
    take,
)
from hasgpu.search.structured.claims import at, claim_of, claimant
from hasgpu.search.structured.table import Table, cost_at
from hasgpu.search.structured.tuning import ASSOCIATION

_DEAREST = 1e4  # a cost in the table, in mean costs: more would drown the others in a sum


class Constants(NamedTuple):
    table: Table
    candidates: Tensor
    station_axis: Tensor  # only its length is read
    most_j: Tensor  # that any sum of costs can be
    own_wishes: Tensor  # whether each individual draws its own proposals
    cooling: Tensor  # the temperature's factor in each step
    key: streams.Key


class State(NamedTuple):
    option: Tensor  # each device's place among its candidates
    temperature: Tensor
    iteration: Tensor


def init(table: Table, candidates: Tensor, station: Tensor, station_axis: Tensor) -> tuple[State, Table, Tensor]:
    """Each individual starts from its own stations. Also returns the table with its costs capped, and `most_j`."""
    options, device = candidates.shape[TASK], positions(station, IOT_DEVICE).int()
    strongest = torch.full_like(station, min(options - 1, 1))
    option = torch.where(candidates == station, positions(candidates, TASK).int(), -1).amax(TASK, keepdim=True)
    per_station = station.shape[IOT_DEVICE] / station_axis.shape[IOT_DEVICE]
    crowd = (
        torch.zeros_like(station).float() + 1 + at_least(per_station * torch.ones_like(table.macro_counts).float(), 1)
    )
    alone, shared = (cost_at(table, device, options, strongest, heads) for heads in (torch.ones_like(crowd), crowd))
    most_j = _DEAREST * mean(shared, IOT_DEVICE)
    state = State(
        torch.where(option < 0, strongest, option),
        ASSOCIATION.heat * mean(shared - alone, IOT_DEVICE),
        torch.zeros_like(table.macro_counts).long(),
    )
    return state, table._replace(cost=at_most(table.cost, most_j)), most_j * station.shape[IOT_DEVICE]


def step(state: State, constants: Constants) -> tuple[State, None]:
    """Each device proposes a station, to join or to oust someone from. Moves that share no station happen."""
    option, options, stations = state.option, constants.candidates.shape[TASK], constants.station_axis.shape[IOT_DEVICE]
    number, individual, key = (
        positions(option, IOT_DEVICE),
        positions(option, INDIVIDUAL),
        streams.fold(constants.key, state.iteration),
    )
    pick, priority = streams.uniform_pair(key, number * 2, torch.where(constants.own_wishes, individual, 0))
    luck = streams.uniform(key, number * 2 + 1, individual)
    device = number.int()
    claim = claim_of(priority, device)

    def cost(chosen: Tensor, head_count: Tensor) -> Tensor:
        return stored(cost_at(constants.table, device, options, chosen, head_count))

    wish = stored((options * pick).int())
    here, there = (stored(take(constants.candidates, TASK, chosen)) for chosen in (option, wish))
    heads = stored(group_sum(torch.ones_like(pick), here, stations, torch.ones_like(constants.most_j) * 2.0**20))
    heads_here, heads_there = at(heads, here), at(heads, there)
    paid = cost(option, heads_here)
    if_more, if_fewer = (cost(option, heads_here + change) - paid for change in (1, -1))
    crowding, relief = (stored(group_sum(change, here, stations, constants.most_j)) for change in (if_more, if_fewer))
    leaving = at(relief, here) - if_fewer
    joining = stored(cost(wish, heads_there + 1) - paid + at(crowding, there))
    replacing = stored(cost(wish, heads_there) - paid)

    # One resident of each station may be ousted, to the station of its own wish.
    resident = at(group_highest(claim, here, stations), there)
    ousted = claimant(resident)
    refuge = at(there, ousted)
    ousting = replacing + torch.where(refuge == here, at(replacing, ousted), leaving + at(joining, ousted))
    ousts = stored((resident > 0) & (refuge != there) & (ousting < leaving + joining))
    change = torch.where(ousts, ousting, leaving + joining)
    wants = (there != here) & (change < -state.temperature * torch.log(luck))

    touched = here, there, stored(torch.where(ousts, refuge, there))
    claims = stored(torch.where(wants, claim, 0))
    claims = stored(functools.reduce(torch.maximum, (group_highest(claims, station, stations) for station in touched)))
    moves = stored((at(claims, here) == claim) & (at(claims, there) == claim) & (at(claims, touched[2]) == claim))
    pushed = at(stored(torch.where(moves & ousts, ousted, -1)), claimant(at(claims, here))) == device
    return State(
        torch.where(moves | pushed, wish, option), state.temperature * constants.cooling, state.iteration + 1
    ), None
