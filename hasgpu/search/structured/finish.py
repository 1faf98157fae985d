"""From the best plan in float32 to the decision that is returned."""

import torch

from hasgpu.model import fitness as model
from hasgpu.model.constraints import exact_bounds
from hasgpu.model.decision import Decision
from hasgpu.model.network import Genes, to_decision, to_genes, to_network
from hasgpu.model.outcome import cost_of
from hasgpu.model.scenario import Scenario
from hasgpu.search import baselines
from hasgpu.search.settings import SearchSettings
from hasgpu.search.structured.plans import Plan
from hasgpu.search.structured.response import power_for, slowest_upload, top_power

# Far above float64 rounding, and far below what shows in a cost.
_MARGIN = 1e-9


def _lifted(decision: Decision, theta: float) -> Decision:
    """With eq. 16's floor on every variable."""
    return Decision(**{name: v if name == "station" else v.clamp(min=theta) for name, v in vars(decision).items()})


def _with_least_power(scenario: Scenario, decision: Decision, theta: float) -> Decision:
    device = scenario.gain.device
    network, genes = to_network(scenario, torch.float64, device), to_genes(decision, torch.float64, device)
    on_macro, gain = genes.station == 0, model.snr_per_watt(network, genes.station)
    routes = model.route(network, on_macro, genes.offloaded_bits, genes.forwarded_bits)
    met = model.servers(network, genes.station, routes)
    band_hz = model.bandwidth(network, on_macro, met.head_count, genes.macro_band_share)
    per_bit_s = slowest_upload(network, routes, met, _MARGIN, passes=scenario.tasks)
    power_w = power_for(per_bit_s, band_hz, gain, top_power(gain, network)).clamp(min=theta)
    return to_decision(genes._replace(power_w=power_w))


def finish(scenario: Scenario, plan: Plan, settings: SearchSettings) -> Decision:
    """Powers are set in float64, and a fixed policy takes over in any drop where it is cheaper."""
    offloaded, share = plan.split
    genes = Genes(plan.station, torch.zeros_like(plan.station), offloaded, offloaded * share, plan.macro_band_share)
    pinned = settings.macro_band_share
    found = exact_bounds(scenario, to_decision(genes))._pinned(pinned)

    rivals = (found, baselines.cmt(scenario, pinned or 1), baselines.cm(scenario, pinned or 1))
    best, *others = (_with_least_power(scenario, _lifted(rival, settings.theta), settings.theta) for rival in rivals)
    for other in (*others, _lifted(rivals[-1], settings.theta)):
        wins = cost_of(scenario, other) < cost_of(scenario, best)
        best = Decision(
            **{
                name: torch.where(wins.view(-1, *[1] * (v.dim() - 1)), getattr(other, name), v)
                for name, v in vars(best).items()
            }
        )
    return best
