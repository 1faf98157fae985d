"""A solver of one's own: python -m hasgpu.run 'solvers=[has,experiments.example_solver.hill_climb]'"""

import torch

import hasgpu

TRIES, ROUNDS = 64, 200


def hill_climb(scenario: hasgpu.Scenario, seed: int) -> hasgpu.Decision:
    """Each device takes its strongest small cell; its power and offloaded share are searched."""
    fitness = hasgpu.population_fitness(scenario)  # compiled eq. 17, for [drop, individual, ...]
    station = scenario.gain[:, None, :, 1:].argmax(-1).expand(-1, TRIES, -1) + 1
    drops = torch.arange(len(scenario))

    def decisions(x: torch.Tensor) -> hasgpu.Decision:  # x is [drop, individual, device, 2], from 0 to 1
        offloaded = x[..., 1:] * scenario.task_bits[:, None]
        power = x[..., 0] * scenario.max_power_w[:, None]
        return hasgpu.Decision(station, power, offloaded, 0 * offloaded, torch.full_like(x[..., 0, 0], 1e-20))

    best = scenario.gain.new_ones(len(scenario), 1, scenario.devices, 2)
    for step in range(ROUNDS):
        # These numbers belong to each drop, so its result does not depend on its batch.
        chance, move = hasgpu.random_uniform(scenario, seed, (2, TRIES, scenario.devices, 2), draw=step).unbind(1)
        tries = torch.where(chance < 1 / scenario.devices, best + (move - 0.5) / 2, best).clamp(1e-4, 1)
        tries[:, :1] = best
        best = tries[drops, fitness(decisions(tries)).argmax(1)][:, None]
    return hasgpu.Decision(**{name: values[:, 0] for name, values in vars(decisions(best)).items()})
