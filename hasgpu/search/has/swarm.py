"""Algorithm 2: the adaptive PSO."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, leaves_of, map_leaves, mean, positions, stored
from hasgpu.model.decision import VARIABLES
from hasgpu.model.network import Genes, with_chromosomes
from hasgpu.model.parameters import BY_DEVICE, BY_TASK, FOR_THE_NETWORK
from hasgpu.search.has.problem import Problem, choose, clip, evaluate, gene_numbers, pick
from hasgpu.search.history import metrics

# Eq. 50 has no bounds. These only keep beta, and its products, finite and normal in float32.
_BETA_RANGE = (2.0**-80, 2.0**40)


class Rules(NamedTuple):
    """The search keys of the same names."""

    pso_iterations: Tensor
    inertia_max: Tensor
    inertia_min: Tensor
    self_learning: Tensor
    social_learning: Tensor
    best_momentum: Tensor
    initial_beta: Tensor
    success_threshold: Tensor
    failure_threshold: Tensor
    adaptive_inertia: Tensor
    best_particle_search: Tensor


class Constants(NamedTuple):
    problem: Problem
    rules: Rules
    key: streams.Key


class State(NamedTuple):
    position: Genes
    velocity: Genes
    personal: Genes  # pbest
    personal_fitness: Tensor
    inertia: Tensor  # kappa
    beta: Tensor
    streak: Tensor  # N1 if positive, minus N2 if negative
    iteration: Tensor


def next_inertia(inertia: Tensor, is_best: Tensor, iteration: Tensor, rules: Rules) -> Tensor:
    """Eq. 34: the best particle gains inertia and the others lose it. HGP's falls linearly."""
    change = iteration * (rules.inertia_max - rules.inertia_min) / rules.pso_iterations
    adaptive = torch.where(is_best, inertia + change, inertia - change).clamp(rules.inertia_min, rules.inertia_max)
    return torch.where(rules.adaptive_inertia, adaptive, rules.inertia_max - change)


def next_beta(beta: Tensor, streak: Tensor, improved: Tensor, rules: Rules) -> tuple[Tensor, Tensor]:
    """Eq. 50: a run of successes widens the best particle's search, and a run of failures narrows it."""
    streak = torch.where(improved, streak.clamp(min=0) + 1, streak.clamp(max=0) - 1)
    narrowed = torch.where(-streak > rules.failure_threshold, beta * 0.5, beta)
    return torch.where(streak > rules.success_threshold, beta * 2, narrowed).clamp(*_BETA_RANGE), streak


def fly(key: streams.Key, state: State, leader: Genes, searching: Tensor, constants: Constants) -> tuple[Genes, Genes]:
    """New positions and velocities: eq. 29-39, or eq. 40-49 for the particle that is `searching`."""
    problem, rules = constants.problem, constants.rules
    individuals = positions(state.inertia, INDIVIDUAL)
    # (eta, eta hat) for b and q, (mu, mu hat) for g and h, (gamma, gamma hat) for v
    eta, mu, gamma = (
        streams.uniform_pair(key, gene_numbers(state.position[number]) * 8 + number, individuals)
        for number in (0, 2, 4)
    )
    by_axes = {BY_DEVICE: eta, BY_TASK: mu, FOR_THE_NETWORK: gamma}  # further chromosomes share them likewise
    draws = [by_axes[variable.spec.axes] for variable in VARIABLES.values()]
    moved, velocities = [], []
    trees = state.position, state.velocity, state.personal, leader, problem.high
    for (own, social), here, speed, personal, best, top in zip(draws, *map(leaves_of, trees), strict=True):
        if here is None:
            continue
        ordinary = (
            state.inertia * speed
            + rules.self_learning * own * (personal - here)
            + rules.social_learning * social * (best - here)
        )
        # The best particle has no use for its ordinary draws, so one of them is its delta.
        probe = rules.best_momentum * speed + state.beta * top * (1 - 2 * own)
        velocity = torch.where(searching, best - here + probe, ordinary)
        moved.append(torch.where(searching, best + probe, here + ordinary))
        velocities.append(torch.where(velocity.abs() < 1e-30, 0, velocity))  # denormals are slow
    position = with_chromosomes(leader, [moved[0].round(), *moved[1:]])
    return clip(position, problem), with_chromosomes(leader, velocities)


def init(genes: Genes, fitness: Tensor, rules: Rules) -> State:
    """Lines 2-6: the particles start at rest."""
    zero = torch.zeros_like(fitness[..., :1])
    return State(
        position=genes,
        velocity=map_leaves(torch.zeros_like, genes),
        personal=genes,
        personal_fitness=fitness,
        inertia=rules.inertia_max.expand_as(fitness),
        beta=rules.initial_beta.expand_as(zero),
        streak=zero,
        iteration=fitness.new_zeros((), dtype=torch.int64),
    )


def global_best(state: State) -> Genes:
    return pick(state.personal, state.personal_fitness.argmax(INDIVIDUAL, keepdim=True))


def step(state: State, constants: Constants) -> tuple[State, Tensor]:
    """Lines 8-19."""
    problem, rules, iteration = constants.problem, constants.rules, state.iteration + 1
    record, holder = state.personal_fitness.max(INDIVIDUAL, keepdim=True)
    is_best = positions(state.inertia, INDIVIDUAL) == holder
    state = state._replace(inertia=stored(next_inertia(state.inertia, is_best, iteration, rules)))

    leader = map_leaves(stored, pick(state.personal, holder))
    searching = stored(is_best & rules.best_particle_search)
    position, velocity = fly(streams.fold(constants.key, iteration), state, leader, searching, constants)
    position = map_leaves(stored, position)
    fitness = evaluate(problem, position)

    personal = choose(fitness > state.personal_fitness, position, state.personal)
    personal_fitness = torch.maximum(fitness, state.personal_fitness)
    best_fitness = personal_fitness.amax(INDIVIDUAL, keepdim=True)
    beta, streak = next_beta(state.beta, state.streak, best_fitness > record, rules)
    row = metrics(
        best_fitness,
        fitness,
        torch.full_like(beta, torch.nan),  # eq. 26 belongs to the GA
        mean(state.inertia, INDIVIDUAL),
        torch.where(rules.best_particle_search, beta, torch.nan),
    )
    return State(position, velocity, personal, personal_fitness, state.inertia, beta, streak, iteration), row
