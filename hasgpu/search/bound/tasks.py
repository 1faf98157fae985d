"""Step 2: V, the least that a device's tasks cost when each uploaded bit has a price.

Tensors are float64: [task, device, price of a bit, value of time], with the devices of all drops in a row.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import total
from hasgpu.model.scenario import Scenario

_PRICES, _GROWTH = 44, 0.2  # the grid's nodes lie at 0, and at knee + spacing * (e^(growth * n) - 1)
_TIME_VALUES = 3  # from 0 to alpha


class TaskTable(NamedTuple):
    value: Tensor  # [device, price, value of time], at or below V
    prices: Tensor  # [device, price]
    spacing: Tensor  # [device]


def _tangent(shares: Tensor, energy: Tensor) -> Tensor:
    """Eq. 7 lies above this price for each task's local cycle, whatever shares are given."""
    return energy * (3 * shares * shares - 2 * total(shares * shares * shares, 0))


def _gain_within_tasks(worth: Tensor, cycles: Tensor, energy: Tensor) -> Tensor:
    """The most that local work can gain, where a local cycle of each task is `worth` this much."""
    tasks, relative = len(cycles), worth / energy.clamp(min=1e-100)
    cubes: Tensor | float = tasks**-2.0
    for _ in range(4):  # toward the best shares, which make the tangent tight
        wanted = ((relative + 2 * cubes) / 3).clamp(0, 1).sqrt()
        per_cycle = 1 / total(cycles, 0)
        for _ in range(min(tasks - 1, 4)):
            whole = total(torch.where(cycles * per_cycle < wanted, cycles, 0), 0)
            short = 1 - total(torch.minimum(wanted, cycles * per_cycle), 0)
            per_cycle = per_cycle + torch.where(whole > 0, short / whole, 0)
        shares = torch.minimum(wanted, cycles * per_cycle)
        shares = (shares + (1 - total(shares, 0)) / tasks).clamp(min=0)
        cubes = total(shares * shares * shares, 0)
    return total((worth - _tangent(shares, energy)).clamp(min=0) * cycles, 0)


def _gain_per_cycle(worth: Tensor, energy: Tensor) -> Tensor:
    """The most that a local cycle can gain when these tasks share the CPU, however small they are."""
    relative, count = worth / (3 * energy.clamp(min=1e-100)), len(worth)
    level = count**-2.0 - total(relative, 0) / count
    for _ in range(3):
        shares = (relative + level).clamp(1e-4 / count**2, 1).sqrt()
        level = level + 2 * (1 - total(shares, 0)) / total(1 / shares, 0)
    return (worth - _tangent((relative + level).clamp(0, 1).sqrt(), energy)).amax(0, keepdim=True)


def tabulate(scenario: Scenario, joule_per_cycle: Tensor) -> TaskTable:
    """Where an offloaded cycle costs at least `joule_per_cycle`, which is [drop]."""

    def lay(values: Tensor) -> Tensor:
        values = values.reshape(*values.shape, *[1] * (3 - values.dim())).expand(-1, scenario.devices, -1)
        return values.flatten(0, 1).T.contiguous()[..., None, None]

    cycles_per_bit, order = lay(scenario.task_cycles_per_bit).sort(dim=0, stable=True)
    cycles, tasks = lay(scenario.task_bits).gather(0, order) * cycles_per_bit, scenario.tasks
    cpu_hz, deadline_s, server = lay(scenario.device_cpu_hz), lay(scenario.deadline_s), lay(joule_per_cycle)
    energy = lay(scenario.switched_capacitance) * cpu_hz * cpu_hz

    # V bends sharply at the price where local work starts to pay, so the grid starts there.
    typical = tasks / total(1 / cycles_per_bit, 0)
    knee = (energy / tasks**2 - server).clamp(min=0) * typical
    for _ in range(3):
        knee = (knee - _gain_per_cycle(server + knee / cycles_per_bit, energy) * typical).clamp(min=0)
    spacing = (0.03 * (energy / tasks**2 + server) * typical).clamp(min=1e-30)
    steps = torch.arange(_PRICES - 1, dtype=torch.float64, device=knee.device)[:, None]
    prices = torch.cat([0 * knee, knee + spacing * (1e-6 + torch.expm1(_GROWTH * steps))], 2)

    worth = server + prices / cycles_per_bit
    late_price = lay(scenario.penalty_per_s) * torch.linspace(
        1, 0, _TIME_VALUES, dtype=torch.float64, device=knee.device
    )
    untimed = _gain_within_tasks(worth, cycles, energy)
    largest = cycles.sort(dim=0, descending=True).values
    gain = torch.zeros_like(prices * late_price)
    for count in range(1, tasks + 1):  # of tasks with a local part, each of which takes the whole local time
        rate, most = _gain_per_cycle(worth[:count], energy), total(largest[:count], 0)
        in_time, late_cycle = torch.minimum(most, deadline_s * cpu_hz / count), late_price * count / cpu_hz
        timed = rate * in_time + (rate - late_cycle).clamp(min=0) * (most - in_time)
        if count == tasks:
            timed = torch.minimum(
                timed, _gain_within_tasks(worth - late_cycle, cycles, energy) + late_price * deadline_s
            )
        gain = torch.maximum(gain, torch.minimum(untimed, timed))
    value = total(worth * cycles, 0) * (1 - 1e-12) - gain * (1 + 1e-12)
    return TaskTable(value[0], prices[0, ..., 0], spacing.flatten())


def value_at(table: TaskTable, device: Tensor, price: Tensor, share_of_alpha: Tensor) -> Tensor:
    """V is concave and rises with the price, so it lies above what is interpolated between its nodes."""
    above_knee = (price - table.prices[:, 1][device]) / table.spacing[device]
    node = torch.where(above_knee < 0, 0, 1 + torch.log1p(above_knee.clamp(min=0)) / _GROWTH)
    node = device * _PRICES + node.clamp(max=_PRICES - 2).to(torch.int64)
    low = table.prices.take(node)
    across = ((price - low) / (table.prices.take(node + 1) - low)).clamp(0, 1)
    up = share_of_alpha * (_TIME_VALUES - 1)
    level = up.clamp(max=_TIME_VALUES - 2).to(torch.int64)

    def between(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
        return first + weight * (second - first)

    corners = (node * _TIME_VALUES + level + k for k in (0, 1))
    lower, upper = (between(table.value.take(c), table.value.take(c + _TIME_VALUES), across) for c in corners)
    return between(lower, upper, up - level)
