"""From the best plan in float32 to the decision that is returned."""

import torch
from torch import Tensor

from hasgpu.backend.engine import CPU, Engine
from hasgpu.backend.layout import INDIVIDUAL, map_leaves, positions, stored, take
from hasgpu.model import fitness as model
from hasgpu.model import radio
from hasgpu.model.constraints import exact_bounds, lifted
from hasgpu.model.decision import Decision
from hasgpu.model.network import NONE_ADDED, Genes, Network, to_decision, to_genes, to_network
from hasgpu.model.scenario import ALLOCATED, Scenario
from hasgpu.search import baselines, speeds
from hasgpu.search.settings import SearchSettings
from hasgpu.search.structured.plans import Plan
from hasgpu.search.structured.powers import joint_power

_TIE = 1e-12  # of a cost: more than a kernel and hasgpu.evaluate can differ by


def _cheapest(network: Network, genes: Genes, least_s_per_bit: Tensor, is_final: Tensor, theta: float) -> Genes:
    """Of the rivals, which are individuals. Each gets its best powers, unless it `is_final`. The last wins a tie."""
    power_w = torch.where(is_final, genes.power_w, joint_power(network, genes, least_s_per_bit, theta))
    genes = radio.at_fixed_power(network, genes._replace(power_w=stored(power_w)))
    cost = -model.fitness(network, genes)
    is_last = positions(cost, INDIVIDUAL) == cost.shape[INDIVIDUAL] - 1
    winner = torch.where(is_last, cost * (1 - _TIE), cost).argmin(INDIVIDUAL, keepdim=True)
    return map_leaves(lambda chromosome: take(chromosome, INDIVIDUAL, winner), genes)


def finish(
    scenario: Scenario, plan: Plan, settings: SearchSettings, start: Decision | None, engine: Engine
) -> Decision:
    """From one individual on the host. Powers are set in float64.

    A fixed policy, or the start, takes over in any drop where it is cheaper. So far the speeds are those of eq. 6, 9
    and 10. Where they are variables, all then get their best ones, and are compared again.
    """
    station, macro_band_share, (offloaded, share), least_s_per_bit = plan
    genes = Genes(station, torch.zeros_like(station), offloaded, offloaded * share * (station > 0), macro_band_share)
    pinned = settings.macro_band_share
    found = exact_bounds(scenario, to_decision(genes), settings.theta)._pinned(pinned)
    policies = [policy(scenario, 1 if pinned is None else pinned) for policy in (baselines.cmt, baselines.cm)]
    found, local, at_macro = (
        lifted(scenario, decision, settings.theta, settings.exact_zeros) for decision in (found, *policies)
    )
    to_be_powered, final = [found, local, at_macro], [at_macro, at_macro if start is None else start]

    each = [to_genes(decision, torch.float64, CPU)._replace(added=NONE_ADDED) for decision in to_be_powered + final]
    rivals = map_leaves(lambda *chromosomes: torch.cat(chromosomes, INDIVIDUAL), *each)
    least_for_each = torch.nn.functional.pad(least_s_per_bit.double(), (0, len(each) - 1))  # 0 but for the plan
    is_final = positions(rivals.station, INDIVIDUAL) >= len(to_be_powered)
    arguments = engine.place((to_network(scenario, torch.float64, CPU), rivals, least_for_each, is_final))
    best = to_decision(engine.fetch(engine.call(_cheapest, *arguments, settings.theta)))
    if ALLOCATED not in (scenario.server_cpu, scenario.device_cpu):
        return best
    others = [best, local, at_macro] if start is None else [start, best, local, at_macro]
    return speeds.cheapest(scenario, [speeds.with_best_speeds(scenario, other) for other in others])
