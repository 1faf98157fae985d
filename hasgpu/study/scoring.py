"""Decisions that were made elsewhere join a stored run as one more solver."""

import dataclasses
import logging

import torch
from torch import Tensor

from hasgpu.errors import InputError, naming, shown
from hasgpu.files.decisions import read_decisions
from hasgpu.messages import warn
from hasgpu.model import identity
from hasgpu.model.constraints import (
    exact_bounds,
    require_bounds,
    require_stations,
    warn_of_shares,
    without_rounding_in_speeds,
)
from hasgpu.model.decision import Decision, check_decision
from hasgpu.model.scenario import Scenario
from hasgpu.search import methods
from hasgpu.search.method import Solution
from hasgpu.study.config import SOLVER_NAME
from hasgpu.study.execution.jobs import batch_of
from hasgpu.study.outputs.exports import all_drops
from hasgpu.study.store.batches import Job
from hasgpu.study.store.folder import Run

log = logging.getLogger(__name__)

_LONGEST_NAME = 60
_DIGITS_LOST = 1e-13  # MATLAB and Octave write JSON with 15 digits


def _require_name(run: Run, name: str) -> None:
    if not SOLVER_NAME.accepts(name) or len(name) > _LONGEST_NAME:
        raise InputError(f"NAME is {shown(name)}; it must be up to {_LONGEST_NAME} letters, digits and _ . + -")
    taken = [*run.study.run.solvers, *set(run.scored) - {name}]
    if methods.is_taken(name) or name.casefold() in map(str.casefold, taken):  # a folder may ignore the case
        raise InputError(f"NAME is {name}, which hasgpu or this run already uses. Choose another, such as my-{name}.")


def _were_singles(values: Tensor) -> Tensor:
    """JSON keeps no type. A single is written with the digits of its double, or with at most the nine that name it."""
    unit = 10 ** (values.abs().log10().floor() - 8)
    lost = torch.minimum((values - values.float()).abs(), (values - (values / unit).round() * unit).abs())
    return lost <= _DIGITS_LOST * values.abs()


def _at_the_bounds(scenario: Scenario, decision: Decision, pinned: float | None) -> Decision:
    """A value that is at its upper bound but for rounding is put there."""

    def snap(values: Tensor, high: Tensor | float) -> Tensor:
        is_as_a_single = _were_singles(values) & (values.float() == torch.as_tensor(high).float())
        return torch.where(is_as_a_single | ((values - high).abs() <= _DIGITS_LOST * high), high, values)

    is_single = any(values.dtype == torch.float32 for values in vars(decision).values())
    decision = exact_bounds(scenario, decision) if is_single else decision._in_float64(scenario)
    offloaded, share = snap(decision.offloaded_bits, scenario.task_bits), decision.macro_band_share
    forwarded = snap(decision.forwarded_bits, offloaded)
    if decision.small_cell_hz is not None:
        is_ignored = (decision.station[..., None] == 0) & ~(decision.small_cell_hz >= 0)
        decision = dataclasses.replace(decision, small_cell_hz=decision.small_cell_hz.masked_fill(is_ignored, 0))
    return dataclasses.replace(
        without_rounding_in_speeds(scenario, decision),
        power_w=snap(decision.power_w, scenario.max_power_w),
        offloaded_bits=offloaded,
        forwarded_bits=torch.where((decision.station[..., None] == 0) & ~(forwarded >= 0), 0, forwarded),  # ignored
        macro_band_share=snap(share, 1) if pinned is None else share.masked_fill(share.float() == pinned, pinned),
    )


def _checked(scenario: Scenario, decision: Decision, pinned: float | None) -> Decision:
    require_stations(scenario, decision)
    decision = _at_the_bounds(scenario, decision, pinned)
    require_bounds(scenario, decision)
    check_decision(decision, scenario)  # the ranges of added variables
    if pinned is not None and (is_other := decision.macro_band_share != pinned).any():
        drop = int(is_other.nonzero()[0])
        raise InputError(
            f"macro_band_share is {decision.macro_band_share[drop].item()!r} at drop {drop}, and this point pins it at"
            f" {pinned}. Give that, or leave the field out."
        )
    return decision


def _batch(run: Run, point: int, path: str) -> dict[str, Tensor]:
    scenario, pinned = all_drops(run, point), run.study.points[point].search.macro_band_share
    decision = read_decisions(path, scenario, pinned)
    with naming(path):
        decision = _checked(scenario, decision, pinned)
    warn_of_shares(path, scenario, decision)
    return batch_of(scenario, Solution(decision, {}))


def add_decisions(run: Run, name: str, paths: list[str]) -> Run:
    """Nothing is written until every file has passed. A name that was scored before gets a new folder."""
    _require_name(run, name)
    if len(paths) != len(run.sources):
        raise InputError(
            f"{run.path} has {len(run.sources)} points, and {len(paths)} files are given. Give one for each point, in"
            " the order of point1, point2, ... as hasgpu.export writes them."
        )
    if not identity.agree(run.model, identity.loaded()):
        raise InputError(f"{run.path} was made with another model than hasgpu/model is now. Go back to that one.")
    batches = [_batch(run, point, path) for point, path in enumerate(paths)]
    if any(point.scenario.gain_error_db or point.search.margin_db for point in run.study.points):
        warn(f"{name} is scored as it is. Exported scenarios have the true gains, with no error and no margin.")
    if name in run.scored:
        log.info("These decisions take the place of the earlier ones of %s, whose batches stay in the folder.", name)
    run = dataclasses.replace(run, scored=run.scored | {name: run.batches.unused_number()})
    for point, content in enumerate(batches):
        run.batches.save(Job(point, name, 0, run.study.run.drops), content)
    run.save()
    return run
