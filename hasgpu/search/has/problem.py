"""What stays fixed while a population moves: the network and the box of eq. 16."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import (
    INDIVIDUAL,
    IOT_DEVICE,
    TASK,
    at_most,
    map_leaves,
    mean,
    over_tasks,
    positions,
    take,
    total,
    within,
)
from hasgpu.model import decoding
from hasgpu.model.fitness import fitness
from hasgpu.model.network import Genes, Network, chromosomes, for_each_gene, to_network
from hasgpu.model.scenario import Scenario
from hasgpu.search.settings import SearchSettings


class Problem(NamedTuple):
    network: Network
    low: Genes
    high: Genes
    diagonal: Genes  # J of eq. 26
    has_blocked_links: bool


def with_blocked_links(scenario: Scenario, settings: SearchSettings) -> Tensor:
    """For each drop."""
    return (scenario.gain.amin((1, 2)) == 0) | (settings.macro_band_share == 0)


def make_problem(scenario: Scenario, settings: SearchSettings) -> Problem:
    network = to_network(scenario, torch.float32, scenario.gain.device)

    def same(value: float) -> Tensor:
        return torch.full_like(network.bandwidth_hz, value)

    theta, pinned = same(settings.theta), settings.macro_band_share
    bits = network.task_bits
    least_share, most_share = (theta, same(1)) if pinned is None else (same(pinned), same(pinned))
    ones = for_each_gene(network, 1)
    low = Genes(same(0), theta, theta, theta, least_share, map_leaves(lambda _: same(0), ones))
    high = Genes(same(scenario.small_cells), network.max_power_w, bits, bits, most_share, ones)
    diagonal = map_leaves(lambda top: total(total(top.double().square(), TASK), IOT_DEVICE).sqrt().float(), high)
    diagonal = diagonal._replace(station=same(scenario.small_cells * scenario.devices**0.5), macro_band_share=same(1))
    diagonal = map_leaves(lambda length: torch.where(length > 0, length, 1), diagonal)  # no small cells, or no tasks
    return Problem(network, low, high, diagonal, bool(with_blocked_links(scenario, settings).any()))


def decoded(problem: Problem, genes: Genes) -> Genes:
    return decoding.decoded(problem.network, genes, problem.has_blocked_links)


def evaluate(problem: Problem, genes: Genes) -> Tensor:
    return fitness(problem.network, decoded(problem, genes))


def clip(genes: Genes, problem: Problem) -> Genes:
    """Into the box of eq. 16, then h down to g."""
    boxed = map_leaves(within, genes, problem.low, problem.high)
    return boxed._replace(forwarded_bits=at_most(boxed.forwarded_bits, boxed.offloaded_bits))


def choose(condition: Tensor, first: Genes, second: Genes) -> Genes:
    return map_leaves(lambda one, other: torch.where(condition, one, other), first, second)


def pick(genes: Genes, individual: Tensor) -> Genes:
    return map_leaves(lambda chromosome: take(chromosome, INDIVIDUAL, individual), genes)


def gene_numbers(chromosome: Tensor) -> Tensor:
    """Each gene's place in its chromosome; for G and H, the paper's virtual IMD."""
    return positions(chromosome, IOT_DEVICE) * chromosome.shape[TASK] + positions(chromosome, TASK)


def diversity(genes: Genes, diagonal: Genes) -> Tensor:
    """Eq. 26 and 27: the mean distance from the population's centre, as a share of the box's diagonal."""
    distances = []
    for chromosome, length in zip(chromosomes(genes), chromosomes(diagonal), strict=True):
        # The floor keeps the squares of genes near theta from being denormal, which is slow.
        offset = (chromosome - mean(chromosome, INDIVIDUAL)).abs() + 1e-18
        distances.append(total(over_tasks(offset * offset), IOT_DEVICE).sqrt() / length)
    return mean(sum(distances[1:], distances[0]), INDIVIDUAL) / len(distances)
