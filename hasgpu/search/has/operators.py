"""The genetic operators: eq. 18 and 21-25, selection and crossover. Each keeps C2-C7."""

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


def initialise(key: Key, problem: Problem, individuals: Tensor) -> Genes:
    """Eq. 18, for the individuals with these numbers."""
    high, power = problem.high, problem.high.power_w
    shapes = (power, power, high.offloaded_bits, high.forwarded_bits, high.macro_band_share)
    b, q, g, h, v = (streams.uniform(key, gene_numbers(like) * 16 + n, individuals) for n, like in enumerate(shapes))
    offloaded = g * high.offloaded_bits
    return clip(Genes((b * (high.station + 1)).floor(), q * power, offloaded, h * offloaded, v), problem)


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
    chance, first, second = draws(key, 9, torch.minimum(place, neighbours(place))).split([1, 4, 4], TASK)
    second = stored(torch.where(chance < probability, second, first))
    crossed = []
    for chromosome, cut in zip(genes, (0, 1, 2, 2, 3), strict=True):
        # A cut falls before, between or after the genes, each with the same chance.
        along = (gene_numbers(chromosome) + 1).float() / (chromosome.shape[TASK] * chromosome.shape[IOT_DEVICE] + 1)
        between = (along <= first[:, cut : cut + 1]) ^ (along <= second[:, cut : cut + 1])
        crossed.append(torch.where(between, neighbours(chromosome), chromosome))
    return Genes(*crossed)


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

    high = problem.high
    station, power, offloaded = move(0, high.station).round(), move(1, high.power_w), move(2, high.offloaded_bits)
    return clip(Genes(station, power, offloaded, move(3, offloaded), move(4, high.macro_band_share)), problem)
