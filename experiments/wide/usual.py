"""The usual space: the numbers that most other papers use. docs/performance.md has its table."""

import dataclasses
import random
from typing import Any

import hasgpu
from experiments.wide.space import log_uniform
from hasgpu.model.scenario import BITS_PER_KILOBYTE

_LOG_UNIFORM = {
    "radius_m": (50, 300),
    "bandwidth_hz": (10e6, 100e6),
    "macro_cpu_hz": (20e9, 100e9),
    "small_cell_cpu_hz": (4e9, 20e9),
    "backhaul_bps": (50e6, 1e9),
    "switched_capacitance": (1e-28, 1e-26),
    "penalty_per_s": (10, 10_000),
}
_REFERENCE_HZ = 1e9  # deadlines are multiples of the time that the middle tasks take at this speed


def network(seed: int, **fixed: Any) -> hasgpu.Scenario:
    """A batch of one drop. `fixed` are scenario keys that are not drawn, such as devices=3."""
    chance = random.Random(f"usual {seed}")
    keys: dict[str, Any] = {name: log_uniform(chance, *ends) for name, ends in _LOG_UNIFORM.items()}
    keys["devices"] = round(log_uniform(chance, 8, 50))
    keys["small_cells"] = round(log_uniform(chance, 1, 20))
    keys["tasks"] = chance.choice([1, 1, 3])
    keys["max_power_dbm"] = chance.uniform(17, 27)
    keys["noise_w"] = 1e-13
    joule_per_cycle = chance.choice([0, 0, log_uniform(chance, 0.01e-9, 1e-9)])
    keys["macro_joule_per_cycle"] = keys["small_cell_joule_per_cycle"] = joule_per_cycle
    bits, cycles_per_bit = log_uniform(chance, 0.1e6, 4e6), log_uniform(chance, 200, 2000)
    keys["task_kilobytes"] = [bits / 3 / BITS_PER_KILOBYTE, 3 * bits / BITS_PER_KILOBYTE]
    keys["cycles_per_bit"] = [cycles_per_bit / 2, 2 * cycles_per_bit]
    keys |= fixed
    scenario = hasgpu.draw_scenarios(1, seed, **keys)

    def for_each_device(low: float, high: float) -> list[list[float]]:
        return [[log_uniform(chance, low, high) for _ in range(scenario.devices)]]

    def for_each_task(low: float, high: float) -> list[list[list[float]]]:
        return [[[log_uniform(chance, low, high) for _ in range(scenario.tasks)] for _ in range(scenario.devices)]]

    middle_s = scenario.tasks * bits * cycles_per_bit / _REFERENCE_HZ
    drawn = {
        "device_cpu_hz": for_each_device(0.5e9, 2e9),
        "deadline_s": for_each_device(0.6 * middle_s, 2.5 * middle_s),
        "task_bits": for_each_task(bits / 3, 3 * bits),
        "task_cycles_per_bit": for_each_task(cycles_per_bit / 2, 2 * cycles_per_bit),
    }
    tensors: dict[str, Any] = {name: scenario.gain.new_tensor(each) for name, each in drawn.items()}
    return dataclasses.replace(scenario, **tensors)
