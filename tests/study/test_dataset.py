"""A run as a data set, its export for other tools, and the warning of a leak."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DATA, SMALL, command, cost, rows, run, same
from torch.utils.data import DataLoader, Subset

import hasgpu
from hasgpu.study.outputs import exports
from hasgpu.study.store import folder

LABELS = "figures=false", "drops=11", "batch_size=4", "seed=3", "workers=1"


def assert_true_to_its_run(data, path):
    table = [row for row in rows(Path(path, "results.csv")) if row["solver"] == data.solver]
    batch = data.collate(list(data))
    assert batch.cost.tolist() == [-float(row["fitness"]) for row in table]
    assert cost(batch.scenario, batch.decision) == pytest.approx(batch.cost, rel=1e-12)
    if "lower_bound" in table[0]:
        assert batch.lower_bound.tolist() == [float(row["lower_bound"]) for row in table]


@pytest.mark.parametrize("release", sorted(path.name for path in (DATA / "releases").iterdir()))
def test_it_opens_the_runs_of_every_release(release):
    path = DATA / "releases" / release
    assert hasgpu.Dataset(path).solver == "structured"
    for solver in folder.open_run(path).solvers_at(0):
        assert_true_to_its_run(hasgpu.Dataset(path, solver), path)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_loader_gives_each_drop_once_with_its_own_label(workers):
    data = hasgpu.Dataset(run(*LABELS, "scenario.server_cpu=allocated"))
    assert (len(data), data.seed, data.solver) == (11, 3, "has") and not Path("run/figures").exists()
    assert_true_to_its_run(data, "run")
    order = torch.Generator().manual_seed(0)
    loader = DataLoader(Subset(data, range(11)), 4, True, collate_fn=data.collate, num_workers=workers, generator=order)
    shuffled = data.collate(list(loader))
    drops = shuffled.scenario.drop
    assert sorted(drops.tolist()) == list(range(11)) != drops.tolist() and shuffled.lower_bound is None
    drawn = hasgpu.draw_scenarios(11, 3, devices=5, small_cells=4, server_cpu="allocated")
    assert same(shuffled.scenario, drawn[drops]) and same(shuffled.decision, data[:].decision[drops])
    assert same(data[-1].decision, data[10].decision) and shuffled.decision.macro_hz is not None


def test_missing_drops_are_left_out_and_damage_is_named(caplog):
    run(*LABELS)
    Path("run/batches/0/has/4-8.safetensors").unlink()
    data = hasgpu.Dataset("run")
    assert data[:].scenario.drop.tolist() == [0, 1, 2, 3, 8, 9, 10] and "7 of its 11 drops" in caplog.text
    damaged = Path("run/batches/0/has/8-11.safetensors")
    damaged.write_bytes(damaged.read_bytes()[:-99] + b"x" * 99)
    assert len(hasgpu.Dataset("run")[:4].cost) == 4
    with pytest.raises(hasgpu.InputError, match="8-11.safetensors is absent or damaged"):
        hasgpu.Dataset("run")[5]
    with pytest.raises(hasgpu.InputError, match="solver is 'hgp'; it must be has or cmt"):
        hasgpu.Dataset("run", "hgp")
    with pytest.raises(hasgpu.InputError, match="point is 1"):
        hasgpu.Dataset("run", point=1)


def test_a_drop_without_its_bound_has_nan():
    shutil.copytree(DATA / "releases/84ca364", "run")
    data = hasgpu.Dataset("run")
    assert data._bounds.has(np.array([0, 1, 2])).tolist() == [True, True, False]
    assert data._lower_bound(np.array([2, 0])).isnan().tolist() == [True, False]


def test_the_npz_export_has_the_same_for_each_point(monkeypatch, caplog):
    monkeypatch.setattr(exports, "_PART_BYTES", 20_000)
    run(*LABELS, "+sweep={scenario:{devices:[3,5]}}", "scenario.access=noma")
    _, last = exports.export_npz(folder.open_run("run"), Path("out"), "cmt")
    batch = hasgpu.Dataset("run", "cmt", point=1)[:]
    with np.load(last) as arrays:
        for name, values in (vars(batch.scenario) | vars(batch.decision) | {"cost": batch.cost, "seed": 3}).items():
            assert np.array_equal(arrays[name], values), name
    assert not caplog.text and hasgpu.Dataset("run").point == 0 and "has 2 points" in caplog.text


def test_a_run_warns_if_a_solver_was_trained_on_its_drops(caplog):
    run(*LABELS, "output_dir=labels")
    run("figures=false", "trained_on=[labels,7]")
    assert not caplog.text
    for number, training in enumerate(["labels", "3"]):
        path = run(*LABELS, "scenario.devices=2", f"trained_on={training}", f"output_dir=leak{number}")
        assert "overlap" in (path / "report.html").read_text()
    with pytest.raises(hasgpu.InputError, match="trained_on: absent is not a run's folder"):
        run("trained_on=absent")


def test_gains_from_one_file_overlap_under_any_seed(caplog):
    np.save("gains.npy", hasgpu.draw_scenarios(4, devices=5, small_cells=4).gain.numpy())
    keys = "scenario=gains", "scenario.gains=gains.npy", "figures=false"
    run(*keys, "output_dir=labels")
    assert_true_to_its_run(hasgpu.Dataset("labels"), "labels")
    run(*keys, "seed=1", "drops=3", "scenario.devices=2", "trained_on=labels")
    assert "3 have the same gains" in caplog.text


@pytest.mark.slow
def test_the_example_trains_and_enters_the_density_sweep():
    run("solvers=[structured]", "search.gap=1", "figures=false", "drops=16", "seed=1", "output_dir=labels")
    command("hasgpu.export", "labels", "--format", "npz", "--to", "out")
    assert np.load("out/point1.npz")["solver"] == "structured"
    said = command("experiments.example_policy", "labels", "outputs/policy", "--imitation-steps=40", "--cost-steps=5")
    assert "cost_loss, step 5" in said and list(Path("outputs/policy/cost_loss").glob("events.*"))
    keys = "+sweep=density", "solvers=[cmt,experiments.example_policy.policy]", "trained_on=labels", "figures=false"
    assert "overlap" not in command("hasgpu.run", *SMALL, *keys, "output_dir=test")
    local, learned = (float(row["cost_mean"]) for row in rows("test/summary.csv")[:2])
    assert learned < local
