"""A batch of drops: everything that a solver is given."""

import dataclasses
from typing import ClassVar

from jaxtyping import Float, Int
from torch import Tensor

from hasgpu import limits
from hasgpu.errors import InputError
from hasgpu.model.batch import Batch, Spec

# The ranges are far wider than any real network. They catch wrong units, and keep float32 in range.
SPECS = {
    "bandwidth_hz": Spec((), 1, 1e15),
    "noise_w": Spec((), 1e-30, 1e3, "Give watts, not dBm."),
    "backhaul_bps": Spec((), 1, 1e18),
    "backhaul_power_w": Spec((), 0, 1e6, "Give watts, not dBm."),
    "switched_capacitance": Spec((), 0, 1e-10),
    "station_cpu_hz": Spec(("stations",), 1e3, 1e18, "Give Hz, not GHz."),
    "station_joule_per_cycle": Spec(("stations",), 0, 1e-3, "1 W/GHz is 1e-9."),
    "device_cpu_hz": Spec(("devices",), 1e3, 1e15, "Give Hz, not GHz."),
    "max_power_w": Spec(("devices",), 1e-15, 1e4, "Give watts, not dBm."),
    "penalty_per_s": Spec(("devices",), 0, 1e12),
    "deadline_s": Spec(("devices",), 1e-12, 1e12),
    "task_bits": Spec(("devices", "tasks"), 1, 1e15),
    "task_cycles_per_bit": Spec(("devices", "tasks"), 1e-6, 1e9),
    "gain": Spec(("devices", "stations"), 1e-300, 1, "Gains are linear: convert dB with 10 ** (dB / 10)."),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario(Batch):
    """Drops of one size, in SI units and float64. Station 0 is the macro cell."""

    SPECS: ClassVar = SPECS

    bandwidth_hz: Float[Tensor, " drop"]  # W
    noise_w: Float[Tensor, " drop"]  # sigma^2
    backhaul_bps: Float[Tensor, " drop"]  # r0
    backhaul_power_w: Float[Tensor, " drop"]  # epsilon tilde
    switched_capacitance: Float[Tensor, " drop"]  # epsilon bar
    station_cpu_hz: Float[Tensor, "drop station"]  # F^BS
    station_joule_per_cycle: Float[Tensor, "drop station"]  # epsilon hat
    device_cpu_hz: Float[Tensor, "drop device"]  # F^UE
    max_power_w: Float[Tensor, "drop device"]  # p^max
    penalty_per_s: Float[Tensor, "drop device"]  # alpha
    deadline_s: Float[Tensor, "drop device"]  # T^max
    task_bits: Float[Tensor, "drop device task"]  # d
    task_cycles_per_bit: Float[Tensor, "drop device task"]  # c
    gain: Float[Tensor, "drop device station"]  # h
    drop: Int[Tensor, " drop"]  # the Monte Carlo number, which selects the solvers' random streams

    @property
    def devices(self) -> int:
        return self.task_bits.shape[1]

    @property
    def tasks(self) -> int:
        return self.task_bits.shape[2]

    @property
    def small_cells(self) -> int:
        return self.gain.shape[2] - 1


def check_scenario(scenario: Scenario) -> None:
    """Raise InputError unless every field has the right shape and a usable value."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario is a {type(scenario).__name__}; use hasgpu.load_scenario or hasgpu.draw_scenarios.")
    scenario._check_fields({})
    drop = scenario.drop
    if not isinstance(drop, Tensor) or drop.shape != (len(scenario),) or drop.is_floating_point():
        raise InputError(f"drop must be a tensor of {len(scenario)} whole numbers, such as torch.arange gives.")
    if not ((drop >= 0) & (drop < limits.DROPS)).all():
        raise InputError(f"drop must hold numbers from 0 to {limits.DROPS - 1}.")
    if scenario.small_cells < 1:
        raise InputError("station_cpu_hz and gain must cover the macro cell and at least one small cell.")
    for name, limit in (("devices", limits.DEVICES), ("small_cells", limits.SMALL_CELLS), ("tasks", limits.TASKS)):
        if getattr(scenario, name) > limit:
            raise InputError(f"The scenario has {getattr(scenario, name)} {name}; the limit is {limit}.")
