"""The best speeds for a decision's stations, powers, bits and lambda. That problem is convex.

Each CPU gets a *price*, in joules for all of its capacity, which rises while it is overused. Given the prices, each
device chooses its tasks' times alone, so that one more second would save as much in each of them.
For that only +, -, *, / and roots are used, so that no drop's result depends on its batch.

Where the powers are free too, each task's upload is one more part with a price. That rises while the upload lacks
time, and the device sends at the rate that its uploads' prices make worth while.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import TASK, at_least, at_most, over_tasks, within
from hasgpu.model import cpus, radio
from hasgpu.model import fitness as model
from hasgpu.model.constraints import within_capacity
from hasgpu.model.decision import THETA, Decision, added_variables
from hasgpu.model.network import Genes, Network, to_decision, to_genes, to_network
from hasgpu.model.outcome import cost_of
from hasgpu.model.scenario import Scenario

_ROUNDS = 80  # of the prices
_FALLING_ROUNDS = 55  # after these, prices fall ever less, so that none is left too low
_ROUNDS_WITH_UPLOADS = 120
_LAST_STEP = 1e-4  # with uploads, prices would swing. So their longest step falls evenly to this
_NEWTON_STEPS = 3  # in each round
_LONGEST_STEP = 15.0  # a price, or a time, changes by at most one more than this factor
_FULL = 1 - 1e-6  # the share of a CPU that is aimed at, so that the last error makes nobody late
_MARGIN = 1e-9  # inside a deadline
_LEAST_SECOND_J = 1e-30  # in place of a second that costs nothing
_TINY = 1e-100
_UPLOAD = "upload"  # among the CPUs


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


def _links(network: Network, genes: Genes) -> radio.Uplink:
    routes = model.route(network, genes.station == 0, genes.offloaded_bits, genes.forwarded_bits)
    head_count, _ = model.servers(network, genes.station, routes)
    return radio.uplink(network, genes.station, head_count, genes.macro_band_share, genes.power_w)


def _tasks(network: Network, genes: Genes, upload_s: Tensor) -> _Tasks:
    station, allocated = genes.station, [cpu for cpu in cpus.SPEEDS if cpu in network.variables]
    routes = model.route(network, station == 0, genes.offloaded_bits, genes.forwarded_bits)
    _, met = model.servers(network, station, routes)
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


def _next_price(price: _Price, used: Tensor, longest_rise: float, longest_fall: float) -> _Price:
    """By the secant method. A use falls no faster than the root of its price, so twice the excess is a safe step."""
    excess = used / _FULL - 1
    has_helped = (price.excess - excess) * price.excess > 0
    secant = price.step * (excess / at_least((price.excess - excess).abs(), _TINY)).abs()
    boldest = 4 * price.step
    step = at_least(torch.where(has_helped, at_most(secant, boldest), boldest), 2 * excess.abs())
    step = torch.where(excess > 0, at_most(step, longest_rise), at_most(step, longest_fall))
    value_j = torch.where(excess > 0, price.value_j * (1 + step), price.value_j / (1 + step))
    return _Price(at_least(value_j, _LEAST_SECOND_J * _LEAST_SECOND_J), step, excess)


class _Market(NamedTuple):
    prices: dict[str, _Price]
    free_s: Tensor
    shares: dict[str, Tensor]
    second_j: Tensor  # what one more second of free time would save in each task


def _opening(tasks: _Tasks, one: Tensor) -> _Market:
    prices = dict.fromkeys(tasks.full_speed_s, _Price(one, 0 * one, 0 * one))
    return _Market(prices, at_least(sum(tasks.full_speed_s.values(), tasks.least_free_s), _TINY), {}, one)


def _next_round(tasks: _Tasks, market: _Market, longest_rise: float, longest_fall: float) -> _Market:
    free_s = market.free_s
    for _ in range(_NEWTON_STEPS):
        free_s = _newton_step(tasks, market.prices, free_s)
    shares, prices = _shares(tasks, market.prices, free_s), {}
    for cpu, own in shares.items():
        own = at_most(own, _LONGEST_STEP)
        used = own if cpu == _UPLOAD else cpus.sum_at(tasks.network, tasks.station, cpu, own)
        prices[cpu] = _next_price(market.prices[cpu], used, longest_rise, longest_fall)
    return _Market(prices, free_s, shares, (_root_rent(tasks, market.prices) / free_s) ** 2)


def best_speeds(network: Network, genes: Genes) -> dict[str, Tensor]:
    """For each CPU that is allocated, in float64."""
    tasks = _tasks(network, genes, genes.offloaded_bits * radio.seconds_per_bit(_links(network, genes), genes.power_w))
    market = _opening(tasks, torch.ones_like(genes.power_w))
    for number in range(_ROUNDS):
        market = _next_round(tasks, market, _LONGEST_STEP, _LONGEST_STEP * 0.25 ** max(number - _FALLING_ROUNDS, 0))
    return {cpu: cpus.from_shares(network, genes.station, cpu, own) for cpu, own in market.shares.items()}


def power_beside_the_best_speeds(network: Network, genes: Genes) -> Tensor:
    """The powers at which speeds and powers together cost least. Any interference stays that of the given ones."""
    bits, link, power_w = genes.offloaded_bits, _links(network, genes), network.max_power_w
    tasks = _tasks(network, genes, torch.zeros_like(bits))
    if cpus.MACRO not in tasks.full_speed_s:  # the upload alone fills the free time, after the wait for the servers
        tasks = tasks._replace(fixed_s=tasks.least_free_s, least_free_s=torch.zeros_like(bits))

    def with_uploads(per_bit_s: Tensor) -> _Tasks:
        parts = tasks.full_speed_s | {_UPLOAD: bits * per_bit_s}
        return tasks._replace(full_speed_s=parts, can_stretch=tasks.can_stretch | (bits > 0))

    per_bit_s = radio.seconds_per_bit(link, power_w)
    market = _opening(with_uploads(per_bit_s), torch.ones_like(genes.power_w))
    for number in range(_ROUNDS_WITH_UPLOADS):
        longest = _LONGEST_STEP * (_LAST_STEP / _LONGEST_STEP) ** (number / _ROUNDS_WITH_UPLOADS)
        market = _next_round(with_uploads(per_bit_s), market, longest, longest)
        second_j = over_tasks(bits * market.second_j) / at_least(over_tasks(bits), THETA)
        power_w = within(radio.thriftiest_power(link, second_j, radio.EXACT_STEPS), THETA, network.max_power_w)
        per_bit_s = (per_bit_s * radio.seconds_per_bit(link, power_w)).sqrt()  # halfway, or it would swing
    return power_w


def _proportional_speeds(network: Network, genes: Genes) -> dict[str, Tensor]:
    """Eq. 6, 9 and 10, for each CPU that is allocated."""
    routes = model.route(network, genes.station == 0, genes.offloaded_bits, genes.forwarded_bits)
    cycles = {cpu: routes.bits_at(cpu) * network.task_cycles_per_bit for cpu in cpus.SPEEDS if cpu in network.variables}
    return {cpu: cpus.shared_out(network, genes.station, cpu, own) for cpu, own in cycles.items()}


def cheapest(scenario: Scenario, decisions: list[Decision]) -> Decision:
    """In each drop. The first wins a tie."""
    best = torch.stack([cost_of(scenario, each).nan_to_num(torch.inf) for each in decisions]).argmin(0)
    return Decision.cat(decisions)[best * len(scenario) + torch.arange(len(scenario), device=best.device)]


def are_variables(scenario: Scenario) -> bool:
    return bool(set(cpus.SPEEDS) & set(added_variables(scenario)))


def with_best_speeds(scenario: Scenario, decision: Decision) -> Decision:
    """With every speed that is a variable. It never costs more than the decision, but for rounding."""
    if not are_variables(scenario):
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
