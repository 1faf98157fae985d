"""What a run leaves, and the commands that read it."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import ROOT, SMALL, VECTORS, command, rows, run, write_vector
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hasgpu
from hasgpu.reports import statistics
from hasgpu.study.outputs import exports
from hasgpu.study.outputs.audit import audit
from hasgpu.study.store import folder


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A user's own grid, run as a user would."""
    home = tmp_path_factory.mktemp("user")
    (home / "sweep").mkdir()
    (home / "sweep/mine.yaml").write_text("scenario.devices: [3, 6]\nscenario.tasks: [1, 2]\n")
    overrides = ["+sweep=mine", "drops=8", "solvers=[has,hgp,cm]", "search.cm_band_shares=[0.5,1]", "lower_bound=true"]
    said = command("hasgpu.run", *SMALL, *overrides, cwd=home)
    assert "costs least" in said and "proven gap" in said and said.count("cm-0.5") < 4
    (path,) = (home / "outputs/mine").iterdir()
    return path


def costs(path, solver):
    return np.array([-float(row["fitness"]) for row in rows(path / "results.csv")[-32:] if row["solver"] == solver])


def test_results_have_the_promised_columns_and_order(swept):
    table = rows(swept / "results.csv")
    assert ",".join(table[0]) == (
        "devices,max_power_dbm,tasks,solver,drop,fitness,energy_j,station_energy_j,support_ratio,macro_band_share,"
        "lower_bound,mean_latency_s"
    )
    expected = [
        (u, k, s, str(d)) for u in "36" for k in "12" for s in ("has", "hgp", "cm-0.5", "cm-1") for d in range(8)
    ]
    assert [(row["devices"], row["tasks"], row["solver"], row["drop"]) for row in table] == expected
    assert all(0 < float(row["lower_bound"]) <= -float(row["fitness"]) for row in table)


def test_the_summary_and_the_comparisons_agree_with_scipy(swept):
    has, hgp = costs(swept, "has"), costs(swept, "hgp")
    summary, pair = rows(swept / "summary.csv")[-4], rows(swept / "comparisons.csv")[-6]
    assert (float(summary["cost_low"]), float(summary["cost_high"])) == pytest.approx(
        stats.ttest_1samp(has, 0).confidence_interval()
    )
    assert (float(pair["difference_low"]), float(pair["difference_high"])) == pytest.approx(
        stats.ttest_rel(has, hgp).confidence_interval()
    )
    assert float(pair["win_rate"]) == (has < hgp).mean()
    assert float(pair["wilcoxon_p"]) == pytest.approx(stats.wilcoxon(has, hgp).pvalue)


def test_holm_correction():
    assert statistics.holm(np.array([0.04, 0.01, 0.03, 0.9])).tolist() == pytest.approx([0.09, 0.04, 0.09, 0.9])
    assert statistics.wilcoxon_p(np.zeros(5)) == 1


def test_tensorboard_reads_the_events_back(swept):
    has, hgp, figures = (
        EventAccumulator(str(swept / "tensorboard" / name)).Reload()
        for name in ("3_devices=6,tasks=2/has", "3_devices=6,tasks=2/hgp", "figures")
    )
    steps = {tag: [event.step for event in has.Scalars(tag)] for tag in has.Tags()["scalars"]}
    assert steps["fitness/best"] == steps["fitness/mean"] == steps["fitness/median"] == list(range(9))
    assert min(steps) == "convergence/best_cost" < "figures" and steps[min(steps)] == list(range(9))
    assert steps["search/diversity"] == [0, 1, 2, 3, 4] and steps["search/beta"] == steps["search/inertia"] == [
        5,
        6,
        7,
        8,
    ]
    assert hgp.Scalars("fitness/best")[-1].value == pytest.approx(-costs(swept, "hgp").mean(), rel=1e-4)
    assert has.PluginTagToContent("hparams") and "figures/energy_vs_devices" in figures.Tags()["images"]


@pytest.mark.slow
def test_the_report_is_made_again_from_the_folder(swept):
    copy = Path(shutil.copytree(swept, "copy", ignore=shutil.ignore_patterns("figures", "*.html", "*.csv")))
    command("hasgpu.report", copy)
    page = (copy / "report.html").read_text()
    assert (
        page == (swept / "report.html").read_text()
        and "+sweep=mine" in page
        and "http" not in page.replace("base64", "")[:3000]
    )
    names = {path.stem for path in (copy / "figures").glob("*.pdf")}
    assert {"cost_vs_devices", "convergence_ga", "convergence_pso", "map", "energy_breakdown"} <= names
    assert {"mean_latency_vs_devices", "latency_vs_deadline", "time_vs_devices", "cost_vs_time"} <= names
    assert page.count("data:image/png") == len(names)


def test_the_report_gives_the_proven_gap_and_its_worst_drop(swept):
    best = min(("has", "hgp", "cm-0.5", "cm-1"), key=lambda solver: costs(swept, solver).mean())
    gap = 1 - np.array([float(row["lower_bound"]) for row in rows(swept / "results.csv")[-8:]]) / costs(swept, best)
    text = re.sub("<[^>]*>", " ", (swept / "report.html").read_text())
    assert f"devices=6, tasks=2 {best} {gap.mean():.3%} {gap.max():.3%} {gap.argmax()}" in " ".join(text.split())


@pytest.mark.slow
def test_any_row_can_be_exported_and_checked(swept):
    command("hasgpu.export", swept, "--row", 77, "--to", "row")
    findings = json.loads(command("hasgpu.check", "row/scenario.json", "row/decision.json", "--json"))
    assert findings["fitness"] == float(rows(swept / "results.csv")[77]["fitness"])
    assert np.mean(findings["latency_s"]) == pytest.approx(float(rows(swept / "results.csv")[77]["mean_latency_s"]))
    assert set(findings["failed"]) <= {"C1"}
    with pytest.raises(hasgpu.InputError, match="has 128 rows"):
        exports.export_row(folder.open_run(swept), 128, Path("row"), as_mat=False)


def test_check_names_the_constraints_that_fail():
    write_vector(VECTORS[0])
    scenario = hasgpu.load_scenario("scenario.json")
    decision = hasgpu.solve(scenario, "cm").decision
    decision.power_w[0, 1] *= 2
    decision.offloaded_bits[0, 2] *= 2
    decision.station[0, 0], decision.forwarded_bits[0, 0] = 1, 1e12
    failed = audit(scenario, decision)["failed"]
    assert (failed["C3"], failed["C5"], failed["C6"]) == ([1], [0], [2]) and 0 in failed["C1"]


def test_matlab_export(swept):
    exports.export_mat(folder.open_run(swept), Path("mat"))
    table, point = (scipy.io.loadmat(f"mat/{name}.mat", simplify_cells=True) for name in ("results", "point4"))
    assert table["fitness"].tolist() == [float(row["fitness"]) for row in rows(swept / "results.csv")]
    assert point["scenario"]["gain"].shape == (8, 6, 5)
    assert point["decisions"][1]["solver"] == "hgp" and point["decisions"][1]["offloaded_bits"].shape == (8, 6, 2)


def test_names_stay_text():
    names = ["=1+1 <b>&_%$x$.json", "plain.json"]
    for name in names:
        hasgpu.save_scenario(hasgpu.draw_scenarios(devices=3, small_cells=2), name)
    base = [override for override in SMALL if not override.startswith("scenario")]
    path = run("scenario=file", f"+sweep={{scenario:{{path:{names}}}}}", base=base)
    assert {row["path"] for name in ("results", "summary") for row in rows(path / f"{name}.csv")} == {
        f"'{names[0]}",
        names[1],
    }
    assert "<b>" not in (path / "report.html").read_text()
    assert r"=1+1 \textless{}b\textgreater{}\&\_\%\$x\$.json" in (path / "summary.tex").read_text()
    assert exports.export_row(folder.open_run(path), 0, Path("row"), as_mat=False)


def test_the_partition_sweep_has_one_lambda_column_and_one_cm(without_figures):
    path = run("+sweep=partition", "solvers=[cm]", "drops=1")
    assert (path / "results.csv").read_text().count("macro_band_share") == 1
    assert [(row["solver"], row["macro_band_share"]) for row in rows(path / "results.csv")] == [
        ("cm", f"0.{n}") for n in range(1, 10)
    ]


@pytest.mark.slow
def test_the_wheel_runs_the_density_sweep():
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path("dist").resolve()], cwd=ROOT, check=True
    )
    (wheel,) = Path("dist").iterdir()
    zipfile.ZipFile(wheel).extractall("installed")
    installed = {"PYTHONPATH": str(Path("installed").resolve())}
    assert installed["PYTHONPATH"] in command("hasgpu.run", "--info", "searchpath", env=installed)
    command("hasgpu.run", *SMALL, "+sweep=density", env=installed)
    assert list(Path("outputs/density").glob("*/report.html"))


def test_the_report_leads_with_the_answer(swept):
    page, summary = (swept / "report.html").read_text(), rows(swept / "summary.csv")
    lead = page[page.index("<h1>") : page.index("<nav>")]
    last = [row for row in summary if row["devices"] == summary[-1]["devices"]]
    best, rival = sorted(last, key=lambda row: float(row["cost_mean"]))[:2]
    saving = float(re.search(rf"([0-9.e-]+)% less than the next best, {rival['solver']} ", lead)[1])
    assert saving == pytest.approx(100 * (1 - float(best["cost_mean"]) / float(rival["cost_mean"])), rel=0.06)
    assert f"{best['solver']} costs least" in lead and "proven gap is" in lead
    assert lead.count("<figure") == 1 and 'class="cost_vs_devices"' in lead and "<table" not in lead


def test_a_large_gap_is_put_in_words_with_the_keys_that_would_narrow_it(swept, without_figures):
    page = (swept / "report.html").read_text()
    assert "That gap is large" in page and "adding structured to solvers" in page and "bound_effort=high" in page
    close = run("solvers=[structured]", "lower_bound=true", "drops=1", "scenario.devices=2")
    assert "That gap is large" not in (close / "report.html").read_text()
