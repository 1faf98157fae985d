"""What the population methods share: a uniform start, the count of evaluations, and the best point so far.

A point that leaves the unit cube is put on its surface. All individuals move at once, from the last generation.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import INDIVIDUAL, at_least, map_leaves, stored, take, within
from hasgpu.model import fitness as model
from hasgpu.model.decision import Decision
from hasgpu.model.scenario import Scenario
from hasgpu.search.flat import encoding
from hasgpu.search.flat.encoding import Point, Space
from hasgpu.search.history import metrics
from hasgpu.search.settings import SearchSettings


class Task(NamedTuple):
    """What stays fixed, whatever the method."""

    space: Space
    key: streams.Key
    individual: Tensor  # 0, 1, 2, ...
    dimension: Tensor
    budget: Tensor  # of evaluations
    moves: Tensor  # generations after the first


class Constants(NamedTuple):
    task: Task
    rules: Any  # the method's own


class Generation(NamedTuple):
    points: Point
    fitness: Tensor  # minus infinity for those that the budget did not reach
    best: Point  # so far
    best_fitness: Tensor
    number: Tensor  # from 0


def pick(points: Point, individual: Tensor) -> Point:
    return map_leaves(lambda part: take(part, INDIVIDUAL, individual), points)


def choose(condition: Tensor, first: Point, second: Point) -> Point:
    return map_leaves(lambda one, other: torch.where(condition, one, other), first, second)


def next_key(last: Generation, task: Task) -> streams.Key:
    return streams.fold(task.key, last.number + 1)


def progress(last: Generation, task: Task) -> Tensor:
    """From 0 in the first move toward 1."""
    return last.number.float() / at_least(task.moves, 1)


def uniform_points(key: streams.Key, task: Task) -> Point:
    return map_leaves(lambda place: stored(streams.uniform(key, place, task.individual)), task.space.places)


def _evaluated(points: Point, number: Tensor, task: Task) -> tuple[Generation, Tensor]:
    """With its own best. Also the fitness of all its individuals."""
    everyone = model.fitness(task.space.network, encoding.genes_of(task.space, points))
    is_counted = number * task.individual.shape[INDIVIDUAL] + task.individual < task.budget
    fitness = torch.where(is_counted, everyone, -torch.inf)
    top, holder = fitness.max(INDIVIDUAL, keepdim=True)
    return Generation(points, fitness, pick(points, holder), top, number), everyone


def first_generation(task: Task) -> tuple[Generation, Tensor]:
    first, everyone = _evaluated(uniform_points(task.key, task), torch.zeros_like(task.key.row), task)
    return first, metrics(first.best_fitness, everyone)


def next_generation(points: Point, last: Generation, task: Task) -> tuple[Generation, Tensor]:
    """Also its METRICS."""
    clipped = map_leaves(lambda part: stored(within(part, 0, 1)), points)
    new, everyone = _evaluated(clipped, last.number + 1, task)
    best = choose(new.best_fitness > last.best_fitness, new.best, last.best)
    best_fitness = torch.maximum(new.best_fitness, last.best_fitness)
    return new._replace(best=best, best_fitness=best_fitness), metrics(best_fitness, everyone)


def _generations(settings: SearchSettings) -> int:
    return math.ceil(settings.budget / settings.population)


def evaluations(_scenario: Scenario, settings: SearchSettings) -> Tensor:
    """So far, at each generation."""
    return (settings.population * torch.arange(1, _generations(settings) + 1, device="cpu")).clamp(max=settings.budget)


@dataclasses.dataclass(frozen=True)
class Method:
    name: str
    rules: Callable[[SearchSettings], Any]
    init: Callable[[Generation], Any]  # the state, which has the last `generation`
    step: Callable[[Any, Constants], tuple[Any, Tensor]]

    def __call__(
        self, scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine
    ) -> tuple[Decision, Tensor]:
        """The best decision, and METRICS as [drop, metric, generation]."""
        drop, moves = scenario.drop.view(-1, 1, 1, 1), _generations(settings) - 1
        task = Task(
            space=encoding.make_space(scenario, settings, torch.float32),
            key=streams.make_key(seed, f"stock {self.name}", drop),
            individual=torch.arange(settings.population, device=drop.device).view(1, 1, 1, -1),
            dimension=torch.full_like(drop, encoding.dimension(scenario, settings)).float(),
            budget=torch.full_like(drop, settings.budget),
            moves=torch.full_like(drop, moves).float(),
        )
        constants = engine.place(Constants(task, self.rules(settings)))
        first, start = engine.call(first_generation, constants.task)
        state, later = engine.iterate(self.step, self.init(first), constants, moves)
        history = torch.cat([part for part in (start[..., 0], later) if part is not None], -1)
        best, history = engine.fetch((state.generation.best, history))
        return encoding.decision_of(scenario, settings, encoding.genes_of(task.space, best)), history
