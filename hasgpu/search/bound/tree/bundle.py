"""The quadratic program of a proximal bundle method: the best multipliers near the centre, by the columns so far."""

import math

from hasgpu.backend.compiler.loops.records import Floats, Ints, Records
from hasgpu.backend.compiler.loops.scalar import inlined
from hasgpu.search.bound.station.pricing_room import Column, Member, value_of_column


@inlined
def _shift(columns: Records[Column], members: Records[Member], number: int, by: float, into: Floats) -> None:
    column = columns[number]
    for place in range(column.first_member, column.last_member):
        into[members[place].sender] -= by * members[place].weight
    into[-1] += by * column.macro_cycles


def weigh(
    columns: Records[Column],
    members: Records[Member],
    centre: Floats,
    strides: Floats,
    common_stride: float,
    heaviest: Ints,
    shortfall: Floats,
    multipliers: Floats,
    change: Floats,
    sweeps: int,
    met_j: float,
) -> int:
    """Each station's weights sum to 1. They leave each device a shortfall, and the macro cell an excess of cycles.

    The multipliers, with the macro cell's last, are the centre plus the strides times those. All then grow by one
    share of the centre: the common stride times what the shortfalls are worth there. `multipliers` leaves that out.

    Weight moves between each column and its station's heaviest, toward the one that is cheaper at the multipliers.
    Returns the sweeps that it took.
    """
    for row in range(len(centre)):
        shortfall[row], change[row] = 1.0, 0.0
    shortfall[-1] = 0.0
    for station in range(len(heaviest)):
        heaviest[station] = -1
    for number in range(len(columns)):
        column = columns[number]
        if heaviest[column.station] < 0 or column.weight > columns[heaviest[column.station]].weight:
            heaviest[column.station] = number
    for number in range(len(columns)):
        column = columns[number]
        if heaviest[column.station] == number and column.weight == 0:
            column.weight = 1.0
        _shift(columns, members, number, column.weight, shortfall)
        column.priced_j = value_of_column(column, members, centre, centre[-1]) - column.cost
    growth = 0.0
    for row in range(len(centre)):
        multipliers[row] = centre[row] + strides[row] * shortfall[row]
        growth += common_stride * centre[row] * shortfall[row]

    for sweep in range(sweeps):
        unmet_j = 0.0
        for number in range(len(columns)):
            other = heaviest[columns[number].station]
            column, heavy, macro_multiplier = columns[number], columns[other], max(multipliers[-1], 0.0)
            if number == other:
                continue
            lead_j = value_of_column(heavy, members, multipliers, macro_multiplier)
            lead_j -= value_of_column(column, members, multipliers, macro_multiplier)
            along_j = column.priced_j - heavy.priced_j
            lead_j -= growth * along_j
            if lead_j <= 0 and column.weight == 0:
                continue
            _shift(columns, members, number, 1.0, change)
            _shift(columns, members, other, -1.0, change)
            curvature = strides[-1] * change[-1] ** 2 + common_stride * along_j**2
            for own in (column, heavy):
                for place in range(own.first_member, own.last_member):
                    row = members[place].sender
                    curvature += strides[row] * change[row] ** 2
                    change[row] = 0.0
            moved = min(
                max(lead_j / curvature if curvature > 0 else math.copysign(1.0, lead_j), -column.weight), heavy.weight
            )
            unmet_j += lead_j * (heavy.weight if lead_j > 0 else -column.weight)
            column.weight, heavy.weight = column.weight + moved, heavy.weight - moved
            for own, by in ((column, moved), (heavy, -moved)):
                for place in range(own.first_member, own.last_member):
                    row = members[place].sender
                    shortfall[row] -= by * members[place].weight
                    multipliers[row] -= by * members[place].weight * strides[row]
            shortfall[-1] += moved * change[-1]
            multipliers[-1] += moved * change[-1] * strides[-1]
            growth += moved * common_stride * along_j
            change[-1] = 0.0
            if column.weight > heavy.weight:
                heaviest[column.station] = number
        if unmet_j < met_j:
            return sweep + 1
    return sweeps
