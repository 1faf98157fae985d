"""The schedule: rounds over a ladder of lambda, annealing, restarts, and refinements of the best plan."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.eager import some_drops, with_drops
from hasgpu.backend.engine import CPU, Engine
from hasgpu.backend.layout import (
    INDIVIDUAL,
    IOT_DEVICE,
    TASK,
    at_least,
    map_tensors,
    mean,
    over_tasks,
    positions,
    repeat_individual,
    take,
    total,
)
from hasgpu.model import fitness as model
from hasgpu.model import radio
from hasgpu.model.decision import Decision
from hasgpu.model.network import Network, to_genes, to_network
from hasgpu.model.scenario import Scenario
from hasgpu.search.history import metrics
from hasgpu.search.settings import SearchSettings
from hasgpu.search.structured import candidates, operators, plans, promise, trials
from hasgpu.search.structured.finish import finish
from hasgpu.search.structured.operators import Search
from hasgpu.search.structured.plans import Constants, Plan, Scored
from hasgpu.search.structured.response import Split
from hasgpu.search.structured.tuning import ANNEALING, CANDIDATES, EFFORTS, RESTARTS, ROUNDS, Effort


class State(NamedTuple):
    population: Scored
    ladder: Scored  # each individual's best from any ladder: plans of every lambda
    best: Scored  # the same in every individual
    promise: Tensor  # about what more search could gain
    early_j: Tensor  # the best cost in the first ladder

    @property
    def cost(self) -> Tensor:
        return self.best.cost[..., :1]


class _Given(NamedTuple):
    """The fields of a Search that have drops."""

    constants: Constants
    reachable: Tensor
    plain_j: Tensor


def _constants(scenario: Scenario, settings: SearchSettings, seed: int, effort: Effort) -> tuple[Constants, Tensor]:
    """Also the stations that each device may ever consider."""
    network, pinned = to_network(scenario, torch.float32, CPU), settings.macro_band_share
    shares = (settings.theta, 1) if pinned is None else (pinned, pinned)
    reachable = candidates.strongest(network, min(CANDIDATES.reachable, scenario.small_cells))
    constants = Constants(
        network,
        torch.full_like(network.bandwidth_hz, 0 if settings.exact_zeros else settings.theta),
        torch.full_like(network.bandwidth_hz, shares[0]),
        torch.full_like(network.bandwidth_hz, shares[1]),
        reachable[:, : effort.small_cells + 1].contiguous(),
        torch.arange(effort.population, device=CPU).repeat(len(scenario), 1, 1, 1),
        streams.make_key(seed, "structured", scenario.drop.view(-1, 1, 1, 1)),
    )
    return constants, reachable


def _plain_bound(network: Network) -> Tensor:
    tasks = over_tasks((network.task_bits > 0).float()).clamp(min=1)
    server = torch.minimum(
        network.macro_joule_per_cycle, network.small_cell_joule_per_cycle.amin(IOT_DEVICE, keepdim=True)
    )
    return total(
        model.cycles(network, network.task_bits) * torch.minimum(network.device_joule_per_cycle / tasks**2, server),
        IOT_DEVICE,
    )


def _macro_disadvantage(constants: Constants) -> Tensor:
    """Each device's gain to its strongest small cell, over that to the macro cell."""
    network = constants.network
    gains = [radio.of_link(network.snr_per_watt, network, each) for each in constants.candidates.split(1, TASK)[:2]]
    ratio = gains[-1] / gains[0]
    return torch.where(ratio == ratio, ratio, 0)


def _ladder(search: Search) -> Plan:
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


def _with_vacant_cells(search: Search, state: State, freed_share: float = 0.0) -> Search:
    """Among the candidates, where the best plan leaves any. This share of the others, at random, counts as vacant."""
    constants, station = search.constants, state.best.plan.station[..., :1]
    options, stations = constants.candidates.shape[TASK], positions(constants.network.station_axis, IOT_DEVICE)
    if search.reachable.shape[TASK] == options:
        return search
    may_be_freed = streams.bits(next(search.keys), stations, 0).flatten(1) < round(freed_share * 2**32)
    chosen = candidates.with_vacant_cells(search.reachable, options, station, may_be_freed)
    return search._replace(constants=constants._replace(candidates=chosen))


def _round(search: Search, state: State, number: int) -> State:
    effort = search.effort
    ladder, rung = divmod(number, effort.rounds_per_ladder)
    if number:
        search = _with_vacant_cells(search, state, CANDIDATES.freed_share if ladder else 0.0)
    plan = _offspring(search, state.population, max(effort.population >> (rung + 1), 1)) if rung else _ladder(search)
    found = operators.tune_shares(search, operators.associate(search, plan, is_ladder=not rung, is_first=not number))
    if rung:
        state = _advanced(search, state, plans.cheaper(found, state.population), found)
    else:
        state = _advanced(search, state._replace(ladder=plans.cheaper(found, state.ladder)), found, found)
    return state if ladder else state._replace(early_j=state.cost)


def _softened(network: Network, cost: Tensor, plain_j: Tensor, heat: Tensor, leniency: Tensor) -> tuple[Tensor, Tensor]:
    """A temperature, and a lower penalty: where deadlines bind, the way to a better plan leads through late ones.

    `leniency` is from 0 to 1.
    """
    excess_j = at_least(cost - plain_j, 0) / network.deadline_s.shape[IOT_DEVICE]
    lowest = mean(ANNEALING.lowest_penalty * excess_j / network.deadline_s, IOT_DEVICE)
    factor = torch.where(network.penalty_per_s > lowest, lowest / network.penalty_per_s, 1) ** leniency
    return heat * excess_j, factor * network.penalty_per_s


def _cooling(search: Search, state: State, _number: int) -> State:
    """Annealing from the ladders' plans and the best one, with selection between its passes."""
    search = _with_vacant_cells(search, state)
    effort, engine, constants = search.effort, search.engine, search.constants
    best = operators.clear_the_queue(search, state.best)
    population = plans.choose(constants.individual % ANNEALING.one_best_in == 0, best, state.ladder)
    first_cost, survivors = best.cost, effort.population - round(ANNEALING.replaced * effort.population)
    for done in range(effort.annealing_passes):
        search.tell(done / effort.annealing_passes)
        heat = ANNEALING.heat * ANNEALING.cooling ** (done / (effort.annealing_passes - 1))
        leniency = max(1 - done / (ANNEALING.lenient_share * effort.annealing_passes), 0)
        temperature, penalty_per_s = engine.call(
            _softened, constants.network, first_cost[..., :1], search.plain_j, *map(search.number, (heat, leniency))
        )
        lenient = constants._replace(network=constants.network._replace(penalty_per_s=penalty_per_s))
        population = operators.anneal(search._replace(constants=lenient), population.plan, temperature)
        true = engine.call(plans.score, constants, population.plan) if leniency else population
        best = plans.cheaper(true, best)
        population = _copies_of_the_best(search, population, survivors)
    cooled = _advanced(search, state, population, best)
    return cooled._replace(promise=engine.call(promise.after_cooling, state.early_j, state.cost, cooled.cost))


def _restart(search: Search, state: State, _number: int) -> State:
    """Rounds and a cooling that start without the best plan."""
    blank, silent = operators.unscored(state.best.plan), search._replace(tell=lambda _: None)
    fresh = State(blank, blank, blank, state.promise, state.early_j)
    for rung in range(search.effort.rounds_per_ladder):
        fresh = _round(silent, fresh, search.effort.rounds_per_ladder + rung)
    fresh = _cooling(search, fresh, 0)
    restarted = _advanced(search, state, fresh.population, fresh.best)
    return restarted._replace(promise=search.engine.call(promise.after_a_restart, state.cost, fresh.cost))


def _refinement(search: Search, state: State, _number: int) -> State:
    best = state.best
    for _ in range(ROUNDS.refinements_per_check):
        best = operators.refine(search, best)
    return _advanced(search, state, state.population, best)


def _as_population(start: Decision, count: int) -> Plan:
    genes = to_genes(start, torch.float32, CPU)
    share = torch.where(genes.station > 0, genes.forwarded_bits / genes.offloaded_bits, 0).nan_to_num(0)
    split, on_time = Split(genes.offloaded_bits, share), torch.zeros_like(genes.station)
    return repeat_individual(Plan(genes.station.int(), genes.macro_band_share, split, on_time), count)


def _effort_for(name: str, devices: int) -> Effort:
    effort = EFFORTS[name]
    fade = effort.fade * min(math.sqrt(ROUNDS.lucky_devices / devices), 1)
    population = effort.population // 2 if devices >= ROUNDS.huge_devices else effort.population
    restarts = min(round(effort.restarted_devices / devices), effort.most_restarts)
    restarts = restarts if devices <= ROUNDS.lucky_devices else 0
    return dataclasses.replace(effort, fade=fade, population=population, most_restarts=restarts)


def _share_done(effort: Effort, passes: float) -> float:
    """If no round gains. Refinements are short."""
    rounds = min(1 + math.ceil(math.log(effort.met / ROUNDS.first_promise, effort.fade)), effort.most_rounds)
    expected = rounds + 1
    return 0.95 * passes / max(expected, passes + 0.1)


def _metrics(best_cost: Tensor, costs: Tensor) -> Tensor:
    return metrics(-best_cost, -costs)


class _Phase(NamedTuple):
    work: Callable[[Search, State, int], State]
    numbers: range  # of its passes
    first_promise: float | None  # of the cost above the plain bound; None keeps what the phase before has left
    is_for_all: bool = False  # whether every drop gets its first pass
    is_rare: bool = False  # whether networks with easy deadlines do without it


def _phases(effort: Effort, devices: int) -> list[_Phase]:
    checks = effort.refinements // ROUNDS.refinements_per_check
    restart_promise = ANNEALING.first_promise if devices <= RESTARTS.few_devices else None
    return [
        _Phase(_round, range(1, effort.most_rounds), ROUNDS.first_promise),
        _Phase(_cooling, range(1), ANNEALING.first_promise, is_rare=True),
        _Phase(_restart, range(effort.most_restarts), restart_promise, is_rare=True),
        _Phase(_refinement, range(checks), ROUNDS.first_promise, is_for_all=True),
    ]


def structured(
    scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
) -> tuple[Decision, Tensor]:
    """The decision, and METRICS as [drop, metric, pass], where a pass is one of any phase."""
    settings = dataclasses.replace(settings, exact_zeros=settings.allows_zeros(scenario))
    effort, history = _effort_for(settings.effort, scenario.devices), list[Tensor]()
    constants, reachable = engine.place(_constants(scenario, settings, seed, effort))
    plain_j = engine.call(_plain_bound, constants.network)
    given = _Given(constants, reachable, plain_j)

    def searching(own: _Given, number: int) -> Search:
        """Each pass has random numbers of its own, so no drop's depend on when the others stop."""
        key = streams.part(streams.fold(own.constants.key, number), 1)
        keys = (key._replace(column=key.column ^ n) for n in itertools.count())
        return Search(*own, effort, engine, keys, lambda share: engine.tell(_share_done(effort, len(history) + share)))

    def record(state: State) -> None:
        history.append(engine.call(_metrics, state.cost, state.population.cost))
        engine.tell(_share_done(effort, len(history)))

    def active_drops(state: State) -> Tensor:
        """The one value that the host needs from a pass."""
        is_active = engine.call(promise.is_worth_it, state.promise, state.cost, first.number(effort.met))
        return engine.fetch(is_active).flatten().nonzero()[:, 0]

    def repeat(phase: _Phase, state: State) -> State:
        """Each drop goes on while its own promise is worth it."""
        if phase.first_promise is not None:
            shares = map(first.number, (phase.first_promise, effort.met if phase.is_for_all else 0))
            state = state._replace(promise=engine.call(promise.at_first, state.cost, plain_j, *shares))
        last = len(history) + len(phase.numbers)
        for number in phase.numbers:
            if not len(active := active_drops(state)):
                break
            if len(active) == len(scenario):
                state = phase.work(searching(given, len(history)), state, number)
            else:
                active = engine.place(active)
                search = searching(some_drops(given, active), len(history))
                state = with_drops(state, active, phase.work(search, some_drops(state, active), number))
            record(state)
        history.extend(history[-1:] * (last - len(history)))  # every drop's history is as long
        return state

    first = searching(given, 0)
    if start is None:
        best = operators.unscored(_ladder(first))
    else:
        best = engine.call(plans.score, constants, engine.place(_as_population(start, effort.population)))
    state = _round(first, State(best, best, best, plain_j, plain_j), 0)
    record(state)
    for phase in _phases(effort, scenario.devices):
        if not (phase.is_rare and engine.skips_rare_work):
            state = repeat(phase, state)
    best_plan = map_tensors(lambda values: values[..., :1], state.best.plan)
    best_plan, all_metrics = engine.fetch((best_plan, torch.cat(history, -1)[:, :, 0]))
    return finish(scenario, best_plan, settings, start, engine), all_metrics
