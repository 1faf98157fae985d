"""Algorithm 3: the GA, then the PSO. HAS and HGP are this one pipeline under two sets of rules."""

import dataclasses

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.engine import Engine
from hasgpu.model.constraints import exact_bounds
from hasgpu.model.decision import Decision
from hasgpu.model.network import to_decision
from hasgpu.model.scenario import Scenario
from hasgpu.search.has import genetic, operators, swarm
from hasgpu.search.has.problem import make_problem, rules_from
from hasgpu.search.settings import HAS_PARTS, SearchSettings


def has(scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine) -> tuple[Decision, Tensor]:
    """The best decision, and METRICS as [drop, metric, iteration] with the first population at 0."""
    torch_device = engine.hardware
    problem, drop = make_problem(scenario, settings, torch_device), scenario.drop.to(torch_device).view(-1, 1, 1, 1)

    breeding = genetic.Constants(
        problem, rules_from(genetic.Rules, settings, torch_device), streams.make_key(seed, "ga", drop)
    )
    individuals = torch.arange(settings.population, device=torch_device).view(1, 1, 1, -1)
    population, start = engine.call(genetic.init, breeding, individuals)
    population, coarse = engine.iterate(genetic.step, population, breeding, settings.ga_iterations)

    flying = swarm.Constants(
        problem, rules_from(swarm.Rules, settings, torch_device), streams.make_key(seed, "pso", drop)
    )
    genes, fitness = operators.keep_best(population.genes, population.fitness, population.best, population.best_fitness)
    particles, fine = engine.iterate(
        swarm.step, swarm.init(genes, fitness, flying.rules), flying, settings.pso_iterations
    )

    history = torch.cat([part for part in (start[..., 0], coarse, fine) if part is not None], -1)
    decision = exact_bounds(scenario, to_decision(swarm.global_best(particles)), settings.theta)
    return decision._pinned(settings.macro_band_share), history


def hgp(scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine) -> tuple[Decision, Tensor]:
    plain: dict[str, bool] = dict.fromkeys(HAS_PARTS, False)
    return has(scenario, dataclasses.replace(settings, **plain), seed, engine)  # type: ignore[arg-type]
