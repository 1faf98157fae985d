"""The genetic operators: eq. 18 and 21-25, selection and crossover. Each keeps C2-C7."""

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import DEVICE, INDIVIDUAL, TASK, positions, stored, take
from hasgpu.backend.streams import Key
from hasgpu.model.network import Genes
from hasgpu.search.problem import Problem, choose, clip, gene_numbers, pick


def draws(key: Key, count: int, like: Tensor) -> tuple[Tensor, ...]:
    """`count` uniform numbers for each individual."""
    rows = torch.arange(count, device=like.device).view(1, -1, 1, 1)
    return stored(streams.uniform(key, rows, positions(like, INDIVIDUAL))).split(1, TASK)


def gene_draws(key: Key, number: int, like: Tensor, individuals: Tensor) -> Tensor:
    return streams.uniform(key, gene_numbers(like) * 16 + number, individuals)


def initialise(key: Key, problem: Problem, population: int) -> Genes:
    """Eq. 18."""
    high, power = problem.high, problem.high.power_w
    individuals = torch.arange(population, device=power.device)
    shapes = (power, power, high.offloaded_bits, high.forwarded_bits, high.macro_band_share)
    b, q, g, h, v = (gene_draws(key, number, like, individuals) for number, like in enumerate(shapes))
    offloaded = g * high.offloaded_bits
    return clip(Genes((b * (high.station + 1)).floor(), q * power, offloaded, h * offloaded, v), problem)


def select(key: Key, genes: Genes, fitness: Tensor, size: int) -> tuple[Genes, Tensor]:
    """Each place goes to the fittest of `size` individuals picked at random."""
    winner, *rivals = (streams.below(fitness.shape[INDIVIDUAL], draw) for draw in draws(key, size, fitness))
    for rival in rivals:
        winner = torch.where(take(fitness, INDIVIDUAL, rival) > take(fitness, INDIVIDUAL, winner), rival, winner)
    winner = stored(winner)
    return pick(genes, winner), stored(take(fitness, INDIVIDUAL, winner))


def keep_best(genes: Genes, fitness: Tensor, best: Genes, best_fitness: Tensor) -> tuple[Genes, Tensor]:
    """The historical best replaces the worst, unless it is there already."""
    missing = fitness.amax(INDIVIDUAL, keepdim=True) < best_fitness
    replaced = stored(missing & (positions(fitness, INDIVIDUAL) == fitness.argmin(INDIVIDUAL, keepdim=True)))
    return choose(replaced, best, genes), torch.where(replaced, best_fitness, fitness)


def neighbours(values: Tensor) -> Tensor:
    """Each individual's value at its neighbour. The last of an odd number is its own.

    Neighbours (0, 1), (2, 3), ... are stored half a population apart, so that a swap moves whole
    vectors. Tournaments fill each place independently, so the order of places means nothing.
    """
    half = values.shape[INDIVIDUAL] // 2
    swapped = values[..., : 2 * half].unflatten(INDIVIDUAL, (2, half)).flip(INDIVIDUAL).flatten(INDIVIDUAL)
    return torch.cat([swapped, values[..., -1:]], INDIVIDUAL) if values.shape[INDIVIDUAL] % 2 else swapped


def cross(key: Key, genes: Genes, probability: Tensor) -> Genes:
    """Neighbours swap the genes between two cut points. G and H share theirs, so h <= g still holds."""
    place = positions(probability, INDIVIDUAL)
    pair = torch.minimum(place, neighbours(place))
    rows = torch.arange(9, device=pair.device).view(1, -1, 1, 1)
    chance, *cuts = stored(streams.uniform(key, rows, pair)).split(1, TASK)
    crossed = []
    for chromosome, partner, cut in zip(genes, map(neighbours, genes), (0, 2, 4, 4, 6), strict=True):
        places = chromosome.shape[TASK] * chromosome.shape[DEVICE] + 1
        first = stored((cuts[cut] * places).floor())
        second = stored(torch.where(chance < probability, (cuts[cut + 1] * places).floor(), first))
        number = gene_numbers(chromosome).to(chromosome.dtype)
        crossed.append(torch.where((number < first) ^ (number < second), partner, chromosome))
    return Genes(*crossed)


def mutate(key: Key, genes: Genes, probability: Tensor, problem: Problem, each_gene: bool) -> Genes:
    """Eq. 21-25: a share c1 of the way to the top of the range if c2 > 0.5, else to the bottom."""
    chance, *coefficients = draws(key, 11, genes.station)

    def move(number: int, top: Tensor) -> Tensor:
        chromosome, c1, c2 = genes[number], coefficients[2 * number], coefficients[2 * number + 1]
        if each_gene:
            rows = gene_numbers(chromosome) * 16 + 11 + number
            c1, c2 = streams.uniform_pair(key, rows, positions(chromosome, INDIVIDUAL))
        c1 = torch.where(chance < probability, c1, 0)
        up, keep = torch.where(c2 > 0.5, c1, 0), 1 - c1
        if not each_gene:
            up, keep = stored(up), stored(keep)
        return up * top + keep * chromosome

    high = problem.high
    offloaded = move(2, high.offloaded_bits)
    moved = Genes(
        move(0, high.station).round(), move(1, high.power_w), offloaded, move(3, offloaded), move(4, high.macro_band_share)
    )
    return clip(moved, problem)
