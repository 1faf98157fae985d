"""Step 2: the two routes of a task's offloaded cycles, each with a linear bound on its energy and time."""

from typing import Any, NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.subproblem import Conditions, Device

# What a span allows a task: anything, no forwarding, forwarding of all that it sends, or both servers.
FREE, STATION, MACRO, BOTH = range(4)
BRANCHED_TASKS = 31  # a span has two bits for each of the largest tasks


class Route(NamedTuple):
    joule_per_cycle: float
    s_per_cycle: float  # of the task's own, beside their upload
    wait_s: float  # at the point's X
    wait_slope: float  # in X


class Siblings(NamedTuple):
    """How a device's tasks delay each other at its station."""

    weight: float  # omega, of a task's wait for the others
    waiting: int  # tasks that may wait there
    cycles: float  # of those


@inlined
def allowed(span: Any, task: int) -> int:
    return int((span.routes >> 2 * task) & 3) if task < BRANCHED_TASKS else FREE


@inlined
def _forwarding_j(conditions: Conditions, task: Any, per_s: float) -> float:
    """What the whole task costs more at the macro cell, leaving out its wait at the station."""
    bits = task.cycles / task.cycles_per_bit
    energy_j = (conditions.macro_joule_per_cycle - conditions.joule_per_cycle) * task.cycles
    energy_j += conditions.backhaul_joule_per_bit * bits
    return energy_j + per_s * (conditions.macro_busy_s + conditions.backhaul_s_per_bit * bits)


@loop
def siblings_of(device: Device, conditions: Conditions, span: Any, per_s: float, local_cycles: float) -> Siblings:
    """Any weight from 0 to 1 gives a bound. A higher one charges more if the free tasks stay, and credits more if they
    are forwarded, so this one makes those two equal.
    """
    waiting = staying = 0
    staying_cycles = free_cycles = forwarding_j = 0.0
    for number in range(device.task_count):
        task, routes = device.tasks[number], allowed(span, number)
        waiting += routes != MACRO
        if routes in (STATION, BOTH):
            staying, staying_cycles = staying + 1, staying_cycles + task.cycles
        elif routes == FREE:
            free_cycles += task.cycles
            forwarding_j += _forwarding_j(conditions, task, per_s)
    cycles = staying_cycles + free_cycles
    alone = cycles * max(1 - local_cycles / device.all_cycles, 0.0)  # the cycles that all tasks wait for, at weight 0
    if_they_stay = waiting * (cycles - local_cycles) - alone  # and what a weight of 1 adds
    if_forwarded = staying * cycles - staying_cycles - (waiting - 1) * free_cycles
    weight = 1.0
    if if_forwarded < 0:
        level = forwarding_j * conditions.cpu_hz / max(per_s, 1e-300) - free_cycles
        weight = min(level / ((waiting - 1) * cycles - if_forwarded), 1.0)
    all_waits_s = (alone + weight * if_they_stay) / conditions.cpu_hz
    if not (weight > 0 and if_they_stay > 0 and all_waits_s > waiting * conditions.busy_s):
        weight = 0.0
    return Siblings(weight, waiting, cycles)


@inlined
def _station_route(device: Device, conditions: Conditions, task: Any, siblings: Siblings, local_cycles: float) -> Route:
    """It waits for the station's known busy time, or for its device's own cycles, whichever looks longer."""
    s_per_cycle, weight = 1 / conditions.cpu_hz, siblings.weight
    own_s = task.cycles * (1 - local_cycles / device.all_cycles) * s_per_cycle
    if weight == 0 and own_s <= conditions.busy_s:
        return Route(conditions.joule_per_cycle, 0.0, conditions.busy_s, 0.0)
    wait_s = weight * (siblings.cycles - local_cycles) * s_per_cycle
    return Route(conditions.joule_per_cycle, (1 - weight) * s_per_cycle, wait_s, -weight * s_per_cycle)


@inlined
def _macro_route(conditions: Conditions, task: Any, credit_j: float) -> Route:
    """`credit_j` is the most that a forwarded cycle saves the device's other tasks."""
    joule = conditions.macro_joule_per_cycle + conditions.backhaul_joule_per_bit / task.cycles_per_bit
    return Route(joule - credit_j, conditions.backhaul_s_per_bit / task.cycles_per_bit, conditions.macro_busy_s, 0.0)


@inlined
def ends_of_both(conditions: Conditions, station: Route, macro: Route) -> tuple[Route, Route]:
    """A task at both servers has both waits. Its cost is linear between nearly all at the station, and nearly none."""
    is_fixed = station.s_per_cycle == 0 and station.wait_slope == 0
    relief_s = 0.0 if is_fixed else 1 / conditions.cpu_hz - station.s_per_cycle
    wait_s = station.wait_s + macro.wait_s
    return (
        Route(station.joule_per_cycle, station.s_per_cycle, wait_s, station.wait_slope),
        Route(macro.joule_per_cycle, macro.s_per_cycle - relief_s, wait_s, station.wait_slope),
    )


@inlined
def _is_futile(device: Device, conditions: Conditions, macro: Route) -> bool:
    """Whether forwarding costs at least as much energy, and as much time, as staying."""
    longest_s = max(conditions.busy_s, device.all_cycles / conditions.cpu_hz)
    return macro.joule_per_cycle >= conditions.joule_per_cycle and macro.wait_s >= longest_s


@inlined
def routes_of(
    device: Device,
    conditions: Conditions,
    span: Any,
    number: int,
    siblings: Siblings,
    per_s: float,
    local_cycles: float,
) -> tuple[Route, Route, int]:
    """A task's route by its station's server and by the macro cell's, and which of them it may take."""
    task, may = device.tasks[number], allowed(span, number)
    relieved = 0 if may == MACRO else siblings.waiting - 1
    station = _station_route(device, conditions, task, siblings, local_cycles)
    macro = _macro_route(conditions, task, per_s * siblings.weight * relieved / conditions.cpu_hz)
    if may == BOTH:
        station, macro = ends_of_both(conditions, station, macro)
    if may == FREE and _is_futile(device, conditions, macro):
        may = STATION
    return station, macro, may
