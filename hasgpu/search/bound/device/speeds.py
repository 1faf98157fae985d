"""Step 10: a device's parts at allocated CPUs. Their cuts, their speeds in a plan, and the division of their ranges."""

import math

from hasgpu.backend.compiler.loops.records import Floats
from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device.cuts import add_share, clear, shortfall_of
from hasgpu.search.bound.device.problem import CPUS, LOCAL, NO_SHARE, full_speed_s, late_second_j, part_of
from hasgpu.search.bound.device.relaxation import (
    TASK_TIME,
    UNEVEN_ENERGY,
    Relaxation,
    has,
    of_task,
    share_of,
    stretch_of,
)

SLOWEST_SHARE = 1e-12  # of a CPU, that a plan gives a part
_OFF_THE_ENDS = 0.05  # of a range of roots, where it is divided
_NARROWEST = 1e-3  # of those ranges: the cuts of a narrower one would be too steep to solve
_TINY = 1e-300


@inlined
def latency_of(relaxation: Relaxation) -> float:
    """In the program's unit, as are all times here."""
    latency = 0.0
    for task in range(len(relaxation.problem.tasks)):
        latency += relaxation.program.variables[of_task(task, TASK_TIME)].value
    return latency


@inlined
def _whole(relaxation: Relaxation, task: int, cpu: int) -> float:
    """c: the time of the whole task at this CPU's full speed."""
    return full_speed_s(relaxation.problem, task, cpu) * relaxation.units.per_s


@inlined
def _share(relaxation: Relaxation, task: int, cpu: int) -> float:
    share = share_of(relaxation.program, task, cpu)
    return 0.0 if has(relaxation.leaf.absent, task, cpu) or share < NO_SHARE else share


@inlined
def _duration(relaxation: Relaxation, task: int, cpu: int) -> float:
    """w: of the part. A local one may take as long as its task."""
    least, variables = _share(relaxation, task, cpu) * _whole(relaxation, task, cpu), relaxation.program.variables
    if cpu == LOCAL:
        return max(variables[of_task(task, TASK_TIME)].value, least)
    return least + max(variables[stretch_of(relaxation.problem, task, cpu)].value, 0.0)


@inlined
def _chord(relaxation: Relaxation, task: int, cpu: int) -> tuple[float, float]:
    """The slope and the intercept of a line that is below sqrt(c share) in the share's range."""
    low, high = relaxation.roots[task, cpu, 0], relaxation.roots[task, cpu, 1]
    if has(relaxation.leaf.absent, task, cpu):
        return 0.0, 0.0
    slope = math.sqrt(_whole(relaxation, task, cpu)) / (low + high)
    return slope, slope * low * high


@inlined
def _root(relaxation: Relaxation, task: int, cpu: int) -> float:
    slope, intercept = _chord(relaxation, task, cpu)
    return slope * _share(relaxation, task, cpu) + intercept


@inlined
def _overuse_j(relaxation: Relaxation, cpu: int, used: float) -> float:
    """About what it would cost to slow all parts at this CPU down to its capacity."""
    excess = max(used - relaxation.program.variables[cpu].high, 0.0)
    return excess * late_second_j(relaxation.problem.device) * latency_of(relaxation) / relaxation.units.per_s


@loop
def use_cut(relaxation: Relaxation, cut: int, cpu: int, is_common: bool, more: float) -> float:
    """Writes a tangent to the share of the CPU that is used, and returns about what its violation is worth, in joules.

    It is taken at each part's own duration, or where they share their durations and so much more best.
    """
    problem, program, all_roots, all_durations = relaxation.problem, relaxation.program, 0.0, more
    for task in range(len(problem.tasks)):
        root = _root(relaxation, task, cpu)
        all_roots, all_durations = all_roots + root, all_durations + (_duration(relaxation, task, cpu) if root else 0.0)
    clear(program, cut)
    program.cuts[cut, cpu] = 1.0
    for task in range(len(problem.tasks)):
        (slope, intercept), root = _chord(relaxation, task, cpu), _root(relaxation, task, cpu)
        if root == 0 and (cpu == LOCAL or slope == 0 or not is_common):
            continue
        pace = (
            all_roots / max(all_durations, _TINY) if is_common else root / max(_duration(relaxation, task, cpu), _TINY)
        )
        pace = min(pace, 1 / root) if root else pace  # m: no part is faster than its CPU
        add_share(program, cut, task, cpu, -2 * pace * slope)
        program.cuts[cut, len(program.weights)] += 2 * pace * intercept
        if cpu == LOCAL:
            program.cuts[cut, of_task(task, TASK_TIME)] = pace * pace
        else:
            program.cuts[cut, stretch_of(problem, task, cpu)] = pace * pace
            add_share(program, cut, task, cpu, pace * pace * _whole(relaxation, task, cpu))
    shortfall = shortfall_of(program, cut)
    if not shortfall > 1e-11:
        return 0.0
    return shortfall * problem.cpus[cpu].price_j + _overuse_j(relaxation, cpu, program.variables[cpu].value + shortfall)


@loop
def scaled_energy_cut(relaxation: Relaxation, cut: int, is_common: bool, more: float) -> float:
    """Writes a tangent to the local energy under frequency scaling, and returns the joules by which it is violated."""
    problem, program, units = relaxation.problem, relaxation.program, relaxation.units
    all_work, all_durations = 0.0, more
    for task in range(len(problem.tasks)):
        work = _share(relaxation, task, LOCAL) * _whole(relaxation, task, LOCAL)
        all_work, all_durations = all_work + work, all_durations + (_duration(relaxation, task, LOCAL) if work else 0.0)
    clear(program, cut)
    program.cuts[cut, UNEVEN_ENERGY], per_cycle = 1.0, problem.device.joule_per_cycle * units.per_j
    for task in range(len(problem.tasks)):
        work = _share(relaxation, task, LOCAL) * _whole(relaxation, task, LOCAL)
        if work > 0:
            speed = all_work / all_durations if is_common else work / _duration(relaxation, task, LOCAL)  # sigma
            add_share(program, cut, task, LOCAL, -3 * per_cycle * speed**2 * problem.tasks[task].cycles)
            program.cuts[cut, of_task(task, TASK_TIME)] = 2 * per_cycle * speed**3 * problem.device.cpu_hz / units.per_s
    return shortfall_of(program, cut) / units.per_j


@loop
def speed_cut(relaxation: Relaxation, cut: int, is_common: bool, more: float, least_j: float) -> bool:
    """Writes any tangent of this file that is violated by more than `least_j`. Where time is free, so are speeds."""
    problem = relaxation.problem
    if late_second_j(problem.device) == 0:
        return False
    if problem.cpus[LOCAL].is_allocated and scaled_energy_cut(relaxation, cut, is_common, more) > least_j:
        return True
    for cpu in range(CPUS):
        if problem.cpus[cpu].is_allocated and use_cut(relaxation, cut, cpu, is_common, more) > least_j:
            return True
    return False


@loop
def take_speeds(relaxation: Relaxation, shares: Floats, speeds: Floats, is_common: bool) -> None:
    """Each part's share of its CPU, so that it takes its duration in the program, or all share theirs best."""
    problem = relaxation.problem
    for cpu in range(CPUS):
        if not problem.cpus[cpu].is_allocated:
            continue
        all_roots = all_work = all_durations = used = 0.0
        for task in range(len(problem.tasks)):
            work = shares[task, cpu] * _whole(relaxation, task, cpu)
            all_roots, all_work = all_roots + math.sqrt(work), all_work + work
            all_durations += _duration(relaxation, task, cpu) if work > 0 else 0.0
        for task in range(len(problem.tasks)):
            work = shares[task, cpu] * _whole(relaxation, task, cpu)
            if not is_common:
                speed = work / max(_duration(relaxation, task, cpu), _TINY)
            else:
                speed = (all_work if cpu == LOCAL else math.sqrt(work) * all_roots) / max(all_durations, _TINY)
            speed = min(speed, 1.0) if late_second_j(problem.device) > 0 else 0.0
            speeds[task, cpu] = max(speed, SLOWEST_SHARE) if work > 0 else 0.0
            used += speeds[task, cpu]
        for task in range(len(problem.tasks)):
            speeds[task, cpu] /= max(used / min(problem.cpus[cpu].most_busy_s, 1.0), 1.0)


@loop
def loosest_part(relaxation: Relaxation) -> tuple[int, float]:
    """The part whose chord understates most, or -1, and about what all such parts would cost."""
    problem, chosen, most_j, all_j = relaxation.problem, -1, 0.0, 0.0
    for cpu in range(CPUS):
        if not problem.cpus[cpu].is_allocated:
            continue
        used, all_missing, most_missing, loosest = 0.0, 0.0, 0.0, -1
        for task in range(len(problem.tasks)):
            work = _share(relaxation, task, cpu) * _whole(relaxation, task, cpu)
            per_time = 1 / max(_duration(relaxation, task, cpu), _TINY)
            missing = (work * (1 - 1e-10) - _root(relaxation, task, cpu) ** 2) * per_time
            used, all_missing = used + work * per_time, all_missing + max(missing, 0.0)
            is_wide = relaxation.roots[task, cpu, 1] - relaxation.roots[task, cpu, 0] > 2 * _NARROWEST
            if missing > most_missing and is_wide:
                most_missing, loosest = missing, part_of(task, cpu)
        capacity = relaxation.program.variables[cpu].high
        worth_j = all_missing * problem.cpus[cpu].price_j + _overuse_j(
            relaxation, cpu, min(used, capacity + all_missing)
        )
        all_j += worth_j
        if loosest >= 0 and worth_j > most_j:
            chosen, most_j = loosest, worth_j
    return chosen, all_j


@inlined
def divide_range(relaxation: Relaxation, other_roots: Floats, part: int) -> None:
    """The leaf keeps the shares up to the program's, and its copy the others."""
    task, cpu, roots = part // CPUS, part % CPUS, relaxation.roots
    low, high = roots[task, cpu, 0], roots[task, cpu, 1]
    margin = max(_OFF_THE_ENDS * (high - low), _NARROWEST)
    at = min(max(math.sqrt(_share(relaxation, task, cpu)), low + margin), high - margin)
    roots[task, cpu, 1] = other_roots[task, cpu, 0] = at
