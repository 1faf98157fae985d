"""New plans to try: a ladder over lambda, and small changes to the plans that there are."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import (
    INDIVIDUAL,
    IOT_DEVICE,
    TASK,
    at_least,
    over_tasks,
    positions,
    stored,
    take,
    total,
    within,
)
from hasgpu.model.decision import THETA
from hasgpu.search.structured.plans import Constants, Plan, seats
from hasgpu.search.structured.response import Seat, Split, respond
from hasgpu.search.structured.tuning import ROUNDS, TRIALS


class Licence(NamedTuple):
    """How far the devices may depart from the plan in their own search."""

    may_forward: Tensor
    toll_factor: Tensor


def lane_draws(key: streams.Key, lane: Tensor, count: int) -> list[Tensor]:
    return [stored(streams.uniform(key, row, lane)) for row in range(count)]


def ladder(constants: Constants, macro_rank: Tensor, key: streams.Key) -> Plan:
    """The macro cell takes the devices that gain most by it, as many as its share of the band."""
    lanes, network = constants.lane.shape[INDIVIDUAL], constants.network
    rung = (constants.lane.float() - streams.uniform(key, 0, 0)) / (lanes - 2)
    share = within(within(rung, 0, 1) ** ROUNDS.ladder_power, constants.least_share, constants.most_share)
    strongest = constants.candidates.split(1, TASK)[min(constants.candidates.shape[TASK] - 1, 1)]
    station = torch.where(macro_rank + 0.5 < share * macro_rank.shape[IOT_DEVICE], 0, strongest)
    bits = network.task_bits + torch.zeros_like(share)
    return Plan(station, share, Split(bits, torch.zeros_like(bits)), torch.zeros_like(station).float())


def scattered(constants: Constants, key: streams.Key) -> Plan:
    """Any stations, routes and lambda."""
    bits, lane = constants.network.task_bits, constants.lane
    row = positions(bits, IOT_DEVICE) * (bits.shape[TASK] + 1) + 1
    option = (streams.uniform(key, row, lane) * constants.candidates.shape[TASK]).int()
    forwards = streams.uniform(key, row + 1 + positions(bits, TASK), lane) < TRIALS.scattered_forwarding
    share = within(streams.uniform(key, 0, lane), constants.least_share, constants.most_share)
    split = Split(bits + torch.zeros_like(share), forwards.to(bits.dtype))
    station = take(constants.candidates, TASK, option)
    return trimmed(constants, Plan(station, share, split, torch.zeros_like(station).float()))


def shifted(constants: Constants, plan: Plan, stride: Tensor) -> Plan:
    """With the odds of lambda times e^stride."""
    share = within(plan.macro_band_share, 1e-9, 1 - 1e-6)
    odds = share * torch.exp(stride)
    share = torch.where(stride == 0, plan.macro_band_share, odds / (odds + 1 - share))
    return plan._replace(macro_band_share=within(share, constants.least_share, constants.most_share))


def trimmed(constants: Constants, plan: Plan) -> Plan:
    """A tier on which nobody uploads needs no band."""
    uploads = (plan.split.offloaded_bits > THETA).any(TASK, keepdim=True)
    macro, small = ((uploads & tier).any(IOT_DEVICE, keepdim=True) for tier in (plan.station == 0, plan.station > 0))
    share = torch.where(macro, torch.where(small, plan.macro_band_share, constants.most_share), constants.least_share)
    return plan._replace(macro_band_share=share)


def move_one(constants: Constants, plan: Plan, key: streams.Key) -> Plan:
    """In some lanes a device takes another station. If it joins or leaves the macro cell, band goes with it."""
    chance, who, first, second, swap, carried = lane_draws(key, constants.lane, 6)
    device, devices, options = (
        positions(plan.station, IOT_DEVICE),
        plan.station.shape[IOT_DEVICE],
        constants.candidates.shape[TASK],
    )
    mover = (device.int() == (who * devices).int()) & (chance < TRIALS.move_share)
    wish = take(constants.candidates, TASK, (first * second * options).int())
    old, new = (torch.where(mover, station, -1).amax(IOT_DEVICE, keepdim=True) for station in (plan.station, wish))
    lot = torch.where(
        (plan.station == new) & (swap < TRIALS.swap_share), streams.uniform(key, 8 + device, constants.lane), -1.0
    )
    displaced = (lot >= 0) & (lot == lot.amax(IOT_DEVICE, keepdim=True))
    station = torch.where(mover, new, torch.where(displaced, old, plan.station))
    joined = total((station == 0).float() - (plan.station == 0).float(), IOT_DEVICE)
    share = plan.macro_band_share + TRIALS.band_carried * joined * carried / devices
    share = within(share, constants.least_share, constants.most_share)
    return Plan(station, share, plan.split, torch.where(station == plan.station, plan.least_s_per_bit, 0))


def yielding(constants: Constants, plan: Plan, key: streams.Key) -> Plan:
    """In some lanes, devices whose interference costs about as much as lateness would send slower, or faster again."""
    network, seat = constants.network, seats(constants, plan)
    per_bit_s, (chance, reach, many) = respond(network, seat, plan.split).per_bit_s, lane_draws(key, constants.lane, 3)
    lot, way = streams.uniform_pair(key, 8 + positions(plan.station, IOT_DEVICE), constants.lane)
    lateness_j = network.penalty_per_s * per_bit_s * over_tasks(plan.split.offloaded_bits)
    pays = seat.rate_toll / per_bit_s > TRIALS.yielding_pays * lateness_j
    tries = (chance < TRIALS.yielding_share) & (lot < many) & (pays | (plan.least_s_per_bit > 0))
    stride = TRIALS.widest_yield * reach * reach * way * torch.where(pays, 1.0, -1.0)
    return plan._replace(least_s_per_bit=torch.where(tries, per_bit_s * torch.exp(stride), plan.least_s_per_bit))


def nudged(constants: Constants, plan: Plan, key: streams.Key) -> tuple[Plan, Licence]:
    """Each lane tries another lambda, or forwarding, or neither."""
    kind, reach, sign, few, misjudges, factor = lane_draws(key, constants.lane, 6)
    forwards = kind < TRIALS.forwarding_share
    stride = (
        TRIALS.widest_stride * torch.exp(-2.303 * TRIALS.stride_decades * reach) * torch.where(sign < 0.5, -1.0, 1.0)
    )
    # Mostly a few at once, or they would swamp the macro cell together.
    lot, devices = (
        streams.uniform(key, 8 + positions(plan.station, IOT_DEVICE), constants.lane),
        plan.station.shape[IOT_DEVICE],
    )
    may_forward = forwards & (lot < few**4 + 2 / (devices + torch.zeros_like(few)))
    toll_factor = torch.where(misjudges < TRIALS.misjudging_share, 2 * factor, 1)
    return shifted(constants, plan, torch.where(forwards, 0, stride)), Licence(may_forward, toll_factor)


def as_licensed(seat: Seat, licence: Licence) -> Seat:
    return seat._replace(
        small_cell_toll=seat.small_cell_toll * licence.toll_factor,
        macro_toll=seat.macro_toll * licence.toll_factor,
        rate_toll=seat.rate_toll * licence.toll_factor,
    )


def plain_licence(plan: Plan) -> Licence:
    """Only a device that forwards already may change that."""
    forwards = (plan.split.forwarded_share > 0).any(TASK, keepdim=True)
    return Licence(forwards, at_least(torch.zeros_like(plan.macro_band_share), 1))
