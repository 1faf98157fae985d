"""A plain annealer on the true cost, as a reference. It shares no code with `structured`."""

import math
from typing import Any

import numba
import numpy as np

import hasgpu
from experiments.wide.plain_cost import Given, Plan, given_of, total_cost

_HOTTEST, _COLDEST = 0.3, 1e-4  # in mean costs of a device
_REPAIRS = 6  # greedy changes to a device that has moved
_STRONGEST = 12  # small cells, that most moves go to


@numba.njit
def _copy(source: Plan, target: Plan) -> None:
    for device in range(len(source.station)):
        target.station[device], target.power_limit[device] = source.station[device], source.power_limit[device]
        target.power_w[device] = source.power_w[device]
        for task in range(source.offloaded.shape[1]):
            target.offloaded[device, task] = source.offloaded[device, task]
            target.forwarded[device, task] = source.forwarded[device, task]
    for station in range(len(source.station_cost)):
        target.station_cost[station] = source.station_cost[station]
    target.macro_band_share[0] = source.macro_band_share[0]


@numba.njit
def _nudge() -> float:
    """From -1 to 1, and mostly small."""
    return float(np.random.uniform(-1, 1) * np.random.random() ** 3)


@numba.njit
def _change_tasks(given: Given, plan: Plan, device: int) -> None:
    offloaded, forwarded = plan.offloaded[device], plan.forwarded[device]
    cycles = given.task_bits[device] * given.task_cycles_per_bit[device] + 1e-9
    kind, one, other = np.random.randint(11), np.random.randint(len(cycles)), np.random.randint(len(cycles))
    if kind == 0:
        offloaded[one] = np.random.randint(2)
    elif kind == 1:
        offloaded[one] += _nudge()
    elif kind == 2:
        offloaded[:] = 1 - (1 - offloaded) * (1 + _nudge())
    elif kind == 3:  # the same local cycles for each task
        offloaded[:] = 1 - np.random.uniform(-0.2, 1.1) * cycles.max() / cycles
    elif kind in (4, 5):  # local cycles go from one task to another
        moved = _nudge() * cycles[one] if kind == 4 else (1 - offloaded[one]) * cycles[one]
        offloaded[one] += moved / cycles[one]
        offloaded[other] -= moved / cycles[other]
    elif kind == 6:
        forwarded[one] = 1 - round(forwarded[one])
    elif kind == 7:
        forwarded[:] = np.random.randint(2)
    elif kind == 8:
        forwarded[one], forwarded[other] = forwarded[other], forwarded[one]
    elif kind == 9:
        forwarded[one] = min(max(forwarded[one] + _nudge(), 0.0), 1.0)
    elif given.is_noma:
        used = plan.power_w[device] / given.max_power_w[device]
        plan.power_limit[device] = min(max(used * math.exp(3 * _nudge()), 1e-9), 1.0) if np.random.randint(4) else 1.0
    for task in range(len(cycles)):
        offloaded[task] = 1.0 if offloaded[task] > 1 - 1e-9 else max(offloaded[task], 0.0)


@numba.njit
def _change(given: Given, plan: Plan, ranking: Any, device: int, loads: Any) -> bool:
    """Marks the stations that it touches in `loads`. Returns whether the device has moved."""
    kind, home, share = np.random.random(), plan.station[device], plan.macro_band_share[0]
    loads[home, 0] = -1
    if kind < 0.75:
        _change_tasks(given, plan, device)
        return False
    if kind < 0.8:
        share = min(max(share, 1e-3), 1 - 1e-3)
        odds = share / (1 - share) * math.exp(2 * _nudge())
        share = odds / (1 + odds) if np.random.random() < 0.9 else float(np.random.randint(2))
    else:
        reach = min(_STRONGEST, len(loads)) if np.random.random() < 0.9 else len(loads)
        target = ranking[device, int(reach * np.random.random() ** 2)]
        other = np.random.randint(len(plan.station))
        if np.random.random() < 0.3:
            target, plan.station[other] = plan.station[other], home
        elif np.random.random() < 0.5:  # band goes with a device that joins or leaves the macro cell
            share += (int(target == 0) - int(home == 0)) * 2 * np.random.random() / len(plan.station)
        plan.station[device], plan.power_limit[device], loads[target, 0] = target, 1.0, -1
    if share != plan.macro_band_share[0]:
        plan.macro_band_share[0], loads[:, 0] = min(max(share, 1e-20), 1.0), -1
    return bool(plan.station[device] != home)


@numba.njit(nogil=True)
def _run(given: Given, plans: tuple[Plan, ...], ranking: Any, seed: int, steps: int) -> None:
    np.random.seed(seed)
    best, now, trial, repair = plans
    loads, marked, trial_loads, repair_loads = np.full((4, len(now.station_cost), 3), -1.0)
    cost = best_cost = total_cost(given, now, marked, loads)
    _copy(now, best)
    for step in range(steps):
        temperature = _HOTTEST * (_COLDEST / _HOTTEST) ** (step / steps) * best_cost / len(now.station)
        device = np.random.randint(len(now.station))
        _copy(now, trial)
        marked[:] = loads
        has_moved = _change(given, trial, ranking, device, marked)
        trial_cost, allowed = (
            total_cost(given, trial, marked, trial_loads),
            cost - temperature * math.log(np.random.random()),
        )
        for _ in range(_REPAIRS if has_moved and trial_cost > allowed else 0):
            _copy(trial, repair)
            _change_tasks(given, repair, device)
            marked[:] = trial_loads
            marked[repair.station[device], 0] = -1
            repair_cost = total_cost(given, repair, marked, repair_loads)
            if repair_cost < trial_cost:
                trial, repair, trial_loads, repair_loads, trial_cost = (
                    repair,
                    trial,
                    repair_loads,
                    trial_loads,
                    repair_cost,
                )
        if trial_cost <= allowed:
            now, trial, loads, trial_loads, cost = trial, now, trial_loads, loads, trial_cost
            if cost < best_cost:
                best_cost = cost
                _copy(now, best)


def anneal(scenario: hasgpu.Scenario, seed: int, steps: int) -> hasgpu.Decision:
    """For a batch of one drop. It starts with everything local."""
    given, devices = given_of(scenario), scenario.devices
    ranking = np.pad(1 + np.argsort(-given.snr_per_watt[:, 1:], axis=1), ((0, 0), (1, 0)))
    plans = tuple(
        Plan(
            station=ranking[:, min(scenario.small_cells, 1)].copy(),
            offloaded=np.zeros(given.task_bits.shape),
            forwarded=np.zeros(given.task_bits.shape),
            power_limit=np.ones(devices),
            macro_band_share=np.array([0.5]),
            power_w=np.zeros(devices),
            station_cost=np.zeros(scenario.small_cells + 1),
        )
        for _ in range(4)
    )
    _run(given, plans, ranking, seed, steps)
    best = plans[0]
    offloaded_bits = best.offloaded * given.task_bits
    forwarded_bits = offloaded_bits * best.forwarded * (best.station > 0)[:, None]
    fields = best.station, best.power_w, offloaded_bits, forwarded_bits
    return hasgpu.Decision(*(values[None] for values in fields), best.macro_band_share)  # type: ignore[call-arg]
