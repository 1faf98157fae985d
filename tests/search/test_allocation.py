"""The best speeds, `structured` and the bound where CPUs are allocated, access is dedicated or power is fixed."""

import dataclasses
import random

import pytest
import scipy.optimize
import torch
from helpers import cost, random_decision, uneven

import hasgpu
from experiments.wide import plausible, subsets
from hasgpu.model.constraints import require_bounds
from hasgpu.search.bound import Proof
from hasgpu.search.bound.plain import plain_bounds
from hasgpu.search.settings import SearchSettings
from hasgpu.search.speeds import with_best_speeds

FIRST_SEED = 9_100_000  # for these tests alone
SERVERS, DEVICES = {"server_cpu": "allocated"}, {"device_cpu": "allocated"}
CPUS = [SERVERS, DEVICES, SERVERS | DEVICES]


def with_options(scenario, seed):
    chance = random.Random(seed)
    keys = [*CPUS, {}][seed % 4] | {"power": chance.choice(["controlled", "controlled", "fixed"])}
    if chance.random() < 0.3 or keys == {"power": "controlled"}:
        keys |= {"access": "dedicated", "antennas": None}
    return dataclasses.replace(scenario, **keys)


def proof_of(scenario, **keys):
    """From the start that computes everything locally, so that the decision is the search's own."""
    start = hasgpu.solve(scenario, "cmt").decision
    proof = Proof(scenario, start, cost(scenario, start).item(), SearchSettings.with_defaults(keys), lambda _: None)
    proof.search(None)
    require_bounds(scenario, proof.decision)
    assert cost(scenario, proof.decision).item() == proof.cost
    return proof


def least_by_scipy(scenario, decision):
    """Over the speeds alone, from the given ones. Those above a capacity count as scaled down to it."""
    names, fitness = list(vars(decision))[5:], hasgpu.population_fitness(scenario, compile=False)
    given = torch.stack([getattr(decision, name)[0] for name in names])

    def costs(x):
        speeds = given * torch.from_numpy(x.T.copy()).exp().view(-1, *given.shape)
        copies = decision._map(lambda values: values[:, None].expand(1, len(speeds), *values.shape[1:]))
        tried = dataclasses.replace(copies, **dict(zip(names, speeds[None].unbind(2), strict=True)))
        return -fitness(tried)[0].double().numpy()

    options = {"vectorized": True, "updating": "deferred", "polish": False, "maxiter": 150, "popsize": 4, "tol": 0}
    return scipy.optimize.differential_evolution(costs, [(-0.5, 0.5)] * given.numel(), seed=0, **options).fun


@pytest.mark.parametrize("seed", range(6))
def test_no_other_speeds_cost_less(seed):
    scenario = dataclasses.replace(uneven(seed, 1, 3, 1, 2), latency_weight=seed // 3 / 2, **CPUS[seed % 3])
    scenario = dataclasses.replace(scenario, deadline_s=scenario.deadline_s / 3)  # so that some are late
    plain = dataclasses.replace(random_decision(scenario, seed), macro_band_share=0.5, power_w=scenario.max_power_w)
    best = with_best_speeds(scenario, plain)
    require_bounds(scenario, best)
    assert cost(scenario, best) <= cost(scenario, plain)
    assert cost(scenario, best) <= least_by_scipy(scenario, best) * (1 + 1e-5)


def test_the_fixed_policies_take_the_speeds_of_the_closed_forms():
    scenario = hasgpu.draw_scenarios(3, device_cpu="allocated")
    outcome = hasgpu.evaluate(scenario, hasgpu.solve(scenario, "cmt").decision)
    cycles = (scenario.task_bits * scenario.task_cycles_per_bit).sum(-1)
    assert outcome.energy_j == pytest.approx((1e-25 * cycles**3 / scenario.deadline_s**2).sum(1), rel=1e-6)
    assert (outcome.support_ratio == 1).all()

    scenario = subsets.network(0, devices=9, servers=2)
    roots = (scenario.latency_weight[..., None] * scenario.task_bits * scenario.task_cycles_per_bit).sqrt()
    assert hasgpu.solve(scenario, "cm").decision.macro_hz == pytest.approx(2e10 * roots / roots.sum(), rel=1e-6)


def test_the_best_speeds_of_a_drop_do_not_depend_on_its_batch():
    scenario = dataclasses.replace(uneven(0, 5, 7, 2, 3), **CPUS[2])
    decision = random_decision(scenario, 0)
    together, alone = with_best_speeds(scenario, decision)[3], with_best_speeds(scenario[3], decision[3])
    assert all(torch.equal(values, getattr(alone, name)) for name, values in vars(together).items())


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + 24))
@pytest.mark.slow
@pytest.mark.all_work
def test_one_device_is_solved(seed):
    proof = proof_of(with_options(plausible.network(seed, (1, 1), most_tasks=3), seed), gap=1e-3)
    assert (1 - 1e-3) * proof.cost <= proof.bound <= proof.cost


@pytest.mark.parametrize("seed", range(FIRST_SEED + 100, FIRST_SEED + 132))
@pytest.mark.slow
def test_the_bound_is_below_every_decision_that_anything_finds(seed):
    scenario = with_options(plausible.network(seed, (2, 4), most_tasks=2), seed)
    proof = proof_of(scenario, gap=1e-4)
    found = hasgpu.solve(scenario, "de", evaluations=6400, compile=False).decision
    others = cost(scenario, found).item(), cost(scenario, with_best_speeds(scenario, found)).item()
    assert plain_bounds(scenario).sum() * (1 - 1e-8) <= proof.bound <= min(proof.cost, *others)


@pytest.mark.parametrize("seed", range(FIRST_SEED + 200, FIRST_SEED + 208))
@pytest.mark.slow
@pytest.mark.all_work
def test_structured_reaches_the_exact_optimum_and_the_bound_lies_just_below_it(seed):
    scenario = subsets.network(seed, devices=11, servers=2 + seed % 4)
    solution, optimum = hasgpu.solve(scenario, "structured", compile=True), subsets.optimum(scenario)
    require_bounds(scenario, solution.decision)
    assert 0.99 * optimum <= solution.lower_bound <= optimum
    assert optimum * (1 - 1e-9) <= cost(scenario, solution.decision) <= optimum * 1.001


@pytest.mark.slow
def test_structured_is_never_worse_than_a_start_with_speeds():
    scenario = hasgpu.draw_scenarios(devices=4, small_cells=2, **CPUS[2])
    best = hasgpu.solve(scenario, "structured", compile=True).decision
    again = hasgpu.solve(scenario, "structured", compile=True, gap=1, start=best).decision
    assert cost(scenario, again) <= cost(scenario, best)
