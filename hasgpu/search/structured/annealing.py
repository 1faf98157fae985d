"""Simulated annealing on the true cost, which sees what the table cannot: actual loads, forwarding and interference.

In a *joint* step, an individual changes one or two devices, or lambda, and judges that by its whole cost. In any other
step, it makes many changes that share no station and leave the macro cell's load alone, and judges each apart.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import (
    IOT_DEVICE,
    TASK,
    at_least,
    group_highest,
    group_sum,
    positions,
    stored,
    take,
    total,
    within,
)
from hasgpu.model import radio
from hasgpu.model.decision import THETA
from hasgpu.search.structured import plans, polish, trials
from hasgpu.search.structured.claims import at, claim_of, claimant
from hasgpu.search.structured.plans import Plan, choose
from hasgpu.search.structured.repairs import overhang_s, repaired
from hasgpu.search.structured.response import Split, offloading, respond, routes_of
from hasgpu.search.structured.tuning import ANNEALING, POLISH


class Constants(NamedTuple):
    search: plans.Constants
    temperature: Tensor
    joint_share: Tensor  # of the steps
    key: streams.Key


class Standing(NamedTuple):
    """Of each device."""

    cost: Tensor
    per_bit_s: Tensor
    is_late: Tensor
    is_pressed: Tensor  # at top power, it is on a ridge of repairs.py


class State(NamedTuple):
    plan: Plan
    standing: Standing
    iteration: Tensor


class _Chances(NamedTuple):
    """Uniform numbers for each device."""

    priority: Tensor
    kind: Tensor
    wish: Tensor
    company: Tensor
    change: Tensor
    repair: Tensor


class _Cast(NamedTuple):
    """Who takes part in a step."""

    station: Tensor  # each device's new one
    acts: Tensor
    leader: Tensor  # the device whose change it is judged with
    is_touched: Tensor  # by a change at its station


def _standing(search: plans.Constants, plan: Plan) -> Standing:
    seat = plans.plain_seat(search, plan)
    response = respond(search.network, seat, plan.split)
    lateness = response.costs.latency_s / search.network.deadline_s - 1
    is_late = lateness > POLISH.binding
    is_at_top_power = response.per_bit_s < (1 + POLISH.binding) * seat.fastest_s_per_bit
    is_on_a_ridge = ~is_late
    if seat.pace is not None:  # it may be at top power, and early
        _, is_balanced = overhang_s(search.network, seat, response.routes, response.per_bit_s, POLISH.binding)
        is_on_a_ridge = (lateness.abs() < POLISH.binding) | is_balanced.any(TASK, keepdim=True)
    return Standing(response.priced, response.per_bit_s, is_late, is_on_a_ridge & is_at_top_power)


def init(search: plans.Constants, plan: Plan) -> State:
    return State(plan, _standing(search, plan), torch.zeros_like(search.key.row))


def _cast(search: plans.Constants, plan: Plan, chances: _Chances, is_joint: Tensor, is_coupled: Tensor) -> _Cast:
    """Each station's highest claim proposes. It may move, and take a partner from where it goes."""
    here, stations, options = plan.station, search.network.stations, search.candidates.shape[TASK]
    device = positions(here, IOT_DEVICE).int()
    claim = claim_of(chances.priority, device)
    wish = stored(take(search.candidates, TASK, (options * chances.wish * chances.wish).int()))
    there = stored(torch.where(chances.kind < ANNEALING.move_share, wish, here))
    residents = stored(group_highest(claim, here, stations))
    highest = claim.amax(IOT_DEVICE, keepdim=True)
    is_apart = ~is_coupled | ((here > 0) & (there > 0))
    proposes = stored(torch.where(is_joint, claim == highest, (at(residents, here) == claim) & is_apart))
    claims = stored(torch.where(proposes, claim, 0))
    claims = stored(torch.maximum(group_highest(claims, here, stations), group_highest(claims, there, stations)))
    wins = stored(proposes & (at(claims, here) == claim) & (at(claims, there) == claim))

    leader = stored(torch.where(is_joint, claimant(highest), claimant(at(claims, here))))
    is_touched = stored(is_joint | (at(wins, leader) & (at(claims, here) > 0)))
    leaders_here, leaders_there, company = at(here, leader), at(there, leader), at(chances.company, leader)
    is_resident = (here == leaders_there) & (at(residents, here) == claim)
    is_picked = is_joint & (device == (at(chances.wish, leader) * here.shape[IOT_DEVICE]).int())
    leader_moves = leaders_here != leaders_there
    is_partner = (
        is_touched & ~wins & (company < ANNEALING.partner_share) & torch.where(leader_moves, is_resident, is_picked)
    )
    partners_station = torch.where(leader_moves, leaders_here, here)
    station = torch.where(wins, there, torch.where(is_partner, partners_station, here))
    return _Cast(stored(station), stored(wins | is_partner), leader, is_touched)


def _changed_split(
    search: plans.Constants, plan: Plan, cast: _Cast, chances: _Chances, draws: polish.Draws, is_joint: Tensor
) -> Split:
    """What each device would do if it acted. One that moves mostly keeps its split."""
    network, (offloaded, share) = search.network, plan.split
    moves, local_bits = cast.station != plan.station, network.task_bits - offloaded
    changed = polish.moved(network, local_bits, draws)
    keeps = torch.where(moves, chances.change > ANNEALING.mover_change_share, chances.change > ANNEALING.change_share)
    reroutes = is_joint & (draws.ending > 1 - ANNEALING.reroute_share)
    share = torch.where(plan.station == 0, 0, share)
    is_rerouted = reroutes | (is_joint & keeps & ~moves)
    return Split(
        torch.where(keeps, offloaded, network.task_bits - within(changed, 0, network.task_bits)),
        torch.where(is_rerouted, polish.rerouted(network, share, draws), share),
    )


def _changed_least_s_per_bit(
    plan: Plan, standing: Standing, cast: _Cast, chances: _Chances, draws: polish.Draws
) -> Tensor:
    """Under NOMA it can pay to be late, so as to interfere less."""
    slower = standing.per_bit_s * torch.exp(ANNEALING.widest_yield * draws.reach**2 * (2 * draws.way - 1))
    yields = cast.acts & (chances.change > 1 - ANNEALING.yielding_share)
    least_s_per_bit = torch.where(
        yields, torch.where(draws.move < ANNEALING.unyielding_share, 0, slower), plan.least_s_per_bit
    )
    return torch.where(cast.station == plan.station, least_s_per_bit, 0)


def _changed_share(search: plans.Constants, plan: Plan, station: Tensor, stride: Tensor, carried: Tensor) -> Tensor:
    """Band goes with a device that joins or leaves the macro cell."""
    joined = total((station == 0).float() - (plan.station == 0).float(), IOT_DEVICE)
    carried = at_least(2 * carried - 0.5, 0) * ANNEALING.band_carried / station.shape[IOT_DEVICE]
    share = trials.shifted(search, plan, stride).macro_band_share + joined * carried
    return within(share, search.least_share, search.most_share)


def step(state: State, constants: Constants) -> tuple[State, None]:
    search, old, key = constants.search, state.plan, streams.fold(constants.key, state.iteration)
    network, draws = search.network, polish.draws_for(key, old.station)
    chances = _Chances(*polish.draws_for(streams.part(key, 2), old.station))
    kind, reach, sign, carried = trials.individual_draws(streams.part(key, 3), search.individual, 4)
    is_joint = kind < constants.joint_share
    shifts = kind < constants.joint_share * ANNEALING.lambda_share

    old_routes = routes_of(network, old.station == 0, search.least_bits, old.split)
    is_coupled = (old_routes.forwarded_bits > 0).any(TASK, keepdim=True).any(IOT_DEVICE, keepdim=True)
    may_change = stored(is_joint | ~(old_routes.forwarded_bits > THETA).any(TASK, keepdim=True))
    cast = _cast(search, old, chances, is_joint, is_coupled)
    cast = cast._replace(station=stored(torch.where(shifts, old.station, cast.station)), acts=cast.acts & ~shifts)
    split = choose(cast.acts & may_change, _changed_split(search, old, cast, chances, draws, is_joint), old.split)
    stride = torch.where(shifts, ANNEALING.widest_stride * reach**3 * (2 * sign - 1), 0)
    share = torch.where(is_joint, _changed_share(search, old, cast.station, stride, carried), old.macro_band_share)
    least_s_per_bit = (
        _changed_least_s_per_bit(old, state.standing, cast, chances, draws)
        if radio.interferes(network)
        else old.least_s_per_bit
    )
    new = Plan(cast.station, stored(share), Split(*map(stored, split)), stored(least_s_per_bit))

    seat = plans.plain_seat(search, new)
    split = new.split._replace(offloaded_bits=offloading(network, seat, network.task_bits - new.split.offloaded_bits))
    repairs = torch.where(cast.acts, chances.repair < POLISH.repair_share, state.standing.is_pressed)
    if_late = ~cast.acts & ~state.standing.is_late
    split = repaired(network, seat, split, repairs, if_late)
    new = new._replace(split=Split(*map(stored, choose(cast.is_touched & may_change, split, old.split))))
    standing = _standing(search, new)

    most = total(state.standing.cost, IOT_DEVICE)
    group = at(old.station, cast.leader)
    change = group_sum(
        within(standing.cost - state.standing.cost, -most, most), group, network.stations, most * 2.0**17
    )
    luck, _ = streams.uniform_pair(streams.part(key, 4), positions(change, IOT_DEVICE), search.individual)
    accepts = at(stored(change < -constants.temperature * torch.log(luck)), group) & cast.is_touched
    share_is_accepted = (accepts & is_joint).any(IOT_DEVICE, keepdim=True)
    plan = choose(accepts, new._replace(macro_band_share=old.macro_band_share), old)._replace(
        macro_band_share=torch.where(share_is_accepted, new.macro_band_share, old.macro_band_share)
    )
    return State(plan, choose(accepts, standing, state.standing), state.iteration + 1), None
