"""The exact optimum of `scenario=weighted`, by a search over subsets. It shares no code with the solvers.

Each device has one whole task and a sub-channel, and sends at its maximum power. A server's best speeds then go as
sqrt(w C), for weights w and cycles C. So its devices' weighted computing times sum to (sum of sqrt(w C))^2 / F.
"""

from typing import Any

import numpy as np
import yaml

import hasgpu
from hasgpu.backend.compiler.loops.records import Floats, Ints
from hasgpu.settings import CONF_DIR


def network(seed: int, devices: int, servers: int) -> hasgpu.Scenario:
    """A batch of one drop. The macro cell is one of the servers."""
    keys = yaml.safe_load((CONF_DIR / "scenario/weighted.yaml").read_text(encoding="utf-8"))
    del keys["defaults"]
    return hasgpu.draw_scenarios(1, seed, **keys | {"devices": devices, "small_cells": servers - 1})


def _subsets_and_their_parts(devices: int) -> tuple[Ints, Ints]:
    """Every pair of a set of devices and a part of it, as bits."""
    sets = parts = np.zeros(1, np.int64)
    for bit in 1 << np.arange(devices):
        sets, parts = np.concatenate([sets, sets | bit, sets | bit]), np.concatenate([parts, parts, parts | bit])
    return sets, parts


def _reaching_j(given: dict[str, Any]) -> Floats:
    """[device, server]: all that it costs there but the computing time. The macro cell may be reached by forwarding."""
    bits, power_w, weight = given["task_bits"], given["max_power_w"][:, None], given["latency_weight"][:, None]
    rate = given["bandwidth_hz"] / len(bits) * np.log2(1 + power_w * given["gain"] / given["noise_w"])
    sending_j: Floats = (power_w + weight) * bits / rate
    backhaul_j = ((given["backhaul_power_w"] + weight) * bits / given["backhaul_bps"])[:, 0]
    sending_j[:, 0] = np.minimum(sending_j[:, 0], sending_j[:, 1:].min(1, initial=np.inf) + backhaul_j)
    sending_j += bits * given["task_cycles_per_bit"] * given["station_joule_per_cycle"]
    return sending_j


def optimum(scenario: hasgpu.Scenario) -> float:
    """It takes 3^U steps for each server."""
    given = {name: values[0].numpy() for name, values in vars(scenario).items() if not isinstance(values, str)}
    cycles, weight, own_hz = (
        (given["task_bits"] * given["task_cycles_per_bit"])[:, 0],
        given["latency_weight"],
        given["device_cpu_hz"],
    )
    members = np.arange(2**scenario.devices)[:, None] >> np.arange(scenario.devices) & 1
    least_j = members @ (cycles * (given["switched_capacitance"] * own_hz**2 + weight / own_hz))  # all are local
    sets, parts = _subsets_and_their_parts(scenario.devices)
    for reaching_j, hz in zip(_reaching_j(given).T, given["station_cpu_hz"], strict=True):
        there_j = members @ reaching_j + (members @ np.sqrt(weight * cycles)) ** 2 / hz
        np.minimum.at(least_j, sets, least_j[sets ^ parts] + there_j[parts])
    return float(least_j[-1])
