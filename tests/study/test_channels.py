"""Fading, errors in the gains that solvers see, margins, and the positions of drawn scenarios."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SHORT, SMALL, cost, rows, run, same, with_gaps
from scipy import stats

import hasgpu
from hasgpu.model import drops

BASE = [*SMALL, "figures=false", "workers=1"]


def test_rayleigh_fading_is_exponential_and_leaves_all_else_alone():
    plain, faded = (hasgpu.draw_scenarios(8, fading=fading) for fading in ("none", "rayleigh"))
    assert stats.kstest((faded.gain / plain.gain).flatten(), "expon").pvalue > 0.01
    assert same(dataclasses.replace(faded, gain=plain.gain), plain)
    smaller = hasgpu.draw_scenarios(2, first=3, devices=5, small_cells=2, fading="rayleigh")
    assert torch.equal(smaller.gain, faded.gain[3:5, :5, :3])


def test_the_error_is_normal_in_db_and_apart_from_the_fading():
    keys, true = drops.DropSettings.with_defaults({"gain_error_db": 2, "fading": "rayleigh"}), hasgpu.draw_scenarios(8)
    error_db = 10 * (drops.as_estimated(true, keys, 0).gain / true.gain).log10().flatten()
    assert stats.kstest(error_db / 2, "norm").pvalue > 0.01
    assert abs(np.corrcoef(error_db, (drops.faded(true.gain, keys, 0, true.drop) / true.gain).flatten())[0, 1]) < 0.05
    blocked = with_gaps(true)
    assert torch.equal(drops.as_estimated(blocked, keys, 0).gain == 0, blocked.gain == 0)


@pytest.mark.parametrize("source", ["file", "gains", "sites"])
def test_every_source_fades_and_hides_its_gains(source):
    given = hasgpu.draw_scenarios(4, devices=5, small_cells=4)
    hasgpu.save_scenario(given[0], "given.json")
    np.save("given.npy", given.gain.numpy())
    Path("given.csv").write_text("x,y\n" + "".join(f"{50 * n},{n * n * 7}\n" for n in range(7)))
    keys = {"file": "path=given.json", "gains": "gains=given.npy", "sites": "stations=given.csv"}
    base = [each for each in BASE if source != "file" or not each.startswith("scenario")]
    base += [f"scenario={source}", f"scenario.{keys[source]}", "solvers=[has]"]
    base += ["scenario.unit=m"] if source == "sites" else []
    plain, faded, unsure = (
        hasgpu.Dataset(run(f"scenario.{key}", f"output_dir=run{number}", base=base))[:]
        for number, key in enumerate(["fading=none", "fading=rayleigh", "gain_error_db=20"])
    )
    assert len((faded.scenario.gain / plain.scenario.gain).unique()) == 4 * 5 * 5
    assert same(unsure.scenario, plain.scenario) and not same(unsure.decision, plain.decision)
    assert unsure.cost == pytest.approx(cost(plain.scenario, unsure.decision), rel=1e-12)


def test_a_margin_is_planning_for_lower_gains():
    true = hasgpu.draw_scenarios(2, devices=4, small_cells=2)
    lower = dataclasses.replace(true, gain=true.gain * 10**-0.3)
    with_margin = hasgpu.solve(true, "has", compile=False, margin_db=3, **SHORT)
    assert same(with_margin.decision, hasgpu.solve(lower, "has", compile=False, **SHORT).decision)


@pytest.mark.slow
def test_a_margin_keeps_structured_on_time_and_the_bound_is_that_of_the_true_gains():
    grid = "+sweep={scenario:{gain_error_db:[0,0.5]},search:{margin_db:[0,3]}}"
    path = run(grid, "solvers=[structured]", "lower_bound=true", "compile=true", "scenario.devices=12", base=BASE)
    exact, _, late, guarded = summary = rows(path / "summary.csv")
    assert float(late["support_ratio_mean"]) < 0.8 and guarded["support_ratio_mean"] == "1"
    assert float(exact["cost_mean"]) < float(guarded["cost_mean"]) < float(late["cost_mean"])
    assert len({row["lower_bound_mean"] for row in summary}) == 1
    assert "error in the gains of 0 to 0.5 dB and a margin of 0 to 3 dB" in (path / "summary.tex").read_text()

    true = hasgpu.draw_scenarios(2, devices=4, small_cells=2, max_power_dbm=0)
    proven = hasgpu.solve(true, "structured", margin_db=20).lower_bound
    assert (proven <= cost(true, hasgpu.solve(true, "structured").decision)).all()


def test_positions_give_the_gains_and_follow_their_drops():
    scenario = hasgpu.draw_scenarios(3, devices=4, small_cells=2, shadowing_db=0)
    devices_m, stations_m = scenario.positions
    loss_db = 140.7 + 36.7 * (torch.cdist(devices_m, stations_m[:, 1:]).clamp(min=10) / 1000).log10()
    assert torch.allclose(scenario.gain[..., 1:], 10 ** (-loss_db / 10), atol=0) and not stations_m[:, 0].any()

    changed = dataclasses.replace(scenario, gain=scenario.gain / 2)
    joined = hasgpu.Scenario.cat([scenario[0], scenario[1:]]).to("cpu")
    for kept in (changed, joined, pickle.loads(pickle.dumps(scenario)), copy.deepcopy(scenario)):
        assert torch.equal(kept.positions.devices_m, devices_m) and vars(kept).keys() == vars(scenario).keys()
    assert "positions" not in [*vars(scenario), *(field.name for field in dataclasses.fields(scenario))]
    assert dataclasses.replace(scenario, gain=scenario.gain[:, :2]).positions is None
    assert hasgpu.Scenario(**vars(scenario)).positions is None
