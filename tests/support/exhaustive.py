"""The optimum of a tiny scenario: every association, with all else left to differential evolution.

It knows nothing of the problem's structure: it searches power too.
"""

import itertools

import torch

import hasgpu

STARTS = 6  # for each association


def optimum(scenario, generations=400, population=32, floor=1e-20, pinned=None):
    """The least cost found for a batch of one drop, with at least `floor` bits of each task sent and forwarded."""
    devices, tasks = scenario.devices, scenario.tasks
    stations = torch.tensor(list(itertools.product(range(scenario.small_cells + 1), repeat=devices)))
    stations = stations.repeat(STARTS, 1)[:, None].expand(-1, population, -1)
    copies = hasgpu.Scenario.cat([scenario] * len(stations))
    fitness, generator = hasgpu.population_fitness(copies, compile=False), torch.Generator().manual_seed(0)

    def decisions(x):
        share, power, offloaded, forwarded = (
            (x * 1.3 - 0.15).clamp(0, 1).split([1, devices, devices * tasks, devices * tasks], -1)
        )
        offloaded = (offloaded.unflatten(-1, (devices, tasks)) * scenario.task_bits).clamp(min=floor)
        forwarded = ((forwarded.unflatten(-1, (devices, tasks)) * 3 - 1).clamp(0, 1) * offloaded).clamp(min=floor)
        power = (power**4 * scenario.max_power_w).clamp(min=1e-20)
        share = share if pinned is None else torch.full_like(share, pinned)
        return hasgpu.Decision(stations, power, offloaded, forwarded, share[..., 0].clamp(min=1e-20))

    def uniform(*shape):
        return torch.rand(len(stations), population, *shape, generator=generator, dtype=torch.float64)

    x = uniform(1 + devices + 2 * devices * tasks)
    value = fitness(decisions(x))
    for _ in range(generations):
        elite = value.argsort(1, descending=True).gather(1, (uniform() * population / 4).long())
        picks = (elite, (uniform() * population).long(), (uniform() * population).long())
        leader, a, b = (x.gather(1, pick[..., None].expand_as(x)) for pick in picks)
        trial = torch.where(uniform(x.shape[-1]) < 0.9, x + (0.4 + 0.6 * uniform(1)) * (leader - x + a - b), x).clamp(
            0, 1
        )
        trial_value = fitness(decisions(trial))
        x, value = torch.where((trial_value >= value)[..., None], trial, x), torch.maximum(trial_value, value)
    winner = (torch.arange(len(stations)), value.argmax(1))
    best = hasgpu.Decision(**{name: values[winner] for name, values in vars(decisions(x)).items()})
    return -hasgpu.evaluate(copies, best).fitness.max().item()
