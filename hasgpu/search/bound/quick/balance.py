"""A guess of the local multiplier at which the tasks' local cycles add up to X. It steers, and proves nothing.

It holds the tasks to their last ways. A task then keeps more as the multiplier rises: first while its upload is
exposed, up to the kink where that ends with local work, and later again while its upload is hidden.
"""

import math
from typing import Any

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick import routes
from hasgpu.search.bound.quick.splits import Split, kept_if_hidden, remote_joule
from hasgpu.search.bound.quick.subproblem import Conditions, Device
from hasgpu.search.bound.quick.uplink import cut_at
from hasgpu.search.bound.quick.ways import LOCAL, SPLIT

_SECANT_STEPS = 2


@inlined
def _with_the_count_of(device: Device, span: Any, local_cycles: float) -> None:
    """If the last ways cannot be the span's, the largest tasks get a local part."""
    count, held, fixed = 0, 0.0, 0.0
    for task in device.tasks[: device.task_count]:
        count += task.way >= SPLIT
        held += task.cycles if task.way >= SPLIT else 0.0
        fixed += task.cycles if task.way == LOCAL else 0.0
    if not (span.fewest <= count <= span.most and fixed < local_cycles <= held):
        for number in range(device.task_count):
            by_macro = device.tasks[number].way % 2
            device.tasks[number].way = SPLIT + by_macro if number < span.most else by_macro


@inlined
def _describe_tasks(device: Device, conditions: Conditions, span: Any, split: Split) -> float:
    """Returns the cycles that the split tasks are to keep."""
    siblings = routes.siblings_of(device, conditions, span, split.cut.per_s, split.local_cycles)
    wanted, held, bits_per_cycle, count = split.local_cycles, 0.0, 0.0, 0
    for task in device.tasks[: device.task_count]:
        wanted -= task.cycles if task.way == LOCAL else 0.0
        if SPLIT <= task.way < LOCAL:
            held, bits_per_cycle, count = held + task.cycles, bits_per_cycle + 1 / task.cycles_per_bit, count + 1
    mean_bits = max(held - wanted, 0.0) * bits_per_cycle / (count * count)
    hidden_cut = cut_at(split.link, min(mean_bits / (split.local_s * split.link.bps_per_nat), split.cut.nats))
    for number in range(device.task_count):
        task = device.tasks[number]
        task.movable = task.kink = 0.0
        if SPLIT <= task.way < LOCAL:
            station, macro, may = routes.routes_of(
                device, conditions, span, number, siblings, split.cut.per_s, split.local_cycles
            )
            route = macro if may == routes.MACRO or (task.way % 2 and may != routes.STATION) else station
            task.exposed_j = remote_joule(task, route, split.cut)
            task.hidden_j = min(remote_joule(task, route, hidden_cut), task.exposed_j)
            task.movable = min(task.cycles, split.local_cycles)
            task.kink = min(kept_if_hidden(split, task, route, split.cut.nats), task.movable)
    return wanted


@inlined
def _kept(device: Device, curve: float, multiplier: float) -> float:
    kept = 0.0
    for task in device.tasks[: device.task_count]:
        if task.movable > 0:
            if multiplier + task.hidden_j > curve * task.kink * task.kink:
                kept += min(math.sqrt((multiplier + task.hidden_j) / curve), task.movable)
            elif multiplier + task.exposed_j > 0:
                kept += min(math.sqrt((multiplier + task.exposed_j) / curve), task.kink)
    return kept


@loop
def balancing_multiplier(device: Device, conditions: Conditions, span: Any, split: Split) -> float:
    _with_the_count_of(device, span, split.local_cycles)
    wanted = _describe_tasks(device, conditions, span, split) * (1 - 1e-12)
    curve = (3 * device.joule_per_cycle + 1e-30) / (split.local_cycles * split.local_cycles)
    low, high, at_low, at_high = -math.inf, math.inf, 0.0, wanted
    for task in device.tasks[: device.task_count]:
        at_kink, at_end = curve * task.kink * task.kink, curve * task.movable * task.movable
        corners = at_kink - task.exposed_j, at_kink - task.hidden_j, -task.exposed_j, at_end - task.hidden_j
        for corner in corners:
            if task.movable > 0 and low < corner < high:
                kept = _kept(device, curve, corner)
                if kept < wanted:
                    low, at_low = corner, kept
                else:
                    high, at_high = corner, kept
    if not math.isfinite(low + high):
        return low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    middle = low
    for step in range(_SECANT_STEPS + 1):  # between two corners, the sum is much like one square root
        share = (wanted - at_low) / (at_high - at_low)
        middle = low + (high - low) * share * (wanted + at_low) / (at_high + at_low)
        if step < _SECANT_STEPS:
            kept = _kept(device, curve, middle)
            if kept < wanted:
                low, at_low = middle, kept
            else:
                high, at_high = middle, kept
    return middle
