"""How near the optimum `structured` is proven to be in each regime."""

import logging
from pathlib import Path
from typing import Any

from torch import Tensor

import hasgpu
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown

log = logging.getLogger("hasgpu.benchmark")

INSTANCES = Path(__file__).parent.parent / "instances"
REGIMES: dict[str, dict[str, Any]] = {
    "paper": {},
    "crowded": {"devices": 100},
    "tight": {"deadline_s": [1, 2]},
    "manytasks": {"tasks": 10},
    "weak": {"radius_m": 1000, "max_power_dbm": 5},
}
_FRESH_SEED = 2024


def _solved(scenario: hasgpu.Scenario, options: Options, effort: str) -> tuple[hasgpu.Decision, Tensor, Tensor]:
    """The decision, its cost and the bound."""
    solution = hasgpu.solve(scenario, "structured", device=options.device, compile=True, effort=effort)
    cost = -hasgpu.evaluate(scenario, solution.decision).fitness
    bound: Any = solution.lower_bound
    require_below(bound, cost)
    return solution.decision, cost, bound


def _regime(name: str, options: Options) -> dict[str, str]:
    paths = sorted(INSTANCES.glob(f"{name}-*.scenario.json"))
    references = [path.with_name(path.name.replace("scenario", "best")) for path in paths]
    scenario = hasgpu.Scenario.cat([hasgpu.load_scenario(path) for path in paths])
    known = -hasgpu.evaluate(scenario, hasgpu.Decision.cat([hasgpu.load_decision(path) for path in references])).fitness
    decision, cost, bound = _solved(scenario, options, "normal")
    require_below(bound, known)
    for number, reference in enumerate(references):
        if options.keep_best and cost[number] < known[number]:
            hasgpu.save_decision(decision[number], reference)

    gap = 1 - bound / cost
    shares = {"mean gap": gap.mean(), "worst gap": gap.max(), "worst miss": (cost / known - 1).max()}
    if options.fresh_drops:
        fresh = hasgpu.draw_scenarios(options.fresh_drops, _FRESH_SEED, **REGIMES[name])
        _, fresh_cost, fresh_bound = _solved(fresh, options, "high")
        shares["worst gap of fresh drops at high effort"] = (1 - fresh_bound / fresh_cost).max()
    row = {"regime": name} | {f"{key}, %": f"{100 * share:.2f}" for key, share in shares.items()}
    log.info("%s", row)
    return row


def quality(options: Options) -> str:
    """A miss below 0 beats the stored decision."""
    return markdown([_regime(name, options) for name in REGIMES])
