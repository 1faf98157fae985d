"""What the pricing of the stations works in, and the columns that it leaves for the master program."""

from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Floats, Records
from hasgpu.backend.compiler.loops.scalar import inlined
from hasgpu.search.bound.device import solver
from hasgpu.search.bound.device.conditions import Conditions

CURRENT, OVER, UNDER = range(3)  # the selections that are kept: the last, and the last above and below the capacity


class Member:
    """One device of a selection."""

    entry: int
    sender: int
    margin: float  # its entry's value, less its assignment multiplier
    hint: int  # of its plan
    parts: int
    interference: float  # at the rates of the others' plans
    cost: float  # of its plan, with the multiplier on what it forwards
    nats: float
    load: float
    forwarded: float  # in its true conditions, once they are measured
    rise_j: float  # what its true conditions cost it more
    first_entry: int  # of its device in its case
    weight: float  # in its column


class Selection:
    heads: int
    value: float
    multiplier: float
    load: float


class Column:
    """A selection, or a mixture of two that fills the server exactly."""

    station: int
    cost: float
    first_member: int
    last_member: int  # just after it
    weight: float  # in the master's mixture
    macro_cycles: float  # that it needs of the macro cell. There they are less its capacity
    priced_j: float  # what the master's centre adds to its cost
    heads: float
    busy_s: float
    multiplier: float
    load: float


class Label:
    """Of NOMA's knapsack. It stands for paths through the devices so far: none has less interference or value."""

    interference: float
    value: float
    step: int


class Step:
    entry: int
    before: int


class Progress:
    tolerance_j: float  # for each station
    ceiling_j: float  # a station with a higher value is of no interest
    work: float
    most_work: float
    columns: int
    members: int
    pause_at: float  # of the work
    lacks_room: bool
    is_paused: bool  # the next call goes on where this one has stopped


class Room(NamedTuple):
    progress: Records[Progress]  # one
    selections: Records[Selection]
    chosen: Records[Member]  # for each selection in turn, with room for every device
    columns: Records[Column]
    least_j: Floats  # for each station, the value of its best column
    members: Records[Member]  # of the columns
    labels: Records[Label]  # in two halves: one for each bucket, and those that are kept
    steps: Records[Step]
    conditions: Records[Conditions]  # one
    device: solver.Room


@inlined
def value_of_column(column: Column, members: Records[Member], multipliers: Floats, macro_multiplier: float) -> float:
    value = column.cost + macro_multiplier * column.macro_cycles
    for place in range(column.first_member, column.last_member):
        value -= members[place].weight * multipliers[members[place].sender]
    return value
