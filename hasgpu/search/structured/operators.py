"""The ways in which all individuals are improved at once. Each is a few calls to compiled code."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK, take
from hasgpu.model.network import Network
from hasgpu.search.structured import annealing, association, lines, plans, polish, table, trials
from hasgpu.search.structured.plans import Constants, Plan, Scored
from hasgpu.search.structured.response import Seat, Split, behind_seats
from hasgpu.search.structured.tuning import ANNEALING, ASSOCIATION, ROUNDS, Effort


class Search(NamedTuple):
    constants: Constants
    reachable: Tensor  # the stations that each device may ever consider
    plain_j: Tensor  # the plain bound: every cycle at the least energy that it could have anywhere
    effort: Effort
    engine: Engine
    keys: Iterator[streams.Key]
    tell: Callable[[float], None]  # the share of a round that is done
    is_late: Callable[[], bool]  # for its share of a time limit

    def number(self, value: float) -> Tensor:
        """For each drop. A kernel that is given a tensor serves every value."""
        return torch.full_like(self.plain_j, value)


def _seated(constants: Constants, plan: Plan) -> tuple[Seat, polish.State]:
    seat = plans.seats(constants, plan)
    return seat, polish.init(constants.network, seat, plan.split)


def _restarted(brackets: lines.Brackets, seated: lines.Seated, state: polish.State) -> polish.State:
    split, priced = lines.best_split(brackets, seated)
    return plans.choose(priced < state.priced, state._replace(split=split, priced=priced), state)._replace(
        iteration=state.iteration
    )


def _search_lines(search: Search, seated: lines.Seated, steps: int) -> lines.Brackets:
    return search.engine.iterate(lines.step, lines.init(seated.seat), seated, steps)[0]


def _polished(
    search: Search, network: Network, seat: Seat, may_forward: Tensor, state: polish.State, steps: int
) -> polish.State:
    return search.engine.iterate(
        polish.step, state, polish.Constants(network, seat, may_forward, next(search.keys)), steps
    )[0]


def respond(search: Search, plan: Plan, may_forward: Tensor, restart: bool = False) -> polish.State:
    """Each device looks for a better split in its seat. With `restart`, also far from the one that it has."""
    network, engine = behind_seats(search.constants.network), search.engine
    seat, state = engine.call(_seated, search.constants, plan)
    if restart:
        seated = lines.Seated(network, seat, plan.split.forwarded_share)
        state = engine.call(_restarted, _search_lines(search, seated, search.effort.line_steps + 3), seated, state)
    return _polished(search, network, seat, may_forward, state, search.effort.polish_steps)


def _judged(constants: Constants, plan: Plan, old: Scored) -> Scored:
    return plans.cheaper(plans.score(constants, trials.trimmed(constants, plan)), old)


def judge(search: Search, plan: Plan, split: Split, old: Scored) -> Scored:
    """The plan with these splits, in each individual where it is cheaper than the old one."""
    return search.engine.call(_judged, search.constants, plan._replace(split=split), old)


def unscored(plan: Plan) -> Scored:
    return Scored(plan, torch.full_like(plan.macro_band_share, torch.inf))


def _tabulate(search: Search, plan: Plan, rough: bool) -> tuple[table.Table, Split]:
    """A rough table has no polish, and no multiplier at the macro cell: a ladder's plan says nothing of that."""
    constants, engine = search.constants, search.engine
    sizes = plan.station.shape[IOT_DEVICE], constants.network.stations - 1
    rows = engine.place(table.entries(sizes[0], constants.candidates.shape[TASK], sizes[1]))
    most_misjudged = search.number(0 if rough else ROUNDS.most_misjudged)
    seated = engine.call(table.seat_entries, constants, plan, rows, most_misjudged, next(search.keys))
    split, cost = engine.call(lines.best_split, _search_lines(search, seated, search.effort.line_steps), seated)
    if not rough:
        start, steps = polish.State(split, cost, torch.zeros_like(constants.key.row)), search.effort.table_polish_steps
        split, cost, _ = _polished(search, seated.network, seated.seat, ~seated.seat.on_macro, start, steps)
    counts = (torch.full_like(constants.key.row, len(each), dtype=torch.int32) for each in table.head_counts(*sizes))
    return table.Table(cost, *counts), split


def _best_options(search: Search, costs: table.Table, station: Tensor, rough: bool) -> Tensor:
    constants, engine, station_axis = search.constants, search.engine, search.constants.network.station_axis
    devices = station.shape[IOT_DEVICE]
    state, costs, most_j = engine.call(association.init, costs, constants.candidates, station, station_axis)
    repeats = min(max(devices / station_axis.shape[IOT_DEVICE], 1), ASSOCIATION.most_repeats)
    steps = round(search.effort.association_steps * (ASSOCIATION.rough if rough else 1) * repeats)
    cooling = search.number(math.exp(-ASSOCIATION.cooling / steps))
    own_wishes = torch.full_like(cooling, devices < ASSOCIATION.many_devices, dtype=torch.bool)
    key = next(search.keys)
    fixed = association.Constants(costs, constants.candidates, station_axis, most_j, own_wishes, cooling, key)
    parts = math.ceil(devices / ASSOCIATION.devices_per_report)
    for part in range(parts):
        search.tell((part + 1) / (parts + 2))
        state, _ = engine.iterate(association.step, state, fixed, (steps + part) // parts)
    cold = state._replace(temperature=torch.zeros_like(state.temperature))
    return engine.iterate(association.step, cold, fixed, steps // ASSOCIATION.quench + 20)[0].option


def associate(search: Search, plan: Plan, is_ladder: bool, is_first: bool) -> Scored:
    """New stations for each individual's lambda, and splits that suit them."""
    costs, splits = _tabulate(search, plan, rough=is_ladder)
    option = _best_options(search, costs, plan.station, rough=is_first)
    plan = search.engine.call(table.plan_of, search.constants, costs, splits, option, plan.macro_band_share)
    scored, may_forward = judge(search, plan, plan.split, unscored(plan)), trials.forwarders(plan)
    for _ in range(2):  # all devices respond at once, and may overshoot
        plan = plan._replace(split=respond(search, plan, may_forward, restart=True).split)
        scored = judge(search, plan, plan.split, scored)
    return scored


def clear_the_queue(search: Search, best: Scored) -> Scored:
    """All individuals hold the best plan. In each, one device alone forwards, and meets no other's forwarded work.

    Many that gain a little can fill the macro cell for one that would gain much, and no single move undoes that.
    """
    plan, may_forward = trials.one_forwards(search.constants, best.plan, next(search.keys))
    for restart in (True, False):
        plan = plan._replace(split=respond(search, plan, may_forward, restart).split)
        best = judge(search, plan, plan.split, best)
    return search.engine.call(plans.best_for_all, best, search.constants.individual)


def anneal(search: Search, plan: Plan, temperature: Tensor) -> Scored:
    """One pass at this temperature, and a polish."""
    constants, engine, devices = search.constants, search.engine, plan.station.shape[IOT_DEVICE]
    in_a_crowd = min(max(ANNEALING.most_devices / devices, ANNEALING.least_in_a_crowd), 1)
    joint_share = search.number(ANNEALING.joint_share * in_a_crowd)
    fixed = annealing.Constants(constants, temperature, joint_share, next(search.keys))
    steps = round(
        search.effort.annealing_steps * min(max(devices, ANNEALING.fewest_devices), ANNEALING.most_devices) * in_a_crowd
    )
    plan = engine.iterate(annealing.step, engine.call(annealing.init, constants, plan), fixed, steps)[0].plan
    scored = judge(search, plan, plan.split, unscored(plan))
    return judge(search, plan, respond(search, plan, trials.forwarders(plan)).split, scored)


def tune_shares(search: Search, scored: Scored) -> Scored:
    """Each individual walks its lambda toward the best for its stations."""
    stride, may_forward = torch.full_like(scored.cost, ROUNDS.first_stride), trials.forwarders(scored.plan)
    for _ in range(search.effort.share_trials):
        plan = search.engine.call(trials.shifted, search.constants, scored.plan, stride)
        scored, before = judge(search, plan, respond(search, plan, may_forward).split, scored), scored
        stride = search.engine.call(trials.next_stride, stride, before.cost, scored.cost)
    return scored


def _pooled(state: polish.State) -> Split:
    """Each device's best split from any individual, in all of them."""
    individual = state.priced.argmin(INDIVIDUAL, keepdim=True)
    return Split(*(take(values, INDIVIDUAL, individual) + torch.zeros_like(values) for values in state.split))


def refine(search: Search, best: Scored) -> Scored:
    """All individuals hold the best plan. They polish it together, and then each tries a change of its own."""
    constants, engine = search.constants, search.engine
    best = judge(
        search, best.plan, engine.call(_pooled, respond(search, best.plan, trials.forwarders(best.plan))), best
    )
    plan, may_forward = engine.call(trials.nudged, constants, best.plan, next(search.keys))
    plan = plan._replace(split=respond(search, plan, may_forward).split)
    best = judge(search, plan, respond(search, plan, may_forward).split, best)
    return engine.call(plans.best_for_all, best, constants.individual)
