"""The genetic operators: eq. 18 and 21-25, selection and crossover. Each keeps C2-C7."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK, neighbours, positions, stored, take
from hasgpu.backend.streams import Key
from hasgpu.model.network import Genes
from hasgpu.search.has.problem import Problem, choose, clip, gene_numbers, pick


def draws(key: Key, count: int, individuals: Tensor) -> Tensor:
    """`count` uniform numbers for each individual, along the task axis."""
    return stored(streams.uniform(key, torch.arange(count, device=individuals.device).view(1, -1, 1, 1), individuals))


def _for_further(function: Callable[..., Tensor], key: Key, genes: Genes, *others: Genes) -> Any:
    """Of each further chromosome. It gets a key of its own, so that the paper's five keep their random numbers."""
    each = enumerate(zip(genes.added, *(other.added for other in others), strict=True))
    return genes.added._make(None if own[0] is None else function(streams.fold(key, n), *own) for n, own in each)


def initialise(key: Key, problem: Problem, individuals: Tensor) -> Genes:
    """Eq. 18, for the individuals with these numbers."""
    high, power = problem.high, problem.high.power_w
    shapes = (power, power, high.offloaded_bits, high.forwarded_bits, high.macro_band_share)
    b, q, g, h, v = (streams.uniform(key, gene_numbers(like) * 16 + n, individuals) for n, like in enumerate(shapes))
    offloaded = g * high.offloaded_bits
    added = _for_further(lambda own, top: streams.uniform(own, gene_numbers(top), individuals), key, high)
    return clip(Genes((b * (high.station + 1)).floor(), q * power, offloaded, h * offloaded, v, added), problem)


def select(key: Key, genes: Genes, fitness: Tensor, size: int) -> tuple[Genes, Tensor]:
    """Each place goes to the fittest of `size` individuals picked at random."""
    winner, *rivals = streams.below(fitness.shape[INDIVIDUAL], draws(key, size, positions(fitness, INDIVIDUAL))).split(
        1, TASK
    )
    for rival in rivals:
        winner = torch.where(take(fitness, INDIVIDUAL, rival) > take(fitness, INDIVIDUAL, winner), rival, winner)
    winner = stored(winner)
    return pick(genes, winner), stored(take(fitness, INDIVIDUAL, winner))


def keep_best(genes: Genes, fitness: Tensor, best: Genes, best_fitness: Tensor) -> tuple[Genes, Tensor]:
    """The historical best replaces the worst, unless it is there already."""
    missing = fitness.amax(INDIVIDUAL, keepdim=True) < best_fitness
    replaced = stored(missing & (positions(fitness, INDIVIDUAL) == fitness.argmin(INDIVIDUAL, keepdim=True)))
    return choose(replaced, best, genes), torch.where(replaced, best_fitness, fitness)


def cross(key: Key, genes: Genes, probability: Tensor) -> Genes:
    """Neighbours swap the genes between two cut points. G and H share theirs, so h <= g still holds.

    Neighbours (0, 1), (2, 3), ... are stored half a population apart, so that a swap moves whole
    vectors. Tournaments fill each place independently, so the order of places means nothing.
    """
    place = positions(probability, INDIVIDUAL)
    pair = torch.minimum(place, neighbours(place))
    chance, firsts, seconds = draws(key, 9, pair).split([1, 4, 4], TASK)

    def crossed(chromosome: Tensor, first: Tensor, second: Tensor) -> Tensor:
        # A cut falls before, between or after the genes, each with the same chance.
        second = stored(torch.where(chance < probability, second, first))
        along = (gene_numbers(chromosome) + 1).float() / (chromosome.shape[TASK] * chromosome.shape[IOT_DEVICE] + 1)
        return torch.where((along <= first) ^ (along <= second), neighbours(chromosome), chromosome)

    b, q, g, v = zip(firsts.split(1, TASK), seconds.split(1, TASK), strict=True)
    return Genes(
        crossed(genes.station, *b),
        crossed(genes.power_w, *q),
        crossed(genes.offloaded_bits, *g),
        crossed(genes.forwarded_bits, *g),
        crossed(genes.macro_band_share, *v),
        _for_further(lambda own, chromosome: crossed(chromosome, *draws(own, 2, pair).split(1, TASK)), key, genes),
    )


def mutate(key: Key, genes: Genes, probability: Tensor, problem: Problem, each_gene: bool) -> Genes:
    """Eq. 21-25: a share c1 of the way to the top of the range if c2 > 0.5, else to the bottom."""
    individuals = positions(genes.station, INDIVIDUAL)
    chance, c1, c2 = draws(key, 11, individuals).split([1, 5, 5], TASK)

    def weights(c1: Tensor, c2: Tensor) -> tuple[Tensor, Tensor]:
        c1 = torch.where(chance < probability, c1, 0)
        return torch.where(c2 > 0.5, c1, 0), 1 - c1

    ups, keeps = (stored(weight).split(1, TASK) for weight in weights(c1, c2))

    def move(number: int, top: Tensor) -> Tensor:
        up, keep = ups[number], keeps[number]
        if each_gene:
            up, keep = weights(*streams.uniform_pair(key, gene_numbers(genes[number]) * 16 + 11 + number, individuals))
        return up * top + keep * genes[number]

    def move_further(own: Key, chromosome: Tensor, top: Tensor) -> Tensor:
        if each_gene:
            up, keep = weights(*streams.uniform_pair(own, gene_numbers(chromosome), individuals))
        else:
            up, keep = map(stored, weights(*draws(own, 2, individuals).split(1, TASK)))
        return up * top + keep * chromosome

    high = problem.high
    added = _for_further(move_further, key, genes, high)
    station, power, offloaded = move(0, high.station).round(), move(1, high.power_w), move(2, high.offloaded_bits)
    return clip(Genes(station, power, offloaded, move(3, offloaded), move(4, high.macro_band_share), added), problem)
