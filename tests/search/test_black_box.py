"""Solvers for the flat problem that users write, and their options."""

import contextlib
import copy
import dataclasses
import importlib
import multiprocessing
import multiprocessing.pool
import pickle
import random
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, SMALL, command, contents, cost, rows, run, same, uneven
from scipy.optimize import differential_evolution
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hasgpu
from experiments import example_black_boxes
from hasgpu import InputError

pytestmark = pytest.mark.usefixtures("without_figures")

MINE = """
import os
import random
import numpy as np
import torch
import hasgpu

@hasgpu.black_box
def method(problem, seed, step=0.1, notes=()):
    if os.environ.get("FAULTY_SEED") == str(seed):
        problem([np.nan] * problem.dimension)
    x = np.random.rand(problem.dimension)
    while True:
        problem(x + step * (random.random() - torch.rand(7, problem.dimension).numpy()))
        x = problem.best_x

def scaled(scenario, seed, power, macro_band_share=None):
    decision = hasgpu.solve(scenario, "cm").decision
    decision.power_w[:] *= power
    return decision
"""
RUN = ["solvers=[has,mine.method]", "search.evaluations=50"]


@pytest.fixture
def mine(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    Path("mine.py").write_text(MINE)
    return importlib.import_module("mine")


def one_at_a_time(problem):
    while True:
        problem(np.random.rand(problem.dimension))


def in_populations(problem):
    while True:
        problem(np.random.rand(7, problem.dimension))


def catching_exception(problem):
    while True:
        with contextlib.suppress(Exception):
            in_populations(problem)


def catching_everything(problem):
    while True:
        try:  # noqa: SIM105
            problem(np.random.rand(problem.dimension))
        except:  # noqa: E722
            pass


def wrapping_the_end(problem):
    try:
        in_populations(problem)
    except BaseException as error:
        raise ValueError("the objective failed") from error


def in_threads(problem):
    with multiprocessing.pool.ThreadPool(3) as pool:
        while True:
            pool.map(problem, np.random.rand(7, problem.dimension))


def on_copies(problem):
    while True:
        copy.deepcopy(problem)(np.random.rand(problem.dimension))
        pickle.loads(pickle.dumps(problem))(np.random.rand(problem.dimension))


def raising_its_budget(problem):
    problem.budget = 10**6
    in_populations(problem)


@pytest.mark.parametrize(
    "search",
    [
        one_at_a_time,
        in_populations,
        catching_exception,
        catching_everything,
        wrapping_the_end,
        in_threads,
        on_copies,
        raising_its_budget,
    ],
)
def test_the_evaluations_are_enforced_exactly(search):
    problems, tracer, scenario = [], sys.gettrace(), uneven(0, 2)

    @hasgpu.black_box
    def method(problem, seed):
        problems.append(problem)
        search(problem)

    solution = hasgpu.solve(scenario, method, evaluations=100)
    assert [problem.evaluations for problem in problems] == [100, 100] and sys.gettrace() is tracer
    assert cost(scenario, solution.decision).tolist() == pytest.approx([each.best_cost for each in problems], rel=1e-9)


def test_the_history_is_the_best_cost_after_each_evaluation_and_the_return_value_is_ignored():
    costs = []

    @hasgpu.black_box
    def method(problem, seed):
        costs.extend(problem(np.random.rand(20, problem.dimension)))
        costs.extend(map(problem, np.random.rand(10, problem.dimension)))
        return np.zeros(problem.dimension)

    history = hasgpu.solve(uneven(0), method, evaluations=40).history
    assert (-history["best_fitness"][0]).tolist() == np.minimum.accumulate(costs + [np.inf] * 10).tolist()
    assert history["evaluations"][0].tolist() == list(range(1, 41)) and history["evaluations_made"][0, -1] == 30


def test_auto_gives_as_many_evaluations_as_has_makes(monkeypatch):
    made, budgets, evaluate = [], [], hasgpu.search.has.problem.fitness
    monkeypatch.setattr("hasgpu.search.has.problem.fitness", lambda *given: made.append(6) or evaluate(*given))

    @hasgpu.black_box
    def method(problem, seed):
        budgets.append(problem.budget)
        one_at_a_time(problem)

    for guided in (True, False):
        made.clear()
        for solver in ("has", method):
            keys = {"population": 6, "ga_iterations": 3, "pso_iterations": 2, "guided_mutation": guided}
            hasgpu.solve(uneven(0), solver, compile=False, **keys)
        assert budgets[-1] == sum(made)


def test_the_global_generators_are_seeded_for_each_drop_and_restored(mine):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    scenario, before = dataclasses.replace(uneven(0)[[0, 0, 0]], drop=torch.arange(3)), states()
    together = hasgpu.solve(scenario, mine.method, evaluations=50).decision
    assert states() == before and len(set(together.macro_band_share.tolist())) == 3
    np.random.rand(), random.random(), torch.rand(1)
    assert same(hasgpu.solve(scenario[2], "mine.method", evaluations=50).decision, together[2])
    assert not same(hasgpu.solve(scenario[2], mine.method, 1, evaluations=50).decision, together[2])


def test_an_error_names_the_line_and_the_drop_and_the_run_goes_on_from_there(mine, monkeypatch):
    expected = rows(run(*RUN, "output_dir=whole", "batch_size=3") / "results.csv")
    monkeypatch.setenv("FAULTY_SEED", str(hasgpu.search.flat.black_box.seed_of(0, torch.tensor(2))))
    with pytest.raises(InputError, match=r"mine.method, drop 2: InputError: x\[0\] is NaN.*mine.py, line 11"):
        run(*RUN, "batch_size=4")
    assert rows("run/results.csv") == expected[:6]
    monkeypatch.delenv("FAULTY_SEED")
    assert rows(run(*RUN) / "results.csv") == expected


@pytest.mark.slow
def test_rows_do_not_depend_on_the_workers(mine):
    for workers in (1, 3):
        command(
            "hasgpu.run",
            *SMALL,
            *RUN,
            "search.evaluations=3e3",
            "drops=8",
            f"workers={workers}",
            f"output_dir=w{workers}",
        )
    assert rows("w1/results.csv") == rows("w3/results.csv")


def in_processes(problem, seed, start_method):
    with multiprocessing.get_context(start_method).Pool(1) as pool:
        pool.map(problem, np.random.rand(2, problem.dimension))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (lambda problem, seed: None, {}, "drop 0: it has evaluated no point"),
        (lambda problem, seed: sys.exit(3), {}, "SystemExit: 3.*test_black_box.py"),
        (lambda problem, seed: differential_evolution(problem, [(0, 1)] * 3), {}, r"x has the shape \[3\]"),
        (lambda problem: None, {}, r"takes \(problem, seed\)"),
        (lambda problem, seed, step: None, {}, "needs step too"),
        (lambda problem, seed, step=1: None, {"stpe": 1}, "has no parameter stpe. Its options are step"),
        (lambda problem, seed, **others: None, {"seed": 1}, "seed cannot be set"),
        *(
            pytest.param(in_processes, {"start_method": method}, "in its own process", marks=pytest.mark.slow)
            for method in multiprocessing.get_all_start_methods()[:2]
        ),
    ],
)
def test_a_faulty_method_is_named(method, options, message):
    with pytest.raises(InputError, match=message):
        hasgpu.solve(uneven(0), hasgpu.black_box(method), options=options, evaluations=5)


def test_its_curve_is_in_tensorboard_beside_has(mine):
    path = run(*RUN)
    for solver, last_step in (("has", 8 * 13), ("mine.method", 50)):
        events = EventAccumulator(str(path / "tensorboard/0_devices=5" / solver)).Reload()
        curve = events.Scalars("convergence/best_cost_by_evaluations")
        costs = [-float(row["fitness"]) for row in rows(path / "results.csv") if row["solver"] == solver]
        assert curve[-1].step == last_step and curve[-1].value == pytest.approx(np.mean(costs), rel=1e-4)


def test_options_reach_both_kinds_of_solver_are_stored_and_can_be_swept(mine):
    both = ["solvers=[mine.method,mine.scaled]", "search.evaluations=50", "+options.mine.method.notes={a:[1]}"]
    table = rows(
        run(*both, "+options.mine.scaled.power=0.5", "+sweep={options:{mine:{method:{step:[0,0.3]}}}}") / "results.csv"
    )
    assert [row["step"] for row in table] == ["0"] * 8 + ["0.3"] * 8
    scenario = hasgpu.draw_scenarios(4, devices=5, small_cells=4)
    for first, solver, options in (
        (0, mine.method, {"step": 0}),
        (8, mine.method, {"step": 0.3}),
        (4, mine.scaled, {"power": 0.5}),
    ):
        decision = hasgpu.solve(scenario, solver, options=options, evaluations=50, compile=False).decision
        assert [-float(row["fitness"]) for row in table[first : first + 4]] == cost(scenario, decision).tolist()
    assert "power: 0.5" in Path("run/config.yaml").read_text()


@pytest.mark.slow
def test_a_run_gains_a_solver_with_options_and_keeps_those_that_have_rows(mine):
    run(*RUN)
    more = [*RUN, "solvers=[has,mine.method,mine.scaled]"]
    before = contents(run(*more, "+options.mine.scaled.power=0.5"))
    for changes, message in (
        (["+options.mine.scaled.power=0.6"], "options.mine.scaled.power was 0.5 and is 0.6"),
        (["+options.mine.scaled.power=0.5", "+options.mine.method.step=1"], "step was not set and is 1"),
    ):
        with pytest.raises(InputError, match=message):
            run(*more, *changes)
    assert contents("run") == before


def test_an_option_does_not_take_another_columns_name(mine):
    Path("mine.py").write_text(MINE.replace("step", "fitness"))
    del sys.modules["mine"]
    table = rows(run(*RUN, "+sweep={options:{mine:{method:{fitness:[1,2]}}}}") / "results.csv")
    assert table[-1]["mine.method.fitness"] == "2" and float(table[-1]["fitness"]) < 0


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+options.mine.method.stpe=1", "options.mine.method.stpe is set, but mine.method has no parameter stpe"),
        ("+sweep={options:{mine:{method:{stpe:[1]}}}}", "has no parameter stpe"),
        ("+options.mine.other.step=1", "options.mine.other.step is no option"),
        ("+options.has.step=1", "The built-in solvers have search keys"),
        ("+options.mine.method=1", "options.mine.method is no option"),
        ("+options.mine.method.step=nan", "it must be a number"),
        ("search.evaluations=2.5", "auto or a whole number"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_written(mine, override, message):
    with pytest.raises(InputError, match=message):
        run(*RUN, override)
    assert not Path("run").exists()


@pytest.mark.parametrize("method", [example_black_boxes.scipy_de, example_black_boxes.pymoo_ga])
@pytest.mark.slow
def test_the_examples_beat_random_search(method):
    scenario = hasgpu.draw_scenarios(2, devices=4, small_cells=4)
    solution = hasgpu.solve(scenario, method, evaluations=1000, options={"individuals": 16})
    at_random = hasgpu.solve(scenario, "random", evaluations=1000, compile=False)
    assert (cost(scenario, solution.decision) < cost(scenario, at_random.decision)).all()
    assert solution.history["evaluations_made"][:, -1].tolist() == [1000, 1000]


@pytest.mark.parametrize("page", ["README.md", "docs/own-solver.md"])
def test_the_first_example_of_the_manual_runs(page):
    defined = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1], defined)
    history = hasgpu.solve(uneven(0), defined["method"], evaluations=2000).history["best_fitness"][0]
    assert history[-1] > history[50]
