"""Eq. 1-17 as scalar loops for the annealer, with each power in closed form. It shares no code with the solvers."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

import hasgpu

_INSIDE = 1 - 1e-9  # of a deadline, so that rounding does not miss it


class Given(NamedTuple):
    bandwidth_hz: float
    backhaul_bps: float
    backhaul_power_w: float
    switched_capacitance: float
    station_cpu_hz: Any
    station_joule_per_cycle: Any
    device_cpu_hz: Any
    max_power_w: Any
    penalty_per_s: Any
    deadline_s: Any
    task_bits: Any
    task_cycles_per_bit: Any
    snr_per_watt: Any
    antennas: Any
    decoded_last: Any  # [station, place]: the devices by rising gain
    is_noma: bool


class Plan(NamedTuple):
    station: Any
    offloaded: Any  # [device, task], as shares of the task
    forwarded: Any  # as shares of what is offloaded
    power_limit: Any  # as a share of the maximum: under NOMA it can pay to be late
    macro_band_share: Any  # one number
    power_w: Any  # this and the rest follow from the others
    station_cost: Any


def given_of(scenario: hasgpu.Scenario) -> Given:
    fields = {name: getattr(scenario, name)[0].numpy() for name in scenario.SPECS}
    gain, noise_w = fields.pop("gain"), fields.pop("noise_w")
    fields = {name: values if values.ndim else float(values) for name, values in fields.items()}
    return Given(
        **fields,
        snr_per_watt=gain / noise_w,
        antennas=np.ones(gain.shape[1], np.int64) if scenario.antennas is None else scenario.antennas[0].numpy(),
        decoded_last=np.argsort(-gain.T, kind="stable")[:, ::-1].copy(),
        is_noma=scenario.access == "noma",
    )


@numba.njit(error_model="numpy")
def _thriftiest_nats(target: float) -> float:
    """The root of e^u (u - 1) + 1 = target, where (p + alpha) / R is least."""
    nats = min(math.sqrt(2 * target), 1 + math.log1p(target))
    for _ in range(5 if nats > 1e-3 else 0):
        nats -= (nats - 1 + (1 - target) * math.exp(-nats)) / nats
    return nats


@numba.njit(error_model="numpy", inline="always")
def _device_cost(
    given: Given, plan: Plan, device: int, band_hz: float, snr_per_watt: float, busy_s: float, macro_busy_s: float
) -> float:
    """At the least power that meets the deadline, or at the best for a device that must be late."""
    station, tasks = plan.station[device], given.task_bits.shape[1]
    local = cubes = all_bits = energy_j = 0.0
    for task in range(tasks):
        bits, per_bit = given.task_bits[device, task], given.task_cycles_per_bit[device, task]
        sent = bits * plan.offloaded[device, task]
        forwarded, kept = sent * plan.forwarded[device, task] if station else 0.0, (bits - sent) * per_bit
        local, cubes, all_bits = local + kept, cubes + kept**3, all_bits + sent
        energy_j += (sent - forwarded) * per_bit * given.station_joule_per_cycle[station]
        energy_j += forwarded * (
            per_bit * given.station_joule_per_cycle[0] + given.backhaul_power_w / given.backhaul_bps
        )
    cpu_hz, deadline_s, alpha = given.device_cpu_hz[device], given.deadline_s[device], given.penalty_per_s[device]
    energy_j += given.switched_capacitance * cpu_hz**2 * cubes / local**2 if local > 0 else 0.0

    def latency_and_slope(per_bit_s: float) -> tuple[float, float]:
        latency_s = slope = 0.0
        for task in range(tasks):
            sent = given.task_bits[device, task] * plan.offloaded[device, task]
            share = plan.forwarded[device, task] if station else 0.0
            local_s, remote_s = local / cpu_hz if plan.offloaded[device, task] < 1 else 0.0, sent * per_bit_s
            if sent > 0 and share < 1:
                remote_s += busy_s
            if sent > 0 and share > 0:
                remote_s += macro_busy_s + sent * share / given.backhaul_bps
            latency_s, slope = latency_s + max(local_s, remote_s), slope + (sent if remote_s > local_s else 0.0)
        return latency_s, slope

    plan.power_w[device] = 0.0
    if all_bits == 0:
        return energy_j + alpha * max(latency_and_slope(0.0)[0] - deadline_s, 0.0)
    allowed_s = max(deadline_s * _INSIDE, latency_and_slope(0.0)[0] / _INSIDE)
    per_bit_s = allowed_s * tasks / all_bits
    for _ in range(tasks + 1):  # Newton's method, on a convex function that is linear in pieces
        latency_s, slope = latency_and_slope(per_bit_s)
        if latency_s <= allowed_s * (1 + 1e-12) or slope == 0:
            break
        per_bit_s -= (latency_s - allowed_s) / slope
    top_snr = given.max_power_w[device] * plan.power_limit[device] * snr_per_watt
    nats = min(math.log(2) / (band_hz * max(per_bit_s, 1e-300)), math.log1p(top_snr))
    if alpha * snr_per_watt < (1 + top_snr) * nats:
        nats = min(nats, _thriftiest_nats(alpha * snr_per_watt))
    if not band_hz * nats > 0:
        return math.inf
    per_bit_s = math.log(2) / (band_hz * nats)
    plan.power_w[device] = min(math.expm1(nats) / snr_per_watt, given.max_power_w[device])
    late_s = max(latency_and_slope(per_bit_s)[0] - deadline_s, 0.0)
    return energy_j + plan.power_w[device] * all_bits * per_bit_s + alpha * late_s


@numba.njit(error_model="numpy")
def total_cost(given: Given, plan: Plan, before: Any, loads: Any) -> float:
    """`loads` becomes each station's head count, cycles and waiting tasks at the macro cell. A station is costed
    again only where `before`, the same for the last plan, differs or has a head count of -1.
    """
    loads[:] = 0
    for device in range(len(plan.station)):
        station = plan.station[device]
        loads[station, 0] += 1
        for task in range(given.task_bits.shape[1]):
            sent = (
                given.task_bits[device, task] * given.task_cycles_per_bit[device, task] * plan.offloaded[device, task]
            )
            share = plan.forwarded[device, task] if station else 1.0
            loads[station, 1] += sent * (1 - share)
            loads[station, 2] += sent * share > 0
            loads[0, 1] += sent * share
    macro_busy_s, cells = loads[0, 1] / given.station_cpu_hz[0], max(len(loads) - 1, 1)
    for station in range(len(loads)):
        heads, antennas, share = loads[station, 0], given.antennas[station], plan.macro_band_share[0]
        if heads == before[station, 0] and (loads[0, 1] == before[0, 1] or loads[station, 2] == 0):
            continue
        band_hz = given.bandwidth_hz * (max(1 - share, 1e-20) / cells if station else share)
        streams = min(heads, max(antennas - 1, 1))
        if heads and not given.is_noma:
            band_hz *= streams / heads
        busy_s, interference, plan.station_cost[station] = loads[station, 1] / given.station_cpu_hz[station], 0.0, 0.0
        for device in given.decoded_last[station, : len(plan.station) if heads else 0]:
            if plan.station[device] == station:
                snr_per_watt = given.snr_per_watt[device, station] * max(antennas - streams, 1)
                heard = snr_per_watt / (1 + interference)
                plan.station_cost[station] += _device_cost(given, plan, device, band_hz, heard, busy_s, macro_busy_s)
                interference += plan.power_w[device] * snr_per_watt if given.is_noma else 0.0
    return float(plan.station_cost.sum())
