"""A plan from the relaxation's shares, and its true cost."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Floats
from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device.problem import (
    CPUS,
    LOCAL,
    MACRO,
    NO_SHARE,
    SLOWEST_NATS,
    STATION,
    Problem,
    full_speed_s,
    part_of,
    time_cost,
)
from hasgpu.search.bound.device.relaxation import Relaxation, share_of


class Plan(NamedTuple):
    """Its shares, and the shares of allocated CPUs that are its speeds, are in arrays of their own: [task, CPU]."""

    cost: float  # with the load multipliers
    load: float  # at its station: cycles, or hertz where servers are allocated
    forwarded: float  # likewise
    nats: float  # 0 if it sends nothing
    parts: int  # the set of those that it has


@inlined
def no_plan() -> Plan:
    return Plan(math.inf, 0.0, 0.0, 0.0, 0)


@inlined
def take_shares(relaxation: Relaxation, shares: Floats) -> None:
    """A whole task goes where most of it is."""
    for task in range(len(relaxation.problem.tasks)):
        largest = LOCAL
        for cpu in range(CPUS):
            shares[task, cpu] = share_of(relaxation.program, task, cpu)
            largest = cpu if shares[task, cpu] > shares[task, largest] else largest
        for cpu in range(CPUS):
            if cpu != largest and (shares[task, cpu] < NO_SHARE or relaxation.problem.device.has_whole_tasks):
                shares[task, cpu] = 0.0
        shares[task, largest] += 1 - (shares[task, LOCAL] + shares[task, STATION] + shares[task, MACRO])


@inlined
def busy_s(problem: Problem, shares: Floats, cpu: int) -> float:
    cycles = 0.0
    for task in range(len(problem.tasks)):
        cycles += shares[task, cpu] * problem.tasks[task].cycles
    return max(problem.cpus[cpu].least_busy_s, cycles / problem.cpus[cpu].hz)


@inlined
def _part_s(problem: Problem, shares: Floats, speeds: Floats, task: int, cpu: int, busy_s: float) -> float:
    if not shares[task, cpu] > 0:
        return 0.0
    if problem.cpus[cpu].is_allocated:
        return shares[task, cpu] * full_speed_s(problem, task, cpu) / speeds[task, cpu]
    return busy_s


@inlined
def task_times(
    problem: Problem, shares: Floats, speeds: Floats, task: int, busy: tuple[float, float, float]
) -> tuple[float, float]:
    """When the task's local part ends, and how long after its upload the other parts do."""
    after_s = shares[task, MACRO] * problem.tasks[task].bits * problem.cpus[MACRO].s_per_bit
    after_s += _part_s(problem, shares, speeds, task, STATION, busy[STATION])
    after_s += _part_s(problem, shares, speeds, task, MACRO, busy[MACRO])
    return _part_s(problem, shares, speeds, task, LOCAL, busy[LOCAL]), after_s


@inlined
def _is_overloaded(problem: Problem, cpu: int, busy_s: float) -> bool:
    return busy_s - problem.cpus[cpu].most_busy_s > 1e-9 * busy_s


@loop
def costed(problem: Problem, shares: Floats, speeds: Floats, nats: float, overuse_j: float) -> Plan:
    """At this rate, or at the one that just meets the deadline if that is cheaper."""
    device, link, cpus = problem.device, problem.link, problem.cpus
    busy = busy_s(problem, shares, LOCAL), busy_s(problem, shares, STATION), busy_s(problem, shares, MACRO)
    bits = load = forwarded = 0.0
    fixed_j, parts = overuse_j, 0
    for task in range(len(problem.tasks)):
        cycles, own_bits = problem.tasks[task].cycles, problem.tasks[task].bits
        if device.scales_its_speed:
            fixed_j += device.joule_per_cycle * shares[task, LOCAL] * cycles * speeds[task, LOCAL] ** 2
        elif shares[task, LOCAL] > 0:
            fixed_j += device.joule_per_cycle * (shares[task, LOCAL] * cycles) ** 3 / (busy[LOCAL] * device.cpu_hz) ** 2
        fixed_j += shares[task, MACRO] * own_bits * cpus[MACRO].joule_per_bit
        bits += (1 - shares[task, LOCAL]) * own_bits
        load, forwarded = load + shares[task, STATION] * cycles, forwarded + shares[task, MACRO] * cycles
        for cpu in range(CPUS):
            parts |= 1 << part_of(task, cpu) if shares[task, cpu] > 0 else 0
    fixed_j += load * cpus[STATION].joule_per_cycle + forwarded * cpus[MACRO].joule_per_cycle
    if cpus[STATION].is_allocated:
        load = forwarded = 0.0
        for task in range(len(problem.tasks)):
            fixed_j += speeds[task, STATION] * cpus[STATION].price_j + speeds[task, MACRO] * cpus[MACRO].price_j
            load += speeds[task, STATION] * cpus[STATION].hz
            forwarded += speeds[task, MACRO] * cpus[MACRO].hz
        load, forwarded = min(load, cpus[STATION].hz), min(forwarded, cpus[MACRO].hz)
    elif _is_overloaded(problem, STATION, busy[STATION]) or _is_overloaded(problem, MACRO, busy[MACRO]):
        return no_plan()

    best_j, best_nats = math.inf, nats
    for _ in range(len(problem.tasks) + 2):  # Newton's method passes each task's kink at most once
        s_per_bit, latency_s, exposed_bits = 1 / (link.bps_per_nat * nats), 0.0, 0.0
        for task in range(len(problem.tasks)):
            local_s, after_s = task_times(problem, shares, speeds, task, busy)
            sent_bits = (1 - shares[task, LOCAL]) * problem.tasks[task].bits
            latency_s += max(local_s, sent_bits * s_per_bit + after_s)
            exposed_bits += sent_bits if sent_bits * s_per_bit + after_s >= local_s else 0.0
        upload_j = bits * s_per_bit * math.expm1(nats) / link.snr_per_watt
        cost_j = time_cost(device, latency_s) + (
            bits * s_per_bit * device.max_power_w if device.has_fixed_power else upload_j
        )
        if cost_j < best_j:
            best_j, best_nats = cost_j, nats
        spare_s = device.deadline_s * (1 - 1e-13) - latency_s
        wanted_s_per_bit = s_per_bit + spare_s / (exposed_bits if exposed_bits > 0 else bits)
        wanted = 1 / (link.bps_per_nat * wanted_s_per_bit) if wanted_s_per_bit > 0 else math.inf
        wanted = min(max(wanted, SLOWEST_NATS), link.top_nats)
        if bits == 0 or device.has_fixed_power or abs(wanted - nats) < 1e-14 * nats:
            break
        nats = wanted
    return Plan(fixed_j + best_j, load, forwarded, best_nats if bits > 0 else 0.0, parts)
