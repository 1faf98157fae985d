"""The grey wolf optimiser.

Mirjalili, Mirjalili and Lewis, "Grey Wolf Optimizer", Advances in Engineering Software 69, 2014. Alpha, beta and delta
are the three best points so far. A wolf moves whether or not that is better.

Constants: a falls linearly from 2 to 0.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, map_leaves
from hasgpu.search.flat.encoding import Point
from hasgpu.search.rules import rules_from
from hasgpu.search.stock import population
from hasgpu.search.stock.population import Constants, Generation, Method, choose, pick

LEAST_POPULATION = 3  # the leaders


class Rules(NamedTuple):
    """The search key of the same name."""

    gwo_first_a: Tensor


class Leader(NamedTuple):
    point: Point
    fitness: Tensor


class State(NamedTuple):
    generation: Generation
    leaders: tuple[Leader, ...]  # alpha, beta and delta


def _three_fittest(generation: Generation, individual: Tensor) -> list[Leader]:
    fitness, found = generation.fitness, []
    for _ in range(3):
        top, holder = fitness.max(INDIVIDUAL, keepdim=True)
        found.append(Leader(pick(generation.points, holder), top))
        fitness = torch.where(individual == holder, -torch.inf, fitness)
    return found


def _in_order(leader: Leader, rival: Leader) -> tuple[Leader, Leader]:
    wins = rival.fitness > leader.fitness
    better = Leader(choose(wins, rival.point, leader.point), torch.maximum(rival.fitness, leader.fitness))
    return better, Leader(choose(wins, leader.point, rival.point), torch.minimum(rival.fitness, leader.fitness))


def new_leaders(old: tuple[Leader, ...], generation: Generation, individual: Tensor) -> tuple[Leader, ...]:
    leaders = list(old)
    for first_rank, rival in enumerate(_three_fittest(generation, individual)):
        for rank in range(first_rank, 3):
            leaders[rank], rival = _in_order(leaders[rank], rival)
    return tuple(leaders)


def init(first: Generation) -> State:
    individual = torch.arange(first.fitness.shape[INDIVIDUAL], device=first.fitness.device)
    return State(first, tuple(_three_fittest(first, individual)))


def step(state: State, constants: Constants) -> tuple[State, Tensor]:
    (task, rules), last = constants, state.generation
    key = population.next_key(last, task)
    a = rules.gwo_first_a * (1 - population.progress(last, task))

    def moved(place: Tensor, x: Tensor, *leaders: Tensor) -> Tensor:
        steps = []
        for rank, leader in enumerate(leaders):
            r1, r2 = streams.uniform_pair(streams.part(key, rank), place, task.individual)
            steps.append(leader - (2 * a * r1 - a) * (r2 * (2 * leader) - x).abs())
        return (steps[0] + steps[1] + steps[2]) * (1 / 3)

    points = map_leaves(moved, task.space.places, last.points, *(leader.point for leader in state.leaders))
    generation, row = population.next_generation(points, last, task)
    return State(generation, new_leaders(state.leaders, generation, task.individual)), row


gwo = Method("gwo", functools.partial(rules_from, Rules), init, step)
