"""The quadratic program of a proximal bundle method: the best multipliers near the centre, by the columns so far."""

import math

from hasgpu.backend.compiler.loops.records import Floats, Ints, Records
from hasgpu.backend.compiler.loops.scalar import inlined
from hasgpu.search.bound.station.pricing_room import Column, Member, value_of_column

_GROWTHS = -0.5, 1.0  # a step at most halves or doubles all multipliers together


@inlined
def limited(growth: float) -> float:
    return min(max(growth, _GROWTHS[0]), _GROWTHS[1])


@inlined
def _shift(columns: Records[Column], members: Records[Member], number: int, by: float, into: Floats) -> None:
    column = columns[number]
    for place in range(column.first_member, column.last_member):
        into[members[place].sender] -= by * members[place].weight
    into[-1] += by * column.macro_cycles


@inlined
def _moved(lead_j: float, curvature: float, column: Column, heavy: Column) -> float:
    """The weight that goes from the heavy column to the other."""
    best = lead_j / curvature if curvature > 0 else math.copysign(1.0, lead_j)
    return min(max(best, -column.weight), heavy.weight)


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
    share of the centre: the common stride times what the shortfalls are worth there, within limits. `multipliers`
    leaves that out. The weights must answer to those limits, or the next columns would not change them.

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
            if number == other:
                continue
            column, heavy, grown = columns[number], columns[other], limited(growth)
            macro_multiplier = max(multipliers[-1], -grown * centre[-1])
            lead_j = value_of_column(heavy, members, multipliers, macro_multiplier)
            lead_j -= value_of_column(column, members, multipliers, macro_multiplier)
            along_j = column.priced_j - heavy.priced_j
            lead_j -= grown * along_j
            if lead_j <= 0 and column.weight == 0:
                continue
            _shift(columns, members, number, 1.0, change)
            _shift(columns, members, other, -1.0, change)
            curvature = strides[-1] * change[-1] ** 2
            for own in (column, heavy):
                for place in range(own.first_member, own.last_member):
                    row = members[place].sender
                    curvature += strides[row] * change[row] ** 2
                    change[row] = 0.0
            moved = _moved(lead_j, curvature, column, heavy)
            if limited(growth + moved * common_stride * along_j) != grown:  # else it stays at its limit
                unlimited_lead_j = lead_j + (grown - growth) * along_j
                moved = _moved(unlimited_lead_j, curvature + common_stride * along_j**2, column, heavy)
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
