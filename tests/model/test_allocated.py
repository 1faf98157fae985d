"""Allocated CPUs, a sub-channel each and fixed power: the equations, the constraints, the genes and the files."""

import dataclasses
import itertools
import json
import random
from pathlib import Path

import literal
import numpy as np
import pytest
import scipy.io
import torch
from helpers import SHORT, cost, random_decision, rows, run, same, uneven, with_gaps, with_radio

import hasgpu
from hasgpu.model.constraints import broken_bounds, require_bounds
from hasgpu.model.decision import VARIABLES
from hasgpu.study import scoring
from hasgpu.study.outputs import audit, exports
from hasgpu.study.store.folder import open_run

BOTH = {"server_cpu": "allocated", "device_cpu": "allocated"}
SPEEDS = "local_hz", "small_cell_hz", "macro_hz"


def mixed(seed, drops=2):
    """Any options together, with blocked links and absent tasks."""
    chance = random.Random(seed)
    scenario = uneven(seed, drops, chance.randint(1, 6), chance.randint(0, 3), chance.randint(1, 3))
    scenario = with_radio(scenario, ["paper", "antennas", "noma", "dedicated"][seed % 4], seed)
    keys = chance.choice([BOTH, BOTH, {"server_cpu": "allocated"}, {"device_cpu": "allocated"}])
    keys = keys | {"power": chance.choice(["controlled", "fixed"]), "offloading": chance.choice(["partial", "whole"])}
    return dataclasses.replace(scenario, **keys, latency_weight=chance.choice([0, 0.5]))


def with_speeds(decision, seed, names=SPEEDS):
    generator = torch.Generator().manual_seed(seed)
    shares = torch.rand(3, *decision.offloaded_bits.shape, generator=generator, dtype=torch.float64)
    return dataclasses.replace(decision, **dict(zip(names, 1e6 + 1e7 * shares, strict=False)))


@pytest.mark.parametrize("seed", range(24))
def test_the_model_agrees_with_literal_loops_whichever_speeds_are_given(seed):
    scenario = mixed(seed)
    decision = with_speeds(random_decision(scenario, seed), seed, random.Random(seed).sample(SPEEDS, 1 + seed % 3))
    outcome = hasgpu.evaluate(scenario, decision)
    for drop in range(2):
        expected = literal.evaluate(literal.as_lists(scenario, drop), literal.as_lists(decision, drop))
        for name, value in expected.items():
            assert getattr(outcome, name)[drop].tolist() == pytest.approx(value, rel=1e-9), name


def test_speeds_are_ignored_under_proportional_and_a_part_without_one_never_ends():
    paper = uneven(0)
    decision = random_decision(paper, 0)
    still = dataclasses.replace(decision, **dict.fromkeys(SPEEDS, 0))
    assert cost(paper, still) == cost(paper, decision) and "C9" not in broken_bounds(paper, still)
    assert 1e99 < cost(dataclasses.replace(paper, **BOTH), still) < torch.inf
    assert [field.name for field in dataclasses.fields(decision)] == list(vars(decision)) == list(VARIABLES)[:5]


def test_each_broken_constraint_is_named_with_its_devices():
    scenario = hasgpu.draw_scenarios(devices=3, small_cells=1, tasks=2, power="fixed", **BOTH)
    bits, power_w = scenario.task_bits / 2, scenario.max_power_w
    fine = hasgpu.Decision([0, 1, 1], power_w, bits, bits / 2, 0.5, 5e8, [[1e18] * 2, [5e9] * 2, [5e9] * 2], 2e10 / 6)

    def failed(**changes):
        found = audit.audit(scenario, dataclasses.replace(fine, **changes))
        assert all(f"{name} fails" in audit.as_text(found) for name in found["failed"])
        return {name: devices for name, devices in found["failed"].items() if name != "C1"}

    assert failed() == {}
    assert failed(local_hz=[[5e8, 5e8], [5e8, 5.001e8], [1e9, 0]]) == {"C9": [1]}
    assert failed(small_cell_hz=5.001e9) == {"C10": [1, 2]}
    assert failed(macro_hz=[[2e10, 0], [0, 0], [1e3, 0]]) == {"C10": [0, 2]}
    assert failed(power_w=power_w * torch.tensor([1, 0.5, 1])) == {"C3": [1]}
    with pytest.raises(hasgpu.InputError, match=r"C10 at drop 0, device 1: small_cell_hz sums to 2\.0"):
        require_bounds(scenario, dataclasses.replace(fine, small_cell_hz=1e10))
    with pytest.raises(hasgpu.InputError, match=r"local_hz\[0\]\[0\] is -1; .* See C9"):
        hasgpu.evaluate(scenario, dataclasses.replace(fine, local_hz=-1))


def test_dedicated_access_has_no_use_for_lambda_and_no_room_for_antennas():
    scenario = with_radio(uneven(0), "dedicated")
    decisions = [dataclasses.replace(random_decision(scenario, 0), macro_band_share=share) for share in (0, 0.3, 1)]
    assert len({cost(scenario, each).item() for each in decisions}) == 1
    require_bounds(scenario, decisions[0])
    with pytest.raises(hasgpu.InputError, match="it must be 1 where scenario.access is dedicated"):
        hasgpu.draw_scenarios(access="dedicated", macro_antennas=4)
    hasgpu.save_scenario(scenario, "scenario.json")
    assert json.loads(Path("scenario.json").read_text())["format"] == "hasgpu-scenario/4"


def test_a_decision_file_has_the_lowest_version_that_holds_it(caplog):
    plain = random_decision(uneven(0), 0)
    for decision, version in ((plain, 1), (with_speeds(plain, 0, ["macro_hz"]), 2)):
        hasgpu.save_decision(decision, "decision.json")
        document = json.loads(Path("decision.json").read_text())
        assert document["format"] == f"hasgpu-decision/{version}"
        assert same(hasgpu.load_decision("decision.json"), decision) and not caplog.text
    Path("older.json").write_text(json.dumps(document | {"format": "hasgpu-decision/1"}))
    assert same(hasgpu.load_decision("older.json"), plain) and 'set "format" to "hasgpu-decision/2"' in caplog.text


@pytest.mark.parametrize("pinned", [None, 0.5])
def test_the_genes_of_the_speeds_come_last_and_are_shares(pinned):
    scenario = hasgpu.draw_scenarios(devices=2, small_cells=1, tasks=2, **BOTH)
    problem = hasgpu.Problem(scenario, macro_band_share=pinned, compile=False)
    x = [0, 1, 1, 1, 0.5, 0.5, 1, 0.5, 0, 0, 0, 0.5, *([] if pinned else [0.5])]
    x += [0.9, 0.6, 1, 0.25, 1, 1, 0.1, 0.3, 0.2, 0.2, 1, 0.4]
    decision = problem.decision(x)
    assert problem.dimension == len(x) and problem(x) == pytest.approx(cost(scenario, decision).item(), rel=1e-12)
    assert decision.local_hz.flatten().tolist() == pytest.approx([6e8, 4e8, 0, 2.5e8])
    assert decision.small_cell_hz.flatten().tolist() == pytest.approx([0, 0, 5e9, 15e9])
    assert decision.macro_hz.flatten().tolist() == pytest.approx([5e9, 5e9, 0, 1e10])


@pytest.mark.parametrize("seed", range(8))
def test_every_solver_with_genes_keeps_every_constraint(seed):
    scenario = with_gaps(mixed(seed), seed)
    for solver in ("has", "hgp", "de", "greedy")[seed // 4 :: 2]:
        solution = hasgpu.solve(scenario, solver, compile=False, mutate_each_gene=seed % 2 == 1, **SHORT)
        require_bounds(scenario, solution.decision)
        reported = -solution.history["best_fitness"][:, -1].double()
        assert (cost(scenario, solution.decision) <= reported * (1 + 1e-4)).all()
        assert solver == "greedy" or (cost(scenario, solution.decision) >= reported * (1 - 1e-4)).all()


def test_population_fitness_scales_speeds_down_to_each_capacity():
    scenario = hasgpu.draw_scenarios(devices=2, small_cells=1, tasks=2, **BOTH)
    bits = scenario.task_bits / 2
    full = hasgpu.Decision([1, 1], 0.1, bits, bits / 2, 0.5, 5e8, 5e9, 5e9)
    over = dataclasses.replace(full, **{name: 3 * getattr(full, name) for name in SPEEDS})
    found = hasgpu.population_fitness(scenario, compile=False)(over._map(lambda values: values[:, None]))
    assert -found.item() == pytest.approx(cost(scenario, full).item(), rel=1e-5)


def test_a_solver_of_the_users_needs_no_speeds_and_is_scored_at_the_fixed_power(caplog):
    def mine(scenario, seed):
        return hasgpu.Decision(0, 0.01, scenario.task_bits, 0, 1)

    scenario = hasgpu.draw_scenarios(2, devices=3, power="fixed", **BOTH)
    decision = hasgpu.solve(scenario, mine).decision
    assert decision.macro_hz is None and torch.equal(decision.power_w, scenario.max_power_w) and "C3" in caplog.text


def test_a_stations_cpu_and_energy_may_be_ranges_and_change_no_other_draw():
    paper = hasgpu.draw_scenarios(20)
    drawn = hasgpu.draw_scenarios(20, small_cell_cpu_hz=[1e9, 2e9], macro_joule_per_cycle=[0, 1e-8])
    hz, joule = drawn.station_cpu_hz, drawn.station_joule_per_cycle
    assert (hz[:, 0] == 2e10).all() and 1e9 < hz[:, 1:].min() < 1.02e9 and 1.98e9 < hz[:, 1:].max() < 2e9
    assert (joule[:, 1:] == 1e-9).all() and len(joule[:, 0].unique()) == 20
    assert same(dataclasses.replace(drawn, station_cpu_hz=2e10, station_joule_per_cycle=1e-9), paper)


def test_a_run_keeps_a_files_options_apart_and_its_speeds_go_out_and_come_back(without_figures):
    hasgpu.save_scenario(hasgpu.draw_scenarios(devices=3, small_cells=2, device_cpu="allocated"), "mine.json")
    base = ["scenario=file", "scenario.path=mine.json", "drops=2", "lower_bound=false", "compile=false"]
    folder = run("solvers=[cm-1]", "+sweep={scenario:{server_cpu:[null,allocated]}}", base=base)
    stored = open_run(folder)
    for point, names in enumerate([["local_hz"], list(SPEEDS)]):
        exports.export_row(stored, 2 * point, Path("row"), as_mat=False)
        assert list(vars(hasgpu.load_decision("row/decision.json")))[5:] == names
    exports.export_mat(stored, Path("mat"))
    for point in (1, 2):
        decisions = scipy.io.loadmat(f"mat/point{point}.mat", simplify_cells=True)["decisions"]
        np.savez(f"{point}.npz", **{name: np.float32(decisions[name]) for name in VARIABLES if name in decisions})
    scored = scoring.add_decisions(stored, "mine", ["1.npz", "2.npz"])
    again = [content["energy_j"] for point in (0, 1) for _, content in scored.batches.read(point, "mine")]
    expected = [float(row["energy_j"]) for row in rows(folder / "results.csv")]
    assert list(itertools.chain(*(each.tolist() for each in again))) == pytest.approx(expected, rel=1e-5)
