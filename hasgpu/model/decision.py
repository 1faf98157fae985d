"""The variables of eq. 16, and those that options add. Each field of Decision declares one.

The checks, the files, stored batches, HAS's chromosomes and the flat problem all follow from a declaration.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from hasgpu import limits
from hasgpu.errors import InputError
from hasgpu.model.batch import Batch, Spec
from hasgpu.model.parameters import BY_DEVICE, BY_TASK, FOR_THE_NETWORK, Added
from hasgpu.model.scenario import Scenario

THETA = 1e-20  # eq. 16


class Variable(NamedTuple):
    spec: Spec  # its shape and range
    version: int  # of the first decision file that holds it
    under: str | None  # the option of a scenario that makes it a variable. None for the paper's
    default: float | None  # where a decision leaves it out. None leaves that case to the equations


def variable(
    axes: tuple[str, ...],
    low: float,
    high: float,
    hint: str,
    *,
    is_whole: bool = False,
    version: int = 1,
    under: str | None = None,
    default: float | None = None,
) -> Any:
    """A field of numbers from `low` to `high`. One that is `under` an option may be left out."""
    metadata = {"variable": Variable(Spec(axes, low, high, hint, whole=is_whole), version, under, default)}
    return dataclasses.field(default=None, metadata=metadata) if under else dataclasses.field(metadata=metadata)


@dataclasses.dataclass(frozen=True, eq=False)
class Decision(Batch):
    """One decision for each drop, in SI units. Arrays, lists and numbers become tensors."""

    # b
    station: Int[Tensor, "drop device"] = variable(
        BY_DEVICE, 0, limits.SMALL_CELLS, "0 is the macro cell (C2).", is_whole=True
    )
    # p
    power_w: Float[Tensor, "drop device"] = variable(BY_DEVICE, 0, 1e18, "Give watts, not dBm (C3).")
    # d bar
    offloaded_bits: Float[Tensor, "drop device task"] = variable(BY_TASK, 0, 1e18, "See C5 and C6.")
    # d hat
    forwarded_bits: Float[Tensor, "drop device task"] = variable(BY_TASK, 0, 1e18, "See C5.")
    # lambda
    macro_band_share: Float[Tensor, " drop"] = variable(FOR_THE_NETWORK, 0, 1e18, "C7 keeps it at or below 1.")

    # The speeds of each task's parts. Those that are left out come from eq. 6, 9 and 10.
    local_hz: Added[Tensor | None] = variable(BY_TASK, 0, 1e19, "See C9.", version=2, under="device_cpu=allocated")
    small_cell_hz: Added[Tensor | None] = variable(
        BY_TASK, 0, 1e19, "See C10.", version=2, under="server_cpu=allocated"
    )
    macro_hz: Added[Tensor | None] = variable(BY_TASK, 0, 1e19, "See C10.", version=2, under="server_cpu=allocated")

    def __post_init__(self, *added: Any) -> None:
        for name, values in zip(ADDED_VARIABLES, added, strict=True):
            if values is not None:
                object.__setattr__(self, name, values)
        if not all(isinstance(values, Tensor) for values in vars(self).values()):
            self._make_tensors()

    @classmethod
    def _among(cls, tensors: Mapping[str, Tensor]) -> "Decision":
        """From those of these that are variables."""
        return cls(**{name: tensors[name] for name in VARIABLES if name in tensors})

    @property
    def _specs(self) -> dict[str, Spec]:
        return {name: each.spec for name, each in VARIABLES.items() if name in vars(self)}

    @property
    def _is_a_population(self) -> bool:
        """Whether its second axis is the individual."""
        return isinstance(self.macro_band_share, Tensor) and self.macro_band_share.dim() == 2

    def _in_float64(self, scenario: Scenario) -> "Decision":
        """Beside the scenario, with whole numbers for stations."""
        moved = self._map(lambda values: values.detach().to(scenario.gain.device, torch.float64))
        return dataclasses.replace(moved, station=moved.station.to(torch.int64))

    def _pinned(self, share: float | None) -> "Decision":
        """With exactly this lambda, if one is given."""
        if share is None:
            return self
        return dataclasses.replace(self, macro_band_share=self.macro_band_share.new_full((len(self),), share))


VARIABLES: dict[str, Variable] = {
    name: field.metadata["variable"] for name, field in Decision.__dataclass_fields__.items() if field.metadata
}
ADDED_VARIABLES = {name: each for name, each in VARIABLES.items() if each.under}
Decision.SPECS = {name: each.spec for name, each in VARIABLES.items() if not each.under}


def added_variables(scenario: Scenario) -> tuple[str, ...]:
    """Those that its options make variables."""
    return tuple(name for name, each in ADDED_VARIABLES.items() if scenario._has_option(str(each.under)))


def check_shapes(decision: Decision, scenario: Scenario | None, population: bool) -> None:
    if not isinstance(decision, Decision):
        raise InputError(f"The decision is a {type(decision).__name__}; it must be a hasgpu.Decision.")
    sizes = {}
    if scenario is not None:
        known = {"drops": len(scenario), "devices": scenario.devices, "tasks": scenario.tasks}
        sizes = {axis: (size, "the scenario") for axis, size in known.items()}
    decision._check_shapes(sizes, ("drops", "individuals") if population else ("drops",))


def check_stations(decision: Decision, scenario: Scenario | None) -> None:
    decision._check_values(["station"])
    station = decision.station
    if station.is_floating_point() and (station != station.round()).any():
        raise InputError("station must hold whole numbers: a device has exactly one station (C2, C4).")
    if scenario is not None and station.max() > scenario.small_cells:
        raise InputError(
            f"station holds {int(station.max())}, but the scenario has stations 0 to {scenario.small_cells} (C2, C4)."
        )


def check_decision(decision: Decision, scenario: Scenario | None = None, population: bool = False) -> None:
    """Raise InputError unless the decision can be evaluated. It may still break C1, C3 or C5-C10."""
    check_shapes(decision, scenario, population)
    check_stations(decision, scenario)
    decision._check_values(name for name in decision._specs if name != "station")
