"""Step 2: the cuts that every plan of a leaf meets."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.device.problem import CPUS, LOCAL, MACRO, SLOWEST_NATS, STATION, full_speed_s
from hasgpu.search.bound.device.relaxation import (
    FORWARDED_SHARE,
    LATE,
    LOCAL_SHARE,
    TASK_TIME,
    UNEVEN_ENERGY,
    UPLOAD_ENERGY,
    UPLOAD_TIME,
    Relaxation,
    has,
    of_task,
    share_of,
    stretch_of,
)
from hasgpu.search.bound.device.simplex import ROUNDING, Program

_MET = 1e-9  # in a variable's unit: a cut that is violated by less is met
_RANGE, _STATION_SHARE, _BUSY, _FASTEST, _SLOWEST, _LOCAL_TIME, _REMOTE_TIME, _ANY_ROUTE, _DEADLINE = range(9)


@inlined
def add_share(program: Program, cut: int, task: int, cpu: int, coefficient: float) -> None:
    if cpu == STATION:
        program.cuts[cut, of_task(task, LOCAL_SHARE)] -= coefficient
        program.cuts[cut, of_task(task, FORWARDED_SHARE)] -= coefficient
        program.cuts[cut, len(program.weights)] -= coefficient
    else:
        program.cuts[cut, of_task(task, LOCAL_SHARE if cpu == LOCAL else FORWARDED_SHARE)] += coefficient


@inlined
def _add_sent_share(program: Program, cut: int, task: int, coefficient: float) -> None:
    program.cuts[cut, of_task(task, LOCAL_SHARE)] -= coefficient
    program.cuts[cut, len(program.weights)] -= coefficient


@inlined
def clear(program: Program, cut: int) -> None:
    for number in range(len(program.weights) + 1):
        program.cuts[cut, number] = 0.0


class _Wait(NamedTuple):
    """A linear function that is at most what a task waits for a CPU."""

    busy: int  # the variable
    per_busy: float
    per_share: float
    constant: float
    value: float  # at the program's values


@inlined
def wait_of(relaxation: Relaxation, task: int, cpu: int) -> _Wait:
    """The highest one. A task waits for the whole busy time if it has a part there, and else not at all."""
    problem, leaf, program, units, _ = relaxation
    busy = program.variables[cpu]
    if has(leaf.absent, task, cpu):
        return _Wait(cpu, 0.0, 0.0, 0.0, 0.0)
    if problem.cpus[cpu].is_allocated:
        whole = full_speed_s(problem, task, cpu) * units.per_s
        least = whole * share_of(program, task, cpu)
        if cpu == LOCAL:  # it may take as long as its task
            return _Wait(cpu, 0.0, whole, 0.0, least)
        stretch = stretch_of(problem, task, cpu)
        return _Wait(stretch, 1.0, whole, 0.0, least + program.variables[stretch].value)
    if has(leaf.present, task, cpu):
        return _Wait(cpu, 1.0, 0.0, 0.0, busy.value)
    share = share_of(program, task, cpu)
    least = max(busy.low, problem.tasks[task].cycles * units.per_s / problem.cpus[cpu].hz)
    if busy.value - busy.high * (1 - share) > least * share:
        return _Wait(cpu, 1.0, busy.high, -busy.high, busy.value - busy.high * (1 - share))
    return _Wait(cpu, 0.0, least, 0.0, least * share)


@inlined
def _least_wait(relaxation: Relaxation, task: int) -> float:
    """Wherever the task goes: no part of it is sent, or one waits at a server."""
    problem, leaf, program, units, _ = relaxation
    least = problem.tasks[task].cycles * units.per_s / problem.cpus[LOCAL].hz
    for cpu in (STATION, MACRO):
        if not has(leaf.absent, task, cpu):
            least = min(least, program.variables[cpu].low)
    return least


class _Violation(NamedTuple):
    size: float
    kind: int
    subject: int  # a variable, a CPU or a task


@inlined
def _worse(worst: _Violation, size: float, kind: int, subject: int) -> _Violation:
    return _Violation(size, kind, subject) if size > worst.size else worst


@inlined
def _most_violated(relaxation: Relaxation) -> _Violation:
    """Of the linear inequalities. `_write` has each one again, as a cut."""
    problem, leaf, program, units, _ = relaxation
    variables, worst = program.variables, _Violation(_MET, -1, 0)
    for number in range(len(program.weights)):
        variable = variables[number]
        worst = _worse(worst, max(variable.low - variable.value, variable.value - variable.high), _RANGE, number)
    if worst.kind == _RANGE:
        return worst
    per_bit = units.per_s / problem.link.bps_per_nat
    local_cycles = station_cycles = macro_cycles = latency = 0.0
    for task in range(len(problem.tasks)):
        cycles, bits = problem.tasks[task].cycles, problem.tasks[task].bits
        local, forwarded = share_of(program, task, LOCAL), share_of(program, task, MACRO)
        at_station = 1 - local - forwarded
        upload, time = variables[of_task(task, UPLOAD_TIME)].value, variables[of_task(task, TASK_TIME)].value
        on_the_way = upload + forwarded * bits * problem.cpus[MACRO].s_per_bit * units.per_s
        waits = wait_of(relaxation, task, STATION).value + wait_of(relaxation, task, MACRO).value
        least_waits = local * _least_wait(relaxation, task)
        least_waits += at_station * variables[STATION].low + forwarded * variables[MACRO].low
        worst = _worse(worst, abs(at_station) if has(leaf.absent, task, STATION) else -at_station, _STATION_SHARE, task)
        sent = 1 - local - ROUNDING  # on a useless link, the rounding of a share is a long upload
        worst = _worse(worst, sent * bits * per_bit / leaf.most_nats - upload, _FASTEST, task)
        if leaf.least_nats > SLOWEST_NATS:  # else it says little, in huge numbers
            worst = _worse(worst, upload - (1 - local) * bits * per_bit / leaf.least_nats, _SLOWEST, task)
        worst = _worse(worst, wait_of(relaxation, task, LOCAL).value - time, _LOCAL_TIME, task)
        worst = _worse(worst, on_the_way + waits - time, _REMOTE_TIME, task)
        worst = _worse(worst, on_the_way + least_waits - time, _ANY_ROUTE, task)
        local_cycles, station_cycles = local_cycles + local * cycles, station_cycles + at_station * cycles
        macro_cycles, latency = macro_cycles + forwarded * cycles, latency + time
    cpus = problem.cpus
    if not cpus[LOCAL].is_allocated:
        worst = _worse(worst, abs(local_cycles * units.per_s / cpus[LOCAL].hz - variables[LOCAL].value), _BUSY, LOCAL)
    if not cpus[STATION].is_allocated:
        worst = _worse(
            worst, station_cycles * units.per_s / cpus[STATION].hz - variables[STATION].value, _BUSY, STATION
        )
        worst = _worse(worst, macro_cycles * units.per_s / cpus[MACRO].hz - variables[MACRO].value, _BUSY, MACRO)
    return _worse(worst, latency - problem.device.deadline_s * units.per_s - variables[LATE].value, _DEADLINE, 0)


@inlined
def _write(relaxation: Relaxation, kind: int, subject: int, cut: int) -> None:
    problem, leaf, program, units, _ = relaxation
    cuts, least = program.cuts, len(program.weights)
    if kind == _RANGE:
        variable = program.variables[subject]
        cuts[cut, subject] = 1.0 if variable.value < variable.low else -1.0
        cuts[cut, least] = variable.low if variable.value < variable.low else -variable.high
    elif kind == _STATION_SHARE:  # it is at least 0, and no more if it is absent
        add_share(program, cut, subject, STATION, 1.0 if share_of(program, subject, STATION) < 0 else -1.0)
    elif kind == _BUSY:  # a CPU is busy for the device's own cycles. The device's CPU is for no longer
        own = 0.0
        for task in range(len(problem.tasks)):
            whole = problem.tasks[task].cycles * units.per_s / problem.cpus[subject].hz
            add_share(program, cut, task, subject, -whole)
            own += whole * share_of(program, task, subject)
        cuts[cut, subject] = 1.0
        if subject == LOCAL and own < program.variables[LOCAL].value:
            for number in range(least + 1):
                cuts[cut, number] *= -1
    elif kind == _DEADLINE:
        for task in range(len(problem.tasks)):
            cuts[cut, of_task(task, TASK_TIME)] = -1.0
        cuts[cut, LATE], cuts[cut, least] = 1.0, -problem.device.deadline_s * units.per_s
    elif kind <= _SLOWEST:
        sign, nats = (1.0, leaf.most_nats) if kind == _FASTEST else (-1.0, leaf.least_nats)
        whole = problem.tasks[subject].bits * units.per_s / (problem.link.bps_per_nat * nats)
        cuts[cut, of_task(subject, UPLOAD_TIME)] = sign
        _add_sent_share(program, cut, subject, -sign * whole)
    else:
        cuts[cut, of_task(subject, TASK_TIME)] = 1.0
        if kind != _LOCAL_TIME:
            backhaul = problem.tasks[subject].bits * problem.cpus[MACRO].s_per_bit * units.per_s
            cuts[cut, of_task(subject, UPLOAD_TIME)], cuts[cut, of_task(subject, FORWARDED_SHARE)] = -1.0, -backhaul
        for cpu in range(CPUS):
            if kind == _ANY_ROUTE:
                least_wait = _least_wait(relaxation, subject) if cpu == LOCAL else program.variables[cpu].low
                add_share(program, cut, subject, cpu, -least_wait)
            elif (cpu == LOCAL) == (kind == _LOCAL_TIME):
                wait = wait_of(relaxation, subject, cpu)
                add_share(program, cut, subject, cpu, -wait.per_share)
                cuts[cut, wait.busy] -= wait.per_busy
                cuts[cut, least] += wait.constant


@inlined
def shortfall_of(program: Program, cut: int) -> float:
    shortfall = program.cuts[cut, len(program.weights)]
    for number in range(len(program.weights)):
        shortfall -= program.cuts[cut, number] * program.variables[number].value
    return shortfall


@inlined
def linear_cut(relaxation: Relaxation, cut: int) -> bool:
    """Writes the most violated linear inequality as this cut. Returns whether any is violated by more than rounding."""
    worst = _most_violated(relaxation)
    if worst.kind < 0:
        return False
    clear(relaxation.program, cut)
    _write(relaxation, worst.kind, worst.subject, cut)
    return shortfall_of(relaxation.program, cut) > worst.size / 2


@inlined
def nats_of(relaxation: Relaxation, first: int, stop: int, more_s: float) -> float:
    """The rate at which these tasks' bits are sent in their upload times and so much more, within the leaf's range."""
    problem, leaf, program, units, _ = relaxation
    bits, upload_s = 0.0, more_s
    for task in range(first, stop):
        bits += problem.tasks[task].bits * (1 - share_of(program, task, LOCAL))
        upload_s += program.variables[of_task(task, UPLOAD_TIME)].value / units.per_s
    if problem.device.has_fixed_power or not bits < leaf.most_nats * problem.link.bps_per_nat * upload_s:
        return leaf.most_nats
    return max(bits / (problem.link.bps_per_nat * upload_s), leaf.least_nats)


@loop
def upload_cut(relaxation: Relaxation, cut: int, common_nats: float) -> float:
    """Writes the tangent to the uploads' energy at this rate, or at each task's own if it is 0.

    Returns the joules by which it is violated.
    """
    problem, _, program, units, _ = relaxation
    if problem.device.has_fixed_power:  # the energy is then linear in the upload times
        return 0.0
    clear(program, cut)
    program.cuts[cut, UPLOAD_ENERGY], per_bit, per_s = 1.0, 0.0, 0.0
    for task in range(len(problem.tasks)):
        if task == 0 or common_nats == 0:
            nats = common_nats if common_nats > 0 else nats_of(relaxation, task, task + 1, 0.0)
            snr = math.expm1(nats)
            per_bit = (1 + snr) / (problem.link.snr_per_watt * problem.link.bps_per_nat)
            saved = snr * snr / 2 if snr < 1e-4 else ((1 + snr) * nats - snr) * (1 + 1e-10)  # never rounded down
            per_s = saved / problem.link.snr_per_watt
        program.cuts[cut, of_task(task, UPLOAD_TIME)] = per_s * units.per_j / units.per_s
        _add_sent_share(program, cut, task, -per_bit * problem.tasks[task].bits * units.per_j)
    return shortfall_of(program, cut) / units.per_j


@inlined
def local_cut(relaxation: Relaxation, cut: int) -> float:
    """Writes a tangent to the local energy beyond an even split's. Returns the joules by which it is violated."""
    problem, _, program, units, _ = relaxation
    device, busy = problem.device, program.variables[LOCAL].value
    if len(problem.tasks) == 1 or busy <= 0 or device.scales_its_speed:
        return 0.0
    clear(program, cut)
    program.cuts[cut, UNEVEN_ENERGY], per_cycle = 1.0, device.joule_per_cycle * units.per_j
    for task in range(len(problem.tasks)):
        cycles, time = problem.tasks[task].cycles, program.variables[of_task(task, TASK_TIME)].value
        own = cycles * share_of(program, task, LOCAL) * units.per_s / device.cpu_hz
        speed = min(own / min(time, busy), 1.0) if own > 0 and time > 0 else 0.0  # sigma
        even = problem.cpus[LOCAL].joule_per_cycle * units.per_j
        program.cuts[cut, of_task(task, LOCAL_SHARE)] = (even - 3 * per_cycle * speed**2) * cycles
        longest = of_task(task, TASK_TIME) if time < busy else LOCAL
        program.cuts[cut, longest] += 2 * per_cycle * speed**3 * device.cpu_hz / units.per_s
    return shortfall_of(program, cut) / units.per_j
