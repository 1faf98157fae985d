"""The search of `structured` and the bound, on networks that nothing was tuned for."""

import dataclasses
import gc
import itertools
import math
import weakref

import exhaustive
import numpy as np
import pytest
import torch
from helpers import cost, rows, run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hasgpu
from experiments.wide import plausible, usual
from hasgpu.backend import stopwatch
from hasgpu.backend.compiler.kernels import compiling
from hasgpu.errors import InputError
from hasgpu.model.constraints import require_bounds
from hasgpu.search import bound, methods
from hasgpu.search.bound import Proof
from hasgpu.search.bound.plain import plain_bounds
from hasgpu.search.bound.tree import nodes
from hasgpu.search.settings import SearchSettings

FIRST_SEED = 9_000_000  # for these tests alone
HARD = "scenario.deadline_s=[0.3,0.6]", "scenario.tasks=1", "compile=true", "workers=1", "drops=2"


@pytest.fixture
def without_the_quick_bound(monkeypatch):
    monkeypatch.setattr(bound, "quick_bound", lambda *_: 0.0)


def proof_of(scenario, tell=lambda _: None, **keys):
    """From the start that computes everything locally, so that the decision is the branch and price's own."""
    start = hasgpu.solve(scenario, "cmt", **keys).decision
    proof = Proof(scenario, start, cost(scenario, start).item(), SearchSettings.with_defaults(keys), tell)
    proof.search(None)
    require_bounds(scenario, proof.decision)
    assert cost(scenario, proof.decision).item() == proof.cost
    return proof


def in_other_units(scenario, second, joule):
    """The same network, where a second is so many new units of time and a joule so many of energy."""
    factors = dict.fromkeys(("bandwidth_hz", "backhaul_bps", "station_cpu_hz", "device_cpu_hz"), 1 / second)
    factors |= dict.fromkeys(("noise_w", "backhaul_power_w", "max_power_w", "penalty_per_s"), joule / second)
    factors |= {"latency_weight": joule / second, "deadline_s": second, "station_joule_per_cycle": joule}
    factors |= {"switched_capacitance": joule * second**2}
    return dataclasses.replace(scenario, **{name: scenario._values(name) * by for name, by in factors.items()})


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + 40))
@pytest.mark.all_work
def test_one_device_is_solved(seed, without_the_quick_bound):
    proof = proof_of(plausible.network(seed, (1, 1)), gap=1e-3)
    assert (1 - 1e-3) * proof.cost <= proof.bound <= proof.cost


@pytest.mark.parametrize("seed", range(FIRST_SEED + 100, FIRST_SEED + 130))
def test_the_bound_is_below_every_decision_that_anything_finds(seed, without_the_quick_bound):
    scenario, pin = plausible.network(seed, (2, 8), most_tasks=3), [None, None, 0.3][seed % 3]
    standings = []
    proof = proof_of(scenario, standings.append, gap=1e-4, macro_band_share=pin)
    keys = {"evaluations": 3000, "population": 16, "macro_band_share": pin, "compile": False}
    others = [cost(scenario, hasgpu.solve(scenario, name, **keys).decision).item() for name in ("cm", "greedy")]
    assert plain_bounds(scenario).sum() * (1 - 1e-8) <= proof.bound <= min(proof.cost, *others)
    assert pin is None or proof.decision.macro_band_share == pin
    for before, after in itertools.pairwise(standings):
        assert after.cost <= before.cost and before.bound <= after.bound <= proof.cost


@pytest.mark.parametrize("seed", range(FIRST_SEED + 200, FIRST_SEED + 224))
@pytest.mark.slow
@pytest.mark.all_work
def test_tiny_networks_against_every_association(seed, without_the_quick_bound):
    scenario = next(
        each
        for each in (plausible.network(100 * seed + attempt, (2, 3), most_tasks=2) for attempt in itertools.count())
        if each.small_cells <= 2 and each.offloading != "whole"
    )
    proof, optimum = proof_of(scenario, gap=1e-2), exhaustive.optimum(scenario, 150, floor=0)
    assert proof.bound <= optimum and proof.cost <= 1.011 * optimum and proof.bound >= 0.98 * proof.cost


@pytest.mark.parametrize("seed", range(FIRST_SEED + 300, FIRST_SEED + 308))
def test_the_gap_does_not_depend_on_the_units(seed, without_the_quick_bound):
    """Powers of two change no rounding, so every choice of the search must be the same."""
    scenario = plausible.network(seed, (3, 8), most_tasks=2)
    proof, other = proof_of(scenario), proof_of(in_other_units(scenario, 2**-4, 2**8))
    assert (other.cost, other.bound) == pytest.approx((2**8 * proof.cost, 2**8 * proof.bound), rel=1e-6)


@pytest.mark.slow
@pytest.mark.all_work
def test_it_finds_and_proves_what_the_start_and_the_quick_bound_miss(monkeypatch):
    """The start has its first round alone, so that no luck of its later phases finds the optimum."""
    monkeypatch.setattr("hasgpu.search.structured.solver._phases", lambda *_: [])
    scenario = usual.network(15)
    start, solution = (hasgpu.solve(scenario, "structured", gap=gap) for gap in (1, 0.01))
    found = cost(scenario, solution.decision)
    assert 0.99 * found <= solution.lower_bound <= found < 0.95 * cost(scenario, start.decision)
    assert -solution.history["best_fitness"][:, -1] == pytest.approx(found, rel=1e-6)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(101, id="a support that is a decision"),
        pytest.param(114, id="a macro cell that is overloaded by a little"),
        pytest.param(124, id="no plan at one end of lambda's range"),
        pytest.param(184, id="columns of next to no weight"),
        pytest.param(217, id="a rise that was measured at a coarse tolerance"),
    ],
)
@pytest.mark.slow
@pytest.mark.all_work
def test_a_tiny_network_reaches_a_tight_gap(seed):
    proof = proof_of(plausible.network(seed, (1, 4)), gap=1e-3)
    assert (1 - 1e-3) * proof.cost <= proof.bound <= proof.cost


def test_a_node_that_starts_without_its_parents_entries_proves_the_same(monkeypatch, without_the_quick_bound):
    scenario = usual.network(FIRST_SEED, devices=4, small_cells=2, tasks=1)
    kept = proof_of(scenario, gap=0.02)
    monkeypatch.setattr("hasgpu.search.bound.tree.search.LIMITS", dataclasses.replace(bound.LIMITS, kept_bytes=0))
    fresh = proof_of(scenario, gap=0.02)
    assert 0.98 * fresh.cost <= fresh.bound <= kept.cost and 0.98 * kept.cost <= kept.bound <= fresh.cost


def test_a_search_frees_its_open_nodes_when_it_ends(monkeypatch, without_the_quick_bound):
    scenario = usual.network(FIRST_SEED, devices=8, small_cells=2, tasks=1)
    proof_of(scenario, gap=1e-3)  # compiling leaves cycles of its own
    kept, without_room = [], nodes.without_room

    def watched(node):
        copy = without_room(node)
        kept.append(weakref.ref(copy.multipliers))
        return copy

    monkeypatch.setattr(nodes, "without_room", watched)
    gc.disable()
    try:
        proof_of(scenario, gap=1e-3)
        assert kept and all(each() is None for each in kept)
    finally:
        gc.enable()


def test_only_structured_proves_and_a_gap_of_one_asks_for_nothing(monkeypatch):
    scenario = hasgpu.draw_scenarios(2, devices=5, small_cells=4)
    assert hasgpu.solve(scenario, "cmt").lower_bound is None
    assert torch.equal(hasgpu.solve(scenario, "structured").lower_bound, hasgpu.lower_bound(scenario))
    monkeypatch.setattr(bound, "quick_bound", None)
    unproven = hasgpu.solve(scenario, "structured", gap=1).lower_bound
    assert unproven.tolist() == pytest.approx(plain_bounds(scenario).sum(1).tolist())


def test_a_drop_is_searched_alike_in_any_batch_and_thread():
    scenario = hasgpu.draw_scenarios(3, devices=5, small_cells=4, tasks=1, deadline_s=[0.3, 0.6])
    together, alone = (hasgpu.solve(each, "structured", gap=1e-4, workers=2) for each in (scenario, scenario[2]))
    assert together.lower_bound[2] == alone.lower_bound
    assert all(
        torch.equal(values[2:], getattr(alone.decision, name)) for name, values in vars(together.decision).items()
    )


@pytest.mark.parametrize("keys", [{"gap": -0.1}, {"gap": 2}, {"time_limit_s": 0}, {"time_limit_s": "1 s"}])
def test_a_bad_gap_or_time_limit_is_refused(keys):
    with pytest.raises(InputError, match=f"search.{next(iter(keys))} is"):
        hasgpu.solve(hasgpu.draw_scenarios(devices=2), "structured", **keys)


@pytest.mark.all_work
def test_more_time_only_improves_the_cost_and_the_bound_of_one_start(monkeypatch, without_the_quick_bound):
    """The clock here ticks whenever it is read."""
    scenario = usual.network(1, devices=8, small_cells=2, tasks=1)
    start, proofs = hasgpu.solve(scenario, "cmt").decision, []
    monkeypatch.setattr(compiling, "clock", itertools.count().__next__)
    for ticks in (0, 5, 50, 500):
        proofs.append(
            Proof(
                scenario, start, cost(scenario, start).item(), SearchSettings.with_defaults({"gap": 0}), lambda _: None
            )
        )
        began = compiling.clock()
        proofs[-1].search(ticks)
        assert ticks <= compiling.clock() - began < ticks + 20
    costs, bounds = np.array([(proof.cost, proof.bound) for proof in proofs]).T
    assert (np.diff(costs) <= 0).all() and (np.diff(bounds) >= 0).all()
    assert bounds[0] < bounds[-1] <= costs[-1] < costs[0]


def test_a_time_limit_ends_the_batched_phases_after_their_first_pass(monkeypatch):
    scenario = usual.network(15)
    unlimited = hasgpu.solve(scenario, "structured", gap=1)
    monkeypatch.setattr(compiling, "clock", itertools.count().__next__)
    limited = hasgpu.solve(scenario, "structured", gap=1, time_limit_s=0.5)
    require_bounds(scenario, limited.decision)
    first = unlimited.history["best_fitness"][0, 0]
    assert (limited.history["best_fitness"][0, :-1] == first).all() and first < unlimited.history["best_fitness"][0, -2]


def test_a_time_limit_counts_the_loading_of_code_which_timings_leave_out(monkeypatch):
    ticks, left_s = itertools.count(), []
    monkeypatch.setattr(stopwatch, "now", lambda: 0.0)
    monkeypatch.setattr(compiling, "clock", ticks.__next__)
    monkeypatch.setattr(bound, "load", lambda access: None)
    monkeypatch.setattr(Proof, "search", lambda proof, seconds: left_s.append(seconds))
    hasgpu.solve(hasgpu.draw_scenarios(devices=2, small_cells=1), "structured", time_limit_s=1e6)
    assert 1e6 - next(ticks) < left_s[0] < 1e6


def test_a_run_searches_once_and_its_rows_do_not_depend_on_what_it_asked_for(monkeypatch, without_figures):
    searched, search = [], Proof.search
    monkeypatch.setattr(Proof, "search", lambda *arguments: searched.append(search(*arguments)))
    both = rows(run(*HARD, "solvers=[structured]", "lower_bound=true", "output_dir=both") / "results.csv")
    assert len(searched) == 2
    solver = rows(run(*HARD, "solvers=[structured]", "output_dir=later") / "results.csv")
    assert all(own.items() < row.items() for own, row in zip(solver, both, strict=True))
    assert rows(run(*HARD, "solvers=[structured]", "lower_bound=true", "output_dir=later") / "results.csv") == both
    alone = rows(run(*HARD, "solvers=[cmt]", "lower_bound=true", "output_dir=alone") / "results.csv")
    assert [row["lower_bound"] for row in alone] == [row["lower_bound"] for row in both]


def test_a_long_search_shows_as_it_goes_and_is_stored_as_it_ends(monkeypatch, without_figures, caplog):
    for name in (
        "reports.search_curves._LONG_S",
        "reports.search_curves._EVERY_S",
        "study.execution.jobs._STORE_EVERY_S",
    ):
        monkeypatch.setattr(f"hasgpu.{name}", 0)
    path = run(*HARD, "solvers=[structured]", "lower_bound=true", "search.time_limit_s=1000", "batch_size=2")
    assert "need not repeat" in caplog.text
    folder = path / "batches" / "0" / f"structured@{methods.STRUCTURED.version}"
    assert sorted(each.stem for each in folder.iterdir()) == ["0-1", "1-2"]
    row = rows(path / "results.csv")[1]
    events = EventAccumulator(str(path / "tensorboard" / "searches" / "point-0" / "drop-1")).Reload()
    last = {name: events.Scalars(f"proof/{name}")[-1].value for name in ("cost", "bound", "gap")}
    assert math.isclose(last["cost"], -float(row["fitness"]), rel_tol=1e-6)
    assert math.isclose(last["bound"], float(row["lower_bound"]), rel_tol=1e-6)
    assert math.isclose(last["gap"], 1 - last["bound"] / last["cost"], abs_tol=1e-6)
