"""One device's cost when all the others stand still, with its power in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK, at_least, at_most, over_tasks, stored, within
from hasgpu.model import fitness as model
from hasgpu.model import radio
from hasgpu.model.decision import THETA
from hasgpu.model.fitness import Costs, Routes, Servers
from hasgpu.model.network import Network, saturation, weighs_latency
from hasgpu.model.radio import Uplink
from hasgpu.model.whole_tasks import has_whole_tasks
from hasgpu.search.structured.pace import Pace, paced_s_per_bit
from hasgpu.search.structured.tuning import POLISH

_TIE = 0.05  # of the margin: an upload this near to its local work's time counts as showing
_NEWTON_PASSES = 3  # exact for up to four tasks, and close beyond


class Split(NamedTuple):
    offloaded_bits: Tensor
    forwarded_share: Tensor  # of the offloaded bits


class Seat(NamedTuple):
    """A device's link, and what the other devices mean to it."""

    on_macro: Tensor
    link: Uplink
    top_power_w: Tensor  # the most that it should spend, even when late
    fastest_s_per_bit: Tensor
    least_bits: Tensor  # theta, or 0 with exact zeros or on a blocked link
    small_cell_s_per_cycle: Tensor
    small_cell_joule_per_cycle: Tensor
    queues: Servers  # the others' part of the busy times
    small_cell_multiplier: Tensor  # what a cycle sent there costs the others, in J
    macro_multiplier: Tensor
    rate_multiplier: Tensor  # likewise for a bit/s, by its interference
    pace: Pace | None  # where latency has a weight


class Response(NamedTuple):
    routes: Routes
    power_w: Tensor
    per_bit_s: Tensor
    costs: Costs
    priced: Tensor  # the device's own cost, and its multipliers


def behind_seats(network: Network) -> Network:
    """Without the radio, which a seat's link has in it, so that one kernel serves every radio."""
    return network._replace(antennas=None, decoding_rank=None, sub_channel_hz=None, snr_per_watt=network.bandwidth_hz)


def _late_second_j(network: Network) -> Tensor:
    """What a second costs a device that is late."""
    return network.penalty_per_s + network.added.latency_weight if weighs_latency(network) else network.penalty_per_s


def top_power(network: Network, link: Uplink) -> Tensor:
    if radio.has_fixed_power(network):
        return network.max_power_w + torch.zeros_like(link.band_hz)
    return at_least(at_most(radio.thriftiest_power(link, _late_second_j(network)), network.max_power_w), THETA)


def offloading(network: Network, seat: Seat, local_bits: Tensor) -> Tensor:
    """The bits that are offloaded when these, clipped to the task, stay."""
    return at_least(network.task_bits - at_least(local_bits, 0), at_most(seat.least_bits, network.task_bits))


def routes_of(network: Network, on_macro: Tensor, least_bits: Tensor, split: Split) -> Routes:
    forwarded = at_least(split.offloaded_bits * split.forwarded_share, at_most(least_bits, network.task_bits))
    return model.route(network, on_macro, split.offloaded_bits, forwarded)


def own_busy_times(network: Network, small_cell_s_per_cycle: Tensor, routes: Routes) -> Servers:
    return Servers(
        model.cycles(network, routes.small_cell_bits) * small_cell_s_per_cycle,
        model.cycles(network, routes.macro_bits) * network.macro_s_per_cycle,
    )


def meets(network: Network, seat: Seat, routes: Routes) -> Servers:
    own = own_busy_times(network, seat.small_cell_s_per_cycle, routes)
    return Servers(*(stored(queue_s + own_s) for queue_s, own_s in zip(seat.queues, own, strict=True)))


def slowest_upload(
    network: Network, routes: Routes, met: Servers, margin: float, passes: int, local_hz: Tensor | None = None
) -> Tensor:
    """The most seconds per bit that meet the deadline, or that add nothing to an unavoidable delay.

    Eq. 14 is convex and piecewise linear in them, so Newton's method from above is exact in K - 1 passes.
    """
    bits, wait_s = routes.offloaded_bits, model.waiting_time(network, routes, met)
    local_s = model.local_time(network, routes, local_hz)
    idle_s = stored(at_least(local_s - wait_s, 0))  # of upload, hidden by local work
    spare_s = stored(at_least(network.deadline_s * (1 - margin) - over_tasks(wait_s + idle_s), 0))
    per_bit_s = (spare_s + over_tasks(idle_s)) / at_least(over_tasks(bits), THETA)
    for _ in range(passes):
        shows = bits * stored(per_bit_s) >= idle_s * (1 - _TIE * margin)
        shown_bits = over_tasks(torch.where(shows, bits, 0))
        closer = (spare_s + over_tasks(torch.where(shows, idle_s, 0))) / at_least(shown_bits, THETA)
        per_bit_s = torch.where(shown_bits > 0, closer, per_bit_s)
    return at_most(per_bit_s, saturation(per_bit_s.dtype))


def deadline_s_per_bit(network: Network, routes: Routes, met: Servers) -> Tensor:
    """The slowest upload that the search allows itself in float32."""
    return slowest_upload(network, routes, met, POLISH.margin, min(routes.local_bits.shape[TASK] - 1, _NEWTON_PASSES))


def respond(network: Network, seat: Seat, split: Split) -> Response:
    """Energy per bit rises with power, so the best power is the least that meets the deadline, or keeps the pace."""
    routes = routes_of(network, seat.on_macro, seat.least_bits, split)
    met = meets(network, seat, routes)
    per_bit_s = deadline_s_per_bit(network, routes, met)
    if seat.pace is not None:
        per_bit_s = paced_s_per_bit(network, routes, met, seat.pace, stored(per_bit_s))
    per_bit_s = stored(at_least(per_bit_s, seat.fastest_s_per_bit))
    power_w = within(radio.power_for(seat.link, per_bit_s), THETA, seat.top_power_w)
    if radio.has_fixed_power(network):
        per_bit_s, power_w = seat.fastest_s_per_bit, seat.top_power_w
    aiming = network._replace(deadline_s=network.deadline_s * (1 - POLISH.margin / 2))
    costs = model.costs_given(aiming, routes, met, power_w, per_bit_s, seat.small_cell_joule_per_cycle)
    multipliers = seat.small_cell_multiplier * model.cycles(network, routes.small_cell_bits)
    multipliers = (
        multipliers
        + seat.macro_multiplier * model.cycles(network, routes.macro_bits)
        + seat.rate_multiplier / per_bit_s
    )
    return Response(
        routes, power_w, per_bit_s, costs, stored(at_most(costs.cost + multipliers, saturation(multipliers.dtype)))
    )


def latency_and_slope(network: Network, seat: Seat, routes: Routes, step_bits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At top power: eq. 14, its derivative as the local bits grow along this step, and the tasks that set it."""
    most = saturation(routes.local_bits.dtype)
    wait_s = model.waiting_time(network, routes, meets(network, seat, routes))
    remote_s = at_most(routes.offloaded_bits * seat.fastest_s_per_bit, most) + wait_s
    local_s, uploads = model.local_time(network, routes), routes.offloaded_bits > THETA
    growing = model.cycles(network, torch.where(uploads, step_bits, 0))
    server_s = growing * torch.where(seat.on_macro, network.macro_s_per_cycle, seat.small_cell_s_per_cycle)
    relief_s = at_most(step_bits * seat.fastest_s_per_bit, most) + server_s
    shows = uploads & (remote_s >= local_s)
    slope_s = torch.where(shows, -relief_s, torch.where(local_s > 0, growing * network.device_s_per_cycle, 0))
    return over_tasks(at_least(remote_s, local_s)), over_tasks(slope_s), shows


def value_of_time(network: Network, seat: Seat, response: Response) -> tuple[Tensor, Tensor]:
    """What one more second costs each device, and the tasks in which a second more of waiting shows."""
    routes, most_j, deadline_s = response.routes, _late_second_j(network), network.deadline_s
    by_power = radio.value_of_a_second(seat.link, response.power_w)
    if radio.has_fixed_power(network):  # no spare second saves any energy
        by_power = torch.zeros_like(by_power)
    latency_s, slope_s, shows = latency_and_slope(network, seat, routes, routes.local_bits)
    saved_j = model.cycles(network, routes.local_bits) * seat.small_cell_joule_per_cycle
    saved_j = saved_j + response.power_w * response.per_bit_s * over_tasks(routes.local_bits)
    by_local_work = torch.where(slope_s < 0, (saved_j - response.costs.local_j) / slope_s, most_j)
    if has_whole_tasks(network):  # no local work can make up for a second
        by_local_work = most_j
    value = torch.where(latency_s > (1 - POLISH.binding) * deadline_s, torch.maximum(by_local_work, by_power), by_power)
    value = torch.where(latency_s > (1 + POLISH.binding) * deadline_s, most_j, value)
    return within(value.nan_to_num(0), network.added.latency_weight, most_j), shows
