"""Step 2: given a device's local cycles X and prices for its deadline and for X, each task chooses alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.scalar import loop
from hasgpu.search.bound.uplink import Link, Tariff, tariff_at

ROUNDING = 1e-13  # of the terms of a sum, which may be far larger than the sum
_AWAY, _SPLIT, _LOCAL = 0, 2, 4  # a task's ways; one more than the first two is by the macro cell's server
_WAYS = 5

# A way's floor is a line in X. The other fields describe the plan that meets it.
WAY = np.dtype([(name, "f8") for name in ("value", "slope", "size", "local", "time_s", "wait_price", "uplink_j")])
CHOICE = np.dtype([("away", "i8"), ("home", "i8"), ("extra", "f8"), ("order", "i8")])


class Device(NamedTuple):
    cpu_hz: float
    joule_per_cycle: float  # e: the price when one task has the whole CPU
    deadline_s: float
    penalty_per_s: float
    all_cycles: float
    tasks: int
    cycles: Any  # C, for each task
    cycles_per_bit: Any
    ways: Any  # room to work in
    choices: Any


class Seat(NamedTuple):
    """What is known of a device's station, and of the macro cell if it may forward there."""

    link: Link
    cpu_hz: float
    busy_s: float  # at least
    joule_per_cycle: float  # with the toll
    macro_busy_s: float  # infinite where nothing can be forwarded
    macro_joule_per_cycle: float
    backhaul_joule_per_bit: float
    apart: bool  # a task waits for its own cycles alone, so that forwarding one relieves no other


class Use(NamedTuple):
    """What the cheapest relaxed plan takes. It only steers the search."""

    local: float  # cycles
    forwarded: float
    time_s: float
    wait_price: float  # of a second more at its station
    macro_wait_price: float
    uplink_j: float  # what its bits cost, which is what a share more of band would save


def workroom(tasks: int) -> tuple[Any, Any]:
    return np.zeros(tasks * _WAYS, WAY), np.zeros(tasks, CHOICE)


@loop
def _local_cycles(worth: float, cycles: float, total: float, energy: float) -> float:
    """Where the marginal energy of eq. 7 meets what a local cycle saves."""
    if worth <= 0:
        return 0.0
    return cycles if worth >= 3 * energy else min(total * math.sqrt(worth / (3 * energy)), cycles)


@loop
def _hidden_upload(
    link: Link,
    tariff: Tariff,
    cycles: float,
    per_bit: float,
    worth: float,
    total: float,
    energy: float,
    window_s: float,
) -> tuple[Tariff, float]:
    """The tariff and local cycles of a task whose upload just fills the time that local work takes anyway."""
    per_nat, curve = per_bit * window_s * link.bps_per_nat, 3 * energy / (total * total)
    least = 1 / (link.snr_per_watt * link.bps_per_nat * per_bit)  # what a cycle's bits cost at no power
    low, high = 0.0, min(tariff.nats, cycles / per_nat)
    local = max(cycles - per_nat * high, 0.0)
    excess = min(curve * local * local, 3 * energy) - worth
    if excess >= least * math.exp(high):
        if high < tariff.nats:
            return tariff_at(link, high), local
        price = min(excess * per_bit, tariff.per_bit)  # at full power
        return Tariff(max(tariff.per_s - (tariff.per_bit - price) * high * link.bps_per_nat, 0.0), price, high), local
    if min(curve * cycles * cycles, 3 * energy) - worth <= least:
        return tariff_at(link, 0.0), cycles
    nats = high
    for _ in range(12):
        local, bits = cycles - per_nat * nats, least * math.exp(nats)
        excess = min(curve * local * local, 3 * energy) - worth - bits
        low, high = (nats, high) if excess > 0 else (low, nats)
        step = excess / (2 * curve * local * per_nat * (local < total) + bits)
        nats = nats + step if low <= nats + step <= high else (low + high) / 2
        if abs(step) < 2e-3 * min(nats, 1.0):
            break
    return tariff_at(link, nats), cycles - per_nat * nats


@loop
def _split(
    way: Any,
    device: Device,
    link: Link,
    task: int,
    tariff: Tariff,
    total: float,
    rebate: float,
    wait_s: float,
    joule: float,
) -> None:
    """A task with a local part and an upload, whose cycles elsewhere cost `joule` each."""
    cycles, per_bit, energy = device.cycles[task], device.cycles_per_bit[task], device.joule_per_cycle
    local_s, own = total / device.cpu_hz, tariff
    local = _local_cycles(rebate + joule + tariff.per_bit / per_bit, cycles, total, energy)
    way.time_s = wait_s + (cycles - local) / (per_bit * max(tariff.nats * link.bps_per_nat, 1e-200))
    if way.time_s < local_s:
        own, local = _hidden_upload(link, tariff, cycles, per_bit, rebate + joule, total, energy, local_s - wait_s)
        own, way.time_s = own if own.per_s <= tariff.per_s else tariff, local_s
    away = joule + own.per_bit / per_bit
    share = min(_local_cycles(rebate + away, cycles, total, energy) / total, 1.0)
    home = 3 * energy * share * share
    way.slope = (tariff.per_s - own.per_s) / device.cpu_hz - 2 * energy * share * share * share
    way.value = min(away, home - rebate) * cycles + own.per_s * wait_s + way.slope * total
    way.size = (home + abs(rebate) + abs(joule)) * cycles + tariff.per_s * local_s
    way.local, way.wait_price, way.uplink_j = local, own.per_s, own.per_bit * (cycles - local) / per_bit


@loop
def price_ways(device: Device, seat: Seat, tariff: Tariff, total: float, rebate: float) -> None:
    """Each way of each task, at X = `total`, when a local cycle earns `rebate`. At X = 0 none has a local part."""
    relieved = 0 if seat.apart else device.tasks
    rate = max(tariff.nats * seat.link.bps_per_nat, 1e-200)
    for task in range(device.tasks):
        cycles, per_bit = device.cycles[task], device.cycles_per_bit[task]
        own_s = ((cycles if seat.apart else device.all_cycles) - total) / seat.cpu_hz
        relief = 1 / seat.cpu_hz if own_s > seat.busy_s else 0.0  # of the wait, by each cycle that goes elsewhere
        by_macro = seat.macro_joule_per_cycle + seat.backhaul_joule_per_bit / per_bit - tariff.per_s * relieved * relief
        by_macro = min(by_macro, seat.joule_per_cycle) if seat.apart else by_macro
        futile = by_macro >= seat.joule_per_cycle and seat.macro_busy_s >= max(
            seat.busy_s, device.all_cycles / seat.cpu_hz
        )
        for route in range(2):
            away, split = device.ways[task * _WAYS + _AWAY + route], device.ways[task * _WAYS + _SPLIT + route]
            if route and (futile or seat.macro_busy_s == math.inf):
                away.value, away.slope, split.value, split.slope = math.inf, 0.0, math.inf, 0.0
                continue
            wait_s, joule = (seat.macro_busy_s, by_macro) if route else (max(own_s, seat.busy_s), seat.joule_per_cycle)
            away.uplink_j, away.time_s = tariff.per_bit * cycles / per_bit, wait_s + cycles / (per_bit * rate)
            away.value, away.size = joule * cycles + away.uplink_j + tariff.per_s * wait_s, abs(joule) * cycles
            away.slope, away.local, away.wait_price = 0.0, 0.0, tariff.per_s
            split.value, split.slope = math.inf, 0.0
            if total > 0:
                _split(split, device, seat.link, task, tariff, total, rebate, wait_s, joule)
            for way in (away, split):
                if route:
                    way.time_s -= (cycles - way.local) * relieved * relief
                else:
                    way.slope -= way.wait_price * relief
        whole, share = device.ways[task * _WAYS + _LOCAL], min(cycles / total, 1.0) if total > 0 else 1.0
        home = 3 * device.joule_per_cycle * share * share
        whole.slope = tariff.per_s / device.cpu_hz - 2 / 3 * home * share
        whole.value, whole.size = (home - rebate) * cycles + whole.slope * total, (home + abs(rebate)) * cycles
        whole.local, whole.time_s, whole.wait_price, whole.uplink_j = cycles, total / device.cpu_hz, 0.0, 0.0


@loop
def _cheapest(device: Device, first: int, last: int, shift: float) -> tuple[int, float]:
    best, least = first, math.inf
    for number in range(first, last):
        way = device.ways[number]
        value = way.value + way.slope * shift
        value -= ROUNDING * (way.size + abs(way.value) + abs(way.slope * shift)) if value < math.inf else 0.0
        if not value >= least:  # a NaN spoils the floor, which is then not used
            best, least = number, value if value == value else -math.inf
    return best, least


@loop
def choose_ways(device: Device, fewest: int, most: int, shift: float) -> tuple[float, Use]:
    """The least sum of the tasks' floors at X + `shift`, with from `fewest` to `most` tasks that have a local part."""
    choices = device.choices
    for task in range(device.tasks):
        choice = choices[task]
        choice.away, away = _cheapest(device, task * _WAYS + _AWAY, task * _WAYS + _SPLIT, shift)
        choice.home, home = _cheapest(device, task * _WAYS + _SPLIT, (task + 1) * _WAYS, shift)
        choice.extra, place = home - away, task
        while place and choices[choices[place - 1].order].extra > choice.extra and fewest < device.tasks and most:
            choices[place].order = choices[place - 1].order
            place -= 1
        choices[place].order = task
    value = local = forwarded = time_s = wait_price = macro_wait_price = uplink_j = 0.0
    for place in range(device.tasks):
        task = choices[place].order
        at_home = place < fewest or (place < most and choices[task].extra < 0)
        number = choices[task].home if at_home else choices[task].away
        way, by_macro = device.ways[number], number % _WAYS % 2
        value += _cheapest(device, number, number + 1, shift)[1]
        local, time_s, uplink_j = local + way.local, time_s + way.time_s, uplink_j + way.uplink_j
        forwarded += by_macro * (device.cycles[task] - way.local)
        wait_price, macro_wait_price = (
            wait_price + (1 - by_macro) * way.wait_price,
            macro_wait_price + by_macro * way.wait_price,
        )
    return value, Use(local, forwarded, time_s, wait_price, macro_wait_price, uplink_j)


@loop
def most_local_gain(device: Device, seat: Seat, tariff: Tariff) -> float:
    """After price_ways at X = 0: the most that any local work could take off that floor."""
    gain, cheapest = 0.0, device.joule_per_cycle / device.tasks**2 - tariff.per_s * device.tasks / seat.cpu_hz
    for task in range(device.tasks):
        gain += max(
            _cheapest(device, task * _WAYS, task * _WAYS + _SPLIT, 0.0)[1] - cheapest * device.cycles[task], 0.0
        )
    return gain * (1 + 10 * ROUNDING)
