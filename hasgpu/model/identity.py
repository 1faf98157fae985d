"""Which model is loaded, told by its behaviour: a refactoring leaves it the same, and any other term does not.

`structured` and the bound were derived for one model, the released one. released.json has its identity.
"""

import dataclasses
import functools
import importlib
import json
import math
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.model import drops, fitness, outcome
from hasgpu.model.network import to_genes, to_network
from hasgpu.model.parameters import Parameter
from hasgpu.model.probes import TABLE_I, probes
from hasgpu.model.scenario import PARAMETERS

Checksums = dict[str, float]

_RELEASED = Path(__file__).with_name("released.json")
_TOLERANCE = 1e-9  # of a checksum: far above rounding, and as fine as the bound's own allowance for it
_NEGLIGIBLE = 1e-9  # J or s


class Identity(NamedTuple):
    equations: Checksums  # of what eq. 1-17 give on the probes
    drops: Checksums  # of how networks are drawn


def checksum(values: Tensor, negligible: float = _NEGLIGIBLE) -> float:
    """It moves by about the relative change of any one value. Unequal weights keep two changes from cancelling."""
    logarithms = torch.asinh(values.double().flatten() / negligible).tolist()
    return math.fsum((1 + place / len(logarithms)) * each for place, each in enumerate(logarithms))


def _equations() -> Checksums:
    found: Checksums = {}
    for name, (scenario, decision) in probes().items():
        reported = outcome.outcome_of(scenario, outcome.costs_of(scenario, decision))
        found |= {f"{name}: {field}": checksum(values) for field, values in vars(reported).items()}
    scenario, decision = probes()["paper"]
    cpu = torch.device("cpu")
    searched = fitness.fitness(to_network(scenario, torch.float64, cpu), to_genes(decision, torch.float64, cpu))
    return found | {"paper: searched fitness": checksum(searched)}


def _drawn(name: str, parameter: Parameter, in_ranges: bool) -> Tensor:
    """With keys that differ from each other and from the default, so that every branch of its drawing shows."""
    assert parameter.spec and parameter.drawing
    low, width = parameter.spec.low, min(parameter.spec.high - parameter.spec.low, 8)
    values, keys = [low + width / 4, low + width / 2], [key.name for key in parameter.keys(name)]
    config = dict(zip(keys, [values, [low, values[0]]] if in_ranges else values, strict=False))
    drawn = drops.draw_parameter(name, config, {"devices": 3, "stations": 4, "tasks": 2}, 0, torch.arange(2))
    return torch.zeros(1) if drawn is None else drawn


def _drops() -> Checksums:
    settings = drops.DropSettings.with_defaults(TABLE_I | {"devices": 40, "small_cells": 40, "tasks": 3})
    positions = 400 * torch.sin(torch.arange(100, dtype=torch.float64) ** 2).view(50, 2)
    numbers = torch.arange(2)
    drawn = drops.draw(settings, 0, numbers)
    at_sites = drops.draw(settings, 0, numbers, drops.Sites(positions, 0.9 * positions.flip(1), on_sphere=True))
    fields = {name: getattr(drawn, name) for name in drawn.SPECS} | {"gain at sites": at_sites.gain}
    channel = dataclasses.replace(settings, fading="rayleigh", gain_error_db=3)
    fields["faded gain"] = drops.faded(drawn.gain, channel, 0, numbers)
    fields["estimated gain"] = drops.as_estimated(drawn, channel, 0).gain
    for name, each in PARAMETERS.items():
        if each.spec and each.drawing:
            has_ranges, has_tiers = bool(each.drawing.stream), len(each.drawing.keys) == 2
            fields[f"drawn {name}"] = _drawn(name, each, has_ranges and not has_tiers)
            if has_ranges and has_tiers:
                fields[f"drawn {name} in ranges"] = _drawn(name, each, in_ranges=True)
    return {name: checksum(values, 1e-40) for name, values in fields.items()}


def loaded() -> Identity:
    return Identity(_equations(), _drops())


@functools.cache
def released() -> Identity:
    return Identity(**json.loads(_RELEASED.read_text(encoding="utf-8")))


def of_a_run(stored: dict[str, Checksums]) -> Identity:
    """An older run has fewer checksums of its drops. In the others, it counts as a run of the released model."""
    return Identity(stored["equations"], released().drops | stored["drops"])


def record() -> None:
    """Declares that `structured` and the bound have been derived for the loaded model.

    It raises InputError, and records nothing, if the bound is above a decision's cost on a test network.
    """
    importlib.import_module("hasgpu.search.refutation").require_none()  # the model itself knows nothing of search
    _RELEASED.write_text(json.dumps(loaded()._asdict(), indent=1) + "\n", encoding="utf-8")


def differences(first: Checksums, second: Checksums) -> list[str]:
    """Among the checksums that both have, as a later release may have more."""
    shared = [name for name in first if name in second]
    return [name for name in shared if not _agree(first[name], second[name])]


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-15, abs_tol=_TOLERANCE) or (math.isnan(first) and math.isnan(second))


def agree(first: Identity, second: Identity) -> bool:
    return not any(map(differences, first, second))


def edit_of(equations: Checksums | None = None) -> str | None:
    """How these equations, or the loaded ones, differ from the released ones, in words. None if they do not."""
    equations = _equations() if equations is None else equations
    if changed := differences(equations, released().equations):
        figures = ", ".join(dict.fromkeys(name.partition(": ")[2] for name in changed))
        return f"The equations in hasgpu/model have been edited: fixed test networks give another {figures}."
    return None
