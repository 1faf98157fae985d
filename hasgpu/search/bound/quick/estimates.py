"""How much a device's bound would rise in worse conditions, from its last solution. These steer, and prove nothing."""

import math
from typing import Any

from hasgpu.backend.compiler.loops.scalar import inlined
from hasgpu.search.bound.quick.subproblem import most_per_s
from hasgpu.search.bound.quick.tuning import REFINING
from hasgpu.search.bound.quick.uplink import hurrying_j


@inlined
def _beyond_the_slope(device: Any, solution: Any, delay_s: float) -> float:
    """A second's value rises as the device sends faster, and jumps to its penalty once it has no time to spare."""
    if not (delay_s > 0 and solution.nats > 0):
        return 0.0
    absorbed_s, per_s = max(min(delay_s, solution.spare_s), 0.0), 1.0 * solution.deadline_multiplier
    overdue_share = min(delay_s / device.deadline_s, REFINING.overdue_share)
    overdue_j = max(0.0, most_per_s(device) - per_s) * (delay_s - absorbed_s) * overdue_share
    if per_s <= device.latency_weight * (1 + 1e-6):  # it is early, so it need not hurry
        return float(overdue_j)
    at_top_power_j = device.max_power_w * solution.upload_s
    return float(
        overdue_j + min(hurrying_j(per_s, 1.0 * solution.nats, 1.0 * solution.upload_s, absorbed_s), at_top_power_j)
    )


@inlined
def rise_by_band(device: Any, solution: Any, narrower: float) -> float:
    """If its band is divided by 1 + `narrower`."""
    if not narrower > 1e-6:
        return 0.0
    rise_j = solution.uplink_j * narrower + _beyond_the_slope(device, solution, solution.upload_s * narrower)
    return float(min(rise_j, device.alone_j))


@inlined
def rise_by_wait(device: Any, solution: Any, busy_s: float) -> float:
    """If its station is busy for so long."""
    rise_j = max(solution.wait_j_per_s * busy_s - solution.waiting_j, 0.0)
    overdue_j = _beyond_the_slope(device, solution, solution.waits * busy_s - solution.waiting_s)
    return float(min(rise_j + overdue_j, device.alone_j))


@inlined
def rise_by_macro_wait(device: Any, solution: Any, macro_busy_s: float) -> float:
    longer_s = max(macro_busy_s - solution.macro_busy_s, 0.0)
    overdue_j = _beyond_the_slope(device, solution, solution.macro_waits * longer_s)
    return float(min(solution.macro_wait_j_per_s * longer_s + overdue_j, device.alone_j))


@inlined
def rise_by_interference(device: Any, solution: Any, snr_per_watt: float, interference: float) -> float:
    """Under NOMA, if its interference is so many nats. It keeps its rate while its power allows."""
    if not (solution.nats > 0 and interference > solution.interference_low):
        return 0.0
    heard = snr_per_watt * math.exp(-interference)
    nats = min(solution.nats, math.log1p(device.max_power_w * heard) + 1e-12)
    slower = solution.nats / nats - 1
    before_j = math.expm1(solution.nats) * math.exp(solution.interference_low) / snr_per_watt * solution.upload_s
    after_j = math.expm1(nats) / heard * solution.upload_s * (1 + slower)
    time_j = max(solution.uplink_j - before_j, 0.0) * slower
    overdue_j = _beyond_the_slope(device, solution, solution.upload_s * slower)
    return float(min(after_j - before_j + time_j + overdue_j, device.alone_j))
