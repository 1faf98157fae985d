"""Step 10: a device's parts at allocated CPUs. Their cuts, their speeds in a plan, and the division of their ranges."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Floats
from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device.cuts import add_share, clear, shortfall_of
from hasgpu.search.bound.device.problem import (
    CPUS,
    LOCAL,
    MACRO,
    NO_SHARE,
    STATION,
    full_speed_s,
    late_second_j,
    part_of,
)
from hasgpu.search.bound.device.relaxation import (
    TASK_TIME,
    UNEVEN_ENERGY,
    Relaxation,
    has,
    of_task,
    share_of,
    stretch_of,
    use_of,
)

SLOWEST_SHARE = 1e-12  # of a CPU, that a plan gives a part
_OFF_THE_ENDS = 0.05  # of a range of roots, where it is divided
_NARROWEST = 1e-3  # of those ranges: the cuts of a narrower one would be too steep to solve
_MOST_LEEWAY = 0.1
_BEYOND = 1e-8  # a share that is less far outside its range is in it
_MET = 1e-11  # of a CPU: a cut that is violated by less is met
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


class _Chord(NamedTuple):
    """l: a linear function that is at most sqrt(c share) in the leaf."""

    value: float  # at the program's shares
    per_share: float
    per_other_share: float  # the task's at the other server
    constant: float


@inlined
def _chord(relaxation: Relaxation, task: int, cpu: int) -> _Chord:
    """The highest one. The range of a task's local share limits its parts at both servers together."""
    roots, share = relaxation.roots, _share(relaxation, task, cpu)
    if share == 0:
        return _Chord(0.0, 0.0, 0.0, 0.0)
    whole = math.sqrt(_whole(relaxation, task, cpu))
    low, high = roots[task, cpu, 0], roots[task, cpu, 1]
    slope = whole / (low + high)
    best = _Chord(slope * (share + low * high), slope, 0.0, slope * low * high)
    if cpu == LOCAL:
        return best
    low, high = math.sqrt(1 - roots[task, LOCAL, 1] ** 2), math.sqrt(1 - roots[task, LOCAL, 0] ** 2)
    if whole / high * share > best.value:
        best = _Chord(whole / high * share, whole / high, 0.0, 0.0)
    if low > 0:
        slope = whole / (low + high)
        other_slope = -slope * high / low
        value = slope * (share + low * high) + other_slope * _share(relaxation, task, STATION + MACRO - cpu)
        if value > best.value:
            best = _Chord(value, slope, other_slope, slope * low * high)
    return best


@inlined
def leeway_of(value_j: float, tolerance_j: float) -> float:
    """Slowing a plan down to a CPU's capacity would make it late, which overstates by far what a slight overuse costs.

    So within the leeway, a percent of overuse counts as a percent of the leaf's value, and at most half the tolerance.
    """
    return min(tolerance_j / max(2 * value_j, _TINY), _MOST_LEEWAY)


@inlined
def _overuse_j(relaxation: Relaxation, cpu: int, used: float) -> float:
    """About what it would cost to come down to this CPU's capacity."""
    leaf, excess = relaxation.leaf, max(used - relaxation.program.variables[cpu].high, 0.0)
    late_s = max(excess - leaf.leeway, 0.0) * latency_of(relaxation) / relaxation.units.per_s
    return min(excess, leaf.leeway) * max(leaf.value, 0.0) + late_s * late_second_j(relaxation.problem.device)


@inlined
def _common_pace(relaxation: Relaxation, cpu: int, more: float) -> float:
    """m, where the parts at this CPU share their durations and so much more best."""
    all_roots, all_durations = 0.0, more
    for task in range(len(relaxation.problem.tasks)):
        root = _chord(relaxation, task, cpu).value
        all_roots, all_durations = all_roots + root, all_durations + (_duration(relaxation, task, cpu) if root else 0.0)
    return all_roots / max(all_durations, _TINY)


@inlined
def _pace(root: float, duration: float, common_pace: float) -> float:
    """m: the common one, or the part's own if that is 0. No part is faster than its CPU."""
    pace = common_pace if common_pace > 0 else root / max(duration, _TINY)
    return min(pace, 1 / root) if root else 0.0


@loop
def _add_tangent(relaxation: Relaxation, cut: int, task: int, cpu: int, common_pace: float) -> None:
    """To the share of the CPU that one part uses."""
    problem, program, chord = relaxation.problem, relaxation.program, _chord(relaxation, task, cpu)
    pace = _pace(chord.value, _duration(relaxation, task, cpu), common_pace)
    add_share(program, cut, task, cpu, -2 * pace * chord.per_share)
    program.cuts[cut, len(program.weights)] += 2 * pace * chord.constant
    if cpu == LOCAL:
        program.cuts[cut, of_task(task, TASK_TIME)] = pace * pace
    else:
        add_share(program, cut, task, STATION + MACRO - cpu, -2 * pace * chord.per_other_share)
        program.cuts[cut, stretch_of(problem, task, cpu)] = pace * pace
        add_share(program, cut, task, cpu, pace * pace * _whole(relaxation, task, cpu))


@loop
def _local_use_cut(relaxation: Relaxation, cut: int, common_pace: float) -> float:
    """Writes a tangent to the share of the device's CPU that is used. Returns about what its violation is worth."""
    program = relaxation.program
    clear(program, cut)
    program.cuts[cut, LOCAL] = 1.0
    for task in range(len(relaxation.problem.tasks)):
        _add_tangent(relaxation, cut, task, LOCAL, common_pace)
    shortfall = shortfall_of(program, cut)
    return _overuse_j(relaxation, LOCAL, program.variables[LOCAL].value + shortfall) if shortfall > _MET else 0.0


@loop
def _server_use_cut(relaxation: Relaxation, cut: int, cpu: int, common_pace: float) -> float:
    """Likewise, for the part that is understated most. Tangents to the sum of all would take far more pivots."""
    problem, program = relaxation.problem, relaxation.program
    used, all_missing, most_missing, worst = 0.0, 0.0, _MET, -1
    for task in range(len(problem.tasks)):
        root, duration = _chord(relaxation, task, cpu).value, _duration(relaxation, task, cpu)
        pace, use = _pace(root, duration, common_pace), program.variables[use_of(problem, task, cpu)].value
        missing = max(pace * (2 * root - pace * duration) - use, 0.0)
        used, all_missing = used + use, all_missing + missing
        if missing > most_missing:
            most_missing, worst = missing, task
    clear(program, cut)
    if used > program.variables[cpu].high + _MET:  # C10 comes first
        for task in range(len(problem.tasks)):
            program.cuts[cut, use_of(problem, task, cpu)] = -1.0
        program.cuts[cut, len(program.weights)] = -program.variables[cpu].high
        return math.inf
    if worst < 0:
        return 0.0
    program.cuts[cut, use_of(problem, worst, cpu)] = 1.0
    _add_tangent(relaxation, cut, worst, cpu, common_pace)
    if not shortfall_of(program, cut) > most_missing / 2:
        return 0.0
    return all_missing * problem.cpus[cpu].price_j + _overuse_j(relaxation, cpu, used + all_missing)


@inlined
def _use_cut(relaxation: Relaxation, cut: int, cpu: int, is_common: bool, more: float) -> float:
    common_pace = _common_pace(relaxation, cpu, more) if is_common else 0.0
    if cpu == LOCAL:
        return _local_use_cut(relaxation, cut, common_pace)
    return _server_use_cut(relaxation, cut, cpu, common_pace)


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
def range_cut(relaxation: Relaxation, cut: int) -> bool:
    """Writes an end of a share's range that the program is beyond. Returns whether there is one."""
    program = relaxation.program
    for task in range(len(relaxation.problem.tasks)):
        for cpu in range(CPUS):
            share = share_of(program, task, cpu)
            end = min(max(share, relaxation.roots[task, cpu, 0] ** 2), relaxation.roots[task, cpu, 1] ** 2)
            if abs(end - share) > _BEYOND:
                clear(program, cut)
                add_share(program, cut, task, cpu, math.copysign(1.0, end - share))
                program.cuts[cut, len(program.weights)] += math.copysign(end, end - share)
                return True
    return False


@loop
def speed_cut(relaxation: Relaxation, cut: int, is_common: bool, more: float, least_j: float) -> bool:
    """Writes any tangent of this file that is violated by more than `least_j`. Where time is free, so are speeds."""
    problem = relaxation.problem
    if late_second_j(problem.device) == 0:
        return False
    if problem.cpus[LOCAL].is_allocated and scaled_energy_cut(relaxation, cut, is_common, more) > least_j:
        return True
    for cpu in range(CPUS):
        if problem.cpus[cpu].is_allocated and _use_cut(relaxation, cut, cpu, is_common, more) > least_j:
            return True
    return False


@loop
def take_speeds(relaxation: Relaxation, shares: Floats, speeds: Floats, is_common: bool) -> float:
    """Each part's share of its CPU, so that it takes its duration in the program, or all share theirs best.

    Returns what their overuse counts as.
    """
    problem, most, overuse_j = relaxation.problem, 1 + relaxation.leaf.leeway, 0.0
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
            speed = min(speed, most) if late_second_j(problem.device) > 0 else 0.0
            speeds[task, cpu] = max(speed, SLOWEST_SHARE) if work > 0 else 0.0
            used += speeds[task, cpu]
        allowed = most * min(problem.cpus[cpu].most_busy_s, 1.0)
        for task in range(len(problem.tasks)):
            speeds[task, cpu] /= max(used / allowed, 1.0)
        overuse_j += _overuse_j(relaxation, cpu, min(used, allowed))
    return overuse_j


@inlined
def _is_wide(relaxation: Relaxation, task: int, cpu: int) -> bool:
    return bool(relaxation.roots[task, cpu, 1] - relaxation.roots[task, cpu, 0] > 2 * _NARROWEST)


@inlined
def _range_to_divide(relaxation: Relaxation, task: int, cpu: int) -> int:
    """For this part's chord, or -1. The local share's serves both servers, but leaves out how the task is split."""
    share, local = _share(relaxation, task, cpu), _share(relaxation, task, LOCAL)
    if cpu != LOCAL and local > 0 and _is_wide(relaxation, task, LOCAL):
        root = math.sqrt(share * _whole(relaxation, task, cpu))
        at_best = root * math.sqrt(share / max(1 - local, share))
        if at_best - _chord(relaxation, task, cpu).value > root - at_best:
            return part_of(task, LOCAL)
    return part_of(task, cpu) if _is_wide(relaxation, task, cpu) else -1


@loop
def loosest_part(relaxation: Relaxation) -> tuple[int, float]:
    """The part to divide for the chord that understates most, or -1, and about what all such parts would cost."""
    problem, chosen, most_j, all_j = relaxation.problem, -1, 0.0, 0.0
    for cpu in range(CPUS):
        if not problem.cpus[cpu].is_allocated:
            continue
        used, all_missing, most_missing, loosest = 0.0, 0.0, 0.0, -1
        for task in range(len(problem.tasks)):
            work = _share(relaxation, task, cpu) * _whole(relaxation, task, cpu)
            per_time = 1 / max(_duration(relaxation, task, cpu), _TINY)
            missing = (work * (1 - 1e-10) - _chord(relaxation, task, cpu).value ** 2) * per_time
            used, all_missing = used + work * per_time, all_missing + max(missing, 0.0)
            part = _range_to_divide(relaxation, task, cpu)
            if missing > most_missing and part >= 0:
                most_missing, loosest = missing, part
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
