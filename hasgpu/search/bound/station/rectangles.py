"""Step 7: under NOMA, the division of the rectangles in which a selection's interference is understated."""

import math

from hasgpu.backend.compiler.loops.scalar import inlined
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.station.cases import Case, Node, add_entry, forget_plans
from hasgpu.search.bound.station.pricing_room import CURRENT, Room
from hasgpu.search.bound.tuning import PRICING

_FINEST = 1e-4  # nats


@inlined
def divide(drop: Drop, node: Node, case: Case, room: Room) -> bool:
    """Each member's measured rise is shared out among the nats that cause it. Returns whether any is divided."""
    heads, all_j, per_nat = room.selections[CURRENT].heads, 0.0, 0.0
    for place in range(heads):
        member = room.chosen[place]
        unseen = member.interference - node.entries[member.entry].least_interference
        all_j += member.rise_j
        per_nat += member.rise_j / unseen if unseen > 0 else 0.0

    assumed, least_j, before = 0.0, all_j / (4 * heads), node.regions[0].entry_count
    for place in range(heads):
        member = room.chosen[place]
        entry = node.entries[member.entry]
        unseen = member.interference - entry.least_interference
        own_per_nat = member.rise_j / unseen if unseen > 0 else 0.0
        per_nat -= own_per_nat  # now of the devices that are decoded before this one
        nats = room.chosen[place + 1].interference - member.interference if place + 1 < heads else 0.0
        more_nats, more_interference = nats - entry.least_nats, assumed - entry.least_interference
        assumed = max(assumed, entry.least_interference) + entry.least_nats
        by_rate = per_nat * more_nats > own_per_nat * more_interference
        excess = more_nats if by_rate else more_interference
        if excess < _FINEST or excess * (per_nat if by_rate else own_per_nat) < least_j:
            continue
        number = add_entry(node, member.entry)
        entry.next, upper = number, node.entries[number]
        if by_rate:
            is_at_the_top = nats > entry.most_nats - _FINEST
            entry.most_nats = upper.least_nats = (
                entry.least_nats + (0.5 if is_at_the_top else PRICING.just_below) * excess
            )
            top_snr = drop.devices[entry.sender].max_power_w * drop.snr_per_watt[case.station, entry.sender]
            bearable = (
                math.log(top_snr / math.expm1(1.0 * upper.least_nats)) + 1e-4
            )  # with more, no power gives this rate
            upper.most_interference = min(upper.most_interference, bearable)
            forget_plans(node, member.entry)
        else:
            entry.most_interference = upper.least_interference = entry.least_interference + PRICING.just_below * excess
            forget_plans(node, number)
    return node.regions[0].entry_count > before
