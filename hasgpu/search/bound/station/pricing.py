"""Each station's least value. Its lowest case is solved, and then refined until it is as good as its true cost."""

import math

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.station import rectangles
from hasgpu.search.bound.station.cases import NONE, Case, Node, capacity_of, divide, least_multiplier
from hasgpu.search.bound.station.entries import rise_j, solve_selection
from hasgpu.search.bound.station.pricing_room import CURRENT, OVER, UNDER, Room, Selection, value_of_column
from hasgpu.search.bound.station.selection import rough_value
from hasgpu.search.bound.tuning import PRICING, WORK


@inlined
def _keep(node: Node, room: Room, slot: int) -> None:
    room.selections[slot] = room.selections[CURRENT]
    for place in range(room.selections[CURRENT].heads):
        room.chosen[slot * len(node.choices) + place] = room.chosen[place]


@loop
def _add_column(drop: Drop, node: Node, case: Case, room: Room, over_weight: float, busy_s: float) -> None:
    """A mixture of the two selections that are kept, at its true cost."""
    progress = room.progress[0]
    column = room.columns[progress.columns]
    column.station, column.busy_s, column.multiplier = case.station, busy_s, room.selections[CURRENT].multiplier
    column.first_member = progress.members
    column.weight = column.cost = column.heads = column.load = column.macro_cycles = 0.0
    for slot in (OVER, UNDER):
        selection, weight = room.selections[slot], over_weight if slot == OVER else 1 - over_weight
        column.heads += weight * selection.heads
        column.load += weight * selection.load
        for place in range(selection.heads if weight > 0 else 0):
            room.members[progress.members] = room.chosen[slot * len(node.choices) + place]
            member = room.members[progress.members]
            member.weight, progress.members = weight, progress.members + 1
            column.cost += weight * (member.cost + member.rise_j - case.macro_valued_at * member.forwarded)
            column.macro_cycles += weight * member.forwarded
    if case.station == 0:
        column.macro_cycles = column.load - capacity_of(drop, case)
    column.last_member = progress.members
    progress.columns += 1


@inlined
def _divide_by_radio(drop: Drop, node: Node, number: int, room: Room) -> bool:
    """If the current selection's head count or interference costs it enough. Returns whether it did."""
    case, heads, least_j = node.cases[number], room.selections[CURRENT].heads, room.progress[0].tolerance_j / 2
    if rise_j(drop, node, case, room, CURRENT, case.least_busy_s, math.inf if drop.interferes else least_j) <= least_j:
        return False
    if drop.interferes:
        return rectangles.divide(drop, node, case, room)
    divide(node, number, int(math.sqrt(max(case.fewest, 1) * (heads - 1))), math.inf)
    return True


@inlined
def _crossing(over: Selection, under: Selection, capacity: float) -> tuple[float, float]:
    """The load multiplier at which the two selections' values meet, and that value. No multiplier gives more."""
    over_slope, under_slope = over.load - capacity, under.load - capacity
    apart_j = under.value - over.value + over_slope * over.multiplier - under_slope * under.multiplier
    multiplier = apart_j / (over_slope - under_slope)
    return multiplier, over.value + over_slope * (multiplier - over.multiplier)


@inlined
def _mixed_rise_j(drop: Drop, node: Node, case: Case, room: Room, over_weight: float, busy_s: float) -> float:
    """Of the two selections that are kept."""
    total_j = 0.0
    for slot in (OVER, UNDER):
        weight = over_weight if slot == OVER else 1 - over_weight
        total_j += weight * rise_j(drop, node, case, room, slot, busy_s, room.progress[0].tolerance_j / weight)
    return total_j


@inlined
def _must_shed_hertz(drop: Drop, room: Room, capacity: float) -> bool:
    """An allocated server has no longer wait that could stand for an overload.

    But if it is dearer than everything and still overloaded, its devices' searches have been cut short.
    """
    current = room.selections[CURRENT]
    is_affordable = current.multiplier * capacity < room.progress[0].ceiling_j
    return drop.allocates_servers and current.load > capacity * (1 + 1e-9) and is_affordable


@loop
def _settle(drop: Drop, node: Node, number: int, room: Room, to_beat: float) -> bool:
    """Works on a case until it has a column, is divided, or reaches `to_beat`. Returns whether it has a column.

    Its load multiplier rises while the load is above the capacity, and falls while capacity is left that it refunds.
    """
    case, tolerance_j = node.cases[number], room.progress[0].tolerance_j
    current, over, under = room.selections[CURRENT], room.selections[OVER], room.selections[UNDER]
    hz, capacity, floor = drop.stations[case.station].cpu_hz, capacity_of(drop, case), least_multiplier(node, case)
    has_over, has_under, stride = False, False, 0.0
    while solve_selection(drop, node, case, room, to_beat):
        spare = capacity - current.load
        slot, over_weight = (OVER, 1.0) if spare < 0 else (UNDER, 0.0)
        _keep(node, room, slot)
        has_over, has_under = has_over or spare < 0, has_under or spare >= 0
        busy_s = max(current.load / hz, case.most_busy_s if floor * spare > tolerance_j else case.least_busy_s)
        busy_s = case.least_busy_s if drop.allocates_servers else busy_s  # nobody waits for another's parts
        loss_j = max((current.multiplier - floor) * spare, 0.0)
        must_move = spare < 0 or loss_j > tolerance_j / 2
        if loss_j <= tolerance_j / 2:
            loss_j += rise_j(drop, node, case, room, slot, busy_s, tolerance_j - loss_j)
            if loss_j > tolerance_j and _divide_by_radio(drop, node, number, room):
                return False
            must_move &= loss_j > tolerance_j or _must_shed_hertz(drop, room, capacity)
        if must_move and not (has_over and has_under):
            least_stride = PRICING.growth * tolerance_j / max(current.load, capacity)
            stride = max(PRICING.growth * stride, PRICING.first_stride * current.multiplier, least_stride)
            case.multiplier = current.multiplier + stride if spare < 0 else max(current.multiplier - stride, 0.0)
            continue
        if must_move:
            crossing, top_j = _crossing(over, under, capacity)
            hidden_j = crossing * (case.most_busy_s - case.least_busy_s) * hz
            is_between = over.multiplier < crossing < under.multiplier
            if is_between and top_j - case.value > max(tolerance_j, PRICING.rough * hidden_j):
                case.multiplier = crossing
                continue
            over_weight, busy_s = (capacity - under.load) / (over.load - under.load), case.most_busy_s
            if drop.allocates_servers:
                busy_s = case.least_busy_s
                if over.heads != under.heads and not drop.interferes:  # each head count then gets a multiplier
                    divide(node, number, min(over.heads, under.heads), math.inf)
                    return False
            loss_j = _mixed_rise_j(drop, node, case, room, over_weight, busy_s)
            if loss_j > tolerance_j and _divide_by_radio(drop, node, number, room):
                return False
            loss_j = max(loss_j, top_j - case.value if is_between else 0.0)
        at_s = min(busy_s, (case.least_busy_s + case.most_busy_s) / 2)
        if loss_j <= tolerance_j or at_s <= case.least_busy_s * (1 + 1e-6):  # or no division is left
            _add_column(drop, node, case, room, over_weight, busy_s)
            return True
        divide(node, number, case.most, at_s)
        return False
    return False


@inlined
def _lowest(node: Node, station: int) -> int:
    lowest = number = station
    while number != NONE:
        lowest = number if node.cases[number].value < node.cases[lowest].value else lowest
        number = node.cases[number].next
    return lowest


@inlined
def _has_room(drop: Drop, node: Node, room: Room) -> bool:
    region, progress, devices = node.regions[0], room.progress[0], len(node.choices)
    most_entries = region.entry_count + (region.entry_count if drop.interferes else 0) + 2 * devices
    progress.lacks_room = (
        region.case_count == len(node.cases)
        or most_entries > len(node.entries)
        or progress.columns == len(room.columns)
        or progress.members + 2 * devices > len(room.members)
    )
    return not progress.lacks_room


@inlined
def _begin(drop: Drop, node: Node, room: Room) -> None:
    """Values each case roughly, and each column, at the node's multipliers."""
    progress = room.progress[0]
    for number in range(node.regions[0].case_count):
        case = node.cases[number]
        is_possible = case.fewest <= case.most and case.least_busy_s < case.most_busy_s
        case.value = rough_value(drop, node, case) if is_possible else math.inf
    progress.work += WORK.entry * node.regions[0].entry_count
    for station in range(len(room.least_j)):
        room.least_j[station] = progress.ceiling_j
    for number in range(progress.columns):
        column = room.columns[number]
        value = value_of_column(column, room.members, node.multipliers, node.regions[0].multiplier)
        room.least_j[column.station] = min(room.least_j[column.station], value)


def price(drop: Drop, node: Node, room: Room) -> float:
    """The sum of the stations' least values. Unless it pauses, each is within the tolerance of one of its columns."""
    progress, total_j = room.progress[0], 0.0
    if not progress.is_paused:
        _begin(drop, node, room)
    progress.is_paused = False
    for station in range(len(room.least_j)):
        number = _lowest(node, station)
        while node.cases[number].value < room.least_j[station] - progress.tolerance_j and not progress.is_paused:
            if _has_room(drop, node, room) and _settle(
                drop, node, number, room, room.least_j[station] - progress.tolerance_j
            ):
                column = room.columns[progress.columns - 1]
                value = value_of_column(column, room.members, node.multipliers, node.regions[0].multiplier)
                room.least_j[station] = min(value, node.cases[number].value + 0.999 * progress.tolerance_j)
            progress.is_paused = progress.lacks_room or progress.work > progress.pause_at
            number = _lowest(node, station)
        total_j += node.cases[number].value
    return total_j
