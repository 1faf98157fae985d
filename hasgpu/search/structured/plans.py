"""Whole decisions, one in each individual, and the seats that they give their devices."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import (
    INDIVIDUAL,
    IOT_DEVICE,
    at_least,
    at_most,
    group_sum,
    leaves_of,
    over_tasks,
    stored,
    take,
    total,
    with_tensors,
)
from hasgpu.model import fitness as model
from hasgpu.model import radio
from hasgpu.model.decision import THETA
from hasgpu.model.fitness import Servers
from hasgpu.model.network import Network, at_station, weighs_latency
from hasgpu.model.radio import Uplink
from hasgpu.search.structured.pace import Pace, Senders, pace_among, pace_on, wanted_s_per_bit
from hasgpu.search.structured.response import (
    Seat,
    Split,
    deadline_s_per_bit,
    own_busy_times,
    respond,
    routes_of,
    top_power,
    value_of_time,
)
from hasgpu.search.structured.tuning import PACE, POLISH


class Constants(NamedTuple):
    network: Network
    least_bits: Tensor  # theta, or 0 with exact zeros
    least_share: Tensor  # of lambda; both are the same where it is pinned
    most_share: Tensor
    candidates: Tensor  # each device's stations, along the task axis: the macro cell, then by falling gain
    individual: Tensor  # 0, 1, 2, ...
    key: streams.Key


class Plan(NamedTuple):
    station: Tensor
    macro_band_share: Tensor
    split: Split
    least_s_per_bit: Tensor  # above 0 for a device that is late on purpose, so as to interfere less


class Scored(NamedTuple):
    plan: Plan
    cost: Tensor  # minus eq. 17, for each individual


def choose(condition: Tensor, first: Any, second: Any) -> Any:
    """torch.where, through nested named tuples."""
    if isinstance(first, tuple):
        return first._make(choose(condition, *pair) for pair in zip(first, second, strict=True))  # type: ignore[attr-defined]
    return torch.where(condition, first, second)


def cheaper(new: Scored, old: Scored) -> Scored:
    """In each individual."""
    return choose(new.cost < old.cost, new, old)


def individuals_of(scored: Scored, individual: Tensor) -> Scored:
    return with_tensors(scored, [take(values, INDIVIDUAL, individual) for values in leaves_of(scored)], object)


def best_for_all(scored: Scored, individual: Tensor) -> Scored:
    return individuals_of(scored, scored.cost.argmin(INDIVIDUAL, keepdim=True).expand_as(scored.cost) + 0 * individual)


def seat_at(network: Network, least_bits: Tensor, station: Tensor, link: Uplink) -> Seat:
    """A seat with empty servers."""
    power_w, zero = stored(top_power(network, link)), torch.zeros_like(link.band_hz)
    return Seat(
        on_macro=(station == 0).expand_as(zero),
        link=Uplink(link.band_hz, link.snr_per_watt + zero),
        top_power_w=power_w + zero,
        fastest_s_per_bit=radio.seconds_per_bit(link, power_w),
        least_bits=torch.where(radio.is_blocked(link), 0, least_bits),
        small_cell_s_per_cycle=at_station(network.small_cell_s_per_cycle, station) + zero,
        small_cell_joule_per_cycle=at_station(network.small_cell_joule_per_cycle, station) + zero,
        queues=Servers(zero, zero),
        small_cell_multiplier=zero,
        macro_multiplier=zero,
        rate_multiplier=zero,
        pace=pace_on(network, link) if weighs_latency(network) else None,
    )


def _of_others(all_s: Tensor, own_s: Tensor) -> Tensor:
    """Exactly 0 for a device that is alone, however the sum has rounded."""
    return torch.where(all_s > own_s * (1 + 1e-5), all_s - own_s, 0)


def links_of(network: Network, senders: Senders, passes: int) -> tuple[Uplink, Pace | None]:
    """When all send as fast as they want, or at top power where that is too little."""
    if radio.has_fixed_power(network):
        power_w = torch.where(over_tasks(senders.routes.offloaded_bits) > 0, network.max_power_w, 0)
        return radio.uplink(network, senders.station, senders.head_count, senders.macro_band_share, power_w), None
    pace = pace_among(network, senders, PACE.passes) if weighs_latency(network) else None
    link = radio.uplink_at_rates(
        network,
        senders.station,
        senders.head_count,
        senders.macro_band_share,
        lambda: wanted_s_per_bit(network, senders, pace),
        functools.partial(top_power, network),
        passes,
    )
    return link, pace


def plain_seat(constants: Constants, plan: Plan) -> Seat:
    network = constants.network
    routes = routes_of(network, plan.station == 0, constants.least_bits, plan.split)
    head_count, met = model.servers(network, plan.station, routes)
    slowest = deadline_s_per_bit(network, routes, met)
    senders = Senders(plan.station, head_count, plan.macro_band_share, routes, met, slowest, plan.least_s_per_bit)
    link, pace = links_of(network, senders, POLISH.interference_passes)
    seat = seat_at(network, constants.least_bits, plan.station, link)
    own = own_busy_times(network, seat.small_cell_s_per_cycle, routes)
    return seat._replace(
        queues=Servers(*map(_of_others, met, own)),
        fastest_s_per_bit=at_least(
            seat.fastest_s_per_bit, 0 if radio.has_fixed_power(network) else plan.least_s_per_bit
        ),
        pace=pace,
    )


def score(constants: Constants, plan: Plan) -> Scored:
    return Scored(plan, total(respond(constants.network, plain_seat(constants, plan), plan.split).priced, IOT_DEVICE))


def seats(constants: Constants, plan: Plan) -> Seat:
    """With multipliers for the delay that a cycle at each server causes the others, and for interference."""
    network, seat = constants.network, plain_seat(constants, plan)
    response = respond(network, seat, plan.split)
    value, shows = value_of_time(network, seat, response)
    at_small_cell = stored(value * over_tasks((shows & (response.routes.small_cell_bits > THETA)).to(value.dtype)))
    at_macro = stored(value * over_tasks((shows & (response.routes.macro_bits > 0)).to(value.dtype)))
    of_station = group_sum(at_small_cell, plan.station, network.stations, total(at_small_cell, IOT_DEVICE))
    upload_s = response.per_bit_s * over_tasks(response.routes.offloaded_bits)
    by_power = radio.value_of_a_second(seat.link, response.power_w)
    second_j = response.power_w + torch.where(response.power_w < 0.999 * seat.top_power_w, by_power, value)
    worth_j = stored(at_most(second_j * upload_s * radio.saving_by_gain(seat.link, response.power_w), 1e20))
    return seat._replace(
        rate_multiplier=radio.rate_multiplier(network, plan.station, seat.link, worth_j) * POLISH.interference_felt,
        small_cell_multiplier=at_least(take(of_station, IOT_DEVICE, plan.station) - at_small_cell, 0)
        * seat.small_cell_s_per_cycle,
        macro_multiplier=at_least(total(at_macro, IOT_DEVICE) - at_macro, 0) * network.macro_s_per_cycle,
    )
