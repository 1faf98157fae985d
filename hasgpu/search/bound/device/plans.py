"""A plan from the relaxation's shares, and its true cost."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Floats
from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device.problem import CPUS, LOCAL, MACRO, SLOWEST_NATS, STATION, Problem, part_of, time_cost
from hasgpu.search.bound.device.relaxation import Relaxation, share_of

_NO_SHARE = 1e-10  # a smaller one is rounding, and must not make its task wait


class Plan(NamedTuple):
    """Its shares are in an array of their own: [task, CPU]."""

    cost: float  # with the load multipliers
    load: float  # cycles at its station
    forwarded: float  # cycles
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
            if cpu != largest and (shares[task, cpu] < _NO_SHARE or relaxation.problem.device.has_whole_tasks):
                shares[task, cpu] = 0.0
        shares[task, largest] += 1 - (shares[task, LOCAL] + shares[task, STATION] + shares[task, MACRO])


@inlined
def busy_s(problem: Problem, shares: Floats, cpu: int) -> float:
    cycles = 0.0
    for task in range(len(problem.tasks)):
        cycles += shares[task, cpu] * problem.tasks[task].cycles
    return max(problem.cpus[cpu].least_busy_s, cycles / problem.cpus[cpu].hz)


@inlined
def task_times(problem: Problem, shares: Floats, task: int, busy: tuple[float, float, float]) -> tuple[float, float]:
    """When the task's local part ends, and how long after its upload the other parts do."""
    after_s = shares[task, MACRO] * problem.tasks[task].bits * problem.cpus[MACRO].s_per_bit
    after_s += busy[STATION] if shares[task, STATION] > 0 else 0.0
    after_s += busy[MACRO] if shares[task, MACRO] > 0 else 0.0
    return busy[LOCAL] if shares[task, LOCAL] > 0 else 0.0, after_s


@loop
def costed(problem: Problem, shares: Floats, nats: float) -> Plan:
    """At this rate, or at the one that just meets the deadline if that is cheaper."""
    device, link, cpus = problem.device, problem.link, problem.cpus
    busy = busy_s(problem, shares, LOCAL), busy_s(problem, shares, STATION), busy_s(problem, shares, MACRO)
    fixed_j = bits = load = forwarded = 0.0
    parts = 0
    for task in range(len(problem.tasks)):
        cycles, own_bits = problem.tasks[task].cycles, problem.tasks[task].bits
        if shares[task, LOCAL] > 0:
            fixed_j += device.joule_per_cycle * (shares[task, LOCAL] * cycles) ** 3 / (busy[LOCAL] * device.cpu_hz) ** 2
        fixed_j += shares[task, MACRO] * own_bits * cpus[MACRO].joule_per_bit
        bits += (1 - shares[task, LOCAL]) * own_bits
        load, forwarded = load + shares[task, STATION] * cycles, forwarded + shares[task, MACRO] * cycles
        for cpu in range(CPUS):
            parts |= 1 << part_of(task, cpu) if shares[task, cpu] > 0 else 0
    fixed_j += load * cpus[STATION].joule_per_cycle + forwarded * cpus[MACRO].joule_per_cycle
    if max(busy[STATION] - cpus[STATION].most_busy_s, 0.0) > 1e-9 * busy[STATION]:
        return no_plan()
    if max(busy[MACRO] - cpus[MACRO].most_busy_s, 0.0) > 1e-9 * busy[MACRO]:
        return no_plan()

    best_j, best_nats = math.inf, nats
    for _ in range(len(problem.tasks) + 2):  # Newton's method passes each task's kink at most once
        s_per_bit, latency_s, exposed_bits = 1 / (link.bps_per_nat * nats), 0.0, 0.0
        for task in range(len(problem.tasks)):
            local_s, after_s = task_times(problem, shares, task, busy)
            sent_bits = (1 - shares[task, LOCAL]) * problem.tasks[task].bits
            latency_s += max(local_s, sent_bits * s_per_bit + after_s)
            exposed_bits += sent_bits if sent_bits * s_per_bit + after_s >= local_s else 0.0
        cost_j = time_cost(device, latency_s) + bits * s_per_bit * math.expm1(nats) / link.snr_per_watt
        if cost_j < best_j:
            best_j, best_nats = cost_j, nats
        spare_s = device.deadline_s * (1 - 1e-13) - latency_s
        wanted_s_per_bit = s_per_bit + spare_s / (exposed_bits if exposed_bits > 0 else bits)
        wanted = 1 / (link.bps_per_nat * wanted_s_per_bit) if wanted_s_per_bit > 0 else math.inf
        wanted = min(max(wanted, SLOWEST_NATS), link.top_nats)
        if bits == 0 or abs(wanted - nats) < 1e-14 * nats:
            break
        nats = wanted
    return Plan(fixed_j + best_j, load, forwarded, best_nats if bits > 0 else 0.0, parts)
