"""Step 4: a lower bound on one device's cost in given conditions, by a small branch and bound over spans."""

import math
from typing import Any, NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.multipliers import Dual, best_dual
from hasgpu.search.bound.quick.routes import BRANCHED_TASKS, FREE, allowed
from hasgpu.search.bound.quick.spans import branch_on_count, branch_on_cycles, branch_on_route, open_span
from hasgpu.search.bound.quick.subproblem import ROUNDING, Conditions, Device, Usage, no_usage
from hasgpu.search.bound.quick.tuning import DEVICE, WORK
from hasgpu.search.bound.quick.uplink import hurrying_j
from hasgpu.search.bound.quick.ways import fit_into, most_local_gain, usage_of
from hasgpu.search.bound.quick.whole_tasks import enumerated

_SOLVED = 10**6  # the depth of a span in which there is no more to do
_NEW_SPANS = 3  # the most that one step adds


class Start(NamedTuple):
    """Where a like subproblem had its optimum."""

    local_parts: int  # 0 if none is known
    local_cycles: float
    deadline_multiplier: float  # NaN if none is known


class DeviceBound(NamedTuple):
    value: float
    slack_j: float  # about how much a longer search could add
    usage: Usage
    start: Start
    work: int  # tasks whose ways were costed


@inlined
def no_start() -> Start:
    return Start(0, 0.0, math.nan)


@inlined
def _lowest(spans: Any, count: int) -> int:
    lowest = 0
    for number in range(1, count):
        if spans[number].bound < spans[lowest].bound:
            lowest = number
    return lowest


@loop
def _undecided_task(
    device: Device, conditions: Conditions, span: Any, dual: Dual, usage: Usage, tolerance_j: float
) -> int:
    """A free task to branch on, if the relaxation mixes routes or understates the device's own queue. Else -1.

    With local parts even fixed routes understate that queue, so it is left to the station's cases.
    """
    if conditions.macro_busy_s == math.inf:
        return -1
    own_busy_s = max(conditions.busy_s, usage.load / conditions.cpu_hz)
    missing_s = max(usage.waits * own_busy_s - usage.waiting_s, 0.0)
    absorbed_s = min(missing_s, usage.spare_s)
    understated_j = usage.wait_j_per_s * own_busy_s - usage.waiting_j
    understated_j += hurrying_j(dual.point.deadline_multiplier, usage.nats, usage.upload_s, absorbed_s)
    understated_j += device.penalty_per_s * (missing_s - absorbed_s)
    is_understated = understated_j > tolerance_j and span.most == 0
    mixed = dual.undecided if dual.duality_gap_j > tolerance_j else 0
    for task in range(min(device.task_count, BRANCHED_TASKS)):
        if allowed(span, task) == FREE and (is_understated or mixed >> task & 1):
            return task
    return -1


@loop
def _open_local_spans(spans: Any, parent: Any, count: int, device: Device, start: Start, away: Dual) -> int:
    """The parent's plans that have a local part. The start's count has a span of its own, which comes first."""
    tasks = device.task_count
    per_s = away.point.deadline_multiplier
    per_s = min(per_s, max(parent.bound / device.deadline_s, 1e-3 * per_s, device.latency_weight))
    first = start.local_parts if start.local_parts else tasks
    for fewest, most in ((first, first), (first + 1, tasks), (1, first - 1)):
        if fewest > most:
            continue
        span = spans[count]
        open_span(span, device, fewest, most, parent.bound)
        span.routes, span.deadline_multiplier = parent.routes, per_s
        if fewest == start.local_parts and 0 < start.local_cycles < span.high:
            span.next_cycles, span.deadline_multiplier = start.local_cycles, start.deadline_multiplier
        elif away.value > DEVICE.dear_link * device.alone_j:
            span.next_cycles = span.high * (1 - 1e-6)
        count += 1
    return count


@loop
def _partial_bound(
    device: Device, conditions: Conditions, spans: Any, start: Start, tolerance_j: float, enough_j: float
) -> DeviceBound:
    tasks = device.task_count
    usage = no_usage()
    if tasks == 0:
        return DeviceBound(0.0, 0.0, usage, start, 1)
    cheapest_j = min(device.joule_per_cycle / tasks**2, conditions.joule_per_cycle, conditions.macro_joule_per_cycle)
    root = spans[0]
    open_span(root, device, 0, tasks, cheapest_j * device.all_cycles)
    known_per_s = start.deadline_multiplier
    root.deadline_multiplier = known_per_s if known_per_s > 0 else conditions.link.max_power_w / 10
    root.routes = 0
    incumbent_j, best, count, costings = device.alone_j, start, 1, 0
    while True:
        number = _lowest(spans, count)
        span = spans[number]
        rough_j = DEVICE.rough * (incumbent_j - enough_j) if span.bound > enough_j else 0.0
        is_close = not span.bound < incumbent_j - max(tolerance_j, rough_j)
        if is_close or span.depth >= DEVICE.most_depth or count + _NEW_SPANS > len(spans):
            slack_j = max(incumbent_j - span.bound, 0.0) if is_close else 0.0
            return DeviceBound(span.bound, slack_j, usage, best, (costings + 1) * tasks)
        if span.undecided_task >= 0:
            count = branch_on_route(spans, number, count)
            continue
        if 0 < span.fewest < span.most and span.depth >= DEVICE.depth_before_counts:
            count = branch_on_count(spans, number, count, device)
            continue

        most, per_s = span.most, span.deadline_multiplier
        if span.fewest == 0:
            span.most = 0
            dual = best_dual(device, conditions, span, 0.0, per_s, tolerance_j / 10, incumbent_j)
        else:
            dual = best_dual(
                device, conditions, span, span.next_cycles, per_s, tolerance_j / 2, min(incumbent_j, enough_j)
            )
        costings += dual.costings
        if dual.top_j - tolerance_j / 2 < incumbent_j and dual.value < incumbent_j and span.fewest == span.most:
            fit_into(device, dual.point.local_cycles)
            found = usage_of(device, conditions, span, dual.point.deadline_multiplier, dual.relief_s)
            span.undecided_task = _undecided_task(device, conditions, span, dual, found, tolerance_j)
            if span.undecided_task < 0 or incumbent_j == device.alone_j:
                usage, best = found, Start(span.most, dual.point.local_cycles, dual.point.deadline_multiplier)
            if span.undecided_task < 0:
                incumbent_j = max(dual.value, dual.top_j - tolerance_j / 2)
        elif dual.top_j < incumbent_j - tolerance_j:  # no X will do better until the counts are parted
            span.depth = DEVICE.depth_before_counts
        if span.fewest:
            count = branch_on_cycles(spans, number, count, device, dual)
            continue

        per_s = span.deadline_multiplier = dual.point.deadline_multiplier
        gain_j = most_local_gain(device, conditions, per_s) if most else 0.0
        with_local_j = dual.value - ROUNDING * abs(dual.value) - gain_j
        if span.bound < with_local_j < math.inf:
            span.bound = with_local_j
        if span.undecided_task >= 0 and gain_j <= tolerance_j:  # local work may not matter on any route
            span.most = most
            continue
        if most:
            count = _open_local_spans(spans, span, count, device, start, dual)
        if span.bound < dual.value < math.inf:
            span.bound = dual.value
        if span.undecided_task < 0:
            span.depth = _SOLVED


@loop
def device_bound(
    device: Device, conditions: Conditions, spans: Any, start: Start, tolerance_j: float, enough_j: float
) -> DeviceBound:
    """Within the tolerance of what the relaxation allows; less closely if that is well above `enough_j`."""
    if not (device.has_whole_tasks and device.task_count):
        return _partial_bound(device, conditions, spans, start, tolerance_j, enough_j)
    whole = enumerated(device, conditions, DEVICE.branches_for_a_span * len(spans))
    value, work = whole.value, 1 + whole.branches * device.task_count // WORK.routed_for_one
    if not whole.is_exact:  # whole tasks are one way to split them
        partial = _partial_bound(device, conditions, spans, no_start(), tolerance_j, enough_j)
        value, work = max(value, partial.value), work + partial.work
    return DeviceBound(value, 0.0, whole.usage, Start(0, 0.0, whole.deadline_multiplier), work)
