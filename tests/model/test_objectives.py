"""A weight on latency, and whole tasks, through the solvers, the bound, the commands and the reports."""

import dataclasses
import json
import re
from pathlib import Path

import exhaustive
import literal
import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    SHORT,
    SMALL,
    contents,
    cost,
    extreme,
    random_decision,
    rows,
    run,
    uneven,
    with_gaps,
    with_radio,
)

import hasgpu
from experiments.wide import enumeration, space
from hasgpu.model import fitness as model
from hasgpu.model import radio
from hasgpu.model.constraints import broken_bounds, require_bounds, with_whole_tasks
from hasgpu.model.network import to_network
from hasgpu.search.bound.quick import tuning
from hasgpu.search.structured import pace
from hasgpu.search.structured.response import slowest_upload
from hasgpu.study import scoring
from hasgpu.study.outputs import exports
from hasgpu.study.outputs.audit import as_text, audit
from hasgpu.study.store.folder import open_run

BOTH = "scenario.latency_weight=[0.5,2]", "scenario.offloading=whole"


def weighted(scenario, seed=0):
    """Weights from 0.01 to 3 J/s. Device 0 has none."""
    weights = 0.01 * 300 ** torch.rand(scenario.deadline_s.shape, generator=torch.Generator().manual_seed(seed))
    weights[:, 0] = 0
    return dataclasses.replace(scenario, latency_weight=weights.double())


def whole(scenario):
    return dataclasses.replace(scenario, offloading="whole")


@pytest.mark.parametrize("radio", ["paper", "antennas", "noma"])
def test_the_weighted_cost_agrees_with_literal_loops(radio):
    scenario = weighted(with_radio(uneven(3, 4, 6, 3, 3), radio))
    outcome = hasgpu.evaluate(scenario, decision := random_decision(scenario, 0))
    for drop in range(4):
        for name, value in literal.evaluate(literal.as_lists(scenario, drop), literal.as_lists(decision, drop)).items():
            assert getattr(outcome, name)[drop].tolist() == pytest.approx(value, rel=1e-9), name
    torch.testing.assert_close(-outcome.fitness, outcome.energy_j + outcome.latency_cost + outcome.penalty)


def test_genes_are_scored_on_their_rounding():
    scenario = whole(hasgpu.draw_scenarios(devices=1, small_cells=1, tasks=5, latency_weight=1))
    bits, problem = scenario.task_bits, hasgpu.Problem(scenario, compile=False, exact_zeros=False)
    offloaded, forwarded = torch.tensor([[0.499, 0.5, 0.6, 0.6, 1], [1, 0, 0.499, 0.5, 1]], dtype=torch.float64)
    x = [1, 1, *offloaded, *forwarded, 0.5]
    found = problem.decision(x)
    assert (found.offloaded_bits / bits).tolist() == [[[0, 1, 1, 1, 1]]]
    assert (found.forwarded_bits / bits).tolist() == [[[0, 0, 0, 1, 1]]]
    assert problem(x) == pytest.approx(cost(scenario, found).item(), rel=1e-12)
    genes = dataclasses.replace(found, offloaded_bits=offloaded * bits, forwarded_bits=forwarded * offloaded * bits)
    population = hasgpu.Decision(**{name: values[:, None] for name, values in vars(genes).items()})
    assert -hasgpu.population_fitness(scenario, compile=False)(population).item() == pytest.approx(problem(x), rel=1e-5)


@pytest.mark.parametrize("solver", ["has", "hgp", "cmt", "cm", "random", "greedy", "pso", "de", "woa", "gwo"])
def test_every_solver_passes_c8_and_searches_the_cost_that_is_reported(solver):
    scenario = whole(weighted(with_gaps(with_radio(uneven(1, 3, 5, 2, 3), "noma"))))
    solution = hasgpu.solve(scenario, solver, compile=False, exact_zeros=False, evaluations=400, **SHORT)
    offloaded, forwarded = solution.decision.offloaded_bits, solution.decision.forwarded_bits
    assert ((offloaded == 0) | (offloaded == scenario.task_bits)).all()
    assert ((forwarded == 0) | (forwarded == offloaded)).all()
    if solution.history:
        searched = -solution.history["best_fitness"][:, -1].double()
        torch.testing.assert_close(cost(scenario, solution.decision), searched, rtol=1e-4, atol=0)


def test_an_own_solver_that_splits_tasks_is_scored_on_their_rounding(caplog):
    scenario = whole(uneven(0, 2))
    found = hasgpu.solve(scenario, lambda scenario, seed: random_decision(scenario, seed)).decision
    assert torch.equal(found.offloaded_bits > 0, random_decision(scenario, 0).offloaded_bits >= scenario.task_bits / 2)
    assert not broken_bounds(scenario, found)["C8"].any() and "scored on their rounding" in caplog.text


def test_check_names_the_devices_that_break_c8():
    scenario = whole(hasgpu.draw_scenarios(devices=4, small_cells=1, tasks=1, deadline_s=1e4))
    shares = torch.tensor([[0.5, 1, 1, 1], [0, 0.5, 0.5, 1]])[:, None, :, None] * scenario.task_bits
    decision = hasgpu.Decision([1, 1, 0, 1], 0.1, *shares, 0.5)  # the macro cell's forwarded bits are ignored
    assert audit(scenario, decision)["failed"] == {"C8": [0, 1]}
    assert "C8 fails for devices 0, 1" in as_text(audit(scenario, decision))
    assert audit(dataclasses.replace(scenario, offloading="partial"), decision)["failed"] == {}
    with pytest.raises(hasgpu.InputError, match="start: The decision breaks C8 at drop 0, device 0: offloaded_bits of"):
        hasgpu.solve(scenario, "structured", start=decision)


def test_score_refuses_a_split_task_and_takes_whole_ones(without_figures):
    folder = run(*BOTH)
    scenario, before = exports.all_drops(open_run(folder), 0), contents(folder)
    decision = with_whole_tasks(scenario, random_decision(scenario, 0))
    fields = {name: values.numpy().copy() for name, values in vars(decision).items()}
    np.savez("whole.npz", **fields)
    fields["station"][2, 3], fields["offloaded_bits"][2, 3, 1] = 1, scenario.task_bits[2, 3, 1]
    fields["forwarded_bits"][2, 3, 1] = 5
    np.savez("split.npz", **fields)
    with pytest.raises(hasgpu.InputError, match="breaks C8 at drop 2, device 3: forwarded_bits of task 1 is 5"):
        scoring.add_decisions(open_run(folder), "mine", ["split.npz"])
    assert contents(folder) == before
    ((_, batch),) = scoring.add_decisions(open_run(folder), "mine", ["whole.npz"]).batches.read(0, "mine")
    assert torch.equal(-batch["fitness"], cost(scenario, decision))


def test_tables_show_the_term_apart_and_say_what_the_cost_is(without_figures, capsys):
    folder = run("+sweep={scenario:{latency_weight:[0,2]}}", "scenario.offloading=whole")
    table = rows(folder / "results.csv")
    assert list(table[0])[-2:] == ["mean_latency_s", "latency_cost"]
    for row in table:
        assert float(row["latency_cost"]) == pytest.approx(
            float(row["latency_weight"]) * 5 * float(row["mean_latency_s"])
        )
    for row in rows(folder / "summary.csv"):
        parts = [float(row[f"{name}_mean"]) for name in ("energy_j", "latency_cost", "penalty")]
        assert float(row["cost_mean"]) == pytest.approx(sum(parts))
    texts = [(folder / name).read_text() for name in ("report.html", "summary.tex", "ranking.tex")]
    for text in (capsys.readouterr().out, *texts):
        assert "Cost is energy plus weighted latency plus penalty. Tasks move whole." in text
    plain = run("output_dir=plain")
    for name in ("results.csv", "summary.csv", "summary.tex", "report.html"):
        assert not re.search("latency_cost|weighted latency|whole", (plain / name).read_text())


@pytest.mark.parametrize("source", ["file", "sites", "gains"])
def test_both_options_hold_for_every_source_of_scenarios(source, without_figures):
    hasgpu.save_scenario(uneven(0), "mine.json")
    np.save("gains.npy", uneven(0, 4, 5, 4).gain.numpy())
    Path("sites.csv").write_text("x (m),y (m)\n" + "".join(f"{40 * n},{n * n}\n" for n in range(7)))
    path = {"file": "path=mine.json", "sites": "stations=sites.csv", "gains": "gains=gains.npy"}[source]
    base = [key for key in SMALL if source != "file" or not key.startswith("scenario.")]
    folder = run(f"scenario={source}", f"scenario.{path}", *BOTH, base=base)
    exports.export_row(open_run(folder), 1, Path("row"), as_mat=False)
    scenario, decision = hasgpu.load_scenario("row/scenario.json"), hasgpu.load_decision("row/decision.json")
    assert scenario.offloading == "whole" and 0.5 < scenario.latency_weight.min() < scenario.latency_weight.max() < 2
    require_bounds(scenario, decision)
    assert cost(scenario, decision) == -float(rows(folder / "results.csv")[1]["fitness"])


def test_a_files_own_options_hold_unless_a_key_replaces_them(without_figures):
    hasgpu.save_scenario(whole(weighted(uneven(0))), "mine.json")
    base = ["scenario=file", "scenario.path=mine.json", "solvers=[cmt]", "drops=2", "lower_bound=false"]
    own = exports.all_drops(open_run(run(base=base)), 0)
    assert own.offloading == "whole" and torch.equal(own.latency_weight[1:], weighted(uneven(0)).latency_weight)
    keys = "scenario.latency_weight=0", "scenario.offloading=partial"
    replaced = exports.all_drops(open_run(run(*keys, "output_dir=other", base=base)), 0)
    assert replaced.offloading == "partial" and replaced.latency_weight is None
    with pytest.raises(hasgpu.InputError, match="scenario.offloading was None and is 'partial'"):
        run(*keys, base=base)


@pytest.mark.slow
def test_the_tradeoff_sweep_trades_energy_for_latency():
    keys = "scenario.penalty_per_s=0", "scenario.tasks=1", "solvers=[structured,cmt]", "lower_bound=true"
    folder = run("+sweep=tradeoff", *keys, "compile=true")
    summary = [row for row in rows(folder / "summary.csv") if row["solver"] == "structured"]
    energy_j, latency_s = ([float(row[name]) for row in summary] for name in ("energy_j_mean", "mean_latency_s_mean"))
    assert (np.diff(energy_j) > 0).all() and (np.diff(latency_s) < 0).all()
    assert all(float(row["gap_mean"]) < 0.02 for row in summary)
    assert (folder / "figures/tradeoff.pdf").is_file() and "Mean energy against" in (folder / "report.html").read_text()
    assert json.loads((folder / "run.json").read_text())["attempts"][-1]["warnings"] == []


@pytest.mark.parametrize("seed", range(6))
def test_the_pace_is_the_best_of_all_powers(seed):
    scenario = weighted(uneven(seed, 1, 30, 1, 1 + seed % 4), seed)
    network, decision = to_network(scenario, torch.float64, CPU), random_decision(scenario, seed)
    station = torch.zeros_like(network.deadline_s)
    routes = model.route(network, station == 0, decision.offloaded_bits.transpose(1, 2)[..., None], 0 * station)
    met, link = model.Servers(station, station + 0.02), radio.clear_uplink(network, station, station + 1, station + 1)

    def cost_at(per_bit_s):
        return model.costs_given(network, routes, met, radio.power_for(link, per_bit_s), per_bit_s, station).cost

    by_deadline = slowest_upload(network, routes, met, 1e-9, scenario.tasks)
    found = pace.paced_s_per_bit(network, routes, met, pace.pace_on(network, link), by_deadline)
    least = cost_at(torch.logspace(-9, -3, 6000, dtype=torch.float64).view(1, 1, 1, -1)).amin(-1, keepdim=True)
    assert (cost_at(found) <= 1.001 * least).all()


@pytest.mark.parametrize("objective", ["whole", "both"])
@pytest.mark.parametrize(("seed", "radio"), [(0, "paper"), (5, "noma"), (2, "antennas"), (1, "paper"), (6, "paper")])
@pytest.mark.slow
def test_whole_tasks_against_enumeration(seed, radio, objective):
    plain = dataclasses.replace(space.tiny_network(seed), antennas=None, access="orthogonal")
    scenario = space.with_objective(with_radio(plain, radio), seed, objective)
    optimum, found = enumeration.optimum(scenario), hasgpu.solve(scenario, "structured", exact_zeros=False).decision
    require_bounds(scenario, found)
    assert cost(scenario, found) < 1.001 * optimum
    assert 0.9 * optimum < hasgpu.lower_bound(scenario) <= min(optimum, cost(scenario, found))


@pytest.mark.parametrize(("seed", "radio"), list(enumerate(["paper", "noma", "antennas", "paper"])))
@pytest.mark.slow
def test_a_weight_against_every_association(seed, radio, shorter_certificate):
    scenario = weighted(with_radio(uneven(300 + seed, 1, 3 - seed % 2, 1 + seed % 2, 2), radio), seed)
    if seed == 3:  # the usual weighted sum
        scenario = dataclasses.replace(scenario, penalty_per_s=0, latency_weight=1)
    optimum, found = exhaustive.optimum(scenario, 250, floor=0), hasgpu.solve(scenario, "structured").decision
    normal, high = (hasgpu.lower_bound(scenario, effort=effort).item() for effort in ("normal", "high"))
    assert 0.9 * optimum < normal <= high <= min(optimum, cost(scenario, found))
    assert cost(scenario, found) < 1.002 * optimum


@pytest.mark.slow
def test_the_bound_uses_the_integrality_and_holds_when_its_branches_run_out(monkeypatch):
    keys = {"deadline_s": [4, 6], "switched_capacitance": 1e-26}  # local work is cheap, and slow
    scenario = hasgpu.draw_scenarios(devices=4, small_cells=2, tasks=8, offloading="whole", **keys)
    found = cost(scenario, hasgpu.solve(scenario, "structured").decision)
    partial = hasgpu.lower_bound(dataclasses.replace(scenario, offloading="partial"))
    bound = hasgpu.lower_bound(scenario)
    assert 1.05 * partial < 0.97 * found < bound <= found
    few = dataclasses.replace(tuning.EFFORTS["normal"], spans=20)  # branches for under a third of the plans
    monkeypatch.setitem(tuning.OTHER_OBJECTIVES, "normal", few)
    assert 0.5 * partial < hasgpu.lower_bound(scenario) <= found


@pytest.mark.parametrize("objective", [weighted, whole])
@pytest.mark.slow
def test_no_accepted_input_breaks_the_bound_or_structured(objective):
    scenario = objective(hasgpu.Scenario.cat([extreme(seed, 3, 2, 2) for seed in range(200, 240)]))
    if objective is weighted:
        factors = torch.tensor([1e-9, 1, 1, 1e11]).repeat(10)[:, None]
        scenario = dataclasses.replace(scenario, latency_weight=scenario.latency_weight * factors)
    bound, found = hasgpu.lower_bound(scenario), hasgpu.solve(scenario, "structured", compile=True).decision
    require_bounds(scenario, found)
    for decision in (found, with_whole_tasks(scenario, random_decision(scenario, 0))):
        assert ((bound >= 0) & (bound <= cost(scenario, decision))).all()
