"""Networks as people have them."""

import dataclasses
import json
from pathlib import Path

import exhaustive
import numpy as np
import pytest
import torch
from helpers import DATA, SHORT, cost, random_decision, rows, run, same, uneven, with_gaps, write_vector

import hasgpu
from hasgpu.model.constraints import require_bounds
from hasgpu.study.outputs.audit import as_text, audit

SOLVERS = ("structured", "has", "hgp", "cmt", "cm")


@pytest.mark.parametrize("convert", [torch.Tensor.numpy, torch.Tensor.tolist, lambda v: v.numpy()[::-1][::-1]])
def test_arrays_and_lists_with_and_without_the_drop(convert):
    scenario = uneven(0, 3)
    for batch in (scenario, random_decision(scenario, 0)):
        assert same(type(batch)(**{name: convert(values) for name, values in vars(batch).items()}), batch)
        assert same(type(batch)(**{name: getattr(batch, name)[0].numpy() for name in batch.SPECS}), batch[0])


def test_one_number_for_equal_ones_and_ragged_and_flat_tasks():
    scenario = uneven(0, 3)
    assert same(
        dataclasses.replace(scenario, deadline_s=2, noise_w=1e-13, max_power_w=[1, 2, 3, 4]),
        dataclasses.replace(
            scenario,
            deadline_s=torch.full_like(scenario.deadline_s, 2),
            noise_w=torch.full_like(scenario.noise_w, 1e-13),
            max_power_w=torch.arange(1.0, 5).double().repeat(3, 1),
        ),
    )
    hasgpu.save_scenario(scenario[0], "scenario.json")

    def loaded(**changes):
        Path("own.json").write_text(json.dumps(json.loads(Path("scenario.json").read_text()) | changes))
        return hasgpu.load_scenario("own.json")

    ragged = loaded(task_bits=[[8, 9], [7], [], 6], task_cycles_per_bit=50, station_cpu_hz=1e9)
    assert ragged.task_bits.tolist() == [[[8, 9], [7, 0], [0, 0], [6, 0]]]
    assert ragged.task_cycles_per_bit.tolist() == [[[50, 50]] * 4] and ragged.station_cpu_hz.tolist() == [[1e9] * 3]
    flat = loaded(task_bits=[8, 7, 6, 5], task_cycles_per_bit=[1, 2, 3, 4])
    assert (flat.task_bits * flat.task_cycles_per_bit).tolist() == [[[8], [14], [18], [20]]]
    decision = hasgpu.Decision([0, 1, 2, 0], 0.01, [[8, 9], [7], [], 6], 0, 0.5)
    assert hasgpu.evaluate(ragged, decision).latency_s[0, 2] == 0


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.array(["a"]), r"deadline_s\[0\] is 'a'"), (np.array([1j]), "must be a number"), (np.ones(3), "has 3 devices")],
)
def test_what_is_no_array_of_numbers_is_named(value, message):
    with pytest.raises(hasgpu.InputError, match=message):
        hasgpu.lower_bound(dataclasses.replace(uneven(0), deadline_s=value))


def test_a_range_of_device_speeds_and_one_number_for_a_range():
    usual, own = hasgpu.draw_scenarios(4), hasgpu.draw_scenarios(4, device_cpu_hz=[5e8, 2e9], deadline_s=3)
    assert 5e8 <= own.device_cpu_hz.min() < 6e8 and 1.9e9 < own.device_cpu_hz.max() <= 2e9
    assert (own.deadline_s == 3).all() and same(
        dataclasses.replace(own, device_cpu_hz=1e9, deadline_s=usual.deadline_s), usual
    )


@pytest.mark.parametrize("exact_zeros", [True, False])
@pytest.mark.parametrize(("small_cells", "pin"), [(2, None), (2, 0), (0, None), (0, 0.5), (0, 0)])
@pytest.mark.slow
def test_every_solver_and_the_bound_with_blocked_links_and_absent_tasks(small_cells, pin, exact_zeros):
    scenario = with_gaps(uneven(4, 4, 6, small_cells, 2))
    scenario.task_bits[3] = 0
    bound = hasgpu.lower_bound(scenario, macro_band_share=pin)
    found = {}
    for solver in SOLVERS:
        decision = hasgpu.solve(scenario, solver, macro_band_share=pin, exact_zeros=exact_zeros, **SHORT).decision
        require_bounds(scenario, decision)
        found[solver] = cost(scenario, decision)
        assert not any(audit(scenario[drop], decision[drop])["blocked"] for drop in range(4))
        assert (bound <= found[solver]).all() and (pin is None or (decision.macro_band_share == pin).all())
    assert (found["structured"] <= torch.stack([found["has"], found["hgp"]]).amin(0) * (1 + 1e-6)).all()
    assert (bound >= 0.5 * found["structured"]).all() and found["structured"][3] == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_bound_with_gaps_against_every_association(seed, shorter_certificate):
    scenario = with_gaps(uneven(300 + seed, 1, 3, 1, 2), seed)
    assert hasgpu.lower_bound(scenario, effort="high") <= exhaustive.optimum(scenario, 150, floor=0)


def test_a_blocked_link_in_one_drop_changes_no_other():
    clear, blocked = uneven(0, 2), with_gaps(uneven(1))
    together = hasgpu.solve(hasgpu.Scenario.cat([clear[0], blocked, clear[1]]), "has", **SHORT)
    assert same(together.decision[[0, 2]], hasgpu.solve(clear, "has", **SHORT).decision)
    alone = hasgpu.solve(blocked, "has", **SHORT)
    assert same(together.decision[1], alone.decision)
    assert torch.equal(together.history["best_fitness"][1], alone.history["best_fitness"][0])


def test_check_names_a_device_that_sends_over_a_blocked_link():
    write_vector(DATA / "radios/blocked-links.json")
    scenario, decision = hasgpu.load_scenario("scenario.json"), hasgpu.load_decision("decision.json")
    assert "blocked" not in as_text(audit(scenario, decision))
    findings = audit(scenario, dataclasses.replace(decision, station=[1, 1, 1, 2, 2]))
    assert findings["blocked"] == [0] and "device 0 sends over a blocked link to station 1" in as_text(findings)
    assert json.dumps(findings, allow_nan=False)


def test_a_run_with_lambda_pinned_at_0(without_figures):
    folder = run("search.macro_band_share=0", "solvers=[has,cm]", "lower_bound=true", "drops=1")
    assert [(row["solver"], row["macro_band_share"]) for row in rows(folder / "results.csv")] == [
        ("has", "0"),
        ("cm", "0"),
    ]
