"""One device's cost when all the others stand still, with its power in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK, at_least, at_most, over_tasks, stored, within
from hasgpu.model import fitness as model
from hasgpu.model.decision import THETA
from hasgpu.model.fitness import LN2, Costs, Routes, Servers
from hasgpu.model.network import Network

# The search aims this far inside a deadline, so that float32 rounding does not miss it.
MARGIN = 2e-5


class Split(NamedTuple):
    offloaded_bits: Tensor
    forwarded_share: Tensor  # of the offloaded bits


class Seat(NamedTuple):
    """A device's link, and what the other devices mean to it."""

    on_macro: Tensor
    band_hz: Tensor
    snr_per_watt: Tensor
    top_power_w: Tensor
    fastest_s_per_bit: Tensor
    small_cell_s_per_cycle: Tensor
    small_cell_joule_per_cycle: Tensor
    small_cell_queue_s: Tensor  # the others' part of the busy time
    macro_queue_s: Tensor
    small_cell_toll: Tensor  # what a cycle sent there costs the others, in J
    macro_toll: Tensor


class Response(NamedTuple):
    routes: Routes
    met: Servers
    power_w: Tensor
    per_bit_s: Tensor
    costs: Costs
    priced: Tensor  # the device's own cost, and its tolls


def top_power(snr_per_watt: Tensor, network: Network) -> Tensor:
    """The most that a late device should spend: the p that minimises (p + alpha) / R, up to its limit.

    With u = ln(1 + p h / sigma^2), that is the root of e^u (u - 1) + 1 = alpha h / sigma^2.
    """
    gain = snr_per_watt.double()
    target = (network.penalty_per_s * gain).clamp(min=1e-200)
    nats = torch.minimum((2 * target).sqrt(), 1 + torch.log1p(target))  # both lie above the root
    for _ in range(6):
        newton = nats - (nats - 1 + (1 - target) * torch.exp(-nats)) / nats
        nats = torch.where(nats > 1e-4, newton, nats)
    best = torch.expm1(nats) / gain.clamp(min=1e-300)
    return torch.minimum(best.to(snr_per_watt.dtype), network.max_power_w).clamp(min=THETA)


def routes_of(network: Network, on_macro: Tensor, split: Split) -> Routes:
    forwarded = at_least(split.offloaded_bits * split.forwarded_share, THETA)
    return model.route(network, on_macro, split.offloaded_bits, forwarded)


def meets(network: Network, seat: Seat, routes: Routes) -> Servers:
    return Servers(
        head_count=seat.band_hz,  # not read: the seat has the band already
        small_cell_busy_s=stored(
            seat.small_cell_queue_s + model.cycles(network, routes.small_cell_bits) * seat.small_cell_s_per_cycle
        ),
        macro_busy_s=stored(seat.macro_queue_s + model.cycles(network, routes.macro_bits) * network.macro_s_per_cycle),
    )


def slowest_upload(network: Network, routes: Routes, met: Servers, margin: float, passes: int) -> Tensor:
    """The most seconds per bit that meet the deadline, or that add nothing to an unavoidable delay.

    Eq. 14 is convex and piecewise linear in them, so Newton's method from above is exact in K - 1 passes.
    """
    bits, wait_s, local_s = (
        routes.offloaded_bits,
        model.waiting_time(network, routes, met),
        model.local_time(network, routes),
    )
    idle_s = stored(at_least(local_s - wait_s, 0))  # the upload time that hides behind local work
    spare_s = stored(at_least(network.deadline_s * (1 - margin) - over_tasks(wait_s + idle_s), 0))
    per_bit_s = (spare_s + over_tasks(idle_s)) / over_tasks(bits)
    for _ in range(passes):
        shows = bits * stored(per_bit_s) >= idle_s * (1 - 1e-6)
        shown_bits = at_least(over_tasks(torch.where(shows, bits, 0)), THETA)
        per_bit_s = (spare_s + over_tasks(torch.where(shows, idle_s, 0))) / shown_bits
    return per_bit_s


def power_for(per_bit_s: Tensor, band_hz: Tensor, snr_per_watt: Tensor, top_power_w: Tensor) -> Tensor:
    """Eq. 1-4 solved for the power."""
    snr = torch.expm1(at_most(LN2 / (band_hz * per_bit_s), 80))
    return within(snr / at_least(snr_per_watt, 1e-30), THETA, top_power_w)


def respond(network: Network, seat: Seat, split: Split) -> Response:
    """Energy per bit rises with power, so the best power is the least that meets the deadline."""
    routes = routes_of(network, seat.on_macro, split)
    met = meets(network, seat, routes)
    slowest = slowest_upload(network, routes, met, MARGIN, passes=min(routes.local_bits.shape[TASK] - 1, 3))
    per_bit_s = stored(at_least(at_most(slowest, 1e30), seat.fastest_s_per_bit))
    power_w = power_for(per_bit_s, seat.band_hz, seat.snr_per_watt, seat.top_power_w)
    aiming = network._replace(deadline_s=network.deadline_s * (1 - MARGIN / 2))
    costs = model.costs_given(aiming, routes, met, power_w, per_bit_s, seat.small_cell_joule_per_cycle)
    tolls = seat.small_cell_toll * model.cycles(network, routes.small_cell_bits)
    tolls = tolls + seat.macro_toll * model.cycles(network, routes.macro_bits)
    return Response(routes, met, power_w, per_bit_s, costs, at_most(costs.cost + tolls, 1e30))


def latency_and_slope(network: Network, seat: Seat, routes: Routes) -> tuple[Tensor, Tensor, Tensor]:
    """At top power: eq. 14, its derivative as every local part grows by one factor, and the tasks that set it."""
    wait_s = model.waiting_time(network, routes, meets(network, seat, routes))
    remote_s = at_most(routes.offloaded_bits * seat.fastest_s_per_bit, 1e30) + wait_s
    local_s = model.local_time(network, routes)
    shows = remote_s >= local_s
    relief_s = torch.where(routes.offloaded_bits > THETA, routes.local_bits * seat.fastest_s_per_bit, 0)
    local_cycles = model.cycles(network, routes.local_bits)
    relief_s = at_most(relief_s, 1e30) + local_cycles * torch.where(
        seat.on_macro, network.macro_s_per_cycle, seat.small_cell_s_per_cycle
    )
    return over_tasks(at_least(remote_s, local_s)), over_tasks(torch.where(shows, -relief_s, local_s)), shows
