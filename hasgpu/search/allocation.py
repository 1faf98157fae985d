"""The best speeds for a decision's stations, powers, bits and lambda. That problem is convex.

Each CPU gets a *price*, in joules for all of its capacity, which rises while it is overused. Given the prices, each
device chooses its tasks' times alone, so that one more second would save as much in each of them.
Only +, -, *, / and roots are used, so that no drop's result depends on its batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK, at_least, at_most, over_tasks, within
from hasgpu.model import cpus, radio
from hasgpu.model import fitness as model
from hasgpu.model.constraints import within_capacity
from hasgpu.model.decision import Decision, added_variables
from hasgpu.model.network import Genes, Network, to_decision, to_genes, to_network
from hasgpu.model.outcome import cost_of
from hasgpu.model.scenario import Scenario

_ROUNDS = 80  # of the prices
_FALLING_ROUNDS = 55  # after these, prices fall ever less, so that none is left too low
_NEWTON_STEPS = 3  # in each round
_LONGEST_STEP = 15.0  # a price, or a time, changes by at most one more than this factor
_FULL = 1 - 1e-6  # the share of a CPU that is aimed at, so that the last error makes nobody late
_MARGIN = 1e-9  # inside a deadline
_LEAST_SECOND_J = 1e-30  # in place of a second that costs nothing
_TINY = 1e-100


class _Tasks(NamedTuple):
    """A task's time is `fixed_s` plus its *free time*, in which the allocated servers compute."""

    network: Network
    station: Tensor
    full_speed_s: dict[str, Tensor]  # of each part at an allocated CPU, if it had all of it
    local_j: Tensor  # the energy of its local part at that speed, if the device's CPU is allocated
    fixed_s: Tensor
    least_free_s: Tensor  # that the other CPUs leave
    can_stretch: Tensor  # whether it has a part at an allocated CPU


class _Price(NamedTuple):
    value_j: Tensor
    step: Tensor  # the last factor, less 1
    excess: Tensor  # of the used share, before that step


def _tasks(network: Network, genes: Genes) -> _Tasks:
    station, allocated = genes.station, [cpu for cpu in cpus.SPEEDS if cpu in network.variables]
    routes = model.route(network, station == 0, genes.offloaded_bits, genes.forwarded_bits)
    head_count, met = model.servers(network, station, routes)
    link = radio.uplink(network, station, head_count, genes.macro_band_share, genes.power_w)
    upload_s = routes.offloaded_bits * radio.seconds_per_bit(link, genes.power_w)
    cycles = {cpu: routes.bits_at(cpu) * network.task_cycles_per_bit for cpu in allocated}
    nothing = torch.zeros_like(upload_s)
    if cpus.MACRO in allocated:
        fixed_s, least_s = upload_s + routes.forwarded_bits * network.backhaul_s_per_bit, nothing
    else:
        fixed_s, least_s = nothing, upload_s + model.waiting_time(network, routes, met)
    if cpus.LOCAL not in allocated:
        least_s = model.local_time(network, routes)
    return _Tasks(
        network=network,
        station=station,
        full_speed_s={cpu: cycles[cpu] * cpus.s_per_cycle(network, station, cpu) for cpu in allocated},
        local_j=cycles.get(cpus.LOCAL, nothing) * network.device_joule_per_cycle,
        fixed_s=fixed_s,
        least_free_s=at_least(least_s - fixed_s, 0),
        can_stretch=sum(cycles.values(), nothing) > 0,
    )


def _root_rent(tasks: _Tasks, prices: dict[str, _Price]) -> Tensor:
    """The servers' parts share a free time t best by their roots, and then pay the square of this over t."""
    servers = (cpu for cpu in tasks.full_speed_s if cpu != cpus.LOCAL)
    roots = [(prices[cpu].value_j * tasks.full_speed_s[cpu]).sqrt() for cpu in servers]
    return sum(roots, torch.zeros_like(tasks.fixed_s))


def _newton_step(tasks: _Tasks, prices: dict[str, _Price], free_s: Tensor) -> Tensor:
    """A task's *thrift* is one over the root of what one more second saves. It is nearly linear in the time.

    All of a device's tasks get one thrift: that which meets its deadline, between those of a second late and early.
    """
    network, time_s = tasks.network, tasks.fixed_s + free_s
    by_servers = (_root_rent(tasks, prices) / free_s) ** 2
    by_capacity = by_energy = torch.zeros_like(free_s)
    if cpus.LOCAL in prices:
        share = tasks.full_speed_s[cpus.LOCAL] / time_s
        by_capacity, by_energy = prices[cpus.LOCAL].value_j * share / time_s, 2 * tasks.local_j * share * share / time_s
    saving = at_least(by_servers + by_capacity + by_energy, _TINY)
    bending = at_least(by_servers / free_s + (by_capacity + 1.5 * by_energy) / time_s, _TINY * _TINY)
    slope_s = torch.where(tasks.can_stretch, saving * saving.sqrt() / bending, 0)
    base_s = torch.where(tasks.can_stretch, free_s - saving / bending, 0)  # at a thrift of 0
    least_s = at_least(tasks.least_free_s, free_s / (1 + _LONGEST_STEP))

    early_j = torch.zeros_like(network.penalty_per_s) + network.added.latency_weight
    most, least = (1 / at_least(each, _LEAST_SECOND_J).sqrt() for each in (early_j, early_j + network.penalty_per_s))
    spare_s, thrift = network.deadline_s * (1 - _MARGIN) - over_tasks(tasks.fixed_s), most
    for _ in range(free_s.shape[TASK]):  # the latency is convex and piecewise linear, so this is exact from above
        stretches = base_s + slope_s * thrift > least_s
        left_s = spare_s - over_tasks(torch.where(stretches, base_s, least_s))
        thrift = within(left_s / at_least(over_tasks(torch.where(stretches, slope_s, 0)), _TINY), least, thrift)
    return at_least(at_least(at_most(base_s + slope_s * thrift, free_s * (1 + _LONGEST_STEP)), least_s), _TINY)


def _shares(tasks: _Tasks, prices: dict[str, _Price], free_s: Tensor) -> dict[str, Tensor]:
    """Of each CPU, that each part takes."""
    per_root = _root_rent(tasks, prices) / free_s
    return {
        cpu: own_s / (tasks.fixed_s + free_s) if cpu == cpus.LOCAL else (own_s / prices[cpu].value_j).sqrt() * per_root
        for cpu, own_s in tasks.full_speed_s.items()
    }


def _next_price(price: _Price, used: Tensor, longest_fall: float) -> _Price:
    """By the secant method. A use falls no faster than the root of its price, so twice the excess is a safe step."""
    excess = used / _FULL - 1
    has_helped = (price.excess - excess) * price.excess > 0
    secant = price.step * (excess / at_least((price.excess - excess).abs(), _TINY)).abs()
    boldest = 4 * price.step
    step = at_least(torch.where(has_helped, at_most(secant, boldest), boldest), 2 * excess.abs())
    step = torch.where(excess > 0, at_most(step, _LONGEST_STEP), at_most(step, longest_fall))
    value_j = torch.where(excess > 0, price.value_j * (1 + step), price.value_j / (1 + step))
    return _Price(at_least(value_j, _LEAST_SECOND_J * _LEAST_SECOND_J), step, excess)


def best_speeds(network: Network, genes: Genes) -> dict[str, Tensor]:
    """For each CPU that is allocated, in float64."""
    tasks, one = _tasks(network, genes), torch.ones_like(genes.power_w)
    prices = dict.fromkeys(tasks.full_speed_s, _Price(one, 0 * one, 0 * one))
    free_s = at_least(sum(tasks.full_speed_s.values(), tasks.least_free_s), _TINY)
    for number in range(_ROUNDS):
        for _ in range(_NEWTON_STEPS):
            free_s = _newton_step(tasks, prices, free_s)
        shares = _shares(tasks, prices, free_s)
        longest_fall = _LONGEST_STEP * 0.25 ** max(number - _FALLING_ROUNDS, 0)
        for cpu, own in shares.items():
            used = cpus.sum_at(network, genes.station, cpu, at_most(own, _LONGEST_STEP))
            prices[cpu] = _next_price(prices[cpu], used, longest_fall)
    return {cpu: cpus.from_shares(network, genes.station, cpu, own) for cpu, own in shares.items()}


def _proportional_speeds(network: Network, genes: Genes) -> dict[str, Tensor]:
    """Eq. 6, 9 and 10, for each CPU that is allocated."""
    routes = model.route(network, genes.station == 0, genes.offloaded_bits, genes.forwarded_bits)
    cycles = {cpu: routes.bits_at(cpu) * network.task_cycles_per_bit for cpu in cpus.SPEEDS if cpu in network.variables}
    return {cpu: cpus.shared_out(network, genes.station, cpu, own) for cpu, own in cycles.items()}


def cheapest(scenario: Scenario, decisions: list[Decision]) -> Decision:
    """In each drop. The first wins a tie."""
    best = torch.stack([cost_of(scenario, each).nan_to_num(torch.inf) for each in decisions]).argmin(0)
    return Decision.cat(decisions)[best * len(scenario) + torch.arange(len(scenario), device=best.device)]


def with_best_speeds(scenario: Scenario, decision: Decision) -> Decision:
    """With every speed that is a variable. It never costs more than the decision, but for rounding."""
    if not set(cpus.SPEEDS) & set(added_variables(scenario)):
        return decision
    network, genes = (
        to_network(scenario, torch.float64, scenario.gain.device),
        to_genes(decision, torch.float64, scenario.gain.device),
    )

    def with_speeds(speeds: dict[str, Tensor]) -> Decision:
        laid = to_decision(genes._replace(added=genes.added._replace(**dict.fromkeys(cpus.SPEEDS) | speeds)))
        return within_capacity(scenario, laid)

    given = _proportional_speeds(network, genes) | cpus.given_speeds(network, genes.added)
    return cheapest(scenario, [with_speeds(given), with_speeds(best_speeds(network, genes))])
