"""C1-C7 of eq. 16, C8 for whole tasks, and C9 and C10 for allocated CPUs."""

import dataclasses
import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from hasgpu.errors import InputError
from hasgpu.messages import warn
from hasgpu.model import cpus
from hasgpu.model.decision import ADDED_VARIABLES, THETA, Decision, added_variables
from hasgpu.model.network import Genes, Network, to_decision, to_genes, to_network
from hasgpu.model.scenario import DEDICATED, FIXED, WHOLE, Scenario
from hasgpu.model.whole_tasks import rounded_bits

MEANINGS = {
    "C1": "latency_s is at most deadline_s",
    "C2": "each device has one station",
    "C3": "power_w is from theta to max_power_w, and with fixed power is the latter for a device that sends",
    "C4": "station is a whole number",
    "C5": "on a small cell, theta <= forwarded_bits <= offloaded_bits <= task_bits",
    "C6": "on the macro cell, theta <= offloaded_bits <= task_bits",
    "C7": "macro_band_share is from theta to 1",
    "C8": "with whole tasks, offloaded_bits is 0 or task_bits, and forwarded_bits is 0 or offloaded_bits",
    "C9": "local_hz is at least 0, and a device's sum to at most device_cpu_hz",
    "C10": "small_cell_hz and macro_hz are at least 0, and at each server sum to at most station_cpu_hz",
}
_LIMITED = {"C9": (cpus.LOCAL,), "C10": (cpus.SMALL_CELL, cpus.MACRO)}
_ROUNDING = 1e-12  # of a sum of speeds
_SINGLES_ROUNDING = 1e-5  # likewise, in float32
_LEAST_SHARE = 0.01  # if all are smaller, they are what a search has left near theta
_FEWEST_BITS = 100  # of the largest task, for one bit to be suspect


def _outside(values: Tensor, high: Tensor | float, zero_passes: Tensor | bool) -> Tensor:
    return ~(values <= high) | ((values < THETA) & ~((values == 0) & zero_passes))


def _parted_tasks(scenario: Scenario, decision: Decision) -> tuple[Tensor, Tensor]:
    """The tasks of which a part is offloaded, and those of which a part of that is forwarded."""
    offloaded, forwarded = decision.offloaded_bits, decision.forwarded_bits
    return (
        (offloaded != 0) & (offloaded != scenario.task_bits),
        (forwarded != 0) & (forwarded != offloaded) & (decision.station[..., None] > 0),
    )


def _laid_out(scenario: Scenario, decision: Decision) -> tuple[Network, Genes]:
    place = scenario.gain.device
    return to_network(scenario, torch.float64, place), to_genes(decision, torch.float64, place)


def _speeds(scenario: Scenario, decision: Decision) -> dict[str, Tensor]:
    """Those that count: they are variables and are given. A device on the macro cell has none at a small cell."""
    speeds = {cpu: getattr(decision, cpu) for cpu in added_variables(scenario) if cpu in cpus.SPEEDS}
    is_on_macro = decision.station[..., None] == 0
    return {
        cpu: hz.masked_fill(is_on_macro & (cpu == cpus.SMALL_CELL), 0) for cpu, hz in speeds.items() if hz is not None
    }


def _used_shares(scenario: Scenario, decision: Decision) -> dict[str, Float[Tensor, "drop device"]]:
    """Of each device's CPUs, where their speeds count."""
    if not (speeds := _speeds(scenario, decision)):
        return {}
    usable = {cpu: hz.nan_to_num(0).clamp(0, ADDED_VARIABLES[cpu].spec.high) for cpu, hz in speeds.items()}
    network, genes = _laid_out(scenario, dataclasses.replace(decision, **usable))
    used = {cpu: cpus.used_share(network, genes.station, cpu, getattr(genes.added, cpu)) for cpu in speeds}
    return {cpu: share[:, 0, :, 0].expand_as(decision.station) for cpu, share in used.items()}


def _broken_speeds(scenario: Scenario, decision: Decision) -> dict[str, Bool[Tensor, "drop device"]]:
    """By CPU. One that gives out too much is broken for each device that gets any of it."""
    used = _used_shares(scenario, decision)
    return {
        cpu: (~(hz >= 0) | ((hz > 0) & (used[cpu][..., None] > 1 + _ROUNDING))).any(-1)
        for cpu, hz in _speeds(scenario, decision).items()
    }


def within_capacity(scenario: Scenario, decision: Decision, most_excess: float = math.inf) -> Decision:
    """A float64 decision whose speeds are scaled down to each CPU that they exceed by at most this share."""
    if not _speeds(scenario, decision):
        return decision
    genes = cpus.within_capacity(
        *_laid_out(scenario, decision), lambda used: (used > 1 + _ROUNDING) & (used <= 1 + most_excess)
    )
    scaled = to_decision(genes)
    return dataclasses.replace(decision, **{cpu: getattr(scaled, cpu) for cpu in cpus.SPEEDS})


def without_rounding_in_speeds(scenario: Scenario, decision: Decision) -> Decision:
    """Speeds that fill a CPU in float32 may exceed it in float64."""
    return within_capacity(scenario, decision, _SINGLES_ROUNDING)


def broken_bounds(scenario: Scenario, decision: Decision) -> dict[str, Bool[Tensor, "drop device"]]:
    """Where C3 and C5-C10 fail. check_decision has settled C2 and C4.

    Theta only keeps a division from zero, so an exact zero passes where nothing is divided by it.
    """
    on_macro, silent = decision.station == 0, (decision.offloaded_bits == 0).all(-1)
    offloaded = _outside(decision.offloaded_bits, scenario.task_bits, True).any(-1)
    forwarded = _outside(decision.forwarded_bits, decision.offloaded_bits, True).any(-1)
    broken = {
        "C3": _outside(decision.power_w, scenario.max_power_w, silent),
        "C5": ~on_macro & (offloaded | forwarded),
        "C6": on_macro & offloaded,
        "C7": _outside(decision.macro_band_share[:, None], 1, silent | ~on_macro | (scenario.access == DEDICATED)),
    }
    if scenario.power == FIXED:
        broken["C3"] |= ~silent & (decision.power_w != scenario.max_power_w)
    if scenario.offloading == WHOLE:
        broken["C8"] = torch.logical_or(*_parted_tasks(scenario, decision)).any(-1)
    speeds = _broken_speeds(scenario, decision)
    for name, limited in _LIMITED.items():
        if found := [speeds[cpu] for cpu in limited if cpu in speeds]:
            broken[name] = torch.stack(found).any(0)
    return broken


def on_blocked_links(scenario: Scenario, decision: Decision) -> Bool[Tensor, "drop device"]:
    """The devices whose rate is 0 at any power: their gain is 0, or their station has no band."""
    gain = scenario.gain.gather(2, decision.station[..., None].long())[..., 0]
    has_no_band = (decision.station == 0) & (decision.macro_band_share[:, None] == 0) & (scenario.access != DEDICATED)
    return (gain == 0) | has_no_band


def least_bits(scenario: Scenario, decision: Decision, theta: float) -> Float[Tensor, "drop device task"]:
    """Eq. 16's floor on the bits that are sent. It is 0 where there is no task, or no link."""
    return theta * ((scenario.task_bits > 0) & ~on_blocked_links(scenario, decision)[..., None]).double()


def lifted(scenario: Scenario, decision: Decision, theta: float, allows_zeros: bool) -> Decision:
    """With at least theta of power, and of each task. If it `allows_zeros`, only of those that are sent."""
    least = least_bits(scenario, decision, theta)
    bits = {name: getattr(decision, name) * (least > 0) for name in ("offloaded_bits", "forwarded_bits")}
    bits = {name: torch.where((v == 0) & allows_zeros, 0, torch.maximum(v, least)) for name, v in bits.items()}
    return at_fixed_power(scenario, dataclasses.replace(decision, power_w=decision.power_w.clamp(min=theta), **bits))


def at_fixed_power(scenario: Scenario, decision: Decision) -> Decision:
    """Where the power is fixed, each device that sends anything has its maximum."""
    if scenario.power != FIXED:
        return decision
    sends = (decision.offloaded_bits > 0).any(-1)
    return dataclasses.replace(decision, power_w=torch.where(sends, scenario.max_power_w, decision.power_w))


def _breach_of_speeds(name: str, scenario: Scenario, decision: Decision, drop: int, device: int) -> str:
    broken = _broken_speeds(scenario, decision)
    cpu = next(cpu for cpu in _LIMITED[name] if cpu in broken and broken[cpu][drop, device])
    hz = getattr(decision, cpu)[drop, device]
    if not (hz >= 0).all():
        return f"{cpu} holds {hz[~(hz >= 0)][0].item()!r}"
    return f"{cpu} sums to {_used_shares(scenario, decision)[cpu][drop, device].item()!r} times the capacity of its CPU"


def _breach(name: str, scenario: Scenario, decision: Decision, drop: int, device: int) -> str:
    """The field that breaks this constraint, and its value."""
    if name == "C7":
        return f"macro_band_share is {decision.macro_band_share[drop].item()!r}"
    if name in _LIMITED:
        return _breach_of_speeds(name, scenario, decision, drop, device)
    if name == "C3":
        power_w, most_w = (values[drop, device].item() for values in (decision.power_w, scenario.max_power_w))
        return f"power_w is {power_w!r} and max_power_w is {most_w!r}"
    bits = {
        "forwarded_bits": decision.forwarded_bits[drop, device],
        "offloaded_bits": decision.offloaded_bits[drop, device],
        "task_bits": scenario.task_bits[drop, device],
    }
    pairs = ("offloaded_bits", "task_bits"), ("forwarded_bits", "offloaded_bits")
    if name == "C8":
        faults = [tasks[drop, device] for tasks in _parted_tasks(scenario, decision)]
    else:
        faults = [_outside(bits[field], bits[limit], True) for field, limit in pairs]
    pair, task = torch.stack(faults).nonzero()[0].tolist()
    field, limit = pairs[pair]
    return f"{field} of task {task} is {bits[field][task].item()!r} and {limit} is {bits[limit][task].item()!r}"


def require_bounds(scenario: Scenario, decision: Decision) -> None:
    for name, broken in broken_bounds(scenario, decision).items():
        if broken.any():
            drop, device = broken.nonzero()[0].tolist()
            place = f"drop {int(scenario.drop[drop])}" + ("" if name == "C7" else f", device {device}")
            breach = _breach(name, scenario, decision, drop, device)
            raise InputError(f"The decision breaks {name} at {place}: {breach}. {name} asks that {MEANINGS[name]}.")


def warn_of_shares(source: object, scenario: Scenario, decision: Decision) -> None:
    """Flags of 0 and 1, or shares of a task, are valid numbers of bits, and almost never meant as those."""
    forwarded = torch.where(decision.station[..., None] > 0, decision.forwarded_bits, 0)
    for name, bits, whole_bits in (
        ("offloaded_bits", decision.offloaded_bits, scenario.task_bits),
        ("forwarded_bits", forwarded, decision.offloaded_bits),
    ):
        if _LEAST_SHARE <= bits.max() <= 1 and whole_bits.max() > _FEWEST_BITS:
            warn(
                f"{source}: no value of {name} exceeds one bit. If these are flags or shares, multiply them by the"
                " tasks' bits. They are scored as bits.",
                once=True,
                bears_on_numbers=True,
            )


def require_stations(scenario: Scenario, decision: Decision) -> None:
    """C2 and C4, with the place that breaks them."""
    station = decision.station.double()
    is_whole = station == station.round()
    for name, broken in (("C4", ~is_whole), ("C2", (station < 0) | (station > scenario.small_cells))):
        if broken.any():
            drop, device = broken.nonzero()[0].tolist()
            raise InputError(
                f"The decision breaks {name} at drop {int(scenario.drop[drop])}, device {device}: station is"
                f" {station[drop, device].item():g}. {name} asks that {MEANINGS[name]}. The stations count from 0,"
                f" which is the macro cell, to {scenario.small_cells}."
            )


def require_evaluable(scenario: Scenario, decision: Decision) -> None:
    """Past these three bounds the equations have no meaning. Any other may be broken and still evaluated."""
    forwarded = torch.where(decision.station[..., None] == 0, 0, decision.forwarded_bits)
    for name, values, high, limit in (
        ("offloaded_bits", decision.offloaded_bits, scenario.task_bits, "task_bits (C5, C6)"),
        ("forwarded_bits", forwarded, decision.offloaded_bits, "offloaded_bits (C5)"),
        ("macro_band_share", decision.macro_band_share, 1, "1 (C7)"),
    ):
        if (values > high).any():
            index = (values > high).nonzero()[0].tolist()
            place = "".join(f"[{i}]" for i in index[len(values) == 1 :])
            raise InputError(f"{name}{place} is {values[tuple(index)].item()!r}; it must be at most {limit}.")


def with_whole_tasks(scenario: Scenario, decision: Decision) -> Decision:
    offloaded, forwarded = rounded_bits(scenario.task_bits, decision.offloaded_bits, decision.forwarded_bits)
    return dataclasses.replace(decision, offloaded_bits=offloaded, forwarded_bits=forwarded)


def exact_bounds(scenario: Scenario, decision: Decision, theta: float = THETA) -> Decision:
    """The decision in float64, with each gene that sits at its float32 bound put at the exact bound.

    A stray fraction of a bit would break C5, or wait for a whole server.
    """
    decision = decision._in_float64(scenario)

    def snap(values: Tensor, high: Tensor) -> Tensor:
        values = torch.where(values == torch.tensor(theta, dtype=torch.float32).item(), theta, values)
        return torch.where(values == high.to(torch.float32), high, values)

    offloaded = snap(decision.offloaded_bits, scenario.task_bits)
    snapped = dataclasses.replace(
        decision,
        power_w=snap(decision.power_w, scenario.max_power_w),
        offloaded_bits=offloaded,
        forwarded_bits=snap(decision.forwarded_bits, offloaded),
        macro_band_share=snap(decision.macro_band_share, torch.ones_like(decision.macro_band_share)),
    )
    return without_rounding_in_speeds(scenario, snapped)
