"""Step 5: at given prices for the devices, each station picks its best case and devices alone."""

import math
from typing import Any, NamedTuple

from hasgpu.backend.scalar import loop
from hasgpu.search.bound.box import Box, is_stale, refresh, strength_of
from hasgpu.search.bound.drop import Drop

_MOST_CROWDING = 0.1  # a case never overstates the links of its pick by more
# A device with time to spare puts no price on waiting. If its case hides waits of this share of its deadline, it
# counts as putting that share of its penalty on them.
_OVERDUE, _OVERDUE_PRICE = 0.35, 0.3
_TRIES_BEFORE_ALL = 6  # a case whose stale floors keep coming first has all its likely ones computed
_SCANNED_FOR_ONE_TASK = 40  # floors, in the time of pricing one task


class Care(NamedTuple):
    """How closely to look. None of it can make the bound false."""

    floor_slack_j: float  # a floor that may hide more is computed again
    case_slack_j: float  # for each device in a case; a case that may hide more is refined
    most_work: int


class Pick(NamedTuple):
    value: float
    case: int  # -1 for no devices
    heads: int  # their places are the first so many of `places`


class Demand(NamedTuple):
    """What a pick's devices add up to."""

    load: float
    forwarded: float
    wait_price: float
    macro_wait_price: float
    uplink_j: float
    unpaid_wait_j: float  # for waits that the case does not assume


@loop
def _select(margins: Any, places: Any, count: int, wanted: int) -> None:
    """Move the `wanted` least of the first `count` to the front, by quickselect."""
    low, high = 0, count - 1
    while low < high:
        pivot, left, right = margins[(low + high) // 2], low, high
        while left <= right:
            while margins[left] < pivot:
                left += 1
            while margins[right] > pivot:
                right -= 1
            if left <= right:
                margins[left], margins[right], places[left], places[right] = (
                    margins[right],
                    margins[left],
                    places[right],
                    places[left],
                )
                left, right = left + 1, right - 1
        if wanted - 1 <= right:
            high = right
        elif wanted - 1 >= left:
            low = left
        else:
            return


@loop
def _pick_in(drop: Drop, box: Box, number: int, margins: Any, places: Any, to_beat: float) -> Pick:
    """The devices that gain most, from `fewest` to `most` of them. It may give up on a value above `to_beat`."""
    case = box.cases[number]
    station = drop.stations[case.station]
    value, count = -case.toll * case.busy_high * station.cpu_hz, 0
    size, gains = -value, 0.0
    if case.busy_low > case.busy_high:
        return Pick(math.inf, number, 0)
    for place in range(station.links):
        margin = (
            box.floors[case.first_floor + place].value - box.prices[drop.links[station.first_link + place].device].value
        )
        if margin < 0:
            margins[count], places[count], count, gains = margin, place, count + 1, gains + margin
    box.state[0].work += 1 + station.links // _SCANNED_FOR_ONE_TASK
    if (value + gains) * (1 + 1e-9) >= to_beat:
        return Pick(math.inf, number, 0)
    wanted = min(count, case.most)
    if count < case.fewest and station.links == len(drop.devices):  # else unlisted devices may fill the seats
        count, wanted = station.links, case.fewest
        for place in range(count):
            margins[place] = (
                box.floors[case.first_floor + place].value
                - box.prices[drop.links[station.first_link + place].device].value
            )
            places[place] = place
    if wanted < count:
        _select(margins, places, count, wanted)
    for taken in range(wanted):
        value, size = value + margins[taken], size + abs(margins[taken])
    return Pick(value - 1e-11 * size, number, wanted)


@loop
def demand_of(drop: Drop, box: Box, pick: Pick, places: Any) -> Demand:
    case = box.cases[pick.case]
    load = forwarded = wait_price = macro_wait_price = uplink_j = paid_j = 0.0
    cpu_hz, first_link = drop.stations[case.station].cpu_hz, drop.stations[case.station].first_link
    for place in places[: pick.heads]:
        load += box.floors[case.first_floor + place].load
    for place in places[: pick.heads]:
        floor, own = box.floors[case.first_floor + place], drop.devices[drop.links[first_link + place].device]
        assumed_s = max(case.busy_low, floor.load / cpu_hz)
        overdue = own.tasks * (load / cpu_hz - assumed_s) > _OVERDUE * own.deadline_s
        price = max(floor.wait_price, overdue * _OVERDUE_PRICE * own.penalty_per_s)
        forwarded, uplink_j, paid_j = forwarded + floor.forwarded, uplink_j + floor.uplink_j, paid_j + price * assumed_s
        wait_price, macro_wait_price = wait_price + price, macro_wait_price + floor.macro_wait_price
    return Demand(load, forwarded, wait_price, macro_wait_price, uplink_j, wait_price * load / cpu_hz - paid_j)


@loop
def _copy_case(drop: Drop, box: Box, number: int) -> Any:
    """The copy follows it in the station's list."""
    state, case = box.state[0], box.cases[number]
    box.cases[state.cases] = case
    copy, case.next = box.cases[state.cases], state.cases
    copy.first_floor = state.floors
    for place in range(drop.stations[case.station].links):
        box.floors[state.floors + place] = box.floors[case.first_floor + place]
    state.cases, state.floors = state.cases + 1, state.floors + drop.stations[case.station].links
    case.toll_low, case.toll_high, copy.toll_low, copy.toll_high = 0.0, math.inf, 0.0, math.inf
    return copy


@loop
def _set_toll(drop: Drop, box: Box, case: Any, toll: float) -> None:
    """A lower toll takes at most its change on all of a device's cycles off a floor."""
    station, cut = drop.stations[case.station], max(case.toll - toll, 0.0)
    for place in range(station.links):
        floor = box.floors[case.first_floor + place]
        loss = cut * drop.devices[drop.links[station.first_link + place].device].all_cycles
        floor.value, floor.untolled = (
            floor.value - loss - 1e-14 * (loss + abs(floor.value)),
            floor.untolled - loss - 1e-14 * (loss + abs(floor.untolled)),
        )
        floor.loose_j += cut * max(
            drop.devices[drop.links[station.first_link + place].device].all_cycles - floor.load, 0.0
        )
        floor.toll = min(floor.toll, toll)
    case.toll = toll


@loop
def _refine(drop: Drop, box: Box, pick: Pick, places: Any, care: Care) -> bool:
    """Split the case or change its toll, if it hides enough from this pick. Returns whether it did."""
    case, state = box.cases[pick.case], box.state[0]
    station, slack, demand = (
        drop.stations[case.station],
        care.case_slack_j * max(pick.heads, 1),
        demand_of(drop, box, pick, places),
    )
    room = state.cases < len(box.cases) and state.floors + station.links <= len(box.floors)
    crowding = (
        strength_of(drop, box, case.station, case.fewest) / strength_of(drop, box, case.station, max(pick.heads, 1)) - 1
    )
    if (
        room
        and pick.heads > case.fewest
        and (crowding > _MOST_CROWDING or demand.uplink_j * crowding > care.floor_slack_j * pick.heads)
    ):
        copy = _copy_case(drop, box, pick.case)
        case.most = min(int(math.sqrt(case.fewest * pick.heads)), pick.heads - 1)
        copy.fewest = case.most + 1
        return True

    busy_s, natural = demand.load / station.cpu_hz, demand.wait_price / station.cpu_hz
    excess, least = demand.load - case.busy_high * station.cpu_hz, state.toll if case.station == 0 else 0.0
    if excess > 0:
        toll = (
            (case.toll + case.toll_high) / 2
            if case.toll_high < math.inf
            else 2 * case.toll + natural + slack / demand.load
        )
        if excess * (toll - case.toll) > slack / 2:
            case.toll_low = case.toll
            _set_toll(drop, box, case, toll)
            return True
    else:
        toll = (
            least
            if excess < -0.5 * case.busy_high * station.cpu_hz and case.toll_low <= least
            else (case.toll + max(case.toll_low, least)) / 2
        )
        if excess * (toll - case.toll) > slack / 2:
            case.toll_high = case.toll
            _set_toll(drop, box, case, toll)
            return True

    middle = min(busy_s, case.busy_high)
    if room and pick.heads > 1 and min(demand.unpaid_wait_j, demand.wait_price * (middle - case.busy_low)) > slack:
        copy = _copy_case(drop, box, pick.case)
        case.busy_high = copy.busy_low = case.busy_low + (middle - case.busy_low) * (
            0.75 if busy_s < case.busy_high else 0.5
        )
        return True
    if room and min(-excess * least, demand.wait_price * (case.busy_high - case.busy_low)) > slack:
        copy = _copy_case(drop, box, pick.case)  # the box's toll is paid back on cycles that nobody sends
        case.busy_high = copy.busy_low = max(
            0.7 * busy_s + 0.3 * case.busy_high, 0.6 * case.busy_low + 0.4 * case.busy_high
        )
        return True
    return False


@loop
def _freshen(drop: Drop, box: Box, pick: Pick, margins: Any, places: Any, care: Care) -> tuple[Pick, bool]:
    """The case's pick, once the floors in it are fresh, and whether any was not."""
    case, tries = box.cases[pick.case], 0
    station = drop.stations[case.station]
    while box.state[0].work < care.most_work:
        stale, worst = False, -math.inf
        for place in places[: pick.heads]:
            floor, price = (
                box.floors[case.first_floor + place],
                box.prices[drop.links[station.first_link + place].device].value,
            )
            if is_stale(drop, box, case, place, care.floor_slack_j):
                refresh(drop, box, case, place, care.floor_slack_j)
                stale = True
            worst = max(worst, floor.value - price)
        if not stale:
            break
        tries += 1
        for place in range(station.links if tries % _TRIES_BEFORE_ALL == 0 and station.links > 200 else 0):
            floor, price = (
                box.floors[case.first_floor + place],
                box.prices[drop.links[station.first_link + place].device].value,
            )
            if floor.value - price < min(worst, 0.0) and is_stale(drop, box, case, place, care.floor_slack_j):
                refresh(drop, box, case, place, care.floor_slack_j)
        pick = _pick_in(drop, box, pick.case, margins, places, math.inf)
        if station.links <= 200:
            break
    return pick, tries > 0


@loop
def best_pick(drop: Drop, box: Box, station: int, margins: Any, places: Any, care: Care) -> Pick:
    """No choice of devices for this station is worth less. Whatever it rests on is refined first."""
    state = box.state[0]
    while True:
        unused = -state.toll * state.busy_high * drop.stations[0].cpu_hz * (1 + 1e-11) if station == 0 else 0.0
        best, following, latest = Pick(unused, -1, 0), station, -1
        while following >= 0:
            pick = _pick_in(drop, box, following, margins, places, best.value)
            best, latest, following = pick if pick.value < best.value else best, following, box.cases[following].next
        if best.case < 0:
            return best
        if best.case != latest:
            _pick_in(drop, box, best.case, margins, places, math.inf)
        if state.work >= care.most_work:
            return best
        if not _freshen(drop, box, best, margins, places, care)[1] and not _refine(drop, box, best, places, care):
            return best
