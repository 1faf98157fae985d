"""The four kinds of pass: a round, a cooling, a restart and a refinement. Each takes the state to the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import (
    INDIVIDUAL,
    IOT_DEVICE,
    TASK,
    at_least,
    take,
)
from hasgpu.model import radio
from hasgpu.model.network import Network
from hasgpu.search.structured import candidates, operators, plans, promise, trials
from hasgpu.search.structured.operators import Search
from hasgpu.search.structured.plans import Constants, Plan, Scored
from hasgpu.search.structured.tuning import ANNEALING, ROUNDS


class State(NamedTuple):
    population: Scored
    ladder: Scored  # each individual's best from any ladder: plans of every lambda
    best: Scored  # the same in every individual
    promise: Tensor  # about what more search could gain
    early_j: Tensor  # the best cost in the first ladder

    @property
    def cost(self) -> Tensor:
        return self.best.cost[..., :1]


def _macro_disadvantage(constants: Constants) -> Tensor:
    """Each device's gain to its strongest small cell, over that to the macro cell."""
    network = constants.network
    gains = [radio.of_link(network.snr_per_watt, network, each) for each in constants.candidates.split(1, TASK)[:2]]
    ratio = gains[-1] / gains[0]
    return torch.where(ratio == ratio, ratio, 0)


def new_ladder(search: Search) -> Plan:
    disadvantage = search.engine.call(_macro_disadvantage, search.constants)
    macro_rank = disadvantage.argsort(dim=IOT_DEVICE, stable=True).argsort(dim=IOT_DEVICE)
    return search.engine.call(trials.ladder, search.constants, macro_rank.float(), next(search.keys))


def _copies_of_the_best(search: Search, population: Scored, count: int) -> Scored:
    """As many as the population has, of its best `count` in turn."""
    ranking = population.cost.argsort(dim=INDIVIDUAL, stable=True)
    return plans.individuals_of(population, take(ranking, INDIVIDUAL, search.constants.individual % count))


def _offspring(search: Search, individuals: Scored, parents: int) -> Plan:
    """Copies of the best plans, each at a lambda near its parent's."""
    plan = _copies_of_the_best(search, individuals, parents).plan
    return search.engine.call(trials.jittered, search.constants, plan, next(search.keys))


def _advanced(search: Search, state: State, population: Scored, found: Scored) -> State:
    best = plans.cheaper(search.engine.call(plans.best_for_all, found, search.constants.individual), state.best)
    new, fade = state._replace(population=population, best=best), search.number(search.effort.fade)
    return new._replace(promise=search.engine.call(promise.after_a_pass, state.promise, fade, state.cost, new.cost))


def _with_vacant_cells(search: Search, state: State) -> Search:
    """Among the candidates, where the best plan leaves any."""
    constants, station = search.constants, state.best.plan.station[..., :1]
    options = constants.candidates.shape[TASK]
    if search.reachable.shape[TASK] == options:
        return search
    chosen = candidates.with_vacant_cells(search.reachable, options, station, constants.network.stations)
    return search._replace(constants=constants._replace(candidates=chosen))


def one_round(search: Search, state: State, number: int) -> State:
    effort = search.effort
    ladder, rung = divmod(number, effort.rounds_per_ladder)
    if number:
        search = _with_vacant_cells(search, state)
    plan = _offspring(search, state.population, max(effort.population >> (rung + 1), 1)) if rung else new_ladder(search)
    found = operators.tune_shares(search, operators.associate(search, plan, is_ladder=not rung, is_first=not number))
    if rung:
        state = _advanced(search, state, plans.cheaper(found, state.population), found)
    else:
        state = _advanced(search, state._replace(ladder=plans.cheaper(found, state.ladder)), found, found)
    return state if ladder else state._replace(early_j=state.cost)


def _temperature(network: Network, cost: Tensor, plain_j: Tensor, heat: Tensor) -> Tensor:
    return heat * at_least(cost - plain_j, 0) / network.deadline_s.shape[IOT_DEVICE]


def cooling(search: Search, state: State, _number: int) -> State:
    """Annealing from the ladders' plans and the best one, with selection between its passes."""
    search = _with_vacant_cells(search, state)
    effort, constants, best = search.effort, search.constants, operators.clear_the_queue(search, state.best)
    population = plans.choose(constants.individual == 0, best, state.ladder)
    survivors = effort.population - round(ANNEALING.replaced * effort.population)
    for done in range(effort.annealing_passes):
        search.tell(done / effort.annealing_passes)
        heat = search.number(ANNEALING.heat * ANNEALING.cooling ** (done / (effort.annealing_passes - 1)))
        temperature = search.engine.call(_temperature, constants.network, state.cost, search.plain_j, heat)
        population = operators.anneal(search, population.plan, temperature)
        best = plans.cheaper(population, best)
        population = _copies_of_the_best(search, population, survivors)
        if search.is_late():
            break
    cooled = _advanced(search, state, population, best)
    return cooled._replace(promise=search.engine.call(promise.after_cooling, state.early_j, state.cost, cooled.cost))


def restart(search: Search, state: State, _number: int) -> State:
    """Rounds and a cooling that start without the best plan."""
    blank, silent = operators.unscored(state.best.plan), search._replace(tell=lambda _: None)
    fresh = State(blank, blank, blank, state.promise, state.early_j)
    for rung in range(search.effort.rounds_per_ladder):
        fresh = one_round(silent, fresh, search.effort.rounds_per_ladder + rung)
        if search.is_late():
            return state
    fresh = cooling(search, fresh, 0)
    restarted = _advanced(search, state, fresh.population, fresh.best)
    return restarted._replace(promise=search.engine.call(promise.after_a_restart, state.cost, fresh.cost))


def refinement(search: Search, state: State, _number: int) -> State:
    best = state.best
    for _ in range(ROUNDS.refinements_per_check):
        best = operators.refine(search, best)
    return _advanced(search, state, state.population, best)
