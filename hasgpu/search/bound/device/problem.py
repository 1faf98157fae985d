"""Step 1: one device's problem. What it is given, and what a plan of it costs."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Records
from hasgpu.backend.compiler.loops.scalar import inlined, loop

LOCAL, STATION, MACRO = range(3)  # the CPUs that may compute a part of a task. A part at the last is forwarded
CPUS = 3
LN2 = math.log(2)
SLOWEST_NATS = 1e-6  # a slower upload saves less than this share of its energy
NO_SHARE = 1e-10  # a smaller one is rounding, and must not make its task wait
_WEAKEST = 1e-100  # a weaker link counts as this, so that products stay finite


class Device:
    cpu_hz: float  # f
    joule_per_cycle: float  # e: when one task has the whole CPU
    even_joule_per_cycle: float  # e / K^2: when all have equal shares of it, which costs least
    max_power_w: float
    deadline_s: float  # D
    penalty_per_s: float  # alpha
    latency_weight: float  # gamma
    all_cycles: float  # C
    most_load: float  # that it can put on its station and the macro cell together
    alone_j: float  # its cost if it sends nothing
    useless_bps: float  # no plan gains by a link that is slower
    first_task: int
    task_count: int  # K
    has_whole_tasks: bool
    has_fixed_power: bool
    scales_its_speed: bool  # its CPU is allocated


class Task:
    cycles: float  # C_k
    bits: float  # d_k


class Cpu:
    """What a device meets at one of the three."""

    hz: float  # F
    least_busy_s: float
    most_busy_s: float
    joule_per_cycle: float  # with the load multiplier, unless it is allocated
    is_allocated: bool  # each part has a speed of its own, and the busy time stands for the share that they use
    price_j: float  # of all of it, if it is allocated: the load multiplier times F
    joule_per_bit: float  # on the way there, after the upload
    s_per_bit: float  # likewise


class Link(NamedTuple):
    bps_per_nat: float  # b: the rate is this times ln(1 + p g), whose unit is the nat
    snr_per_watt: float  # g
    top_nats: float


class Problem(NamedTuple):
    device: Device
    tasks: Records[Task]  # its own
    cpus: Records[Cpu]
    link: Link


@inlined
def part_of(task: int, cpu: int) -> int:
    """Its place in a plan, and its bit in a set of parts."""
    return CPUS * task + cpu


@loop
def make_link(device: Device, band_hz: float, snr_per_watt: float, most_nats: float) -> Link:
    """A better link can only lower a bound. So one that is blocked counts as merely useless, which keeps all finite."""
    bps_per_nat = max(band_hz / LN2, device.useless_bps / max(device.max_power_w * snr_per_watt, 1.0))
    snr_per_watt = max(snr_per_watt, device.useless_bps / (bps_per_nat * device.max_power_w), _WEAKEST)
    return Link(bps_per_nat, snr_per_watt, min(math.log1p(device.max_power_w * snr_per_watt), most_nats))


@inlined
def allocates(problem: Problem) -> bool:
    return problem.cpus[LOCAL].is_allocated or problem.cpus[STATION].is_allocated


@inlined
def full_speed_s(problem: Problem, task: int, cpu: int) -> float:
    """Of the whole task."""
    return problem.tasks[task].cycles / problem.cpus[cpu].hz


@inlined
def late_second_j(device: Device) -> float:
    return device.latency_weight + device.penalty_per_s


@inlined
def time_cost(device: Device, latency_s: float) -> float:
    """gamma T + alpha (T - D)+, in joules."""
    return device.latency_weight * latency_s + device.penalty_per_s * max(latency_s - device.deadline_s, 0.0)
