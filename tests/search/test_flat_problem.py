"""hasgpu.Problem."""

import copy
import dataclasses
import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import cost, same, uneven, with_gaps, with_radio

import hasgpu
from experiments.benchmark.flat import plain_cost
from hasgpu import InputError
from hasgpu.backend.compiler import kernels
from hasgpu.model.constraints import require_bounds


def points(problem, count, seed=0):
    """With variables at both ends and beyond them, and so near 0 that theta matters."""
    chance = np.random.default_rng(seed)
    x = chance.uniform(-0.3, 1.3, (count, problem.dimension))
    x[chance.random(x.shape) < 0.05] = 1e-200
    return np.concatenate([x, np.zeros((1, problem.dimension)), np.ones((1, problem.dimension))])


@pytest.fixture
def problem():
    return hasgpu.Problem(uneven(0))


def test_x_is_in_the_promised_order():
    scenario = dataclasses.replace(uneven(0, devices=2, small_cells=3), gain=[[1e-9, 1e-12, 1e-10, 1e-11]] * 2)
    x = [0.34, 1, 0.5, 0.25, 0.1, 0.2, 0.3, 0.4, 1, 0, 0.5, 0.25, 0.6]
    decision = hasgpu.Problem(scenario, strongest=2, compile=False).decision(x)
    offloaded = torch.tensor([[0.1, 0.2], [0.3, 0.4]], dtype=torch.float64) * scenario.task_bits
    assert decision.station.tolist() == [[2, 3]] and decision.macro_band_share.item() == 0.6
    assert torch.equal(decision.power_w, scenario.max_power_w * torch.tensor([0.5, 0.25]))
    assert torch.equal(decision.offloaded_bits, offloaded)
    assert torch.equal(decision.forwarded_bits, offloaded * torch.tensor([[1, 0], [0.5, 0.25]]))
    by_index = hasgpu.Problem(scenario, encoding="index", macro_band_share=0.3, compile=False)
    stations = [by_index.decision([share] * 12).station[0, 0].item() for share in (0, 0.24, 0.25, 0.5, 0.76, 1)]
    assert by_index.dimension == 12 and stations == [0, 0, 1, 2, 3, 3]
    assert by_index.decision([0.9] * 12).macro_band_share.item() == 0.3


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("radio", ["paper", "antennas", "noma"])
@pytest.mark.parametrize(
    ("sizes", "keys"),
    [
        ({}, {}),
        ({}, {"encoding": "index", "exact_zeros": False}),
        ({"small_cells": 6}, {"macro_band_share": 0}),
        ({"small_cells": 0}, {"macro_band_share": 1}),
        ({"devices": 1, "tasks": 1}, {}),
    ],
)
def test_every_point_is_a_decision_that_passes_and_has_that_cost(compile, radio, sizes, keys):
    whole = with_radio(uneven(1, **sizes), radio)
    for scenario in (whole, with_gaps(whole)):
        problem = hasgpu.Problem(scenario, compile=compile, **keys)
        x = points(problem, 12)
        decisions, copies = hasgpu.Decision.cat([problem.decision(each) for each in x]), scenario[[0] * len(x)]
        require_bounds(copies, decisions)
        assert problem(x) == pytest.approx(cost(copies, decisions).numpy(), rel=1e-9)


def test_exact_zeros_can_be_turned_off():
    scenario = uneven(0)
    free, held = (hasgpu.Problem(scenario, exact_zeros=allowed, compile=False) for allowed in (True, False))
    zeros = np.zeros(free.dimension)
    assert free(zeros) == pytest.approx(cost(scenario, hasgpu.solve(scenario, "cmt").decision).item(), rel=1e-12)
    assert (held.decision(zeros).offloaded_bits == 1e-20).all() and (held.decision(zeros).forwarded_bits == 1e-20).all()


def test_it_agrees_with_plain_numpy():
    scenario = uneven(2, small_cells=5)
    problem = hasgpu.Problem(scenario)
    x = np.random.default_rng(0).uniform(0.01, 1.2, (20, problem.dimension))
    assert problem(x) == pytest.approx(list(map(plain_cost(scenario), x)), rel=1e-9)


def test_any_container_and_any_population_give_the_same_bits_from_one_kernel(problem):
    x, loaded = points(problem, 6000).astype(np.float32).astype(float), len(kernels._loaded["cpu"])
    costs = problem(x)
    assert type(costs) is np.ndarray and type(problem(x[0])) is float
    for size in (0, 1, 7, 64):
        assert problem(x[:size]).tolist() == costs[:size].tolist()
    tensor = torch.tensor(x[-3:], requires_grad=True)
    for same_points in (x[-3:].tolist(), list(x[-3:]), tensor, tensor.float(), np.asfortranarray(x[-3:], np.float32)):
        assert problem(same_points).tolist() == costs[-3:].tolist() and problem(same_points[0]) == costs[-3]
    assert problem([1] * problem.dimension) == problem([math.inf] * problem.dimension) == costs[-1]
    assert len(kernels._loaded["cpu"]) == loaded


def test_it_counts_and_keeps_the_best_point(problem):
    assert (problem.evaluations, problem.best_x, problem.best_cost, problem.budget) == (0, None, math.inf, None)
    x = points(problem, 30)
    costs, clipped = np.array([problem(x[0]), *problem(x[1:20]), *map(problem, x[20:])]), x.clip(0, 1)
    problem.decision(x[0])
    x[:] = 0.5
    assert (problem.evaluations, problem.best_cost) == (32, costs.min())
    assert problem.best_x.tolist() == clipped[costs.argmin()].tolist()


def test_threads_share_one_count(problem):
    x = points(problem, 400)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(problem, x)) == problem(x).tolist()
    assert problem.evaluations == 2 * len(x)


def test_a_copy_goes_on_alone(problem):
    x = points(problem, 3)
    costs = problem(x)
    for other in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert (other.evaluations, other.best_cost) == (5, costs.min()) and other(x).tolist() == costs.tolist()
        assert same(other.decision(x[0]), problem.decision(x[0])) and problem.evaluations == 5


@pytest.mark.slow
def test_a_process_pool_evaluates_it(problem):
    x = points(problem, 3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(pool.map(problem, x)) == problem(x).tolist()


def with_nan(shape, place):
    x = np.ones(shape)
    x[place] = np.nan
    return x


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (with_nan(25, 0), r"x\[0\] is NaN"),
        (with_nan((3, 25), (2, 24)), r"x\[2\]\[24\] is NaN"),
        (np.ones(24), r"shape \[24\]; it must be \[25\] for one point, or \[individual, 25\]"),
        (np.ones((25, 3)), "Transpose it"),
        (np.ones((1, 1, 25)), r"shape \[1, 1, 25\]"),
        (0.5, r"shape \[\]"),
        ([[0.5] * 25, [0.5]], "rows of equal length"),
        (["0.5"] * 25, "real numbers"),
        ([None] * 25, "real numbers"),
        (np.ones(25, complex), "real numbers"),
    ],
    ids=range(10),
)
def test_a_bad_x_is_named_and_not_counted(problem, x, message):
    with pytest.raises(InputError, match=message):
        problem(x)
    assert problem.evaluations == 0 and problem.best_x is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hasgpu.Problem(uneven(0, 2)), r"scenario\[0\]"),
        (lambda: hasgpu.Problem(uneven(0), encoding="nearest"), "strongest or index"),
        (lambda: hasgpu.Problem(uneven(0), evaluations=5), "evaluations is not a setting"),
        (lambda: hasgpu.Problem(uneven(0)).decision(np.ones((2, 25))), "holds 2 points"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(InputError, match=message):
        make()
