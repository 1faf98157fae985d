"""New plans to try: a ladder over lambda, and small changes to the plans that there are."""

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import (
    INDIVIDUAL,
    IOT_DEVICE,
    TASK,
    positions,
    stored,
    within,
)
from hasgpu.model.decision import THETA
from hasgpu.model.whole_tasks import has_whole_tasks
from hasgpu.search.structured.plans import Constants, Plan
from hasgpu.search.structured.response import Split
from hasgpu.search.structured.tuning import ROUNDS, TRIALS


def individual_draws(key: streams.Key, individual: Tensor, count: int) -> list[Tensor]:
    return [stored(streams.uniform(key, row, individual)) for row in range(count)]


def ladder(constants: Constants, macro_rank: Tensor, key: streams.Key) -> Plan:
    """The macro cell takes the devices that gain most by it, as many as its share of the band.

    Each individual forwards a share of its own, which sets the wait that its table expects at the macro cell.
    """
    individuals, network = constants.individual.shape[INDIVIDUAL], constants.network
    rung = (constants.individual.float() - streams.uniform(key, 0, 0)) / (individuals - 2)
    share = within(within(rung, 0, 1) ** ROUNDS.ladder_power, constants.least_share, constants.most_share)
    strongest = constants.candidates.split(1, TASK)[min(constants.candidates.shape[TASK] - 1, 1)]
    station = torch.where(macro_rank + 0.5 < share * macro_rank.shape[IOT_DEVICE], 0, strongest)
    bits = network.task_bits + torch.zeros_like(share)
    forwarded = streams.uniform(key, 1, constants.individual) + torch.zeros_like(bits)
    if has_whole_tasks(network):
        lot = streams.uniform(key, 2 + positions(station, IOT_DEVICE), constants.individual)
        forwarded = (lot < forwarded).float()
    return Plan(station, share, Split(bits, forwarded), torch.zeros_like(station).float())


def shifted(constants: Constants, plan: Plan, stride: Tensor) -> Plan:
    """With the odds of lambda times e^stride."""
    share = within(plan.macro_band_share, 1e-9, 1 - 1e-6)
    odds = share * torch.exp(stride)
    share = torch.where(stride == 0, plan.macro_band_share, odds / (odds + 1 - share))
    return plan._replace(macro_band_share=within(share, constants.least_share, constants.most_share))


def jittered(constants: Constants, plan: Plan, key: streams.Key) -> Plan:
    """Each individual at a lambda near its own."""
    return shifted(constants, plan, ROUNDS.jitter * (2 * streams.uniform(key, 0, constants.individual) - 1))


def next_stride(stride: Tensor, old_cost: Tensor, new_cost: Tensor) -> Tensor:
    return torch.where(new_cost < old_cost, stride * ROUNDS.after_success, stride * ROUNDS.after_failure)


def one_forwards(constants: Constants, plan: Plan, key: streams.Key) -> tuple[Plan, Tensor]:
    """In each individual another device forwards all that it sends, and no other device may forward."""
    devices = plan.station.shape[IOT_DEVICE]
    first = (streams.bits(key, 0, 0) * devices) >> 32
    is_chosen = positions(plan.station, IOT_DEVICE) == (first + constants.individual) % devices
    forwarded_share = is_chosen.float().expand_as(plan.split.forwarded_share)
    return plan._replace(split=plan.split._replace(forwarded_share=forwarded_share)), is_chosen & (plan.station > 0)


def trimmed(constants: Constants, plan: Plan) -> Plan:
    """A tier on which nobody uploads needs no band."""
    uploads = (plan.split.offloaded_bits > THETA).any(TASK, keepdim=True)
    macro, small = ((uploads & tier).any(IOT_DEVICE, keepdim=True) for tier in (plan.station == 0, plan.station > 0))
    share = torch.where(macro, torch.where(small, plan.macro_band_share, constants.most_share), constants.least_share)
    return plan._replace(macro_band_share=share)


def nudged(constants: Constants, plan: Plan, key: streams.Key) -> tuple[Plan, Tensor]:
    """Each individual tries another lambda. Also who may forward: more band can give a device the time for that."""
    kind, reach, sign, few = individual_draws(key, constants.individual, 4)
    length = TRIALS.widest_stride * torch.exp(-2.303 * TRIALS.stride_decades * reach)
    stride = torch.where(sign < 0.5, -length, length)
    # Mostly a few at once, or they would swamp the macro cell together.
    lot, devices = (
        streams.uniform(key, 8 + positions(plan.station, IOT_DEVICE), constants.individual),
        plan.station.shape[IOT_DEVICE],
    )
    may_forward = (kind < TRIALS.forwarding_share) & (lot < few**4 + 2 / (devices + torch.zeros_like(few)))
    return shifted(constants, plan, stride), may_forward


def forwarders(plan: Plan) -> Tensor:
    """Usually only a device that forwards already may change that."""
    return (plan.split.forwarded_share > 0).any(TASK, keepdim=True)
