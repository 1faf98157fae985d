"""Step 5: a node's cases and entries. The fields that the proof reads are apart from those that only steer."""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Exact32, Floats, Index, Records, Rough
from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.drop import Drop

NONE = -1
SAMPLES = 3


class Region:
    """A node's ranges, with its multiplier on the macro cell's load."""

    least_share: float  # lambda
    most_share: float
    least_busy_s: float  # of the macro cell
    most_busy_s: float
    multiplier: float  # tau_0
    case_count: int
    entry_count: int


class Choice:
    """What a node has decided of one device's parts."""

    present: int
    absent: int


class Case:
    """One station, with its head count and its busy time in these ranges."""

    station: int
    fewest: int
    most: int
    least_busy_s: float
    most_busy_s: float
    multiplier: float  # tau
    value: float  # at most that of any selection, at the present assignment multipliers
    valued_at: float  # the multiplier at which its entries have their values
    macro_valued_at: float
    threshold: float  # the margin below which its last selection took a device
    first_entry: int  # each device has one from here on, in the order in which NOMA decodes them backwards
    next: int  # of its station


class Entry:
    """What is proven of one device's cost in one case. Under NOMA it is for one rectangle."""

    value: float  # at the multipliers at which its case was last valued
    least_nats: Exact32
    most_nats: Exact32
    least_interference: Exact32
    most_interference: Exact32
    sender: Index
    case: Index
    next: Index  # the device's next rectangle in this case


class Sample:
    """A bound on an entry's cost at these multipliers. Each entry has SAMPLES of them."""

    bound: float
    multiplier: float
    macro_multiplier: float


class Hint:
    """The plan that was found with a sample."""

    cost: float  # without the multipliers. It is infinite if the entry's conditions have changed since
    parts: int
    load: Rough
    forwarded: Rough
    nats: Rough


class Rise:
    """What an entry was last measured to cost more, in worse conditions than its case's."""

    cost: Rough
    forwarded: Rough
    heads: Index  # 0 if it has not been
    busy_s: Rough
    interference: Rough
    tolerance_j: Rough  # at which it was measured


class Node(NamedTuple):
    regions: Records[Region]  # one
    choices: Records[Choice]
    cases: Records[Case]  # the first of each station has that station's number
    entries: Records[Entry]
    samples: Records[Sample]  # entry by entry
    hints: Records[Hint]  # one for each sample
    rises: Records[Rise]  # one for each entry
    multipliers: Floats  # u


@inlined
def least_multiplier(node: Node, case: Case) -> float:
    """The macro cell's own devices pay at least what forwarded cycles do, so that its refund covers both."""
    return node.regions[0].multiplier if case.station == 0 else 0.0


@inlined
def multiplier_of(node: Node, case: Case) -> float:
    return max(case.multiplier, least_multiplier(node, case))


@inlined
def macro_multiplier_of(node: Node, case: Case) -> float:
    """On forwarded cycles, of which the macro cell's own devices have none."""
    return node.regions[0].multiplier if case.station else 0.0


@inlined
def capacity_of(drop: Drop, case: Case) -> float:
    return case.most_busy_s * drop.stations[case.station].cpu_hz


@inlined
def fall_of(multiplier: float, macro_multiplier: float, to: float, macro_to: float) -> float:
    """The most that a unit of load costs less at the second pair of multipliers, never rounded down."""
    return max(multiplier - to, macro_multiplier - macro_to, 0.0) * (1 + 1e-13)


@inlined
def _carried(drop: Drop, sender: int, bound: float, at: tuple[float, float], to: tuple[float, float]) -> float:
    """A bound from one pair of multipliers, at another. With allocated servers a load may be all of their hertz.

    The cost is concave in the multipliers, and is at least the plain bound where they are 0, which then says more.
    """
    lowered = bound - drop.devices[sender].most_load * fall_of(at[0], at[1], to[0], to[1])
    if not drop.allocates_servers or lowered == bound:
        return lowered
    kept = min(to[0] / at[0] if to[0] < at[0] else 1.0, to[1] / at[1] if to[1] < at[1] else 1.0)
    return max(lowered, (kept * bound + (1 - kept) * drop.plain_j[sender]) * (1 - 1e-13))


@loop
def value_at(drop: Drop, node: Node, number: int, multiplier: float, macro_multiplier: float) -> float:
    """The entry's bound at any multipliers. Its cost is concave in them, and so lies above its samples' chords."""
    sender, value = node.entries[number].sender, 0.0
    for place in range(SAMPLES * number, SAMPLES * (number + 1)):
        low = node.samples[place]
        sampled_at = low.multiplier, low.macro_multiplier
        value = max(value, _carried(drop, sender, low.bound, sampled_at, (multiplier, macro_multiplier)))
        for other in range(SAMPLES * number, SAMPLES * (number + 1) if low.multiplier < multiplier else 0):
            high = node.samples[other]
            if high.multiplier > multiplier and high.bound > low.bound:
                share = (multiplier - low.multiplier) / (high.multiplier - low.multiplier)
                macro = low.macro_multiplier + share * (high.macro_multiplier - low.macro_multiplier)
                chord = (low.bound + share * (high.bound - low.bound)) * (1 - 1e-13)
                value = max(value, _carried(drop, sender, chord, (0.0, macro), (0.0, macro_multiplier)))
    return value


@loop
def add_entry(node: Node, like: int) -> int:
    number = node.regions[0].entry_count
    node.entries[number], node.rises[number] = node.entries[like], node.rises[like]
    for place in range(SAMPLES):
        node.samples[SAMPLES * number + place] = node.samples[SAMPLES * like + place]
        node.hints[SAMPLES * number + place] = node.hints[SAMPLES * like + place]
    node.regions[0].entry_count += 1
    return number


@inlined
def forget_plans(node: Node, number: int) -> None:
    for place in range(SAMPLES * number, SAMPLES * (number + 1)):
        node.hints[place].cost = math.inf


@loop
def add_case(node: Node, like: int) -> Case:
    """A copy, whose entries stay true as its ranges narrow."""
    old, number = node.cases[like], node.regions[0].case_count
    node.cases[number] = old
    new, devices = node.cases[number], len(node.choices)
    old.next, new.first_entry = number, node.regions[0].entry_count
    node.regions[0].case_count += 1
    for place in range(devices):
        add_entry(node, old.first_entry + place)
    copied = new.first_entry
    while copied < node.regions[0].entry_count:  # which grows by the further rectangles
        entry = node.entries[copied]
        entry.case = number
        if entry.next != NONE:
            entry.next = add_entry(node, entry.next)
        copied += 1
    return new


@loop
def divide(node: Node, number: int, most_heads: int, most_busy_s: float) -> None:
    """The case keeps what is within these limits, of which one cuts its range. A new case takes the rest."""
    lower, upper = node.cases[number], add_case(node, number)
    by_heads = most_heads < lower.most
    if by_heads:
        lower.most, upper.fewest = most_heads, most_heads + 1
    else:
        lower.most_busy_s = upper.least_busy_s = most_busy_s
    for entry in range(SAMPLES * upper.first_entry, SAMPLES * node.regions[0].entry_count):
        hint = node.hints[entry]
        if hint.nats > 0 if by_heads else hint.load > 0:
            hint.cost = math.inf
