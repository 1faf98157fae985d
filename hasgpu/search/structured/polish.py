"""Better splits from good ones: every device of every plan tries a random move, and keeps it if its cost falls."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK, at_least, over_tasks, positions, stored, within
from hasgpu.model import fitness as model
from hasgpu.model.network import Network, weighs_latency
from hasgpu.model.whole_tasks import has_whole_tasks
from hasgpu.search.structured.plans import choose
from hasgpu.search.structured.repairs import repaired
from hasgpu.search.structured.response import Seat, Split, offloading, respond
from hasgpu.search.structured.tuning import POLISH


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
    """Uniform numbers for each device and individual."""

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


def draws_for(key: streams.Key, like: Tensor) -> Draws:
    device, individual = positions(like, IOT_DEVICE), positions(like, INDIVIDUAL)
    pairs = (streams.uniform_pair(key, device * 4 + row, individual) for row in range(3))
    return Draws(*(stored(draw) for pair in pairs for draw in pair))


def _two_tasks(like: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    """Each is true for one task."""
    task, tasks = positions(like, TASK).to(like.dtype), like.shape[TASK]
    return task == (draws.first_task * tasks).floor(), task == (draws.second_task * tasks).floor()


def _size(draws: Draws) -> Tensor:
    """From -1 to 1, and mostly small."""
    return draws.reach**3 * (2 * draws.way - 1)


def _shapes(network: Network, local_bits: Tensor) -> tuple[Tensor, Tensor]:
    """The same local cycles on the same tasks: in even parts, and so that the uploads are level."""
    local, cycles_per_bit = local_bits > 0, network.task_cycles_per_bit
    even = stored(model.cycles(network, local_bits) / at_least(over_tasks(local.to(local_bits.dtype)), 1))
    upload = over_tasks(torch.where(local, (network.task_bits - local_bits) * cycles_per_bit, 0))
    upload = stored(upload / at_least(over_tasks(torch.where(local, cycles_per_bit, 0)), 1e-30))
    return torch.where(local, even * (1 / cycles_per_bit), 0), torch.where(local, network.task_bits - upload, 0)


def _whole_moves(network: Network, local_bits: Tensor, draws: Draws) -> list[Tensor]:
    (one, other), toggled = _two_tasks(local_bits, draws), torch.where(local_bits > 0, 0, network.task_bits)
    return [
        torch.where(one, toggled, local_bits),
        torch.where(one | other, toggled, local_bits),
        network.task_bits,
        0 * local_bits,
        local_bits,  # so that what it forwards can change alone
    ]


def _partial_moves(network: Network, local_bits: Tensor, draws: Draws) -> list[Tensor]:
    (one, other), size = _two_tasks(local_bits, draws), _size(draws)
    tasks, bits_per_cycle = local_bits.shape[TASK], 1 / network.task_cycles_per_bit
    even, level = _shapes(network, local_bits)
    stride = stored(size * (model.cycles(network, network.task_bits) / tasks)) * bits_per_cycle
    fresh = stored(2 * draws.way * model.cycles(network, local_bits) * (1 / tasks)) * bits_per_cycle
    return [
        local_bits * (1 + size),
        local_bits + stride,
        torch.where(one, local_bits + stride, local_bits),
        local_bits + torch.where(one, stride, 0) - torch.where(other, stride, 0),
        torch.where(one, torch.where(local_bits > 0, 0, fresh), local_bits),  # a local part appears or vanishes
        torch.where(one, network.task_bits, local_bits * draws.reach),  # one task is wholly local
        torch.where(one, 0, torch.where(other & (local_bits == 0), fresh, local_bits)),  # a local part is handed over
        local_bits + 2 * size * (even - local_bits),  # equal cycles spend the least energy (eq. 7)
        local_bits + 2 * size * (level - local_bits),  # equal uploads hide the most time behind local work
        local_bits + draws.reach * (at_least(level, draws.way * even) - local_bits),  # level, unless that leaves little
    ]


def moved(network: Network, local_bits: Tensor, draws: Draws) -> Tensor:
    """Each move has the same chance."""
    moves = (_whole_moves if has_whole_tasks(network) else _partial_moves)(network, local_bits, draws)
    for number, move in enumerate(moves):
        local_bits = torch.where(draws.move >= number / len(moves), move, local_bits)
    return local_bits


def rerouted(network: Network, share: Tensor, draws: Draws) -> Tensor:
    """One task is forwarded wholly, not at all, or a little more or less.

    Where each wait counts, two tasks often do better by trading servers.
    """
    (one, other), is_whole = _two_tasks(share, draws), has_whole_tasks(network)
    if is_whole:
        new = (draws.way < 0.5).to(share.dtype)
    else:
        partly = torch.where(draws.way > 1 - POLISH.whole_share, 1, within(share + 5 * _size(draws), 0, 1))
        new = torch.where(draws.way < POLISH.whole_share, 0, partly)
    changed = torch.where(one, new, share)
    if not (is_whole or weighs_latency(network)):
        return changed
    toggled = torch.where(one | other, (share < 0.5).to(share.dtype), share)
    return torch.where(draws.reach < POLISH.toggled_share, toggled, changed)


def step(state: State, constants: Constants) -> tuple[State, None]:
    network, seat, key = constants.network, constants.seat, streams.fold(constants.key, state.iteration)
    draws, (offloaded, share) = draws_for(key, state.priced), state.split
    reroutes = constants.may_forward & (draws.ending > 1 - POLISH.reroute_share)
    split = Split(
        stored(offloading(network, seat, moved(network, network.task_bits - offloaded, draws))),
        stored(torch.where(reroutes, rerouted(network, share, draws), share)),
    )
    return _tried(state, repaired(network, seat, split, draws.ending < POLISH.repair_share), network, seat), None
