"""Particle swarm optimisation, with a global best and an inertia weight.

Kennedy and Eberhart, "Particle swarm optimization", ICNN 1995. The inertia weight is from Shi and Eberhart, "A modified
particle swarm optimizer", ICEC 1998; setting it to 1 throughout gives the method of 1995.

Constants: c1 = c2 = 2; w falls linearly from 0.9 to 0.4; Vmax is 0.2 of a variable's range.
The particles start at rest.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import map_leaves, stored, within
from hasgpu.search.flat.encoding import Point
from hasgpu.search.rules import rules_from
from hasgpu.search.stock import population
from hasgpu.search.stock.population import Constants, Generation, Method, choose


class Rules(NamedTuple):
    """The search keys of the same names."""

    pso_first_inertia: Tensor
    pso_last_inertia: Tensor
    pso_cognitive: Tensor
    pso_social: Tensor
    pso_max_velocity: Tensor


class State(NamedTuple):
    generation: Generation
    velocity: Point
    personal: Point  # each particle's best
    personal_fitness: Tensor


def init(first: Generation) -> State:
    return State(first, map_leaves(torch.zeros_like, first.points), first.points, first.fitness)


def step(state: State, constants: Constants) -> tuple[State, Tensor]:
    (task, rules), last = constants, state.generation
    key, fall = population.next_key(last, task), rules.pso_first_inertia - rules.pso_last_inertia
    inertia = rules.pso_first_inertia - fall * population.progress(last, task)

    def accelerated(place: Tensor, x: Tensor, velocity: Tensor, personal: Tensor, best: Tensor) -> Tensor:
        r1, r2 = streams.uniform_pair(key, place, task.individual)
        pull = rules.pso_cognitive * r1 * (personal - x) + rules.pso_social * r2 * (best - x)
        return stored(within(inertia * velocity + pull, -rules.pso_max_velocity, rules.pso_max_velocity))

    velocity = map_leaves(accelerated, task.space.places, last.points, state.velocity, state.personal, last.best)
    generation, row = population.next_generation(map_leaves(torch.add, last.points, velocity), last, task)
    personal = choose(generation.fitness > state.personal_fitness, generation.points, state.personal)
    return State(generation, velocity, personal, torch.maximum(generation.fitness, state.personal_fitness)), row


pso = Method("pso", functools.partial(rules_from, Rules), init, step)
