"""The best powers and speeds for given stations, bits and lambda."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from hasgpu.model import radio
from hasgpu.model.constraints import at_fixed_power, within_capacity
from hasgpu.model.decision import THETA, Decision
from hasgpu.model.fitness import fitness
from hasgpu.model.network import Genes, Network, to_genes, to_network
from hasgpu.model.outcome import by_device
from hasgpu.model.scenario import Scenario
from hasgpu.search import speeds
from hasgpu.search.structured.powers import joint_power, own_best_power

_TURNS = 2  # under NOMA, in which each device answers the interference of the others


def _best_power(network: Network, genes: Genes) -> Tensor:
    """At the given speeds. It never costs more than the given power."""
    tried = [genes.power_w]
    if radio.interferes(network):
        tried.append(joint_power(network, genes, torch.zeros_like(genes.power_w), THETA))
    for _ in range(_TURNS if radio.interferes(network) else 1):
        tried.append(own_best_power(network, genes._replace(power_w=tried[-1])))
    best, most = tried[0], fitness(network, genes)
    for power_w in tried[1:]:
        found = fitness(network, genes._replace(power_w=power_w))
        best, most = torch.where(found > most, power_w, best), torch.fmax(found, most)
    return best


def allocated(scenario: Scenario, decision: Decision) -> Decision:
    """From a float64 decision beside the scenario. Its own powers and speeds compete, once they keep C3, C9 and C10."""
    power_w = decision.power_w.clamp(min=THETA).minimum(scenario.max_power_w)
    given = at_fixed_power(scenario, within_capacity(scenario, dataclasses.replace(decision, power_w=power_w)))
    network = to_network(scenario, torch.float64, scenario.gain.device)
    if radio.has_fixed_power(network):
        return speeds.with_best_speeds(scenario, given)

    def powered(own: Decision, rule: Callable[[Network, Genes], Tensor] = _best_power) -> Decision:
        found = rule(network, to_genes(own, torch.float64, scenario.gain.device))
        return dataclasses.replace(own, power_w=by_device(found))

    at_its_speeds = powered(given)
    if not speeds.are_variables(scenario):
        return at_its_speeds
    starts = at_its_speeds, powered(at_its_speeds, speeds.power_beside_the_best_speeds)
    return speeds.cheapest(scenario, [powered(speeds.with_best_speeds(scenario, start)) for start in starts])
