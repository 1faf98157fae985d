"""Each device's best task split in a given seat: a line search to start, and random moves to polish."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import DEVICE, INDIVIDUAL, TASK, at_least, over_tasks, positions, stored, within
from hasgpu.model import fitness as model
from hasgpu.model.decision import THETA
from hasgpu.model.network import Network
from hasgpu.search.structured.response import MARGIN, Seat, Split, latency_and_slope, respond, routes_of

_GOLDEN = 0.381966


class Line(NamedTuple):
    """The splits whose local bits are start + t * direction, clipped, for t from 0 to 1."""

    network: Network
    seat: Seat
    start: Tensor
    direction: Tensor
    forwarded_share: Tensor


class Bracket(NamedTuple):
    best: Tensor
    priced: Tensor
    low: Tensor
    high: Tensor
    probe: Tensor


def _offloaded(network: Network, local_bits: Tensor) -> Tensor:
    return at_least(network.task_bits - at_least(local_bits, 0), THETA)


def line_step(state: Bracket, line: Line) -> tuple[Bracket, Tensor]:
    """One step of a golden-section search."""
    probe = state.probe
    split = Split(stored(_offloaded(line.network, line.start + probe * line.direction)), line.forwarded_share)
    priced = stored(respond(line.network, line.seat, split).priced)
    better = priced < state.priced
    best, loser = torch.where(better, probe, state.best), torch.where(better, state.best, probe)
    low, high = torch.where(loser < best, loser, state.low), torch.where(loser > best, loser, state.high)
    probe = best + _GOLDEN * (torch.where(high - best > best - low, high, low) - best)
    return Bracket(best, torch.where(better, priced, state.priced), low, high, probe), priced[:, :, :1, :1]


def search_lines(
    network: Network, seat: Seat, forwarded_share: Tensor, steps: int, engine: Engine
) -> tuple[Tensor, Tensor]:
    """The best offloaded bits on two lines and at their ends, and the priced cost.

    Equal local cycles spend the least energy (eq. 7); equal uploads hide the most time behind local work.
    """
    bits, cycles_per_bit = network.task_bits, network.task_cycles_per_bit
    even = (bits * cycles_per_bit).amax(TASK, keepdim=True) / cycles_per_bit * 1.001
    largest = bits.amax(TASK, keepdim=True).expand_as(bits)
    zero = torch.zeros_like(seat.band_hz)
    best, least = bits + zero, zero + torch.inf
    for start, direction, first, count in (
        (0 * bits, even, 0.0, 1),
        (0 * bits, even, 1.0, 1),
        (0 * bits, even, _GOLDEN, steps),
        (bits - largest, largest, _GOLDEN, steps),
    ):
        line = Line(network, seat, start, direction, forwarded_share)
        found, _ = engine.iterate(
            line_step, Bracket(zero + first, zero + torch.inf, zero, zero + 1, zero + first), line, count
        )
        best = torch.where(found.priced < least, _offloaded(network, start + found.best * direction), best)
        least = torch.minimum(found.priced, least)
    return best, least


class Polishing(NamedTuple):
    network: Network
    seat: Seat
    may_forward: Tensor
    key: streams.Key


class Incumbent(NamedTuple):
    split: Split
    priced: Tensor
    iteration: Tensor


def _shapes(network: Network, seat: Seat, split: Split) -> tuple[Tensor, Tensor]:
    """Two sets of local bits to move toward: even cycles, and uploads that end when local work does."""
    routes = routes_of(network, seat.on_macro, split)
    local, cycles_per_bit = routes.local_bits > 0, network.task_cycles_per_bit
    local_cycles = model.cycles(network, routes.local_bits)
    even = stored(local_cycles / at_least(over_tasks(local.to(local_cycles.dtype)), 1)) / cycles_per_bit
    upload = over_tasks(torch.where(local, routes.offloaded_bits * cycles_per_bit, 0))
    upload = stored(upload / at_least(over_tasks(torch.where(local, cycles_per_bit, 0)), 1e-30))
    return torch.where(local, even, 0), torch.where(local, network.task_bits - upload, 0)


def _propose(split: Split, constants: Polishing, key: streams.Key) -> Split:
    network, seat, bits = constants.network, constants.seat, constants.network.task_bits
    device, lane, tasks = positions(seat.band_hz, DEVICE), positions(seat.band_hz, INDIVIDUAL), bits.shape[TASK]
    kind, reach, first, second, way, repair = (
        stored(draw) for row in range(3) for draw in streams.uniform_pair(key, device * 4 + row, lane)
    )
    task = positions(bits, TASK).to(bits.dtype)
    one, other = task == (first * tasks).floor(), task == (second * tasks).floor()
    size = reach * reach * reach * (2 * way - 1)

    local_bits = bits - split.offloaded_bits
    even, level = _shapes(network, seat, split)
    stride = stored(size * model.cycles(network, bits) / tasks) / network.task_cycles_per_bit
    typical = stored(model.cycles(network, local_bits) / tasks) / network.task_cycles_per_bit
    moves = (
        (0.10, local_bits * (1 + size)),
        (0.18, local_bits + stride),
        (0.40, torch.where(one, local_bits + stride, local_bits)),
        (0.62, local_bits + torch.where(one, stride, 0) - torch.where(other, stride, 0)),
        (0.70, torch.where(one, torch.where(local_bits > 0, 0, 2 * way * typical), local_bits)),
        (0.74, torch.where(one, 0, torch.where(other & (local_bits == 0), 2 * way * typical, local_bits))),
        (0.87, local_bits + 2 * size * (even - local_bits)),
        (1.00, local_bits + 2 * size * (level - local_bits)),
    )
    for below, moved in reversed(moves):
        local_bits = torch.where(kind < below, moved, local_bits)

    # A device that may forward does so with one task or all, wholly or a little more or less.
    share = torch.where(way < 0.3, 0, torch.where(way > 0.7, 1, within(split.forwarded_share + 5 * size, 0, 1)))
    reroutes = (constants.may_forward > 0) & (repair > 0.7) & (one | (second < 0.4))
    split = Split(stored(_offloaded(network, local_bits)), stored(torch.where(reroutes, share, split.forwarded_share)))

    # Many optima just meet the deadline at top power. One Newton step returns a move to that ridge.
    routes = routes_of(network, seat.on_macro, split)
    latency_s, slope_s, _ = latency_and_slope(network, seat, routes)
    growth = (network.deadline_s * (1 - MARGIN) - latency_s) / torch.where(slope_s == 0, 1e30, slope_s)
    growth = stored(torch.where((repair < 0.6) & (growth.abs() < 0.5), growth, 0))
    repaired = torch.where(split.offloaded_bits > THETA, _offloaded(network, routes.local_bits * (1 + growth)), THETA)
    return split._replace(offloaded_bits=stored(repaired))


def polish_step(state: Incumbent, constants: Polishing) -> tuple[Incumbent, Tensor]:
    """Every device in every lane tries one move, and keeps it if its priced cost falls."""
    proposal = _propose(state.split, constants, streams.fold(constants.key, state.iteration))
    priced = stored(respond(constants.network, constants.seat, proposal).priced)
    better = priced < state.priced
    split = Split(*[torch.where(better, new, old) for new, old in zip(proposal, state.split, strict=True)])
    return Incumbent(split, torch.where(better, priced, state.priced), state.iteration + 1), priced[:, :, :1, :1]
