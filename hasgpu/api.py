"""The public functions: they check their arguments, and call the layers below."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from hasgpu import limits
from hasgpu.backend import hardware, streams
from hasgpu.backend.engine import Engine
from hasgpu.errors import InputError
from hasgpu.model import drops as model_drops
from hasgpu.model.constraints import exact_bounds, require_evaluable
from hasgpu.model.decision import Decision, check_decision
from hasgpu.model.network import to_genes, to_network
from hasgpu.model.outcome import Outcome, costs_of, outcome_of
from hasgpu.model.scenario import Scenario, check_scenario
from hasgpu.search import budget, solvers
from hasgpu.search.bound import intervals
from hasgpu.search.problem import clipped_fitness
from hasgpu.search.settings import BAND_SHARE, SearchSettings
from hasgpu.search.solvers import Solution
from hasgpu.settings import SEED, whole

_CPU = torch.device("cpu")


def _checked(scenario: Scenario) -> Scenario:
    check_scenario(scenario)
    fields = {name: getattr(scenario, name).detach().to(scenario.gain.device, torch.float64) for name in Scenario.SPECS}
    return Scenario(**fields, drop=scenario.drop.to(scenario.gain.device, torch.int64))


def _size(scenario: Scenario) -> budget.Size:
    return budget.Size(scenario.devices, scenario.small_cells, scenario.tasks)


def _batches(scenario: Scenario, settings: SearchSettings, job: str, device: torch.device) -> Iterator[Scenario]:
    size = _size(scenario)
    fitting = budget.drops_that_fit(size, budget.bytes_per_drop(size, settings, [job]), device)
    step = budget.automatic_batch(size, settings, fitting, device)
    return (scenario[start : start + step] for start in range(0, len(scenario), step))


def draw_scenarios(drops: int = 1, seed: int = 0, *, first: int = 0, **settings: Any) -> Scenario:
    """Drops `first`, `first + 1`, ... of a run with this seed. `settings` are scenario keys, such as devices=20."""
    whole(1, limits.DROPS).check("drops", drops)
    whole(0, limits.DROPS - drops).check("first", first)
    SEED.check("seed", seed)
    drawn = model_drops.DropSettings.with_defaults(settings)
    size = budget.Size(drawn.devices, drawn.small_cells, drawn.tasks)
    if drops > (fitting := budget.drops_that_fit(size, budget.bytes_per_drop(size, None, []), _CPU)):
        raise InputError(
            f"drops is {drops}, and free memory holds {fitting} of this size. Draw them in parts, with first=."
        )
    return model_drops.draw(drawn, seed, torch.arange(first, first + drops))


def solve(
    scenario: Scenario,
    solver: str,
    seed: int = 0,
    *,
    device: str | torch.device = "auto",
    compile: bool | str = "auto",
    **search: Any,
) -> Solution:
    """Solve every drop. `search` are search keys, such as effort="high". Results are on the scenario's device."""
    scenario, settings = _checked(scenario), SearchSettings.with_defaults(search)
    solvers.check_name(solver)
    SEED.check("seed", seed)
    hardware.COMPILE_MODE.check("compile", compile)
    where = hardware.choose_device(str(device))
    batches = _batches(scenario, settings, solver, where)
    pays = budget.compiling_pays([(solver, _size(scenario), settings, len(scenario))])
    engine = Engine(where, solver in solvers.SEARCHES and hardware.should_compile(compile, pays, where))
    parts = [solvers.run_solver(solver, batch, settings, seed, engine) for batch in batches]
    history = {name: torch.cat([part.history[name] for part in parts]) for name in parts[0].history}
    return Solution(Decision.cat([part.decision for part in parts]), history)


def evaluate(scenario: Scenario, decision: Decision) -> Outcome:
    """Eq. 1-17 in float64, for one decision in each drop."""
    scenario = _checked(scenario)
    check_decision(decision, scenario)
    if decision.offloaded_bits.dtype == torch.float32:
        decision = exact_bounds(scenario, decision)
    decision = decision.to(scenario.gain.device)
    require_evaluable(scenario, decision)
    return outcome_of(scenario, costs_of(scenario, decision))


def lower_bound(scenario: Scenario, *, macro_band_share: float | None = None) -> Float[Tensor, " drop"]:
    """A proven floor on the cost of every decision, or of every decision with this lambda."""
    scenario = _checked(scenario)
    BAND_SHARE.optional().check("macro_band_share", macro_band_share)
    batches = _batches(scenario, SearchSettings.with_defaults({}), budget.BOUND, scenario.gain.device)
    return torch.cat([intervals.lower_bound(batch, macro_band_share) for batch in batches])


def population_fitness(scenario: Scenario, *, compile: bool | str = "auto") -> Callable[[Decision], Tensor]:
    """Eq. 17 in float32, as a function of a population: a Decision whose second axis is the individual.

    It returns [drop, individual]. Values beyond the bounds of eq. 16 count as at the bound.
    """
    scenario = _checked(scenario)
    device = scenario.gain.device
    engine = Engine(device, hardware.should_compile(compile, True, device))
    score = engine.bind(clipped_fitness, to_network(scenario, torch.float32, device))

    def population(decisions: Decision) -> Float[Tensor, "drop individual"]:
        check_decision(decisions, scenario, population=True)
        return score(to_genes(decisions, torch.float32, device))[:, 0, 0]

    return population


def random_uniform(scenario: Scenario, seed: int, shape: tuple[int, ...], draw: int = 0) -> Tensor:
    """[drop, *shape] numbers in (0, 1) that follow from the seed, the drop and `draw`, and never from the batch."""
    SEED.check("seed", seed)
    whole(0, 2**32 - 1).check("draw", draw)
    if (
        not isinstance(scenario, Scenario)
        or not isinstance(shape, tuple | list)
        or not all(map(whole(1, 2**31).accepts, shape))
    ):
        raise InputError("random_uniform takes a Scenario, a seed, and a shape such as (64, scenario.devices).")
    key = streams.fold(streams.make_key(seed, "user", scenario.drop[:, None]), draw)
    cells = torch.arange(torch.Size(shape).numel(), device=scenario.drop.device)
    return streams.uniform64(key, cells, 0).view(-1, *shape)
