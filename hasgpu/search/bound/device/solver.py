"""Step 4: a branch and bound on one device's parts and rate. It works until its bound and its best plan meet."""

import math
from typing import NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.records import Floats, Records, records
from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device import plans, simplex, speeds
from hasgpu.search.bound.device.cuts import linear_cut, local_cut, nats_of, upload_cut, wait_of
from hasgpu.search.bound.device.plans import Plan
from hasgpu.search.bound.device.problem import (
    CPUS,
    LOCAL,
    MACRO,
    SLOWEST_NATS,
    STATION,
    Cpu,
    Problem,
    allocates,
    part_of,
    time_cost,
)
from hasgpu.search.bound.device.relaxation import (
    TASK_TIME,
    UPLOAD_TIME,
    Leaf,
    Relaxation,
    Units,
    has,
    lay_out,
    narrow,
    of_task,
    share_of,
    variable_count,
)
from hasgpu.search.bound.device.simplex import Program, Variable


class Room(NamedTuple):
    """To work in. Each leaf has a program, and all share the cuts."""

    cpus: Records[Cpu]
    leaves: Records[Leaf]
    variables: Records[Variable]  # leaf by leaf
    inverses: Floats  # [leaf, variable, place]
    roots: Floats  # [leaf, task, CPU, 2]
    cuts: Floats
    weights: Floats
    shares: Floats  # [2, task, CPU]: of the best plan, and of the one that is tried
    speeds: Floats  # likewise


class Solved(NamedTuple):
    bound: float
    plan: Plan  # its cost is infinite if none was found below `enough_j`
    pivots: int


def make_room(tasks: int, leaves: int, cuts: int, allocates_servers: bool = False) -> Room:
    count = variable_count(tasks, allocates_servers)
    return Room(
        cpus=records(Cpu, CPUS),
        leaves=records(Leaf, leaves),
        variables=records(Variable, leaves * (count + 1)),
        inverses=np.zeros((leaves, count, count)),
        roots=np.zeros((leaves, tasks, CPUS, 2)),
        cuts=np.zeros((cuts, count + 1)),
        weights=np.zeros(count),
        shares=np.zeros((2, tasks, CPUS)),
        speeds=np.zeros((2, tasks, CPUS)),
    )


@inlined
def _program_of(room: Room, leaf: int) -> Program:
    stride = len(room.weights) + 1
    return Program(room.variables[leaf * stride : (leaf + 1) * stride], room.inverses[leaf], room.cuts, room.weights)


@inlined
def _bound_of(room: Room, leaf: int, constant_j: float) -> float:
    """Steep cuts can spoil a program's duals, but not what was proven before."""
    own_j = constant_j * (1 - simplex.ROUNDING) + simplex.proven(_program_of(room, leaf))
    return max(room.leaves[leaf].inherited_j, own_j)


@inlined
def _lowest(room: Room, count: int) -> int:
    lowest = 0
    for leaf in range(1, count):
        if room.leaves[leaf].value < room.leaves[lowest].value:
            lowest = leaf
    return lowest


@inlined
def _copy(room: Room, leaf: int, to: int) -> None:
    count = len(room.weights)
    room.leaves[to] = room.leaves[leaf]
    for number in range(count + 1):
        room.variables[to * (count + 1) + number] = room.variables[leaf * (count + 1) + number]
    for number in range(count):
        for place in range(count):
            room.inverses[to, number, place] = room.inverses[leaf, number, place]
    for task in range(room.roots.shape[1]):
        for cpu in range(CPUS):
            for end in range(2):
                room.roots[to, task, cpu, end] = room.roots[leaf, task, cpu, end]


@inlined
def _latency_s(relaxation: Relaxation) -> float:
    return speeds.latency_of(relaxation) / relaxation.units.per_s


@inlined
def _linear_cut(relaxation: Relaxation, cut: int) -> bool:
    return linear_cut(relaxation, cut) or (allocates(relaxation.problem) and speeds.range_cut(relaxation, cut))


@inlined
def _energy_cut(relaxation: Relaxation, cut: int, least_j: float) -> bool:
    """Writes a tangent that is violated by more than this. The first that is tried lets the upload use spare time."""
    tasks = len(relaxation.problem.tasks)
    spare_s = relaxation.problem.device.deadline_s - _latency_s(relaxation)
    if spare_s > 0 and upload_cut(relaxation, cut, nats_of(relaxation, 0, tasks, spare_s)) > least_j:
        return True
    if upload_cut(relaxation, cut, nats_of(relaxation, 0, tasks, 0.0)) > least_j:
        return True
    if allocates(relaxation.problem):
        if spare_s > 0 and speeds.speed_cut(relaxation, cut, True, spare_s * relaxation.units.per_s, least_j):
            return True
        if speeds.speed_cut(relaxation, cut, True, 0.0, least_j):
            return True
    return local_cut(relaxation, cut) > least_j


@inlined
def _uneven_cut(relaxation: Relaxation, cut: int, least_j: float) -> bool:
    """Likewise, with a rate and speeds of its own for each task."""
    if upload_cut(relaxation, cut, 0.0) > least_j:
        return True
    return allocates(relaxation.problem) and speeds.speed_cut(relaxation, cut, False, 0.0, least_j)


@inlined
def _tried(relaxation: Relaxation, room: Room, best: Plan) -> tuple[Plan, float]:
    """The better of `best` and the program's plans, and the least cost of the latter."""
    problem, least_j = relaxation.problem, math.inf
    plans.take_shares(relaxation, room.shares[1])
    nats = nats_of(relaxation, 0, len(problem.tasks), 0.0)
    for attempt in range(0 if allocates(problem) and len(problem.tasks) > 1 else 1, 2):
        overuse_j = speeds.take_speeds(relaxation, room.shares[1], room.speeds[1], attempt == 0)
        plan = plans.costed(problem, room.shares[1], room.speeds[1], nats, overuse_j)
        least_j = min(least_j, plan.cost)
        if plan.cost < best.cost:
            best = plan
            for task in range(len(problem.tasks)):
                for cpu in range(CPUS):
                    room.shares[0, task, cpu] = room.shares[1, task, cpu]
                    room.speeds[0, task, cpu] = room.speeds[1, task, cpu]
    return best, least_j


@inlined
def _understated_part(relaxation: Relaxation, shares: Floats, own_speeds: Floats) -> tuple[int, float]:
    """The open part whose wait the relaxation understates most, or -1, and what all those waits would cost."""
    problem, leaf, program, units, _ = relaxation
    busy = (
        plans.busy_s(problem, shares, LOCAL),
        plans.busy_s(problem, shares, STATION),
        plans.busy_s(problem, shares, MACRO),
    )
    chosen, most_s, all_s = -1, 0.0, 0.0
    for task in range(len(problem.tasks)):
        local_s, after_s = plans.task_times(problem, shares, own_speeds, task, busy)
        remote_s = program.variables[of_task(task, UPLOAD_TIME)].value / units.per_s + after_s
        time_s = program.variables[of_task(task, TASK_TIME)].value / units.per_s
        all_s += max(local_s - time_s, remote_s - time_s, 0.0)
        for cpu in range(CPUS):
            if has(leaf.present | leaf.absent, task, cpu) or shares[task, cpu] == 0 or problem.cpus[cpu].is_allocated:
                continue
            missing_s = busy[cpu] - wait_of(relaxation, task, cpu).value / units.per_s
            missing_s = min(missing_s, (local_s if cpu == LOCAL else remote_s) - time_s)
            if missing_s > most_s:
                chosen, most_s = part_of(task, cpu), missing_s
    latency_s = _latency_s(relaxation)
    cost_j = time_cost(problem.device, latency_s + all_s) - time_cost(problem.device, latency_s)
    return chosen, cost_j


@inlined
def _split_part(relaxation: Relaxation) -> int:
    """Of tasks that move whole: the largest part of the one that the relaxation splits most, or -1."""
    chosen, most_cycles = -1, 0.0
    for task in range(len(relaxation.problem.tasks)):
        for cpu in range(CPUS):
            share = share_of(relaxation.program, task, cpu)
            cycles = share * (1 - share) * relaxation.problem.tasks[task].cycles
            if 1e-9 < share < 1 - 1e-9 and cycles > most_cycles:
                chosen, most_cycles = part_of(task, cpu), cycles
    return chosen


@inlined
def _branch(relaxation: Relaxation, room: Room, copy: int, gap_j: float) -> bool:
    """Divides the leaf's plans between it and its copy. Returns whether there was anything to divide."""
    leaf, tasks = relaxation.leaf, len(relaxation.problem.tasks)
    other, shares = room.leaves[copy], room.shares[1]
    part = _split_part(relaxation) if relaxation.problem.device.has_whole_tasks else -1
    if part < 0:
        part, waits_j = _understated_part(relaxation, shares, room.speeds[1])
        nats = nats_of(relaxation, 0, tasks, 0.0)
        rates_differ = False
        for task in range(tasks):
            is_sent = shares[task, LOCAL] < 1
            rates_differ |= is_sent and abs(nats_of(relaxation, task, task + 1, 0.0) - nats) > 1e-6 * nats
        rates_differ &= leaf.least_nats < nats < leaf.most_nats
        loose, loose_j = speeds.loosest_part(relaxation) if allocates(relaxation.problem) else (-1, 0.0)
        if loose >= 0 and (part < 0 or loose_j > waits_j / 2) and (loose_j > gap_j / 8 or not rates_differ):
            speeds.divide_range(relaxation, room.roots[copy], loose)
            return True
        if rates_differ and (part < 0 or waits_j < gap_j / 8):
            leaf.most_nats = other.least_nats = nats
            return True
    if part < 0:
        return False
    leaf.present |= 1 << part
    other.absent |= 1 << part
    return True


@loop
def solve(
    problem: Problem, room: Room, present: int, absent: int, tolerance_j: float, enough_j: float, only_steers: bool
) -> Solved:
    """Over the plans that have the `present` parts and lack the `absent`. It stops once it has proven `enough_j`."""
    device, tasks = problem.device, len(problem.tasks)
    if tasks == 0:
        return Solved(0.0, Plan(0.0, 0.0, 0.0, 0.0, 0), 0)
    alone_s = tasks * device.all_cycles / device.cpu_hz
    units = Units(1 / min(max(device.deadline_s, 1e-3 * alone_s), alone_s), 1 / enough_j)
    root, program = room.leaves[0], _program_of(room, 0)
    root.present, root.absent, root.inherited_j, root.is_closed = present, absent, 0.0, False
    root.least_nats, root.most_nats = min(SLOWEST_NATS, problem.link.top_nats), problem.link.top_nats
    for task in range(tasks):
        for cpu in range(CPUS):
            room.roots[0, task, cpu, 0], room.roots[0, task, cpu, 1] = 0.0, 1.0
    constant_j = lay_out(problem, program, units, enough_j)
    narrow(problem, root, program)
    root.value = constant_j + simplex.start(program)

    best, count, cut = plans.no_plan(), 1, 0
    while cut < len(room.cuts):
        number = _lowest(room, count)
        leaf, program = room.leaves[number], _program_of(room, number)
        relaxation, cutoff_j = (
            Relaxation(problem, leaf, program, units, room.roots[number]),
            min(best.cost - tolerance_j, enough_j),
        )
        if not leaf.value < cutoff_j or leaf.is_closed:
            break
        narrow(problem, leaf, program)
        while leaf.value < cutoff_j and cut < len(room.cuts):
            leaf.leeway = speeds.leeway_of(leaf.value, tolerance_j) if only_steers else 0.0
            if not (_linear_cut(relaxation, cut) or _energy_cut(relaxation, cut, tolerance_j / 4)):
                best, planned_j = _tried(relaxation, room, best)
                cutoff_j = min(best.cost - tolerance_j, enough_j)
                if leaf.value >= cutoff_j:
                    break
                if not _uneven_cut(relaxation, cut, tolerance_j / 4):
                    leaf.is_closed = count == len(room.leaves)
                    if not leaf.is_closed:
                        leaf.inherited_j = _bound_of(room, number, constant_j)
                        _copy(room, number, count)
                        leaf.is_closed = not _branch(relaxation, room, count, planned_j - leaf.value)
                        count += 0 if leaf.is_closed else 1
                    break
            leaf.value += simplex.pivot(program, cut, enough_j - leaf.value)
            cut += 1

    bound = enough_j
    for number in range(count):
        bound = min(bound, _bound_of(room, number, constant_j))
    return Solved(bound * (1 - SLOWEST_NATS), best, cut + count)
