"""The whale optimisation algorithm.

Mirjalili and Lewis, "The Whale Optimization Algorithm", Advances in Engineering Software 95, 2016. A and C are one
number each for a whale, from two draws, as in the authors' code. A whale moves whether or not that is better.

Constants: a falls linearly from 2 to 0; b = 1; l is uniform in [-1, 1]; the spiral has a chance of 0.5.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, map_leaves, stored
from hasgpu.search.rules import rules_from
from hasgpu.search.stock import population
from hasgpu.search.stock.population import Constants, Generation, Method, pick


class Rules(NamedTuple):
    """The search keys of the same names."""

    woa_first_a: Tensor
    woa_spiral_shape: Tensor
    woa_spiral_chance: Tensor


class State(NamedTuple):
    generation: Generation


def cosine(turns: Tensor) -> Tensor:
    """cos(2 pi turns) to float32's precision, by the series of a sine. The compiler has no rule for torch.cos."""
    angle = 2 * math.pi * (0.25 - (turns - turns.round()).abs())
    series = torch.ones_like(angle)
    for power in (11, 9, 7, 5, 3):
        series = 1 - series * angle * angle * (1 / (power * (power - 1)))
    return angle * series


def step(state: State, constants: Constants) -> tuple[State, Tensor]:
    (task, rules), last = constants, state.generation
    key = population.next_key(last, task)
    r1, r2, chance, turn, other = (streams.uniform(key, number, task.individual) for number in range(5))
    a = rules.woa_first_a * (1 - population.progress(last, task))
    big_a, big_c, turns = stored(a * (2 * r1 - 1)), stored(2 * r2), 2 * turn - 1
    spiral = stored(torch.exp(rules.woa_spiral_shape * turns) * cosine(turns))
    spirals, explores = stored(chance < rules.woa_spiral_chance), stored(big_a.abs() >= 1)
    others = pick(last.points, stored(streams.below(task.individual.shape[INDIVIDUAL], other)))

    def moved(x: Tensor, best: Tensor, random_whale: Tensor) -> Tensor:
        prey = torch.where(explores, random_whale, best)
        encircling = prey - big_a * (big_c * prey - x).abs()
        return torch.where(spirals, (best - x).abs() * spiral + best, encircling)

    generation, row = population.next_generation(map_leaves(moved, last.points, last.best, others), last, task)
    return State(generation), row


woa = Method("woa", functools.partial(rules_from, Rules), State, step)
