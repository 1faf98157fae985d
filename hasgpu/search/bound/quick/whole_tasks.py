"""Step 11: one device's least cost where tasks move whole, by a depth-first search over their routes."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.subproblem import ROUNDING, Conditions, Device, Usage, at_the_deadline_j, most_per_s
from hasgpu.search.bound.quick.uplink import Cut, cut_at, cut_for

_ROUTES = _STATION, _MACRO, _LOCAL = 0, 1, 2  # in the order in which they are tried


class Enumerated(NamedTuple):
    value: float
    is_exact: bool  # else the search ran out of branches
    usage: Usage  # of the best plan that was seen
    deadline_multiplier: float
    branches: int


class _Decided(NamedTuple):
    """Sums over the tasks that have a route."""

    local_tasks: int
    local_cycles: float
    local_cubes: float
    waits: int
    load: float
    macro_waits: int
    forwarded: float
    sent_bits: float
    remote_j: float  # at the servers and in the backhaul
    time_s: float  # but for the upload


@inlined
def _decided(device: Device, conditions: Conditions, count: int) -> _Decided:
    """Of the first so many tasks."""
    local_tasks = waits = macro_waits = 0
    local_cycles = cubes = load = forwarded = sent_bits = forwarded_bits = 0.0
    for number in range(count):
        task = device.tasks[number]
        bits = task.cycles / task.cycles_per_bit
        if task.route == _LOCAL:
            local_tasks, local_cycles, cubes = local_tasks + 1, local_cycles + task.cycles, cubes + task.cycles**3
        elif task.route == _STATION:
            waits, load, sent_bits = waits + 1, load + task.cycles, sent_bits + bits
        else:
            macro_waits, forwarded = macro_waits + 1, forwarded + task.cycles
            sent_bits, forwarded_bits = sent_bits + bits, forwarded_bits + bits
    remote_j = load * conditions.joule_per_cycle
    time_s = local_tasks * local_cycles / device.cpu_hz + waits * max(conditions.busy_s, load / conditions.cpu_hz)
    if macro_waits:
        remote_j += forwarded * conditions.macro_joule_per_cycle + forwarded_bits * conditions.backhaul_joule_per_bit
        time_s += macro_waits * conditions.macro_busy_s + forwarded_bits * conditions.backhaul_s_per_bit
    return _Decided(local_tasks, local_cycles, cubes, waits, load, macro_waits, forwarded, sent_bits, remote_j, time_s)


@loop
def _bound_at(device: Device, conditions: Conditions, decided: _Decided, count: int, cut: Cut) -> float:
    """On every plan with these routes for the first `count` tasks. Each other task takes its cheapest route alone."""
    most_local = decided.local_cycles
    for number in range(count, device.task_count):
        most_local += device.tasks[number].cycles
    per_cube_j = device.joule_per_cycle / (most_local * most_local) if most_local > 0 else 0.0
    value = per_cube_j * decided.local_cubes + decided.remote_j
    value += cut.per_bit * decided.sent_bits + cut.per_s * decided.time_s
    busy_s = max(conditions.busy_s, decided.load / conditions.cpu_hz)
    for number in range(count, device.task_count):
        task = device.tasks[number]
        bits = task.cycles / task.cycles_per_bit
        local_s = (decided.local_cycles + (decided.local_tasks + 1) * task.cycles) / device.cpu_hz
        longer_s = max(conditions.busy_s, (decided.load + task.cycles) / conditions.cpu_hz)
        waiting_s = longer_s + decided.waits * (longer_s - busy_s)
        sent_j = conditions.joule_per_cycle * task.cycles + cut.per_s * waiting_s
        if conditions.macro_busy_s < math.inf:
            macro_j = conditions.macro_joule_per_cycle * task.cycles + conditions.backhaul_joule_per_bit * bits
            sent_j = min(sent_j, macro_j + cut.per_s * (conditions.macro_busy_s + conditions.backhaul_s_per_bit * bits))
        value += min(sent_j + cut.per_bit * bits, per_cube_j * task.cycles**3 + cut.per_s * local_s)
    return value * (1 - 10 * ROUNDING) - at_the_deadline_j(device, cut.per_s) * (1 + ROUNDING)


@inlined
def _best_cut(device: Device, conditions: Conditions, decided: _Decided, calm: Cut, hurried: Cut) -> Cut:
    """For a whole plan. It meets its deadline at the lowest value of a second, misses it at the highest, or just meets
    it at a rate between theirs.
    """
    spare_s = device.deadline_s - decided.time_s
    needed = decided.sent_bits / (spare_s * conditions.link.bps_per_nat) if spare_s > 0 else math.inf
    if needed <= calm.nats:
        return calm
    if needed >= hurried.nats:
        return hurried
    cut = cut_at(conditions.link, needed)
    return cut if cut.per_s < hurried.per_s else hurried


@inlined
def _usage_of(device: Device, conditions: Conditions, plan: _Decided, cut: Cut) -> Usage:
    link, nats = conditions.link, cut.nats if plan.sent_bits > 0 else 0.0
    waiting_s = plan.waits * max(conditions.busy_s, plan.load / conditions.cpu_hz)
    return Usage(
        load=plan.load,
        forwarded=plan.forwarded,
        nats=nats,
        upload_s=plan.sent_bits / max(nats * link.bps_per_nat, 1e-20),
        uplink_j=cut.per_bit * plan.sent_bits,
        spare_s=max(device.deadline_s - plan.time_s - plan.sent_bits / (link.top_nats * link.bps_per_nat), 0.0),
        waits=1.0 * plan.waits,
        macro_waits=1.0 * plan.macro_waits,
        wait_j_per_s=cut.per_s * plan.waits,
        macro_wait_j_per_s=cut.per_s * plan.macro_waits,
        waiting_s=waiting_s,
        waiting_j=cut.per_s * waiting_s,
    )


@loop
def enumerated(device: Device, conditions: Conditions, most_branches: int) -> Enumerated:
    """A branch that is not followed, for want of branches, counts with its own bound."""
    calm, hurried = cut_for(conditions.link, device.latency_weight), cut_for(conditions.link, most_per_s(device))
    best, best_cut, least_j, open_j = _decided(device, conditions, 0), calm, math.inf, math.inf
    depth, branches = 0, 0
    device.tasks[0].route = _STATION
    while depth >= 0:
        task = device.tasks[depth]
        if task.route == len(_ROUTES):
            depth -= 1
            if depth >= 0:
                device.tasks[depth].route += 1
            continue
        if task.route == _MACRO and conditions.macro_busy_s == math.inf:
            task.route += 1
        decided, branches = _decided(device, conditions, depth + 1), branches + 1
        if depth + 1 == device.task_count:
            cut = _best_cut(device, conditions, decided, calm, hurried)
            value = _bound_at(device, conditions, decided, depth + 1, cut)
            if not value >= least_j:
                best, best_cut, least_j = decided, cut, value if value == value else -math.inf
        else:
            value = _bound_at(device, conditions, decided, depth + 1, calm)
            if value < least_j:
                value = max(value, _bound_at(device, conditions, decided, depth + 1, hurried))
            if not value >= least_j and (branches < most_branches or least_j == math.inf):
                depth += 1
                device.tasks[depth].route = _STATION
                continue
            open_j = min(open_j, value if value == value else -math.inf)
        task.route += 1
    usage = _usage_of(device, conditions, best, best_cut)
    return Enumerated(min(least_j, open_j), least_j <= open_j, usage, best_cut.per_s, branches)
