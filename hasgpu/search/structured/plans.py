"""Whole decisions, one in each lane of the individual axis, and the seats that they give their devices."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import DEVICE, INDIVIDUAL, group_total, map_tensors, over_tasks, take, total
from hasgpu.model import fitness as model
from hasgpu.model.decision import THETA
from hasgpu.model.network import Network
from hasgpu.search.structured.response import Response, Seat, Split, latency_and_slope, respond, routes_of


class Plan(NamedTuple):
    station: Tensor
    macro_band_share: Tensor
    split: Split


class Survey(NamedTuple):
    seat: Seat
    cost: Tensor  # minus eq. 17, for each lane
    head_count: Tensor
    response: Response


def lanes_of(plan: Plan, lane: Tensor) -> Plan:
    return map_tensors(lambda values: take(values, INDIVIDUAL, lane), plan)


def seat_at(
    network: Network, top_power_w: Tensor, station: Tensor, head_count: Tensor, macro_band_share: Tensor
) -> Seat:
    """A seat with empty servers. `top_power_w` is laid out as the network's links are."""
    band_hz = model.bandwidth(network, station == 0, head_count, macro_band_share)
    gain = model.snr_per_watt(network, station)
    power_w = model.snr_per_watt(network._replace(snr_per_watt=top_power_w), station)
    zero = torch.zeros_like(band_hz)
    return Seat(
        on_macro=station == 0,
        band_hz=band_hz,
        snr_per_watt=gain,
        top_power_w=power_w,
        fastest_s_per_bit=model.seconds_per_bit(band_hz, power_w * gain),
        small_cell_s_per_cycle=model.at_station(network.small_cell_s_per_cycle, station) + zero,
        small_cell_joule_per_cycle=model.at_station(network.small_cell_joule_per_cycle, station) + zero,
        small_cell_queue_s=zero,
        macro_queue_s=zero,
        small_cell_toll=zero,
        macro_toll=zero,
    )


def _value_of_time(network: Network, seat: Seat, response: Response) -> tuple[Tensor, Tensor]:
    """What one more second costs each device, and the tasks in which a second more of waiting shows."""
    routes, costs, alpha = response.routes, response.costs, network.penalty_per_s
    snr = response.power_w * seat.snr_per_watt
    by_power = ((1 + snr) * torch.log1p(snr) - snr) / seat.snr_per_watt
    latency_s, slope_s, shows = latency_and_slope(network, seat, routes)
    saved_j = model.cycles(network, routes.local_bits) * seat.small_cell_joule_per_cycle
    saved_j = saved_j + response.power_w * response.per_bit_s * over_tasks(routes.local_bits)
    by_local_work = torch.where(slope_s < 0, (saved_j - costs.local_j) / slope_s, alpha)
    value = torch.where(latency_s > 0.995 * network.deadline_s, torch.maximum(by_local_work, by_power), by_power)
    value = torch.where(latency_s > 1.005 * network.deadline_s, alpha, value)
    return torch.minimum(value.nan_to_num(0).clamp(min=0), alpha), shows


def survey(network: Network, top_power_w: Tensor, plan: Plan) -> Survey:
    """The true cost of each lane, and each device's seat in it."""
    routes = routes_of(network, plan.station == 0, plan.split)
    met = model.servers(network, plan.station, routes)
    seat = seat_at(network, top_power_w, plan.station, met.head_count, plan.macro_band_share)
    own = model.cycles(network, routes.small_cell_bits) * seat.small_cell_s_per_cycle
    seat = seat._replace(
        small_cell_queue_s=(met.small_cell_busy_s - own).clamp(min=0),
        macro_queue_s=(met.macro_busy_s - model.cycles(network, routes.macro_bits) * network.macro_s_per_cycle).clamp(
            min=0
        ),
    )
    response = respond(network, seat, plan.split)

    value, shows = _value_of_time(network, seat, response)
    at_small_cell = value * over_tasks((shows & (routes.small_cell_bits > THETA)).to(value.dtype))
    at_macro = value * over_tasks(shows.to(value.dtype))  # theta bits are enough to wait there
    unit = network.penalty_per_s.amax(DEVICE, keepdim=True).clamp(min=1e-20) * 2.0**-32
    units = (at_small_cell / unit).to(torch.int64)
    others = (group_total(units, plan.station, network.stations).gather(DEVICE, plan.station) - units) * unit
    seat = seat._replace(
        small_cell_toll=others * seat.small_cell_s_per_cycle,
        macro_toll=(total(at_macro, DEVICE) - at_macro).clamp(min=0) * network.macro_s_per_cycle,
    )
    return Survey(seat, total(response.priced, DEVICE), met.head_count, response)
