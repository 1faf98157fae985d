"""Algorithm 1: the adaptive GA with diversity-guided mutation."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, map_leaves, mean, neighbours, stored
from hasgpu.model.network import Genes
from hasgpu.search.has import operators
from hasgpu.search.has.problem import Problem, choose, diversity, evaluate, pick
from hasgpu.search.history import metrics


class Rules(NamedTuple):
    """The search keys of the same names."""

    crossover_unfit: Tensor
    crossover_fit: Tensor
    mutation_fit: Tensor
    mutation_unfit: Tensor
    guided_rate_low: Tensor
    guided_rate_middle: Tensor
    guided_rate_high: Tensor
    diversity_low: Tensor
    diversity_high: Tensor
    adaptive_crossover: Tensor
    adaptive_mutation: Tensor
    hgp_crossover: Tensor
    hgp_mutation: Tensor
    guided_mutation: bool
    mutate_each_gene: bool
    tournament_size: int


class Constants(NamedTuple):
    problem: Problem
    rules: Rules
    key: streams.Key


class State(NamedTuple):
    genes: Genes
    fitness: Tensor
    best: Genes
    best_fitness: Tensor
    iteration: Tensor


def crossover_probability(fitness: Tensor, rules: Rules) -> Tensor:
    """Eq. 19: below the mean, the less fit the weaker of a pair, the less the pair crosses."""
    weaker = torch.minimum(fitness, neighbours(fitness))
    worst, average = fitness.amin(INDIVIDUAL, keepdim=True), _mean(fitness)
    adaptive = torch.where(
        weaker < average, rules.crossover_unfit * (weaker - worst) / (average - worst), rules.crossover_fit
    )
    return torch.where(rules.adaptive_crossover, adaptive, rules.hgp_crossover)


def mutation_probability(fitness: Tensor, rules: Rules) -> Tensor:
    """Eq. 20: above the mean, the fitter an individual, the less it mutates."""
    best, average = fitness.amax(INDIVIDUAL, keepdim=True), _mean(fitness)
    protected = (fitness >= average) & (best > average)
    adaptive = torch.where(protected, rules.mutation_fit * (best - fitness) / (best - average), rules.mutation_unfit)
    return torch.where(rules.adaptive_mutation, adaptive, rules.hgp_mutation)


def guided_probability(spread: Tensor, rules: Rules) -> Tensor:
    """Eq. 28: the lower the diversity y, the more the population mutates."""
    otherwise = torch.where(spread < rules.diversity_high, rules.guided_rate_middle, rules.guided_rate_high)
    return torch.where(spread < rules.diversity_low, rules.guided_rate_low, otherwise)


def _mean(fitness: Tensor) -> Tensor:
    """Taken from the best, so that a population of equals has exactly their fitness as its mean."""
    best = fitness.amax(INDIVIDUAL, keepdim=True)
    return best + mean(fitness - best, INDIVIDUAL)


def _fittest(genes: Genes, fitness: Tensor) -> tuple[Genes, Tensor]:
    best_fitness, individual = fitness.max(INDIVIDUAL, keepdim=True)
    return pick(genes, individual), best_fitness


def init(constants: Constants, individuals: Tensor) -> tuple[State, Tensor]:
    """Lines 2-7."""
    problem = constants.problem
    genes = operators.initialise(constants.key, problem, individuals)
    fitness = evaluate(problem, genes)
    best, best_fitness = _fittest(genes, fitness)
    state = State(genes, fitness, best, best_fitness, torch.zeros_like(constants.key.row))
    return state, metrics(best_fitness, fitness, diversity(genes, problem.diagonal))


def step(state: State, constants: Constants) -> tuple[State, Tensor]:
    """Lines 9-21."""
    problem, rules, iteration = constants.problem, constants.rules, state.iteration + 1
    key = streams.fold(constants.key, iteration)
    selecting, guiding, crossing, mutating = (streams.part(key, use) for use in range(4))

    genes, fitness = operators.select(selecting, state.genes, state.fitness, rules.tournament_size)
    genes, fitness = operators.keep_best(genes, fitness, state.best, state.best_fitness)
    genes = map_leaves(stored, genes)
    spread = diversity(genes, problem.diagonal)
    if rules.guided_mutation:
        genes = operators.mutate(guiding, genes, guided_probability(spread, rules), problem, rules.mutate_each_gene)
        genes = map_leaves(stored, genes)
        fitness = evaluate(problem, genes)
    genes = operators.cross(crossing, genes, stored(crossover_probability(fitness, rules)))
    genes = operators.mutate(
        mutating, genes, stored(mutation_probability(fitness, rules)), problem, rules.mutate_each_gene
    )
    genes = map_leaves(stored, genes)
    fitness = evaluate(problem, genes)

    fittest, top = _fittest(genes, fitness)
    best, best_fitness = choose(top > state.best_fitness, fittest, state.best), torch.maximum(top, state.best_fitness)
    return State(genes, fitness, best, best_fitness, iteration), metrics(best_fitness, fitness, spread)
