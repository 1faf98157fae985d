"""One device's bound and plan, against a literal cost of every kind of plan."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
import scipy.optimize

from experiments.wide import plausible
from hasgpu.backend.compiler.loops.records import records
from hasgpu.search.bound.device import simplex
from hasgpu.search.bound.device.conditions import Conditions
from hasgpu.search.bound.device.problem import CPUS, LOCAL, MACRO, STATION
from hasgpu.search.bound.drop import lay_out
from hasgpu.search.bound.tree.workshop import Workshop

TOLERANCE = 1e-4


def question(seed, most_tasks, **options):
    """A device of the plausible space that has a task and a link, with waits and multipliers of its own scale."""
    chance = np.random.default_rng(seed)
    for attempt in itertools.count():
        drop = lay_out(dataclasses.replace(plausible.network(1000 * seed + attempt, (1, 1), most_tasks), **options))
        station, device = chance.integers(len(drop.stations)), drop.devices[0]
        if device.alone_j > 0 and drop.snr_per_watt[station, 0] > 0:
            break

    def around(scale):
        return scale * 10 ** chance.uniform(-2, 0.5) * (chance.random() < 0.7)

    own_s, per_cycle = min(device.deadline_s, device.all_cycles / device.cpu_hz), device.alone_j / device.all_cycles
    busy_s, macro_s = around(own_s / device.task_count), around(own_s / device.task_count)
    asked = records(
        Conditions,
        1,
        station=station,
        heads=1,
        band_share=chance.uniform(0.02, 1),
        interference=around(1),
        most_nats=chance.choice([math.inf, chance.uniform(0.1, 5)]),
        least_busy_s=busy_s,
        most_busy_s=chance.choice([math.inf, busy_s + around(own_s)]),
        multiplier=around(per_cycle / 10),
        macro_least_busy_s=macro_s,
        macro_most_busy_s=math.inf,
        macro_multiplier=around(per_cycle / 10),
        enough_j=2 * device.alone_j,
    )
    if drop.allocates_servers:  # the multipliers are then on hertz
        asked["multiplier"] = around(device.alone_j) / drop.stations[station].cpu_hz
        asked["macro_multiplier"], asked["most_busy_s"] = around(device.alone_j) / drop.stations[0].cpu_hz, math.inf
    return drop, asked


def literal_cost(drop, given, shares, nats, speeds=None):
    """Eq. 5-17 for `shares` and `speeds` as [plan, task, CPU], with the conditions' waits and multipliers."""
    device, station, macro = drop.devices[0], drop.stations[given.station], drop.stations[0]
    local, at_station, forwarded = (shares[..., cpu] * drop.tasks["cycles"] for cpu in (LOCAL, STATION, MACRO))
    band, gain = drop.shares[station.radio, 0]
    snr_per_watt = drop.snr_per_watt[given.station, 0] * gain * math.exp(-given.interference)
    nats = np.minimum(
        nats + (math.inf if device.has_fixed_power else 0),
        min(math.log1p(device.max_power_w * snr_per_watt), given.most_nats),
    )
    rate = station.band_hz * given.band_share * band * np.maximum(nats, 1e-30) / math.log(2)
    upload_s = (1 - shares[..., LOCAL]) * drop.tasks["bits"] / rate[:, None]
    forwarded_bits = shares[..., MACRO] * drop.tasks["bits"]
    all_local, load, macro_load = (each.sum(1, keepdims=True) for each in (local, at_station, forwarded))
    remote_s = upload_s + forwarded_bits * drop.backhaul_s_per_bit
    local_s, speed = (local > 0) * all_local / device.cpu_hz, local / np.maximum(all_local, 1e-30)
    if device.scales_its_speed:
        speed = speeds[..., LOCAL]
        local_s = local / np.maximum(speed * device.cpu_hz, 1e-30)
    power_w = device.max_power_w if device.has_fixed_power else np.expm1(nats) / snr_per_watt
    cost = device.joule_per_cycle * (local * speed**2).sum(1)
    cost += upload_s.sum(1) * power_w + forwarded_bits.sum(1) * drop.backhaul_joule_per_bit
    cost += load[:, 0] * station.joule_per_cycle + macro_load[:, 0] * macro.joule_per_cycle
    if drop.allocates_servers:
        hz, macro_hz = speeds[..., STATION] * station.cpu_hz, speeds[..., MACRO] * macro.cpu_hz
        remote_s += at_station / np.maximum(hz, 1e-30) + forwarded / np.maximum(macro_hz, 1e-30)
        cost += hz.sum(1) * given.multiplier + macro_hz.sum(1) * given.macro_multiplier
    else:
        remote_s += (at_station > 0) * np.maximum(given.least_busy_s, load / station.cpu_hz)
        remote_s += (forwarded > 0) * np.maximum(given.macro_least_busy_s, macro_load / macro.cpu_hz)
        cost += load[:, 0] * given.multiplier + macro_load[:, 0] * given.macro_multiplier
    latency_s = np.maximum(local_s, remote_s).sum(1)
    cost += device.latency_weight * latency_s + device.penalty_per_s * np.maximum(latency_s - device.deadline_s, 0)
    return np.where(load[:, 0] / station.cpu_hz <= given.most_busy_s * (1 + 1e-8), cost, np.inf)


def brute_force(drop, given, chance):
    """Random plans of every set of parts, drawn ever closer around the best so far."""
    tasks, is_whole = len(drop.tasks), drop.devices[0].has_whole_tasks
    sets = [each for each in itertools.product((0, 1), repeat=CPUS) if any(each) and (given.station or not each[MACRO])]
    masks = np.array(list(itertools.product([each for each in sets if not is_whole or sum(each) == 1], repeat=tasks)))
    parts, has_speeds = CPUS * tasks, drop.allocates_servers or drop.devices[0].scales_its_speed
    best, least = np.zeros((len(masks), 1 + (2 if has_speeds else 1) * parts)), np.full(len(masks), np.inf)
    for width in np.geomspace(6, 1e-4, 60):
        tried = best[:, None] + width * chance.normal(size=(len(masks), 40, best.shape[1]))
        weights = np.exp(tried[..., 1 : 1 + parts].clip(-30, 30)).reshape(len(masks), 40, tasks, CPUS) * masks[:, None]
        shares = (weights / weights.sum(-1, keepdims=True)).reshape(-1, tasks, CPUS)
        speeds = np.exp(tried[..., -parts:].clip(-30, 5)).reshape(shares.shape) * (shares > 0)
        speeds /= speeds.sum(1, keepdims=True).clip(min=1)
        nats = np.exp(tried[..., 0].clip(-16, 4)).ravel()
        costs = literal_cost(drop, given, shares, nats, speeds).reshape(len(masks), -1)
        is_better = costs.min(1) < least
        best[is_better] = tried[np.arange(len(masks)), costs.argmin(1)][is_better]
        least = np.minimum(least, costs.min(1))
    return least.min()


def solved(drop, asked):
    """To a part in 10,000 of its own cost."""
    shop, asked["tolerance_j"] = Workshop(drop), TOLERANCE * drop.devices[0].alone_j
    for _ in range(3):
        answers, shares, speeds = shop.answers(asked)
        cost = min(answers[0].cost, drop.devices[0].alone_j)
        asked["tolerance_j"], asked["enough_j"] = TOLERANCE * cost, 2 * cost
    return answers[0], shares[:, : len(drop.tasks)], speeds[:, : len(drop.tasks)]


@pytest.mark.parametrize("seed", range(60))
def test_the_bound_meets_a_real_plan_and_brute_force_finds_none_below_it(seed):
    drop, asked = question(seed, most_tasks=2 if seed < 45 else 3)
    answer, shares, _ = solved(drop, asked)
    found = brute_force(drop, asked[0], np.random.default_rng(seed))
    assert literal_cost(drop, asked[0], shares, np.array([answer.nats]))[0] == pytest.approx(answer.cost, rel=1e-6)
    assert answer.bound <= min(found, answer.cost)
    assert answer.bound >= min(found, answer.cost) * (1 - 3 * TOLERANCE)


def question_with_options(seed):
    words = itertools.product(["allocated", "proportional"], ["allocated", "proportional"], ["fixed", "controlled"])
    options = dict(zip(("server_cpu", "device_cpu", "power"), list(words)[seed % 7], strict=True))
    return question(seed, most_tasks=2, **options)


@pytest.mark.parametrize("seed", range(200, 248))
@pytest.mark.slow
def test_the_same_with_allocated_cpus_and_fixed_power(seed):
    drop, asked = question_with_options(seed)
    answer, shares, speeds = solved(drop, asked)
    found = brute_force(drop, asked[0], np.random.default_rng(seed))
    planned = literal_cost(drop, asked[0], shares, np.array([answer.nats]), speeds)[0]
    assert planned == pytest.approx(answer.cost, rel=1e-6) and (speeds.sum(1) <= 1 + 1e-12).all()
    least, nothing = min(found, answer.cost), 1e-20 * drop.devices[0].alone_j  # where time is free, no plan reaches 0
    assert least * (1 - 3 * TOLERANCE) - nothing <= answer.bound <= least


@pytest.mark.parametrize("seed", range(200, 248))
@pytest.mark.slow
def test_a_question_that_only_steers_gets_a_bound_that_is_as_true_and_as_tight(seed):
    drop, asked = question_with_options(seed)
    real, _, _ = solved(drop, asked.copy())
    asked["only_steers"] = True
    answer, _, speeds = solved(drop, asked)
    assert (speeds.sum(1) <= 1 + TOLERANCE).all()
    assert real.cost * (1 - 3 * TOLERANCE) - 1e-20 * drop.devices[0].alone_j <= answer.bound <= real.cost


@pytest.mark.parametrize("seed", range(12))
def test_the_plans_with_a_part_and_those_without_it_are_all_plans(seed):
    drop, asked = question(100 + seed, most_tasks=3)
    whole, _, _ = solved(drop, asked.copy())
    asked["tolerance_j"], asked["enough_j"] = TOLERANCE * whole.cost, 2 * whole.cost
    for part in range(CPUS * len(drop.tasks)):
        both = asked[np.zeros(2, int)]
        both["present"][0] = both["absent"][1] = 1 << part
        answers, _, _ = Workshop(drop).answers(both)
        assert answers["bound"].min() == pytest.approx(whole.cost, rel=3 * TOLERANCE)
        assert not answers[1].parts >> part & 1


@pytest.mark.parametrize("seed", range(30))
def test_the_simplex_method_agrees_with_highs_and_its_proof_holds_at_every_pivot(seed):
    chance, count = np.random.default_rng(seed), 5
    costs, highs = chance.normal(size=count), chance.uniform(0.5, 3, count)
    cuts = np.append(chance.normal(size=(8, count)), chance.normal(-0.5, 1, (8, 1)), 1)
    variables = records(simplex.Variable, count + 1, cost=np.append(costs, 0), high=np.append(highs, 0))
    ranges = np.block([[np.eye(count), np.zeros((count, 1))], [-np.eye(count), -highs[:, None]]])
    program = simplex.Program(variables, np.zeros((count, count)), np.vstack([cuts, ranges]), np.zeros(count))
    optimum = scipy.optimize.linprog(costs, -cuts[:, :-1], -cuts[:, -1], bounds=[(0, high) for high in highs])
    least, value = optimum.fun if optimum.success else math.inf, simplex.start(program)
    while value < math.inf:
        assert simplex.proven(program) <= least
        shortfalls = program.cuts[:, -1] - program.cuts[:, :-1] @ variables["value"][:count]
        if shortfalls.max() < 1e-9:
            break
        value += simplex.pivot(program, shortfalls.argmax(), 1000 - value)
    assert value == pytest.approx(least) and min(simplex.proven(program), 1000) == pytest.approx(min(least, 1000))
