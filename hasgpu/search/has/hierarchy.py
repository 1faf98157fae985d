"""Algorithm 3: the GA, then the PSO. HAS and HGP are this one pipeline under two sets of rules."""

import dataclasses

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.engine import Engine
from hasgpu.model.constraints import exact_bounds, within_capacity
from hasgpu.model.decision import Decision
from hasgpu.model.network import to_decision
from hasgpu.model.scenario import Scenario
from hasgpu.search.has import genetic, operators, swarm
from hasgpu.search.has.problem import decoded, make_problem, with_blocked_links
from hasgpu.search.rules import rules_from
from hasgpu.search.settings import HAS_PARTS, SearchSettings


def has(scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine) -> tuple[Decision, Tensor]:
    """The best decision, and METRICS as [drop, metric, iteration] with the first population at 0."""
    blocked = with_blocked_links(scenario, settings)
    if blocked.any() and not blocked.all():  # they run other code, and a drop's result may not depend on its batch
        decisions, histories = zip(
            *(has(scenario[own], settings, seed, engine) for own in (~blocked, blocked)), strict=True
        )
        order = blocked.int().argsort(stable=True).argsort()
        return Decision.cat(decisions)[order], torch.cat(histories)[order]
    on_the_host, drop = make_problem(scenario, settings), scenario.drop.view(-1, 1, 1, 1)
    problem = engine.place(on_the_host)

    breeding = engine.place(
        genetic.Constants(problem, rules_from(genetic.Rules, settings), streams.make_key(seed, "ga", drop))
    )
    individuals = torch.arange(settings.population, device=engine.hardware).view(1, 1, 1, -1)
    population, start = engine.call(genetic.init, breeding, individuals)
    population, coarse = engine.iterate(genetic.step, population, breeding, settings.ga_iterations)

    flying = engine.place(
        swarm.Constants(problem, rules_from(swarm.Rules, settings), streams.make_key(seed, "pso", drop))
    )
    genes, fitness = operators.keep_best(population.genes, population.fitness, population.best, population.best_fitness)
    particles, fine = engine.iterate(
        swarm.step, swarm.init(genes, fitness, flying.rules), flying, settings.pso_iterations
    )

    history = torch.cat([part for part in (start[..., 0], coarse, fine) if part is not None], -1)
    best, history = engine.fetch((swarm.global_best(particles), history))
    decision = exact_bounds(scenario, to_decision(decoded(on_the_host, best)), settings.theta)
    return within_capacity(scenario, decision)._pinned(settings.macro_band_share), history


def hgp(scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine) -> tuple[Decision, Tensor]:
    plain: dict[str, bool] = dict.fromkeys(HAS_PARTS, False)
    return has(scenario, dataclasses.replace(settings, **plain), seed, engine)  # type: ignore[arg-type]


def evaluations(settings: SearchSettings, is_guided: bool) -> Tensor:
    """So far in a drop, at each iteration. The diversity-guided mutation has the GA evaluate twice."""
    generations = [1] + [2 if is_guided else 1] * settings.ga_iterations + [1] * settings.pso_iterations
    return settings.population * torch.tensor(generations, device="cpu").cumsum(0)
