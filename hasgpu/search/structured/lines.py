"""A good split for each device in a given seat, from nothing: golden-section search along two lines.

With whole tasks, each line is a row of choices, which are tried in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK, at_most, over_tasks, positions, stored
from hasgpu.model.network import Network
from hasgpu.model.whole_tasks import has_whole_tasks
from hasgpu.search.structured.response import Seat, Split, offloading, respond

_GOLDEN = 0.381966

Line = Callable[[Network, Tensor], Tensor]  # the local bits at a place from 0 to 1


class Seated(NamedTuple):
    network: Network
    seat: Seat
    forwarded_share: Tensor


class Bracket(NamedTuple):
    """On a line from all offloaded, at 0, to all local, at 1."""

    best: Tensor
    priced: Tensor
    low: Tensor
    high: Tensor


class Brackets(NamedTuple):
    even: Bracket  # equal local cycles spend the least energy (eq. 7)
    level: Bracket  # equal uploads hide the most time behind local work


def _even(network: Network, place: Tensor) -> Tensor:
    most = (network.task_bits * network.task_cycles_per_bit).amax(TASK, keepdim=True)
    return place * (1.001 * most / network.task_cycles_per_bit)


def _level(network: Network, place: Tensor) -> Tensor:
    return network.task_bits - (1 - place) * network.task_bits.amax(TASK, keepdim=True)


def _task_at(network: Network, place: Tensor) -> Tensor:
    return positions(network.task_bits, TASK).to(place.dtype) == (place * network.task_bits.shape[TASK]).floor()


def _smallest_tasks(network: Network, place: Tensor) -> Tensor:
    """Those that are no larger than one of them."""
    cycles = network.task_bits * network.task_cycles_per_bit
    return torch.where(cycles <= over_tasks(torch.where(_task_at(network, place), cycles, 0)), network.task_bits, 0)


def _one_task(network: Network, place: Tensor) -> Tensor:
    return torch.where(_task_at(network, place), network.task_bits, 0)


def _lines_of(network: Network) -> tuple[Line, Line]:
    """For the two brackets."""
    return (_smallest_tasks, _one_task) if has_whole_tasks(network) else (_even, _level)


def _priced(seated: Seated, local_bits: Tensor) -> Tensor:
    split = Split(stored(offloading(seated.network, seated.seat, local_bits)), seated.forwarded_share)
    return respond(seated.network, seated.seat, split).priced


def best_forwarding(network: Network, seat: Seat, offloaded_bits: Tensor) -> Tensor:
    """Each task's share. It tries no task, all, the larger and the smaller, with these bits offloaded and with all."""
    cycles = network.task_bits * network.task_cycles_per_bit
    is_large = cycles * cycles.shape[TASK] > over_tasks(cycles)
    zero = torch.zeros_like(cycles + seat.fastest_s_per_bit)
    patterns = [zero, zero + 1]
    if cycles.shape[TASK] > 1:
        patterns += [torch.where(is_large, zero + 1, 0), torch.where(is_large, zero, 1)]
    best, least = zero, zero[:, :1] + torch.inf
    for share in patterns:
        tries = (respond(network, seat, Split(bits, share)).priced for bits in (network.task_bits, offloaded_bits))
        priced = torch.minimum(*tries)
        best, least = stored(torch.where(priced < least, share, best)), stored(at_most(priced, least))
    return best


def init(seat: Seat) -> Brackets:
    zero = torch.zeros_like(seat.fastest_s_per_bit)
    untried = Bracket(zero, torch.full_like(zero, torch.inf), zero, torch.ones_like(zero))
    return Brackets(untried, untried)


def step(state: Brackets, seated: Seated) -> tuple[Brackets, None]:
    def narrowed(old: Bracket, line: Line) -> Bracket:
        probe = stored(
            old.best + _GOLDEN * (torch.where(old.high - old.best > old.best - old.low, old.high, old.low) - old.best)
        )
        priced = _priced(seated, line(seated.network, probe))
        better = priced < old.priced
        best, loser = torch.where(better, probe, old.best), torch.where(better, old.best, probe)
        low, high = torch.where(loser < best, loser, old.low), torch.where(loser > best, loser, old.high)
        return Bracket(best, torch.where(better, priced, old.priced), low, high)

    def scanned(old: Bracket, line: Line) -> Bracket:
        """`low` is the last probe. Golden steps spread evenly over any number of tasks."""
        probe = stored(old.low + _GOLDEN - (old.low + _GOLDEN).floor())
        priced = _priced(seated, line(seated.network, probe))
        better = priced < old.priced
        return Bracket(torch.where(better, probe, old.best), torch.where(better, priced, old.priced), probe, old.high)

    advanced = scanned if has_whole_tasks(seated.network) else narrowed
    return Brackets(*map(advanced, state, _lines_of(seated.network))), None


def best_split(state: Brackets, seated: Seated) -> tuple[Split, Tensor]:
    """Of the two lines and their ends, and its priced cost."""
    network, zero = seated.network, torch.zeros_like(state.even.best)
    on_even = state.even.priced < state.level.priced
    even, level = _lines_of(network)
    local_bits = torch.where(on_even, even(network, state.even.best), level(network, state.level.best))
    least = torch.where(on_even, state.even.priced, state.level.priced)
    for end in (0 * network.task_bits + zero, network.task_bits + zero):
        priced = _priced(seated, end)
        local_bits, least = torch.where(priced <= least, end, local_bits), torch.minimum(priced, least)
    return Split(offloading(network, seated.seat, local_bits), seated.forwarded_share + 0 * local_bits), least
