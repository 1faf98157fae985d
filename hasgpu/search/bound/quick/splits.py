"""Step 3: the bound on a task that is split between its device and one route, as a line in X."""

import math
from typing import Any, NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick.routes import Route
from hasgpu.search.bound.quick.uplink import Cut, Link, cut_at, cut_for, energy_saved

_NEWTON_STEPS = 8
_NEWTON_MET = 0.03  # of the rate. The step is still taken, which leaves about its square


class Split(NamedTuple):
    """What is the same for all of a device's tasks at one point."""

    link: Link
    cut: Cut  # at the deadline multiplier
    joule_per_cycle: float  # e
    local_cycles: float  # X
    local_s: float
    local_multiplier: float


@inlined
def remote_joule(task: Any, route: Route, cut: Cut) -> float:
    """For each cycle that is sent."""
    return route.joule_per_cycle + cut.per_bit / task.cycles_per_bit + cut.per_s * route.s_per_cycle


@inlined
def remote_s(link: Link, task: Any, route: Route, nats: float, sent_cycles: float) -> float:
    upload_s = sent_cycles / (task.cycles_per_bit * max(nats * link.bps_per_nat, 1e-200))
    return upload_s + route.wait_s + route.s_per_cycle * sent_cycles


@inlined
def kept_if_hidden(split: Split, task: Any, route: Route, nats: float) -> float:
    """The fewest local cycles with which the rest, at this rate, ends no later than local work."""
    s_per_cycle = 1 / (task.cycles_per_bit * max(nats * split.link.bps_per_nat, 1e-200)) + route.s_per_cycle
    return float(max(task.cycles - (split.local_s - route.wait_s) / s_per_cycle, 0.0))


@inlined
def _local_share(split: Split, task: Any, saving_j: float) -> float:
    """Sigma, the task's share of X, where the marginal energy of eq. 7 meets what a local cycle saves."""
    most = min(task.cycles / split.local_cycles, 1.0)
    if saving_j <= 0:
        return 0.0
    if saving_j >= 3 * split.joule_per_cycle * most * most:
        return most
    return math.sqrt(saving_j / (3 * split.joule_per_cycle))


@inlined
def _nats_to_send(cycles: float, window_s: float, s_at_one_nat: float, route: Route) -> float:
    upload_s = window_s - route.s_per_cycle * cycles
    return s_at_one_nat * cycles / upload_s if upload_s > 0 else math.inf


@loop
def _hidden_cut(split: Split, task: Any, route: Route, guess_nats: float) -> Cut:
    """For a task that sends just as much as fits in the time that local work takes anyway."""
    link, cut, window_s = split.link, split.cut, split.local_s - route.wait_s
    s_at_one_nat = 1 / (task.cycles_per_bit * link.bps_per_nat)  # for the bits of one cycle
    curve = 3 * split.joule_per_cycle / (split.local_cycles * split.local_cycles)
    saving_j = split.local_multiplier + route.joule_per_cycle
    high = min(_nats_to_send(task.cycles, window_s, s_at_one_nat, route), cut.nats)
    low = min(_nats_to_send(max(task.cycles - split.local_cycles, 0.0), window_s, s_at_one_nat, route), high)
    if high == link.top_nats:
        s_per_cycle = s_at_one_nat / high + route.s_per_cycle
        kept = task.cycles - window_s / s_per_cycle
        per_s = (curve * kept * kept - saving_j - link.max_power_w * s_at_one_nat / high) / s_per_cycle
        if per_s >= link.top_per_s:
            return cut_for(link, min(per_s, cut.per_s))
    nats = guess_nats if low <= guess_nats <= high else high
    for _ in range(_NEWTON_STEPS):  # on what the last local cycle costs, less what the last one sent does
        stretch = 1 / (s_at_one_nat + route.s_per_cycle * nats)
        kept, snr = max(task.cycles - window_s * nats * stretch, 0.0), math.expm1(nats)
        sending_j = (s_at_one_nat * (1 + snr) + route.s_per_cycle * energy_saved(snr, nats)) / link.snr_per_watt
        excess_j = curve * kept * kept - saving_j - sending_j
        keeping_slope = 2 * curve * kept * window_s * s_at_one_nat * stretch * stretch
        sending_slope = (1 + snr) / (stretch * link.snr_per_watt)
        step = excess_j / (keeping_slope + sending_slope)
        if abs(step) > 0.3 and sending_slope > keeping_slope:  # the exponential rules
            step = math.log1p(step) if step > -1 else -nats
        before, nats = nats, min(max(nats + step, low), high)
        if not abs(nats - before) > _NEWTON_MET * min(nats, 1.0):
            break
    found = cut_at(link, nats)
    return found if found.per_s <= cut.per_s else cut


@loop
def best_cut(split: Split, task: Any, route: Route, guess_nats: float) -> Cut:
    """The task's own cut. Its value of a second, mu', is below mu if the task ends no later than local work."""
    share = _local_share(split, task, split.local_multiplier + remote_joule(task, route, split.cut))
    sent_cycles = max(task.cycles - share * split.local_cycles, 0.0)
    if remote_s(split.link, task, route, split.cut.nats, sent_cycles) >= split.local_s:
        return split.cut
    return _hidden_cut(split, task, route, guess_nats)


@inlined
def best_cut_for_both(split: Split, task: Any, ends: tuple[Route, Route], guess_nats: float) -> Cut:
    """For a task at both servers. Below some value of a second the frugal end is cheaper, and above it the other."""
    frugal, other = (ends[0], ends[1]) if ends[0].joule_per_cycle <= ends[1].joule_per_cycle else (ends[1], ends[0])
    cut = best_cut(split, task, frugal, guess_nats)
    extra_j, saved_s = other.joule_per_cycle - frugal.joule_per_cycle, frugal.s_per_cycle - other.s_per_cycle
    if not cut.per_s * saved_s > extra_j:
        return cut
    cut = best_cut(split, task, other, cut.nats)
    return cut if cut.per_s * saved_s >= extra_j else cut_for(split.link, min(extra_j / saved_s, split.cut.per_s))


@loop
def cost_split(way: Any, split: Split, task: Any, route: Route, cut: Cut) -> None:
    """Fill in the way's line, for any cut whose value of a second is at most mu."""
    energy, all_local = split.joule_per_cycle, split.local_cycles
    away_j = remote_joule(task, route, cut)
    saving_j = split.local_multiplier + away_j
    share = _local_share(split, task, saving_j)
    tangent_j = 3 * energy * share * share
    cheaper_j = min(away_j, tangent_j - split.local_multiplier)
    movable = min(task.cycles, all_local)
    local_time_j = (split.cut.per_s - cut.per_s) * split.local_s
    rest_j = local_time_j - 2 / 3 * tangent_j * share * all_local
    way.value = away_j * (task.cycles - movable) + cheaper_j * movable + cut.per_s * route.wait_s + rest_j
    way.slope = rest_j / all_local + cut.per_s * route.wait_slope
    if movable < task.cycles:
        way.slope += cheaper_j - away_j
    way.size = (tangent_j + abs(split.local_multiplier) + abs(route.joule_per_cycle)) * task.cycles
    way.size += split.cut.per_s * split.local_s

    way.per_s, way.per_bit, way.nats = cut.per_s, cut.per_bit, cut.nats
    way.kept = min(share * all_local, task.cycles)
    way.kept_slope = way.kept / (2 * saving_j) if 0 < way.kept < 0.999 * movable else 0.0
    if cut.per_s < split.cut.per_s:  # what fits in the window is a steadier guide than sigma
        way.kept, way.time_s = min(kept_if_hidden(split, task, route, cut.nats), movable), split.local_s
        way.kept_slope = 0.0
        if cut.nats < split.link.top_nats and 0 < way.kept < 0.999 * movable:
            sending_slope = cut.nats * cut.per_bit / (task.cycles_per_bit * (task.cycles - way.kept))
            way.kept_slope = 1 / (6 * energy * way.kept / (all_local * all_local) + sending_slope)
    else:
        way.time_s = max(remote_s(split.link, task, route, cut.nats, task.cycles - way.kept), split.local_s)
    way.wait_s = route.wait_s + route.s_per_cycle * (task.cycles - way.kept)
