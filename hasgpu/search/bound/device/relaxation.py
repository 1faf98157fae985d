"""Step 2: the linear program under a device's cost. Its variables, with their costs and ranges."""

from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Floats
from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device.problem import (
    CPUS,
    LOCAL,
    MACRO,
    SLOWEST_NATS,
    STATION,
    Problem,
    allocates,
    late_second_j,
    part_of,
    time_cost,
)
from hasgpu.search.bound.device.simplex import Program

# The variables. Each CPU's busy time comes first, under that CPU's number.
LATE, UPLOAD_ENERGY, UNEVEN_ENERGY, _FIRST_OF_TASKS = range(CPUS, CPUS + 4)
LOCAL_SHARE, FORWARDED_SHARE, UPLOAD_TIME, TASK_TIME, _OF_A_TASK = range(5)

_OVERUSE = 1e-11  # of a CPU: more than C9 and C10 allow for rounding


class Leaf:
    """The plans that have some parts, lack some others, and upload at a rate in this range."""

    present: int  # a set of parts
    absent: int
    least_nats: float
    most_nats: float
    inherited_j: float  # the bound that was proven before it was divided
    value: float  # of its program so far. It only steers, as do the next two
    leeway: float  # the share by which its plans may overuse an allocated CPU
    is_closed: bool  # as nothing more can be done for it


class Units(NamedTuple):
    """The program has times and energies in these, so that its numbers are near 1."""

    per_s: float
    per_j: float


class Relaxation(NamedTuple):
    problem: Problem
    leaf: Leaf
    program: Program
    units: Units
    roots: Floats  # [task, CPU, 2]: the roots of the ends of each share's range in the leaf. Step 10 reads them


def variable_count(tasks: int, allocates_servers: bool) -> int:
    return _FIRST_OF_TASKS + (_OF_A_TASK + (4 if allocates_servers else 0)) * tasks


@inlined
def stretch_of(problem: Problem, task: int, cpu: int) -> int:
    """The variable for how much longer than at full speed a part takes at an allocated server."""
    return _FIRST_OF_TASKS + _OF_A_TASK * len(problem.tasks) + 2 * task + cpu - STATION


@inlined
def use_of(problem: Problem, task: int, cpu: int) -> int:
    """The variable for the share of an allocated server that a part uses."""
    return stretch_of(problem, task, cpu) + 2 * len(problem.tasks)


@inlined
def of_task(task: int, kind: int) -> int:
    return _FIRST_OF_TASKS + _OF_A_TASK * task + kind


@inlined
def has(parts: int, task: int, cpu: int) -> bool:
    return parts >> part_of(task, cpu) & 1 == 1


@inlined
def share_of(program: Program, task: int, cpu: int) -> float:
    local = program.variables[of_task(task, LOCAL_SHARE)].value
    forwarded = program.variables[of_task(task, FORWARDED_SHARE)].value
    return local if cpu == LOCAL else forwarded if cpu == MACRO else 1 - local - forwarded


@loop
def lay_out(problem: Problem, program: Program, units: Units, enough_j: float) -> float:
    """Sets the variables' costs, and their ranges in plans that cost less than enough. Returns the cost's constant."""
    device, variables, cpus = problem.device, program.variables, problem.cpus
    for number in range(len(variables)):
        variables[number].cost = variables[number].low = variables[number].high = 0.0

    slowest_s_per_bit = 1 / (problem.link.bps_per_nat * min(SLOWEST_NATS, problem.link.top_nats))
    longest_s = 0.0
    for task in range(len(problem.tasks)):
        longest_s += problem.tasks[task].bits * (slowest_s_per_bit + cpus[MACRO].s_per_bit)
    for cpu in range(CPUS):
        longest_s += len(problem.tasks) * max(cpus[cpu].least_busy_s, device.all_cycles / cpus[cpu].hz)
    if time_cost(device, longest_s) > enough_j or (allocates(problem) and late_second_j(device) > 0):
        if device.latency_weight * device.deadline_s > enough_j:
            longest_s = enough_j / device.latency_weight
        else:
            longest_s = device.deadline_s + enough_j / (device.latency_weight + device.penalty_per_s)

    for cpu in range(CPUS):
        most_s = min(cpus[cpu].most_busy_s, device.all_cycles / cpus[cpu].hz, longest_s)
        variables[cpu].low = cpus[cpu].least_busy_s * units.per_s
        variables[cpu].high = max(most_s, cpus[cpu].least_busy_s) * units.per_s
        if cpus[cpu].is_allocated:
            variables[cpu].low = 0.0
            variables[cpu].high = min(cpus[cpu].most_busy_s, 1.0) * (1 + _OVERUSE)
    variables[LATE].cost, variables[LATE].high = device.penalty_per_s / units.per_s, longest_s * units.per_s
    for energy in (UPLOAD_ENERGY, UNEVEN_ENERGY):
        variables[energy].cost, variables[energy].high = 1 / units.per_j, enough_j * units.per_j

    at_the_station_j = 0.0
    for task in range(len(problem.tasks)):
        cycles, bits = problem.tasks[task].cycles, problem.tasks[task].bits
        own_j = cycles * cpus[STATION].joule_per_cycle
        local, forwarded = variables[of_task(task, LOCAL_SHARE)], variables[of_task(task, FORWARDED_SHARE)]
        local.cost, local.high = cycles * cpus[LOCAL].joule_per_cycle - own_j, 1.0
        forwarded.cost = cycles * cpus[MACRO].joule_per_cycle + bits * cpus[MACRO].joule_per_bit - own_j
        forwarded.high = 1.0
        variables[of_task(task, TASK_TIME)].cost = device.latency_weight / units.per_s
        variables[of_task(task, TASK_TIME)].high = longest_s * units.per_s
        variables[of_task(task, UPLOAD_TIME)].high = longest_s * units.per_s
        if device.has_fixed_power:
            variables[of_task(task, UPLOAD_TIME)].cost = device.max_power_w / units.per_s
        for cpu in range(STATION, CPUS if cpus[STATION].is_allocated else 0):
            variables[stretch_of(problem, task, cpu)].high = longest_s * units.per_s
            use = variables[use_of(problem, task, cpu)]
            use.cost, use.high = cpus[cpu].price_j, variables[cpu].high
        at_the_station_j += own_j
    return at_the_station_j


@inlined
def narrow(problem: Problem, leaf: Leaf, program: Program) -> None:
    """Adds the parts that the leaf's sets imply to them, and gives the shares their ranges."""
    for task in range(len(problem.tasks)):
        every_part = 7 << part_of(task, LOCAL)
        if problem.device.has_whole_tasks and leaf.present & every_part:
            leaf.absent |= every_part & ~leaf.present
        allowed = every_part & ~leaf.absent
        if allowed & (allowed - 1) == 0:
            leaf.present |= allowed
        if has(leaf.absent, task, LOCAL):
            program.variables[of_task(task, LOCAL_SHARE)].high = 0.0
        if has(leaf.absent, task, MACRO):
            program.variables[of_task(task, FORWARDED_SHARE)].high = 0.0
