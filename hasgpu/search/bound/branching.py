"""How to get more out of a box whose prices have settled. The estimates here steer, and prove nothing."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from hasgpu.search.bound.box import Box, with_macro, with_shares
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.prices import Ascent
from hasgpu.search.bound.tuning import TREE


@dataclasses.dataclass(frozen=True)
class Branch:
    box: Box
    bound: float
    stride: float  # of the ascent
    slack_j: float  # what all its floors together may hide
    hidden_j: float  # about what refining it would add
    ascent: Ascent | None = None  # its last round
    gain_j: float = math.inf  # of that round
    tolls: tuple[float, float] = (0.0, math.inf)  # the best toll lies between these


class Remedy(NamedTuple):
    gain_j: float
    parts: Callable[[], list[Branch]]  # which together cover the branch


def _halve_shares(branch: Branch, ascent: Ascent) -> Remedy:
    low, high = branch.box.state[0]["share_low"], branch.box.state[0]["share_high"]
    half, middle = (high - low) / 2, ((math.sqrt(low) + math.sqrt(high)) / 2) ** 2  # most optima have a low lambda
    gain_j = half and ascent.macro_uplink_j * half / (high - half) + ascent.small_uplink_j * half / (1 - low - half)
    ranges = (low, middle), (middle, high)
    return Remedy(gain_j, lambda: [_part(branch, with_shares(branch.box, *each)) for each in ranges])


def _halve_busy_time(drop: Drop, branch: Branch, ascent: Ascent) -> Remedy:
    """Forwarded tasks then meet more of the macro cell's queue, and its picks mix fewer long and short ones."""
    state, cpu_hz = branch.box.state[0], drop.stations[0]["cpu_hz"]
    low, high, toll = state["busy_low"], state["busy_high"], state["toll"]
    load_s, forwarded_s = ascent.macro_load / cpu_hz, ascent.forwarded / cpu_hz
    spread_s = math.sqrt(max(ascent.macro_load_square / cpu_hz**2 - load_s**2, 0))

    def within(seconds: float) -> float:
        return min(max(seconds, 0), high - low)

    met = ascent.forwarders_wait_price * within(load_s + forwarded_s - low)
    caused = max(ascent.macro_wait_price - toll * cpu_hz, 0) * within(forwarded_s)
    unused = toll * cpu_hz * within(ascent.macro_room / cpu_hz - load_s - forwarded_s)
    gain_j = (
        TREE.forwarding_hides * (met + caused) + unused + TREE.mixing_hides * ascent.macro_wait_price * within(spread_s)
    )
    least, most = (low + share * (high - low) for share in TREE.split_between)
    middle = min(max(TREE.split_above_load * load_s, least), most)
    ranges = (low, middle, toll), (middle, high, toll if high < TREE.narrow * middle else 0)
    return Remedy(gain_j, lambda: [_part(branch, with_macro(drop, branch.box, *each)) for each in ranges])


def _change_toll(drop: Drop, branch: Branch, ascent: Ascent) -> Remedy:
    state, (too_low, too_high) = branch.box.state[0], branch.tolls
    toll, excess = state["toll"], min(ascent.macro_load + ascent.forwarded - ascent.macro_room, ascent.forwarded)
    if excess <= 0:
        better, tolls = (too_low + toll) / 2, (too_low, toll)
    elif too_high < math.inf:
        better, tolls = (toll + too_high) / 2, (toll, too_high)
    else:  # at first, what a forwarded cycle costs others, or twice what it saves on average
        own_s = drop.devices["all_cycles"].mean() / drop.stations[-1]["cpu_hz"]
        natural = max(
            ascent.macro_wait_price / drop.stations[0]["cpu_hz"],
            2 * ascent.forwarders_wait_price * own_s / ascent.forwarded,
        )
        better, tolls = max(TREE.toll_growth * toll, natural), (toll, too_high)

    def parts() -> list[Branch]:
        box = with_macro(drop, branch.box, state["busy_low"], state["busy_high"], better)
        return [dataclasses.replace(_part(branch, box), tolls=tolls)]

    return Remedy(TREE.toll_hides * excess * (better - toll), parts)


def _look_closer(branch: Branch) -> Remedy:
    closer = dataclasses.replace(_part(branch, branch.box), slack_j=branch.slack_j / 2, tolls=branch.tolls)
    return Remedy(branch.slack_j * TREE.slack_hides, lambda: [closer])


def _part(branch: Branch, box: Box) -> Branch:
    return Branch(box, branch.bound, TREE.stride_after_split, branch.slack_j, branch.hidden_j / 2)


def best_remedy(drop: Drop, branch: Branch, ascent: Ascent) -> Remedy:
    remedies = [
        _look_closer(branch),
        _halve_shares(branch, ascent),
        _halve_busy_time(drop, branch, ascent),
        _change_toll(drop, branch, ascent),
    ]
    usable = [remedy if math.isfinite(remedy.gain_j) else remedy._replace(gain_j=0.0) for remedy in remedies]
    return max(usable, key=lambda remedy: remedy.gain_j)
