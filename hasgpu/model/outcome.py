"""Every reported figure: a decision evaluated in float64."""

import dataclasses

import torch
from jaxtyping import Float
from torch import Tensor

from hasgpu.backend.layout import total
from hasgpu.model.decision import Decision
from hasgpu.model.fitness import Costs, device_costs
from hasgpu.model.network import saturation, to_genes, to_network
from hasgpu.model.scenario import Scenario


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What a decision gives."""

    fitness: Float[Tensor, " drop"]  # eq. 17; cost is minus this
    energy_j: Float[Tensor, " drop"]  # eq. 16
    station_energy_j: Float[Tensor, " drop"]  # eq. 11 plus eq. 13
    penalty: Float[Tensor, " drop"]
    support_ratio: Float[Tensor, " drop"]  # the share of devices that meet C1
    latency_s: Float[Tensor, "drop device"]  # eq. 14


def costs_of(scenario: Scenario, decision: Decision) -> Costs:
    """Each device's costs as [drop, device]."""
    torch_device = scenario.gain.device
    costs = device_costs(
        to_network(scenario, torch.float64, torch_device), to_genes(decision, torch.float64, torch_device)
    )
    return Costs(*(values[:, 0, :, 0] for values in costs))


def over_devices(values: Float[Tensor, "drop device"]) -> Float[Tensor, " drop"]:
    return total(values, 1)[:, 0]


def outcome_of(scenario: Scenario, costs: Costs) -> Outcome:
    station_energy = over_devices(costs.uplink_j + costs.server_j + costs.backhaul_j)
    energy, penalty = station_energy + over_devices(costs.local_j), over_devices(costs.penalty)
    return Outcome(
        fitness=-(energy + penalty).clamp(max=saturation(torch.float64)),
        energy_j=energy,
        station_energy_j=station_energy,
        penalty=penalty,
        support_ratio=(costs.latency_s <= scenario.deadline_s).sum(1).to(torch.float64) / scenario.devices,
        latency_s=costs.latency_s,
    )


def cost_of(scenario: Scenario, decision: Decision) -> Float[Tensor, " drop"]:
    return -outcome_of(scenario, costs_of(scenario, decision)).fitness
