"""The best powers for a decision's stations, bits, lambda and speeds, in float64."""

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK, at_least, at_most, over_tasks, stored, within
from hasgpu.model import fitness as model
from hasgpu.model import radio
from hasgpu.model.decision import THETA
from hasgpu.model.network import Genes, Network, as_chosen
from hasgpu.search.structured.pace import Senders, wanted_s_per_bit
from hasgpu.search.structured.plans import links_of
from hasgpu.search.structured.response import slowest_upload, top_power

_MARGIN = 1e-9  # inside a deadline: far above float64 rounding, and far below what shows in a cost
_INTERFERENCE_PASSES = 12  # under NOMA; as many as a station has devices are exact


def _senders(network: Network, genes: Genes, least_s_per_bit: Tensor) -> Senders:
    routes = model.route(network, genes.station == 0, genes.offloaded_bits, genes.forwarded_bits)
    head_count, met = model.servers(network, genes.station, routes)
    chosen = as_chosen(network, genes.added)
    met = model.at_given_speeds(network, routes, met, chosen)
    slowest = slowest_upload(network, routes, met, _MARGIN, network.task_bits.shape[TASK], chosen.local_hz)
    return Senders(genes.station, head_count, genes.macro_band_share, routes, met, stored(slowest), least_s_per_bit)


def joint_power(network: Network, genes: Genes, least_s_per_bit: Tensor, theta: float) -> Tensor:
    """Of all devices at once, as the search reckons. Under NOMA each allows for the interference of the others."""
    senders = _senders(network, genes, least_s_per_bit)
    link, pace = links_of(network, senders, _INTERFERENCE_PASSES)
    per_bit_s = wanted_s_per_bit(network, senders, pace)
    power_w = torch.where(over_tasks(senders.routes.offloaded_bits) > 0, radio.power_for(link, per_bit_s), 0)
    return within(power_w, theta, top_power(network, link)).clamp(min=theta)


def own_best_power(network: Network, genes: Genes) -> Tensor:
    """Of each device, while the others keep theirs. Where they do not interfere, that is the optimum.

    The cost is convex in the seconds per bit. It has a kink at the deadline, and one where each upload outlasts its
    task's local work. Past a kink, a second counts by the share of the bits whose upload shows in the latency.
    """
    senders = _senders(network, genes, torch.zeros_like(genes.power_w))
    link = radio.uplink(network, genes.station, senders.head_count, genes.macro_band_share, genes.power_w)
    bits = genes.offloaded_bits
    local_s = model.local_time(network, senders.routes, as_chosen(network, genes.added).local_hz)
    idle_s = at_least(local_s - model.waiting_time(network, senders.routes, senders.met), 0)
    kinks = torch.where(bits > 0, idle_s / bits, torch.inf)
    shown_bits = torch.cat([over_tasks(torch.where(kinks <= kink, bits, 0)) for kink in kinks.split(1, TASK)], TASK)
    shown_share = shown_bits / at_least(over_tasks(bits), THETA)

    on_time_j = network.added.latency_weight * shown_share
    late_j = on_time_j + network.penalty_per_s * shown_share
    least_w, most_w = (radio.thriftiest_power(link, second_j, radio.EXACT_STEPS) for second_j in (on_time_j, late_j))
    past_each = within(radio.power_for(link, senders.deadline_s_per_bit), least_w, most_w)
    power_w = torch.where(bits > 0, at_most(past_each, radio.power_for(link, kinks)), 0).amax(TASK, keepdim=True)
    return within(power_w, THETA, network.max_power_w)
