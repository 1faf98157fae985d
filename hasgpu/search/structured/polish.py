"""Better splits from good ones: every device in every lane tries a random move, and keeps it if its cost falls."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK, at_least, over_tasks, positions, stored, within
from hasgpu.model import fitness as model
from hasgpu.model.network import Network
from hasgpu.search.structured.plans import choose
from hasgpu.search.structured.response import Seat, Split, offloading, repaired, respond
from hasgpu.search.structured.tuning import MOVES, POLISH


class Constants(NamedTuple):
    network: Network
    seat: Seat
    may_forward: Tensor
    key: streams.Key


class State(NamedTuple):
    split: Split
    priced: Tensor
    iteration: Tensor


class Draws(NamedTuple):
    """Uniform numbers for each device and lane."""

    move: Tensor
    reach: Tensor
    first_task: Tensor
    second_task: Tensor
    way: Tensor
    ending: Tensor


def init(network: Network, seat: Seat, split: Split) -> State:
    """The seat may have changed, so a repair is tried first."""
    start = State(split, respond(network, seat, split).priced, torch.zeros_like(network.bandwidth_hz).long())
    return _tried(start, repaired(network, seat, split, True), network, seat)


def _tried(state: State, split: Split, network: Network, seat: Seat) -> State:
    priced = respond(network, seat, split).priced
    better = priced < state.priced
    return State(choose(better, split, state.split), torch.where(better, priced, state.priced), state.iteration + 1)


def _shapes(network: Network, local_bits: Tensor) -> tuple[Tensor, Tensor]:
    """The same local cycles on the same tasks: in even parts, and so that the uploads are level."""
    local, cycles_per_bit = local_bits > 0, network.task_cycles_per_bit
    even = stored(model.cycles(network, local_bits) / at_least(over_tasks(local.to(local_bits.dtype)), 1))
    upload = over_tasks(torch.where(local, (network.task_bits - local_bits) * cycles_per_bit, 0))
    upload = stored(upload / at_least(over_tasks(torch.where(local, cycles_per_bit, 0)), 1e-30))
    return torch.where(local, even * (1 / cycles_per_bit), 0), torch.where(local, network.task_bits - upload, 0)


def _moved(network: Network, local_bits: Tensor, one: Tensor, other: Tensor, size: Tensor, draws: Draws) -> Tensor:
    """`one` and `other` mark a task each, and `size` is from -1 to 1, mostly small."""
    tasks, bits_per_cycle = local_bits.shape[TASK], 1 / network.task_cycles_per_bit
    even, level = _shapes(network, local_bits)
    stride = stored(size * (model.cycles(network, network.task_bits) / tasks)) * bits_per_cycle
    fresh = stored(2 * draws.way * model.cycles(network, local_bits) * (1 / tasks)) * bits_per_cycle
    moves = {
        "scale": local_bits * (1 + size),
        "shift_all": local_bits + stride,
        "shift_one": torch.where(one, local_bits + stride, local_bits),
        "exchange": local_bits + torch.where(one, stride, 0) - torch.where(other, stride, 0),
        "toggle_one": torch.where(one, torch.where(local_bits > 0, 0, fresh), local_bits),
        "keep_one": torch.where(one, network.task_bits, local_bits * draws.reach),
        "hand_over": torch.where(one, 0, torch.where(other & (local_bits == 0), fresh, local_bits)),
        "toward_even": local_bits + 2 * size * (even - local_bits),
        "toward_level": local_bits + 2 * size * (level - local_bits),
        "toward_both": local_bits + draws.reach * (at_least(level, draws.way * even) - local_bits),
    }
    below = 0.0
    for name, chance in dataclasses.asdict(MOVES).items():
        local_bits, below = torch.where(draws.move >= below, moves[name], local_bits), below + chance
    return local_bits


def _rerouted(share: Tensor, one: Tensor, size: Tensor, draws: Draws) -> Tensor:
    """One task or all are forwarded wholly, not at all, or a little more or less."""
    partly = torch.where(draws.way > 1 - POLISH.whole_share, 1, within(share + 5 * size, 0, 1))
    changes = (draws.ending > 1 - POLISH.reroute_share) & (one | (draws.second_task < POLISH.all_tasks_share))
    return torch.where(changes, torch.where(draws.way < POLISH.whole_share, 0, partly), share)


def step(state: State, constants: Constants) -> tuple[State, None]:
    network, seat, key = constants.network, constants.seat, streams.fold(constants.key, state.iteration)
    device, lane = positions(state.priced, IOT_DEVICE), positions(state.priced, INDIVIDUAL)
    draws = Draws(*(stored(draw) for row in range(3) for draw in streams.uniform_pair(key, device * 4 + row, lane)))
    (offloaded, share), tasks = state.split, network.task_bits.shape[TASK]
    task = positions(offloaded, TASK).to(offloaded.dtype)
    one, other = task == (draws.first_task * tasks).floor(), task == (draws.second_task * tasks).floor()
    size = draws.reach**3 * (2 * draws.way - 1)
    split = Split(
        stored(offloading(network, seat, _moved(network, network.task_bits - offloaded, one, other, size, draws))),
        stored(torch.where(constants.may_forward, _rerouted(share, one, size, draws), share)),
    )
    return _tried(state, repaired(network, seat, split, draws.ending < POLISH.repair_share), network, seat), None
