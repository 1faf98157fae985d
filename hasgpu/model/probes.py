"""Fixed networks and decisions that reach every term of eq. 1-17 under every radio.

They follow from constants of their own, so that editing conf/ or the drops does not move them.
Stored runs record what the model gives on them: never change a probe, but add one with another name.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.model import drops
from hasgpu.model.decision import VARIABLES, Decision, added_variables
from hasgpu.model.scenario import ADDED_BESIDE_THE_RADIO, DEDICATED, NOMA, QUANTITIES, Scenario

TABLE_I = drops.DropSettings.older_values() | {
    "radius_m": 500.0,
    "max_power_dbm": 23.0,
    "bandwidth_hz": 2e7,
    "noise_w": 1e-14,
    "backhaul_bps": 1e9,
    "backhaul_power_w": 1e-3,
    "macro_cpu_hz": 2e10,
    "small_cell_cpu_hz": 2e10,
    "device_cpu_hz": [5e8, 2e9],
    "macro_joule_per_cycle": 1e-9,
    "small_cell_joule_per_cycle": 1e-9,
    "switched_capacitance": 1e-25,
    "deadline_s": [5.0, 10.0],
    "penalty_per_s": 10.0,
    "task_kilobytes": [200.0, 500.0],
    "cycles_per_bit": [50.0, 100.0],
    "macro_loss_at_1km_db": 128.1,
    "macro_loss_per_decade_db": 37.6,
    "small_cell_loss_at_1km_db": 140.7,
    "small_cell_loss_per_decade_db": 36.7,
    "shadowing_db": 8.0,
    "macro_min_distance_m": 35.0,
    "small_cell_min_distance_m": 10.0,
}

# At these values every term is a visible part of the cost. A field that is not listed lies around 1.
_TYPICAL = {
    "bandwidth_hz": 2e7,
    "noise_w": 1e-14,
    "backhaul_bps": 1e7,
    "backhaul_power_w": 2.0,
    "switched_capacitance": 2e-27,
    "station_cpu_hz": 1e10,
    "station_joule_per_cycle": 1e-9,
    "device_cpu_hz": 1e9,
    "max_power_w": 0.2,
    "penalty_per_s": 0.3,
    "deadline_s": 4.0,
    "task_bits": 2e6,
    "task_cycles_per_bit": 70.0,
    "gain": 1e-12,
}
_DECADES = 0.3, 3.0  # either way from the typical value, in a probe's first and last drop
_MOST_ADDED = 1e9  # of an added variable, such as a speed
_AT_AN_END = 0.15  # of the genes lie at each end of their range, and as many tasks and links are absent


class _Shape(NamedTuple):
    drops: int
    devices: int
    small_cells: int
    tasks: int
    radio: str


_SHAPES = {
    "paper": _Shape(drops=32, devices=6, small_cells=3, tasks=3, radio="paper"),
    "macro cell alone": _Shape(drops=16, devices=3, small_cells=0, tasks=1, radio="paper"),
    "crowd": _Shape(drops=4, devices=120, small_cells=40, tasks=10, radio="paper"),
    "antennas": _Shape(drops=24, devices=12, small_cells=2, tasks=2, radio="antennas"),
    "noma": _Shape(drops=24, devices=9, small_cells=2, tasks=2, radio="noma"),
    "dedicated": _Shape(drops=8, devices=6, small_cells=2, tasks=2, radio="dedicated"),
}
_WITH_AN_ADDED_PARAMETER = _Shape(drops=8, devices=6, small_cells=2, tasks=2, radio="paper")


def _uniform(purpose: str, like: Tensor) -> Tensor:
    key = streams.make_key(0, f"probe {purpose}", torch.tensor(0))
    return streams.uniform64(key, torch.arange(like.numel()), 0).view(like.shape)


def _spread(name: str, like: Tensor) -> Tensor:
    """Around the quantity's typical value."""
    decades, spec = torch.linspace(*_DECADES, len(like), dtype=torch.float64), QUANTITIES[name]
    exponent = (2 * _uniform(name, like) - 1) * decades.view(-1, *[1] * (like.dim() - 1))
    values: Tensor = (_TYPICAL.get(name, 1.0) * 10**exponent).clamp(spec.low, spec.high)
    return values.ceil().long() if spec.whole else values


def _scenario(shape: _Shape) -> Scenario:
    sizes = {"devices": shape.devices, "small_cells": shape.small_cells, "tasks": shape.tasks}
    drawn = drops.draw(drops.DropSettings.with_defaults(TABLE_I | sizes), 0, torch.arange(shape.drops))
    fields: dict[str, Any] = {name: _spread(name, getattr(drawn, name)) for name in Scenario.SPECS}
    for name in ("task_bits", "gain"):
        fields[name] = torch.where(_uniform(f"absent {name}", fields[name]) < _AT_AN_END, 0, fields[name])
    if shape.radio == "antennas":
        fields["antennas"] = (128 ** _uniform("antennas", drawn.station_cpu_hz)).long()
    access = shape.radio if shape.radio in (NOMA, DEDICATED) else drawn.access
    return dataclasses.replace(drawn, access=access, **fields)


def _decision(scenario: Scenario) -> Decision:
    def share(purpose: str, like: Tensor) -> Tensor:
        return ((_uniform(purpose, like) - _AT_AN_END) / (1 - 2 * _AT_AN_END)).clamp(0, 1)

    def added(name: str) -> Tensor:
        spec = VARIABLES[name].spec
        like = (scenario.noise_w, scenario.max_power_w, scenario.task_bits)[len(spec.axes)]
        return spec.low + (min(spec.high, _MOST_ADDED) - spec.low) * _uniform(name, like)

    station = (_uniform("station", scenario.max_power_w) ** 2 * (scenario.small_cells + 1)).long()
    reaches = scenario.gain.gather(2, station[..., None]) > 0
    offloaded = share("offloaded", scenario.task_bits) * scenario.task_bits * reaches
    forwarded = share("forwarded", offloaded) * offloaded
    only_theta = _uniform("theta", offloaded) < _AT_AN_END
    return Decision(
        station=station,
        power_w=share("power", scenario.max_power_w).clamp(min=1e-3) * scenario.max_power_w,
        offloaded_bits=offloaded,
        forwarded_bits=torch.where(only_theta, forwarded.clamp(max=1e-20), forwarded),
        macro_band_share=share("lambda", scenario.noise_w).clamp(0.002, 0.998),
        **{name: added(name) for name in added_variables(scenario)},
    )


def _with_added_parameters() -> dict[str, Scenario]:
    """Each away from its default, so that a term which is 0 by default is seen too."""
    plain = _scenario(_WITH_AN_ADDED_PARAMETER)
    changes: dict[str, dict[str, Any]] = {}
    for name, parameter in ADDED_BESIDE_THE_RADIO.items():
        changes |= {f"with {name} {word}": {name: word} for word in parameter.choices[1:]}
        if parameter.spec:
            changes[f"with {name}"] = {name: _spread(name, plain._values(name))}
    return {probe: dataclasses.replace(plain, **change) for probe, change in changes.items()}


@functools.cache
def probes() -> dict[str, tuple[Scenario, Decision]]:
    with torch.device("cpu"):
        scenarios = {name: _scenario(shape) for name, shape in _SHAPES.items()} | _with_added_parameters()
        return {name: (scenario, _decision(scenario)) for name, scenario in scenarios.items()}
