"""Differential evolution, DE/rand/1/bin.

Storn and Price, "Differential Evolution - a Simple and Efficient Heuristic for Global Optimization over Continuous
Spaces", Journal of Global Optimization 11, 1997.

Constants: F = 0.5; CR = 0.9.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, map_leaves, stored
from hasgpu.search.rules import rules_from
from hasgpu.search.stock import population
from hasgpu.search.stock.population import Constants, Generation, Method, choose, pick

LEAST_POPULATION = 4  # a target and three others


class Rules(NamedTuple):
    """The search keys of the same names."""

    de_weight: Tensor
    de_crossover: Tensor


class State(NamedTuple):
    generation: Generation  # the targets


def three_others(key: streams.Key, individual: Tensor) -> list[Tensor]:
    """For each individual, three different ones, all equally likely. Each is so many places further round."""
    count = individual.shape[INDIVIDUAL]
    first, second, third = (1 + streams.below(count - n, streams.uniform(key, n, individual)) for n in (1, 2, 3))
    second = torch.where(second >= first, second + 1, second)
    for taken in (torch.minimum(first, second), torch.maximum(first, second)):
        third = torch.where(third >= taken, third + 1, third)
    places = (individual.int() + further for further in (first, second, third))
    return [stored(torch.where(place < count, place, place - count)) for place in places]


def step(state: State, constants: Constants) -> tuple[State, Tensor]:
    (task, rules), targets = constants, state.generation
    picking, crossing = (streams.part(population.next_key(targets, task), use) for use in range(2))
    r1, r2, r3 = (pick(targets.points, other) for other in three_others(picking, task.individual))
    surely_crossed = stored(streams.below(task.dimension, streams.uniform(picking, 0, task.individual)))

    def trial(place: Tensor, x: Tensor, base: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        chance, _ = streams.uniform_pair(crossing, place, task.individual)
        is_crossed = (chance < rules.de_crossover) | (place == surely_crossed)
        return torch.where(is_crossed, base + rules.de_weight * (plus - minus), x)

    points = map_leaves(trial, task.space.places, targets.points, r1, r2, r3)
    trials, row = population.next_generation(points, targets, task)
    survivors = choose(trials.fitness >= targets.fitness, trials.points, targets.points)
    return State(trials._replace(points=survivors, fitness=torch.maximum(trials.fitness, targets.fitness))), row


de = Method("de", functools.partial(rules_from, Rules), State, step)
