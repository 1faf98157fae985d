"""The subproblem of one device: what it is given, and what its solution tells the steps above it."""

from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.scalar import inlined
from hasgpu.search.bound.quick.uplink import Link

ROUNDING = 1e-13  # of the terms of a sum, which may be far larger than the sum

TASK = np.dtype(
    [("cycles", "f8"), ("cycles_per_bit", "f8")]
    # Room for ways.py: its cheapest way without a local part and with one, their values, and what was chosen.
    + [("away", "i4"), ("home", "i4"), ("away_j", "f8"), ("home_j", "f8"), ("order", "i4"), ("way", "i4")]
    + [(name, "f8") for name in ("exposed_j", "hidden_j", "kink", "movable")]  # room for balance.py
    + [("route", "i8")]  # and for whole_tasks.py
)


class Device(NamedTuple):
    cpu_hz: float  # f
    joule_per_cycle: float  # e: when one task has the whole CPU
    deadline_s: float  # D
    penalty_per_s: float  # alpha
    latency_weight: float  # w
    has_whole_tasks: bool
    all_cycles: float  # C
    alone_j: float  # its cost if it sends nothing
    task_count: int  # K
    tasks: Any  # by falling cycles
    ways: Any  # [task, way]: room for ways.py


@inlined
def most_per_s(device: Any) -> float:
    """The highest deadline multiplier: what a second costs a device that is late."""
    return float(device.latency_weight + device.penalty_per_s)


@inlined
def clipped_per_s(device: Device, per_s: float) -> float:
    """The proof needs a deadline multiplier in this range. One that was kept in float32 may have left it."""
    return min(max(per_s, device.latency_weight), most_per_s(device))


@inlined
def at_the_deadline_j(device: Device, per_s: float) -> float:
    """What this multiplier charges for the seconds up to the deadline beyond their weight, and so gives back."""
    return (per_s - device.latency_weight) * device.deadline_s if per_s > device.latency_weight else 0.0


class Conditions(NamedTuple):
    """The best that a device can meet at its station, and at the macro cell if it may forward there."""

    link: Link
    cpu_hz: float  # F
    busy_s: float  # beta
    joule_per_cycle: float  # with the load multiplier
    macro_busy_s: float  # infinite where nothing can be forwarded
    macro_joule_per_cycle: float
    backhaul_joule_per_bit: float
    backhaul_s_per_bit: float


class Point(NamedTuple):
    """A value of X, with the multipliers at which the tasks' ways are costed there."""

    local_cycles: float  # X
    deadline_multiplier: float  # mu
    local_multiplier: float  # rho, of the constraint that the tasks' local cycles add up to X


class Usage(NamedTuple):
    """What the relaxed solution takes. It steers the search, and proves nothing."""

    load: float  # cycles at its station
    forwarded: float  # cycles
    nats: float  # of its fastest upload
    upload_s: float  # at that rate
    uplink_j: float  # pi y: what the cost falls by for each e-fold of band
    spare_s: float  # that its tasks could lose, at full power, before it is later
    waits: float  # tasks that wait at its station
    macro_waits: float
    wait_j_per_s: float  # what a second more at its station would cost it
    macro_wait_j_per_s: float
    waiting_s: float  # that the relaxation assumes at its station, over all tasks
    waiting_j: float  # what it charges for that


@inlined
def no_usage() -> Usage:
    """Of a device that sends nothing."""
    return Usage(
        load=0.0,
        forwarded=0.0,
        nats=0.0,
        upload_s=0.0,
        uplink_j=0.0,
        spare_s=0.0,
        waits=0.0,
        macro_waits=0.0,
        wait_j_per_s=0.0,
        macro_wait_j_per_s=0.0,
        waiting_s=0.0,
        waiting_j=0.0,
    )
