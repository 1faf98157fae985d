"""The conditions in which the levels above ask for a device's least cost, and the answer that they get."""

import math

from hasgpu.backend.compiler.loops.records import Floats, Records
from hasgpu.backend.compiler.loops.scalar import loop
from hasgpu.search.bound.device import solver
from hasgpu.search.bound.device.problem import CPUS, LOCAL, MACRO, STATION, Problem, make_link, part_of
from hasgpu.search.bound.drop import Drop


class Conditions:
    sender: int
    station: int
    heads: int
    band_share: float  # of its tier: lambda, or 1 - lambda
    interference: float  # in nats
    most_nats: float
    least_busy_s: float
    most_busy_s: float
    multiplier: float  # tau
    macro_least_busy_s: float  # this and the next two are for what it forwards
    macro_most_busy_s: float
    macro_multiplier: float
    present: int  # a set of parts
    absent: int
    tolerance_j: float
    enough_j: float
    only_steers: bool  # so that its plan may overuse an allocated CPU slightly


class Answer:
    bound: float
    cost: float  # of the best plan. The other fields are that plan's too
    load: float
    forwarded: float
    nats: float
    parts: int
    pivots: int


@loop
def answer(drop: Drop, room: solver.Room, given: Conditions) -> solver.Solved:
    device, station, macro = drop.devices[given.sender], drop.stations[given.station], drop.stations[0]
    local, own, far = room.cpus[LOCAL], room.cpus[STATION], room.cpus[MACRO]
    local.hz, local.most_busy_s, local.joule_per_cycle = device.cpu_hz, math.inf, device.even_joule_per_cycle
    own.hz, own.joule_per_cycle = station.cpu_hz, station.joule_per_cycle + given.multiplier
    own.least_busy_s, own.most_busy_s = given.least_busy_s, given.most_busy_s
    far.hz, far.joule_per_cycle = macro.cpu_hz, macro.joule_per_cycle + given.macro_multiplier
    far.least_busy_s, far.most_busy_s = given.macro_least_busy_s, given.macro_most_busy_s
    far.joule_per_bit, far.s_per_bit = drop.backhaul_joule_per_bit, drop.backhaul_s_per_bit
    local.is_allocated, own.is_allocated, far.is_allocated = (
        device.scales_its_speed,
        drop.allocates_servers,
        drop.allocates_servers,
    )
    if drop.allocates_servers:  # the multipliers are then on hertz
        own.joule_per_cycle, own.price_j = station.joule_per_cycle, given.multiplier * own.hz
        far.joule_per_cycle, far.price_j = macro.joule_per_cycle, given.macro_multiplier * far.hz

    absent = given.absent
    if given.station == 0:
        for task in range(device.task_count):
            absent |= 1 << part_of(task, MACRO)
    if absent & given.present:
        return solver.Solved(math.inf, solver.plans.no_plan(), 0)
    band_hz = station.band_hz * given.band_share * drop.shares[station.radio, given.heads - 1, 0]
    snr_per_watt = drop.snr_per_watt[given.station, given.sender] * drop.shares[station.radio, given.heads - 1, 1]
    link = make_link(device, band_hz, snr_per_watt * math.exp(-given.interference), given.most_nats)
    problem = Problem(device, drop.tasks[device.first_task : device.first_task + device.task_count], room.cpus, link)
    return solver.solve(problem, room, given.present, absent, given.tolerance_j, given.enough_j, given.only_steers)


def answer_all(
    drop: Drop, room: solver.Room, asked: Records[Conditions], answers: Records[Answer], shares: Floats, speeds: Floats
) -> None:
    """`shares` and `speeds` are [question, task, CPU]."""
    for number in range(len(asked)):
        bound, plan, pivots = answer(drop, room, asked[number])
        own = answers[number]
        own.bound, own.pivots = bound, pivots
        own.cost, own.load, own.forwarded, own.nats, own.parts = plan
        for task in range(shares.shape[1]):
            for cpu in range(CPUS):
                shares[number, task, cpu] = room.shares[0, task, cpu]
                speeds[number, task, cpu] = room.speeds[0, task, cpu]
