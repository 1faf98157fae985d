"""Runs that earlier releases stored. tests/data has them as they were written, and they are never made again."""

import dataclasses
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import scipy
from helpers import DATA, contents, rows, run

import hasgpu
from hasgpu import InputError
from hasgpu.model import fitness
from hasgpu.search import methods
from hasgpu.study.config import study_from
from hasgpu.study.execution.runner import run_study
from hasgpu.study.outputs import exports
from hasgpu.study.outputs.publish import publish_tables
from hasgpu.study.store import folder

pytestmark = pytest.mark.usefixtures("without_figures")

COMMAND = [
    *["search.population=4", "search.ga_iterations=2", "search.pso_iterations=2", "scenario.small_cells=2"],
    *["scenario.devices=3", "scenario.tasks=2", "drops=2", "solvers=[has,structured]", "compile=false", "device=cpu"],
]


def table(path, name="results.csv"):
    return (Path(path) / name).read_bytes()


def without_the_latency(path):
    """results.csv, as it was before it had that last column."""
    lines = [line.rpartition(b",") for line in table(path).splitlines()]
    assert lines[0][2] == b"mean_latency_s"
    return b"".join(line[0] + b"\n" for line in lines)


@pytest.fixture(params=["a8f8787", "452d705"])
def stored(request):
    """Its folder, with a copy in run/. Both of the methods that change have a later version."""
    shutil.copytree(DATA / "releases" / request.param, "run")
    return DATA / "releases" / request.param


@pytest.mark.parametrize("name", ["run-1/random", "run-1/sites", "releases/a8f8787", "releases/452d705"])
def test_a_folder_of_format_1_still_opens_whole(name):
    """Export draws each scenario again, and checks it against the stored fitness."""
    stored = folder.open_run(shutil.copytree(DATA / name, "run"))
    publish_tables(stored)
    assert without_the_latency("run") == table(DATA / name) and not Path("run/replaced").exists()
    for number, row in enumerate(rows("run/results.csv")):
        scenario, decision = exports.export_row(stored, number, Path("row"), as_mat=False)
        outcome = hasgpu.evaluate(hasgpu.load_scenario(scenario), hasgpu.load_decision(decision))
        assert float(row["mean_latency_s"]) == pytest.approx(outcome.latency_s.mean().item(), rel=1e-14)


def test_a_run_with_a_black_box_and_scored_decisions_opens_whole_and_resumes(monkeypatch, tmp_path, caplog):
    stored = DATA / "releases/84ca364"
    shutil.copytree(stored, "run")
    publish_tables(folder.open_run("run"))
    assert table("run") == table(stored)
    has_its_scipy = folder.open_run(stored).attempts[0]["versions"]["scipy"] == scipy.__version__
    for name in ("summary.csv", "comparisons.csv", "ranking.csv"):
        before, now = (pd.read_csv(Path(path, name), float_precision="round_trip") for path in (stored, "run"))
        # The t quantile of SciPy 1.15 is off in its eleventh digit.
        pd.testing.assert_frame_equal(now.iloc[:, : before.shape[1]], before, rtol=0 if has_its_scipy else 1e-9, atol=0)
    assert {row["seconds_per_drop"] for row in rows("run/timings.csv")} == {""}
    monkeypatch.syspath_prepend(tmp_path)
    Path("kept.py").write_text(
        "import hasgpu\n@hasgpu.black_box\ndef method(problem, seed, x): problem([x] * problem.dimension)\n"
    )
    keys = "solvers=[has,structured,kept.method]", "scenario.latency_weight=[0.1,1]", "+options.kept.method.x=0.75"
    assert table(run(*keys, base=COMMAND)) == table(stored) and not caplog.text


def test_repeating_the_command_changes_no_row(stored, caplog):
    batches = contents("run/batches")
    for _ in range(2):
        run(base=COMMAND)
        assert without_the_latency("run") == table(stored) and contents("run/batches") == batches
    assert not caplog.text and not Path("run/replaced").exists()
    before, now = (folder.open_run(path) for path in (stored, "run"))
    assert now.study.points == before.study.points and now.methods["structured"] == before.methods.get("structured", 1)


def test_a_lost_batch_brings_back_its_own_method_alone(stored):
    shutil.rmtree("run/batches/0/has")
    for old, new in zip(rows(stored / "results.csv"), rows(run(base=COMMAND) / "results.csv"), strict=True):
        assert float(new["fitness"]) == pytest.approx(float(old["fitness"]), rel=1e-14)
        assert old.items() < new.items() if old["solver"] == "structured" else new["lower_bound"] == old["lower_bound"]


@pytest.mark.parametrize("more", ["drops=3", "solvers=[has,structured,cmt]"])
@pytest.mark.slow
def test_extending_keeps_a_copy_of_the_tables(stored, more, caplog, monkeypatch):
    monkeypatch.setitem(methods.SOLVERS, "structured", dataclasses.replace(methods.STRUCTURED, run=methods.HAS.run))
    batches = contents("run/batches")
    run(base=COMMAND)
    run(more, base=COMMAND)
    assert without_the_latency("run/replaced/1") == table(stored)
    assert {path.name for path in Path("run/replaced/1").iterdir()} == set(folder.TABLES)
    assert len(rows("run/results.csv")) == 6 and batches.items() < contents("run/batches").items()
    assert caplog.text.count("It is computed again for all drops") == 2
    assert "structured is now at version" in Path("run/report.html").read_text()
    assert folder.open_run("run").study.points[0].search.exact_zeros


def test_they_count_as_runs_of_the_released_model(stored, monkeypatch):
    monkeypatch.setattr(fitness, "local_time", lambda *arguments, time=fitness.local_time: 2 * time(*arguments))
    with pytest.raises(InputError, match="another model"):
        run("drops=3", base=COMMAND)
    publish_tables(folder.open_run("run"))
    assert without_the_latency("run") == table(stored)
    assert {row["mean_latency_s"] for row in rows("run/results.csv")} == {""}  # it is not known under other equations


def test_extending_an_old_run_computes_a_changed_method_again_and_keeps_its_batches(caplog):
    config = json.loads((shutil.copytree(DATA / "run-1" / "random", Path("run")) / "run.json").read_text())["config"]
    kept, before, version = contents("run/batches"), rows("run/results.csv"), methods.BOUND.version
    later = {"drops": 3, "workers": 1, "bound_effort": "normal", "search": config["search"] | {"exact_zeros": True}}
    for name in ("run", "fresh"):
        run_study(study_from(config | later | {"output_dir": name}), "command", "resume")
    assert caplog.text.count(f"lower_bound is now at version {version}, and this run has version 1") == 1
    assert kept.items() < contents("run/batches").items()
    extended = rows("run/results.csv")
    assert [row["fitness"] for row in extended if row["drop"] != "2"] == [row["fitness"] for row in before]
    for old, fresh in zip(extended, rows("fresh/results.csv"), strict=True):
        # The stored rows have their cost summed in another order, which may move its last bit.
        for name in ("fitness", "energy_j") if old["drop"] != "2" else ():
            assert float(old.pop(name)) == pytest.approx(float(fresh.pop(name)), rel=5e-16, abs=0)
        assert old == fresh
    assert json.loads(Path("run/run.json").read_text())["methods"] == {"has": 1, "cm-0.5": 1, "lower_bound": version}
