"""The greedy baseline: devices in turn take the station and the whole tasks that add least to the cost.

A device sends at full power, to one of the encoding's stations. Each task stays local, is computed at that station, or
is forwarded. In its first turn a device chooses one route for all its tasks, and in its next turns that of each task
alone. Devices that have had no turn are not yet in the network. Where CPUs are allocated, it chooses by eq. 6, 9 and
10, and then takes the best speeds for its choices.

Constants: this is done for lambda = 0.01, 0.05, 0.15, 0.3 and 0.6, and the best result counts.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK, map_leaves, positions, stored, take
from hasgpu.model.decision import Decision
from hasgpu.model.fitness import fitness
from hasgpu.model.network import Genes, to_network
from hasgpu.model.scenario import Scenario
from hasgpu.search.flat import encoding
from hasgpu.search.flat.encoding import Point, Space
from hasgpu.search.history import metrics
from hasgpu.search.settings import SearchSettings
from hasgpu.search.speeds import with_best_speeds

_ROUTES = _LOCAL, _STATION, _FORWARDED = range(3)


class Constants(NamedTuple):
    space: Space
    macro_band_share: Tensor
    trial: Tensor  # 0, 1, 2, ...: each is a candidate station and a route


class State(NamedTuple):
    station: Tensor
    route: Tensor  # of each task
    turn: Tensor  # from 0


class _Plan(NamedTuple):
    """What the budget allows."""

    shares: list[float]
    trials: int  # in a turn
    devices: int  # that have their turns. Any others compute alone


def _turns_of_a_device(tasks: int) -> int:
    return 1 if tasks == 1 else 1 + tasks


def _plan(scenario: Scenario, settings: SearchSettings) -> _Plan:
    pinned, trials = settings.macro_band_share, len(_ROUTES) * encoding.choices(scenario.small_cells, settings)
    shares = settings.greedy_band_shares[: settings.budget] if pinned is None else [pinned]
    for_turns = settings.budget // len(shares) - 1  # one evaluation compares the lambdas
    return _Plan(shares, trials, min(for_turns // (trials * _turns_of_a_device(scenario.tasks)), scenario.devices))


def evaluations(scenario: Scenario, settings: SearchSettings) -> Tensor:
    """In all. Only the last of them are of whole decisions."""
    plan = _plan(scenario, settings)
    for_turns = plan.devices * _turns_of_a_device(scenario.tasks) * plan.trials
    return torch.tensor([len(plan.shares) * (for_turns + 1)], device="cpu")


def _genes(station: Tensor, route: Tensor, constants: Constants) -> Genes:
    full, band = torch.ones_like(station), constants.macro_band_share
    point = Point(full, full, (route != _LOCAL).float(), (route == _FORWARDED).float(), band)
    return encoding.genes_at(constants.space, station, point)


def step(state: State, constants: Constants) -> tuple[State, None]:
    space, turns = constants.space, _turns_of_a_device(state.route.shape[TASK])
    has_the_turn, own_turn = positions(state.station, IOT_DEVICE) == state.turn // turns, state.turn % turns
    is_open = has_the_turn & ((own_turn == 0) | (positions(state.route, TASK) == own_turn - 1))
    tried_station = encoding.candidate(space, constants.trial // len(_ROUTES))
    station = stored(torch.where(has_the_turn, tried_station, state.station))
    route = stored(torch.where(is_open, constants.trial % len(_ROUTES), state.route))
    best = fitness(space.network, _genes(station, route, constants)).argmax(INDIVIDUAL, keepdim=True)
    return State(take(station, INDIVIDUAL, best), take(route, INDIVIDUAL, best), state.turn + 1), None


def _fitness(state: State, constants: Constants) -> Tensor:
    return fitness(constants.space.network, _genes(state.station, state.route, constants))


def _with_a_waiting_room(scenario: Scenario, space: Space) -> Space:
    """One more station, which takes no band from the others. Devices there add to no other's head count."""
    given = {name: getattr(scenario, name) for name, spec in scenario._specs.items() if "stations" in spec.axes}
    wider: dict[str, Any] = {name: torch.cat([values, values[..., -1:]], -1) for name, values in given.items()}
    wider["gain"][..., -1] = 0
    network = to_network(dataclasses.replace(scenario, **wider), torch.float32, scenario.gain.device)
    return space._replace(network=network._replace(small_cells=space.network.small_cells))


def greedy(scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine) -> tuple[Decision, Tensor]:
    """The decision, and METRICS as [drop, metric, 1]. It draws no random numbers."""
    plan, drops = _plan(scenario, settings), len(scenario)
    copies = scenario._map(lambda values: values.repeat_interleave(len(plan.shares), 0))  # a drop for each lambda
    space = _with_a_waiting_room(copies, encoding.make_space(copies, settings, torch.float32))
    shares = space.theta.new_tensor(plan.shares).repeat(drops).view(-1, 1, 1, 1)
    trial = torch.arange(plan.trials, dtype=torch.int32, device=shares.device).view(1, 1, 1, -1)
    on_the_host = Constants(space, shares, trial)
    constants = engine.place(on_the_host)

    network, waiting_room = constants.space.network, scenario.small_cells + 1
    state = State(
        station=torch.full_like(network.max_power_w, waiting_room),
        route=torch.full_like(network.task_bits, _LOCAL, dtype=torch.int32),
        turn=torch.zeros_like(network.bandwidth_hz, dtype=torch.int32),
    )
    state, _ = engine.iterate(step, state, constants, plan.devices * _turns_of_a_device(scenario.tasks))
    last_candidate = engine.place(encoding.candidate(space, space.choices - 1))
    state = state._replace(station=torch.where(state.station == waiting_room, last_candidate, state.station))

    state, by_share = engine.fetch((state, engine.call(_fitness, state, constants).view(drops, 1, 1, -1)))
    best_fitness, best = by_share.max(INDIVIDUAL, keepdim=True)
    chosen = torch.arange(drops, device=best.device) * len(plan.shares) + best.flatten()
    genes = map_leaves(lambda values: values[chosen], _genes(state.station, state.route, on_the_host))
    decision = with_best_speeds(scenario, encoding.decision_of(scenario, settings, genes))
    return decision, metrics(best_fitness, by_share)[..., 0]
