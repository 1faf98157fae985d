"""The plausible space: every key from its whole plausible range, zeros included, unlike for each device and server."""

import random
from typing import Any

import numpy as np

import hasgpu
from experiments.wide.space import log_uniform

# The range of a network's middle value, the factor by which its entries differ from that either way, and the chance
# of a zero: once for all entries together, and once more for each.
_RANGES = {
    "bandwidth_hz": (1e6, 400e6, 1, 0),
    "noise_w": (1e-15, 1e-12, 1, 0),
    "backhaul_bps": (1e6, 10e9, 1, 0),
    "backhaul_power_w": (1e-4, 10, 1, 0.2),
    "switched_capacitance": (1e-29, 1e-24, 1, 0.05),
    "station_cpu_hz": (1e9, 100e9, 5, 0),
    "station_joule_per_cycle": (1e-12, 3e-9, 5, 0.2),
    "device_cpu_hz": (0.2e9, 3e9, 3, 0),
    "max_power_w": (3e-3, 1, 3, 0),
    "penalty_per_s": (0.1, 1e4, 10, 0.05),
    "latency_weight": (1e-3, 10, 5, 0.1),
    "task_bits": (2e4, 2e7, 5, 0.05),
    "task_cycles_per_bit": (10, 5000, 3, 0),
}
_DEADLINES = 0.1, 10, 3, 0  # in the time that the middle tasks take together on a middle device
_BLOCKED = 0.05  # of the links


def _drawn(chance: random.Random, shape: tuple[int, ...], low: float, high: float, factor: float, zero: float) -> Any:
    middle = log_uniform(chance, low, high)
    values = [middle * log_uniform(chance, 1 / factor, factor) for _ in range(int(np.prod(shape)))]
    are_zero = [chance.random() < zero for _ in values] if shape else [False]
    return np.where(np.logical_or(are_zero, chance.random() < zero), 0.0, values).reshape(1, *shape)


def _typical(values: Any) -> float:
    return float(np.median(values[values > 0])) if values.any() else 1.0


def network(seed: int, devices: tuple[int, int] = (3, 30), most_tasks: int = 5) -> hasgpu.Scenario:
    """A batch of one drop, with a number of devices in this range."""
    chance = random.Random(f"plausible {seed}")
    count, tasks = round(log_uniform(chance, *devices)), round(log_uniform(chance, 0.7, most_tasks + 0.49))
    stations = round(log_uniform(chance, 1, 21))
    by_axes = {"station": (stations,), "task": (count, tasks)}
    keys: dict[str, Any] = {}
    for name, ranges in _RANGES.items():
        is_for_the_network = ranges[2] == 1
        keys[name] = _drawn(chance, () if is_for_the_network else by_axes.get(name.split("_")[0], (count,)), *ranges)
    middle_s = tasks * _typical(keys["task_bits"]) * _typical(keys["task_cycles_per_bit"])
    keys["deadline_s"] = middle_s / _typical(keys["device_cpu_hz"]) * _drawn(chance, (count,), *_DEADLINES)

    geometry: dict[str, Any] = {
        "devices": count,
        "small_cells": stations - 1,
        "radius_m": log_uniform(chance, 50, 1000),
    }
    gain = hasgpu.draw_scenarios(1, seed, **geometry).gain.numpy()
    keys["gain"] = gain * np.reshape([chance.random() >= _BLOCKED for _ in range(gain.size)], gain.shape)

    antennas = {"antennas": [[chance.choice([1, 2, 4, 16, 64]) for _ in range(stations)]]}
    radios: list[dict[str, Any]] = [{}, {}, {}, antennas, {"access": "noma"}]
    keys |= chance.choice(radios)
    if chance.random() < 2 / 3:
        del keys["latency_weight"]
    return hasgpu.Scenario(**keys, offloading=chance.choice(["partial", "partial", "partial", "whole"]))
