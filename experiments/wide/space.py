"""The wide space: networks in which every key varies at once. docs/performance.md has its table."""

import dataclasses
import math
import random
from typing import Any

import torch

import hasgpu

# Tuning never looks at the second set, so that its figures are those of fresh networks. Move it on if that changes.
FIRST_SEED = {"tuning": 0, "figures": 6_000_000}
FOR_OBJECTIVES = 1_000  # seeds further on
FOR_ALLOCATION = 2_000  # likewise

_LOG_UNIFORM = {
    "radius_m": (200, 1000),
    "bandwidth_hz": (10e6, 100e6),
    "macro_cpu_hz": (10e9, 200e9),
    "macro_joule_per_cycle": (0.1e-9, 2e-9),
    "small_cell_cpu_hz": (1e9, 40e9),
    "small_cell_joule_per_cycle": (0.3e-9, 3e-9),
    "backhaul_bps": (5e6, 1e9),
    "backhaul_power_w": (1e-3, 1),
    "switched_capacitance": (1e-27, 1e-24),
    "penalty_per_s": (1, 100),
}
_SPREAD = 3  # of uneven small cells' speeds and prices, either way
_WEIGHTS = 0.01, 3  # J/s
_TINY_SIZES = (3, 2, 1), (2, 2, 2), (4, 1, 1), (3, 1, 2), (2, 1, 3)  # devices, small cells and tasks
OBJECTIVES = "weighted", "whole", "both"


def log_uniform(chance: random.Random, low: float, high: float) -> float:
    return math.exp(chance.uniform(math.log(low), math.log(high)))


def _radio(chance: random.Random) -> dict[str, Any]:
    antennas = {"macro_antennas": chance.choice([4, 16, 64]), "small_cell_antennas": chance.choice([1, 4])}
    radios: list[dict[str, Any]] = [{}, {}, {}, antennas, {"access": "noma"}]
    return chance.choice(radios)


def _with_uneven_small_cells(scenario: hasgpu.Scenario, chance: random.Random) -> hasgpu.Scenario:
    def spread(values: torch.Tensor) -> torch.Tensor:
        factors = [log_uniform(chance, 1 / _SPREAD, _SPREAD) for _ in range(scenario.small_cells)]
        return values * values.new_tensor([1, *factors])

    return dataclasses.replace(
        scenario,
        station_cpu_hz=spread(scenario.station_cpu_hz),
        station_joule_per_cycle=spread(scenario.station_joule_per_cycle),
    )


def network(seed: int, **fixed: Any) -> hasgpu.Scenario:
    """A batch of one drop. `fixed` are scenario keys that are not drawn, such as devices=3."""
    chance = random.Random(seed)
    keys: dict[str, Any] = {name: log_uniform(chance, *ends) for name, ends in _LOG_UNIFORM.items()}
    keys["devices"] = round(log_uniform(chance, 5, 60))
    keys["small_cells"] = 0 if chance.random() < 1 / 20 else round(log_uniform(chance, 2, 40))
    keys["tasks"] = chance.choice([1, 2, 3, 5])
    keys["max_power_dbm"] = chance.uniform(5, 23)
    keys |= _radio(chance) | fixed
    shortest_s = keys["tasks"] * log_uniform(chance, 0.3, 2)
    keys.setdefault("deadline_s", [shortest_s, 2 * shortest_s])
    scenario = hasgpu.draw_scenarios(1, seed, **keys)
    device_cpu_hz = [[log_uniform(chance, 0.5e9, 2e9) for _ in range(scenario.devices)]]
    scenario = dataclasses.replace(scenario, device_cpu_hz=scenario.device_cpu_hz.new_tensor(device_cpu_hz))
    return _with_uneven_small_cells(scenario, chance) if chance.random() < 0.5 else scenario


def with_objective(scenario: hasgpu.Scenario, seed: int, objective: str) -> hasgpu.Scenario:
    """One of OBJECTIVES. Half of the weighted networks have one weight, and half have one for each device."""
    chance = random.Random(f"objective {seed}")
    if objective != "whole":
        weights = [log_uniform(chance, *_WEIGHTS) for _ in range(scenario.devices)]
        weights = weights if chance.random() < 0.5 else weights[:1] * scenario.devices
        scenario = dataclasses.replace(scenario, latency_weight=scenario.deadline_s.new_tensor([weights]))
    return scenario if objective == "weighted" else dataclasses.replace(scenario, offloading="whole")


def tiny_network(seed: int) -> hasgpu.Scenario:
    """Small enough to enumerate, with a band that is narrow enough for so few devices to compete."""
    devices, small_cells, tasks = _TINY_SIZES[seed % len(_TINY_SIZES)]
    return network(seed, devices=devices, small_cells=small_cells, tasks=tasks, bandwidth_hz=3e6)
