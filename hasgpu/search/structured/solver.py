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
    IOT_DEVICE,
    map_tensors,
    over_tasks,
    repeat_individual,
    total,
)
from hasgpu.model import fitness as model
from hasgpu.model.decision import Decision
from hasgpu.model.network import Network, to_genes, to_network
from hasgpu.model.scenario import Scenario
from hasgpu.search.history import metrics
from hasgpu.search.settings import SearchSettings
from hasgpu.search.structured import candidates, operators, passes, plans, promise
from hasgpu.search.structured.finish import finish
from hasgpu.search.structured.operators import Search
from hasgpu.search.structured.passes import State
from hasgpu.search.structured.plans import Constants, Plan
from hasgpu.search.structured.response import Split
from hasgpu.search.structured.tuning import ANNEALING, CANDIDATES, EFFORTS, RESTARTS, ROUNDS, Effort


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


def _share_done(effort: Effort, passes_done: float) -> float:
    """If no round gains. Refinements are short."""
    rounds = min(1 + math.ceil(math.log(effort.met / ROUNDS.first_promise, effort.fade)), effort.most_rounds)
    expected = rounds + 1
    return 0.95 * passes_done / max(expected, passes_done + 0.1)


def _metrics(best_cost: Tensor, costs: Tensor) -> Tensor:
    return metrics(-best_cost, -costs)


def _lateness(settings: SearchSettings, drops: int, clock: Callable[[], float]) -> Callable[[], bool]:
    """Whether the batched phases have had their share of the time limit."""
    share = ROUNDS.share_of_the_time if settings.gap < 1 else 1
    deadline = clock() + share * drops * (settings.time_limit_s or math.inf)
    return lambda: clock() > deadline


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
        _Phase(passes.one_round, range(1, effort.most_rounds), ROUNDS.first_promise),
        _Phase(passes.cooling, range(1), ANNEALING.first_promise, is_rare=True),
        _Phase(passes.restart, range(effort.most_restarts), restart_promise, is_rare=True),
        _Phase(passes.refinement, range(checks), ROUNDS.first_promise, is_for_all=True),
    ]


def structured(
    scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
) -> tuple[Decision, Tensor]:
    """The decision, and METRICS as [drop, metric, pass], where a pass is one of any phase."""
    is_late = _lateness(settings, len(scenario), engine.clock)
    settings = dataclasses.replace(settings, exact_zeros=settings.allows_zeros(scenario))
    effort, history = _effort_for(settings.effort, scenario.devices), list[Tensor]()
    constants, reachable = engine.place(_constants(scenario, settings, seed, effort))
    plain_j = engine.call(_plain_bound, constants.network)
    given = _Given(constants, reachable, plain_j)

    def searching(own: _Given, number: int) -> Search:
        """Each pass has random numbers of its own, so no drop's depend on when the others stop."""
        key = streams.part(streams.fold(own.constants.key, number), 1)
        keys = (key._replace(column=key.column ^ n) for n in itertools.count())

        def tell(share: float) -> None:
            engine.tell(_share_done(effort, len(history) + share))

        return Search(*own, effort, engine, keys, tell, is_late)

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
            if is_late() or not len(active := active_drops(state)):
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
        best = operators.unscored(passes.new_ladder(first))
    else:
        best = engine.call(plans.score, constants, engine.place(_as_population(start, effort.population)))
    state = passes.one_round(first, State(best, best, best, plain_j, plain_j), 0)
    record(state)
    for phase in _phases(effort, scenario.devices):
        if not (phase.is_rare and engine.skips_rare_work):
            state = repeat(phase, state)
    best_plan = map_tensors(lambda values: values[..., :1], state.best.plan)
    best_plan, all_metrics = engine.fetch((best_plan, torch.cat(history, -1)[:, :, 0]))
    return finish(scenario, best_plan, settings, start, engine), all_metrics
