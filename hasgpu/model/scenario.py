"""A batch of drops: everything that a solver is given. Each field declares one parameter of the model."""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from hasgpu import limits
from hasgpu.errors import InputError
from hasgpu.model import shapes
from hasgpu.model.batch import Batch, Spec, refuse_first
from hasgpu.model.channel import watts
from hasgpu.model.parameters import (
    BY_DEVICE,
    BY_LINK,
    BY_STATION,
    BY_TASK,
    FOR_THE_NETWORK,
    Added,
    Parameter,
    by_tier,
    choice,
    quantity,
    same,
    uniform,
)
from hasgpu.settings import number, one_of, whole

ORTHOGONAL, NOMA, DEDICATED = "orthogonal", "noma", "dedicated"
PARTIAL, WHOLE = "partial", "whole"
PROPORTIONAL, ALLOCATED = "proportional", "allocated"
CONTROLLED, FIXED = "controlled", "fixed"
BITS_PER_KILOBYTE = 8000

_IN_HZ, _IN_WATTS = "Give Hz, not GHz.", "Give watts, not dBm."
_NOISE_HINT = (
    "Give a power in watts, not dBm. A figure such as -174 is a density in dBm/Hz: over a band of B Hz, its power is"
    " B * 10 ** ((-174 - 30) / 10) W, which is 8e-14 W in 20 MHz."
)
_GAIN_HINT = "Gains are linear: convert dB with 10 ** (dB / 10)."
_FROM_DBM = same("max_power_dbm", rule=number(-100, 70), converted=watts)
_FROM_KILOBYTES = uniform(
    "task size", "task_kilobytes", rule=number(1e-3, 1e11), converted=lambda kilobytes: kilobytes * BITS_PER_KILOBYTE
)


class Positions(NamedTuple):
    """Metres east and north of the macro cell, which is station 0."""

    devices_m: Float[Tensor, "drop device 2"]
    stations_m: Float[Tensor, "drop station 2"]


# They lie beside their scenario and not in it, so that a program that goes through `vars` meets only the model.
_POSITIONS: "weakref.WeakKeyDictionary[Scenario, Positions]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario(Batch):
    """Drops of one size, in SI units and float64. Each tensor has the drop first, and station 0 is the macro cell.

    Arrays, lists and numbers become tensors. A gain of 0 is a blocked link, and a task of 0 bits is no task.
    """

    # Above each field is its symbol. The ranges are far wider than any real network: they catch wrong units, and keep
    # float32 in range.

    # W
    bandwidth_hz: Tensor = quantity(FOR_THE_NETWORK, "Hz", 1, 1e15, same())
    # sigma^2
    noise_w: Tensor = quantity(FOR_THE_NETWORK, "W", 1e-30, 1e3, same(), hint=_NOISE_HINT)
    # r0
    backhaul_bps: Tensor = quantity(FOR_THE_NETWORK, "bit/s", 1, 1e18, same())
    # epsilon tilde
    backhaul_power_w: Tensor = quantity(FOR_THE_NETWORK, "W", 0, 1e6, same(), hint=_IN_WATTS)
    # epsilon bar
    switched_capacitance: Tensor = quantity(FOR_THE_NETWORK, "J s^2/cycle^3", 0, 1e-10, same())
    # F^BS
    station_cpu_hz: Tensor = quantity(
        BY_STATION, "Hz", 1e3, 1e18, by_tier("macro_cpu_hz", "small_cell_cpu_hz", "station cpu"), hint=_IN_HZ
    )
    # epsilon hat
    station_joule_per_cycle: Tensor = quantity(
        BY_STATION,
        "J",
        0,
        1e-3,
        by_tier("macro_joule_per_cycle", "small_cell_joule_per_cycle", "station energy"),
        hint="1 W/GHz is 1e-9.",
    )
    # F^UE
    device_cpu_hz: Tensor = quantity(BY_DEVICE, "Hz", 1e3, 1e15, uniform("device cpu"), hint=_IN_HZ)
    # p^max
    max_power_w: Tensor = quantity(BY_DEVICE, "W", 1e-15, 1e4, _FROM_DBM, hint=_IN_WATTS)
    # alpha
    penalty_per_s: Tensor = quantity(BY_DEVICE, "J/s", 0, 1e12, same())
    # T^max
    deadline_s: Tensor = quantity(BY_DEVICE, "s", 1e-12, 1e12, uniform("deadline"))
    # d
    task_bits: Tensor = quantity(BY_TASK, "bit", 1, 1e15, _FROM_KILOBYTES, zero_too=True)
    # c
    task_cycles_per_bit: Tensor = quantity(
        BY_TASK, "cycle/bit", 1e-6, 1e9, uniform("task cycles", "cycles_per_bit"), zero_too=True
    )
    # h
    gain: Tensor = quantity(BY_LINK, "", 0, 1, drawing=None, hint=_GAIN_HINT)

    # The Monte Carlo number, which selects the solvers' random streams. By default 0, 1, 2, ...
    drop: Int[Tensor, " drop"] = None  # type: ignore[assignment]
    # Of drops that were drawn from positions. No equation reads them, and no file holds them.
    positions: Added[Positions | None] = dataclasses.field(default=None, kw_only=True)

    # M
    antennas: Added[Tensor | None] = quantity(
        BY_STATION,
        "",
        1,
        limits.ANTENNAS,
        by_tier("macro_antennas", "small_cell_antennas"),
        default=1,
        version=2,
        is_whole=True,
    )
    access: Added[str] = choice(ORTHOGONAL, NOMA, DEDICATED, version=2, later={DEDICATED: 4})
    # w
    latency_weight: Added[Tensor | None] = quantity(
        BY_DEVICE, "J/s", 0, 1e12, uniform("latency weight"), default=0.0, version=3
    )
    # Whole tasks are C8.
    offloading: Added[str] = choice(PARTIAL, WHOLE, version=3)
    # Allocated speeds are variables, in place of eq. 9 and 10, or of eq. 6.
    server_cpu: Added[str] = choice(PROPORTIONAL, ALLOCATED, version=4)
    device_cpu: Added[str] = choice(PROPORTIONAL, ALLOCATED, version=4)
    # Fixed power is part of C3.
    power: Added[str] = choice(CONTROLLED, FIXED, version=4)

    def __post_init__(self, *beside_the_fields: Any) -> None:
        positions, *added = beside_the_fields
        given = dict(zip(ADDED, added, strict=True))
        for name, values in given.items():
            if ADDED[name].spec and values is not None:
                object.__setattr__(self, name, values)
        if not all(isinstance(values, Tensor) for values in vars(self).values()):
            self._make_tensors()
            self._number_drops()
        for name, word in given.items():
            if choices := ADDED[name].choices:
                one_of(*choices).check(name, word)
                if word != ADDED[name].default:
                    object.__setattr__(self, name, word)
        self._keep(positions)

    def _keep(self, positions: Positions | None) -> None:
        """Unless the gains have been replaced by those of a network of another size."""
        if positions is not None and isinstance(self.gain, Tensor):
            devices_m, stations_m = positions
            if self.gain.shape == (*devices_m.shape[:2], stations_m.shape[1]):
                _POSITIONS[self] = Positions(devices_m, stations_m)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"positions": self.positions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._keep(vars(self).pop("positions", None))

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        mapped = super()._map(function)
        mapped._keep(self.positions and Positions(*map(function, self.positions)))
        return mapped

    def _number_drops(self) -> None:
        if isinstance(self.gain, Tensor) and self.gain.dim() and not isinstance(self.drop, Tensor):
            given = range(len(self.gain)) if self.drop is None else self.drop
            drop = torch.from_numpy(shapes.as_array("drop", given, ("drops",))).flatten().to(self.gain.device)
            object.__setattr__(self, "drop", drop.long() if (drop == drop.long()).all() else drop)

    @classmethod
    def cat(cls, batches: Sequence[Self]) -> Self:
        names = {name for batch in batches for name in batch._specs if name in ADDED}
        filled: list[dict[str, Any]] = [{name: batch._values(name) for name in names} for batch in batches]
        joined = super().cat([dataclasses.replace(batch, **own) for batch, own in zip(batches, filled, strict=True)])
        if len(known := [batch.positions for batch in batches if batch.positions]) == len(batches):
            joined._keep(Positions(*map(torch.cat, zip(*known, strict=True))))
        return joined

    @property
    def _specs(self) -> dict[str, Spec]:
        return {name: spec for name, spec in QUANTITIES.items() if name in vars(self)}

    def _values(self, name: str) -> Tensor:
        """Of a quantity, with its default where it is not given."""
        given: Tensor | None = getattr(self, name)
        if given is not None:
            return given
        spec, sizes = QUANTITIES[name], {"devices": self.devices, "tasks": self.tasks, "stations": self.small_cells + 1}
        shape = len(self), *(sizes[axis] for axis in spec.axes)
        return self.gain.new_full(shape, ADDED[name].default, dtype=torch.int64 if spec.whole else torch.float64)

    def _uses(self, name: str) -> bool:
        """Whether an added parameter differs from its default anywhere."""
        given = getattr(self, name)
        return given is not None and bool(torch.as_tensor(given != ADDED[name].default).any())

    def _has_option(self, wanted: str) -> bool:
        name = wanted.partition("=")[0]
        return option(name, getattr(self, name)) == wanted and self._uses(name)

    @property
    def _options(self) -> list[str]:
        """Those of OPTIONS that it uses."""
        return [option(name, getattr(self, name)) for name in ADDED if self._uses(name)]

    @property
    def devices(self) -> int:
        return self.task_bits.shape[1]

    @property
    def tasks(self) -> int:
        return self.task_bits.shape[2]

    @property
    def small_cells(self) -> int:
        return self.gain.shape[2] - 1


Scenario.positions = property(_POSITIONS.get)  # type: ignore[assignment]
PARAMETERS: dict[str, Parameter] = {
    name: field.metadata["parameter"] for name, field in Scenario.__dataclass_fields__.items() if field.metadata
}
QUANTITIES = {name: parameter.spec for name, parameter in PARAMETERS.items() if parameter.spec}
ADDED = {name: parameter for name, parameter in PARAMETERS.items() if parameter.default is not None}
# The radio's parameters reach the equations through radio.py, in a form of their own.
ADDED_BESIDE_THE_RADIO = {name: ADDED[name] for name in ADDED if name not in ("antennas", "access")}
Scenario.SPECS = {name: spec for name, spec in QUANTITIES.items() if name not in ADDED}


def option(name: str, value: object) -> str:
    """A departure from the paper's model: an added quantity's name, or a choice with its word, as in access=noma."""
    return f"{name}={value}" if ADDED[name].choices else name


OPTIONS = frozenset(option(name, word) for name in ADDED for word in ADDED[name].choices[1:] or [None])


def check_form(scenario: Scenario) -> None:
    """Raise InputError unless every field has the right shape. It reads no value."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario is a {type(scenario).__name__}; use hasgpu.load_scenario or hasgpu.draw_scenarios.")
    scenario._check_shapes({})


def check_scenario(scenario: Scenario) -> None:
    """Raise InputError unless every field has the right shape and a usable value."""
    check_form(scenario)
    scenario._check_values(scenario._specs)
    drop = scenario.drop
    if not isinstance(drop, Tensor) or drop.shape != (len(scenario),) or drop.is_floating_point():
        raise InputError(f"drop must be a tensor of {len(scenario)} whole numbers, such as torch.arange gives.")
    if not ((drop >= 0) & (drop < limits.DROPS)).all():
        raise InputError(f"drop must hold numbers from 0 to {limits.DROPS - 1}.")
    cycles = scenario.task_cycles_per_bit
    needed = dataclasses.replace(QUANTITIES["task_cycles_per_bit"].rule, hint="task_bits has a task there.")
    refuse_first("task_cycles_per_bit", cycles, (cycles == 0) & (scenario.task_bits.to(cycles.device) > 0), needed)
    for name, spec in scenario._specs.items():
        if spec.whole:
            values = getattr(scenario, name)
            refuse_first(name, values, values != values.long(), whole(int(spec.low), int(spec.high)))
    if scenario.access != ORTHOGONAL and scenario._uses("antennas"):
        raise InputError(
            f"access is {scenario.access}, which is for one antenna at each station. Set antennas to 1, or orthogonal."
        )
    for name, limit in (("devices", limits.DEVICES), ("small_cells", limits.SMALL_CELLS), ("tasks", limits.TASKS)):
        if getattr(scenario, name) > limit:
            raise InputError(f"The scenario has {getattr(scenario, name)} {name}; the limit is {limit}.")


def checked_scenario(scenario: Scenario) -> Scenario:
    """A user's scenario as the solvers take it: checked, in float64, and all on the device of its gains."""
    check_scenario(scenario)
    moved = scenario._map(lambda values: values.detach().to(scenario.gain.device, torch.float64))
    counts = ["drop", *(name for name, spec in moved._specs.items() if spec.whole)]
    return dataclasses.replace(moved, **{name: getattr(moved, name).long() for name in counts})
