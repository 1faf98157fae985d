"""Antennas and NOMA, through the files, the solvers and the bound."""

import dataclasses
import json
from pathlib import Path

import exhaustive
import pytest
import scipy.io
import torch
from helpers import SHORT, cost, random_decision, rows, run, same, uneven, with_radio

import hasgpu
from hasgpu.model.constraints import require_bounds
from hasgpu.search.bound.quick.tuning import Listing
from hasgpu.study.outputs import exports
from hasgpu.study.store.folder import open_run

EACH = pytest.mark.parametrize("radio", ["antennas", "noma"])


@pytest.mark.parametrize(("radio", "version"), [("paper", 1), ("antennas", 2), ("noma", 2)])
def test_files_round_trip_in_the_lowest_version_that_holds_them(radio, version):
    scenario = with_radio(uneven(0), radio)
    hasgpu.save_scenario(scenario, "scenario.json")
    assert json.loads(Path("scenario.json").read_text())["format"] == f"hasgpu-scenario/{version}"
    assert same(hasgpu.load_scenario("scenario.json"), scenario)


def test_version_1_has_the_papers_radio_whatever_else_it_says(caplog):
    hasgpu.save_scenario(dataclasses.replace(uneven(0), antennas=1), "scenario.json")
    document = json.loads(Path("scenario.json").read_text())
    assert document["format"] == "hasgpu-scenario/1" and "antennas" not in document
    Path("scenario.json").write_text(json.dumps(document | {"antennas": "many", "access": "noma"}))
    assert same(hasgpu.load_scenario("scenario.json"), uneven(0)) and "ignored" in caplog.text


@pytest.mark.parametrize(
    ("radio", "message"),
    [
        ({"antennas": [4, 1, 1], "access": "noma"}, "one antenna at each station"),
        ({"antennas": [4, 1]}, "antennas has 2 stations"),
        ({"antennas": [4, 1.5, 1]}, r"antennas\[1\] is 1.5; it must be a whole number"),
        ({"antennas": 0}, r"antennas\[0\] is 0"),
        ({"access": "tdma"}, "orthogonal or noma"),
    ],
)
def test_a_bad_radio_is_named(radio, message):
    with pytest.raises(hasgpu.InputError, match=message):
        hasgpu.lower_bound(dataclasses.replace(uneven(0), **radio))


def test_a_radio_changes_no_drop_and_programs_that_know_none_see_tensors_alone():
    paper, noma = hasgpu.draw_scenarios(2), hasgpu.draw_scenarios(2, access="noma")
    arrays = hasgpu.draw_scenarios(2, macro_antennas=8, small_cell_antennas=2)
    assert same(dataclasses.replace(noma, access="orthogonal"), paper)
    assert same(dataclasses.replace(arrays, antennas=None), paper) and arrays.antennas[1, :3].tolist() == [8, 2, 2]
    assert [field.name for field in dataclasses.fields(paper)] == list(vars(paper)) == [*paper.SPECS, "drop"]
    assert hasgpu.Scenario.cat([paper, arrays]).antennas[:, 0].tolist() == [1, 1, 8, 8] and noma[1].access == "noma"
    with pytest.raises(hasgpu.InputError, match="the same access"):
        hasgpu.Scenario.cat([paper, noma])


@EACH
@pytest.mark.slow
def test_compiled_has_follows_eager_has(radio):
    scenario, short = with_radio(uneven(1, 3, 9, 2, 1), radio), SHORT | {"population": 16}
    slow, compiled = (hasgpu.solve(scenario, "has", device="cpu", compile=mode, **short) for mode in (False, True))
    torch.testing.assert_close(compiled.history["best_fitness"], slow.history["best_fitness"], rtol=1e-3, atol=0)
    torch.testing.assert_close(
        -cost(scenario, compiled.decision).float(), compiled.history["best_fitness"][:, -1], rtol=1e-4, atol=0
    )


@EACH
@pytest.mark.parametrize(("seed", "shape", "pin"), [(0, (2, 2, 2), None), (1, (2, 2, 2), 0.4), (2, (3, 2, 2), None)])
@pytest.mark.slow
def test_the_bound_and_structured_against_every_association(radio, seed, shape, pin, shorter_certificate):
    scenario = with_radio(uneven(200 + seed, 1, *shape), radio, seed)
    optimum = exhaustive.optimum(scenario, 250, floor=0, pinned=pin)
    normal, high = (hasgpu.lower_bound(scenario, macro_band_share=pin, effort=e).item() for e in ("normal", "high"))
    found = cost(scenario, hasgpu.solve(scenario, "structured", macro_band_share=pin).decision).item()
    assert 0.5 * optimum < normal <= high <= min(optimum, found) and found < 1.01 * optimum


@EACH
@pytest.mark.slow
def test_no_decision_is_below_the_bound(radio, monkeypatch):
    scenario = with_radio(uneven(7, 8, 7, 2, 2), radio)
    found = hasgpu.solve(scenario, "structured").decision
    require_bounds(scenario, found)
    for listed in (36, 1):
        monkeypatch.setattr("hasgpu.search.bound.quick.drop.LISTING", Listing(small_cells=listed))
        bound = hasgpu.lower_bound(scenario)
        assert (bound <= cost(scenario, found)).all() and (bound <= cost(scenario, random_decision(scenario, 0))).all()


@pytest.mark.parametrize(("radio", "gap"), [({"macro_antennas": 64}, 0.01), ({"access": "noma"}, 0.05)])
@pytest.mark.slow
def test_the_proven_gap_at_table_i(radio, gap):
    scenario = hasgpu.draw_scenarios(2, **radio)
    outcome = hasgpu.evaluate(scenario, hasgpu.solve(scenario, "structured").decision)
    assert (1 + hasgpu.lower_bound(scenario) / outcome.fitness < gap).all() and (outcome.support_ratio == 1).all()


@pytest.mark.slow
def test_a_weak_device_is_late_where_that_spares_the_others_its_interference():
    scenario = hasgpu.draw_scenarios(first=4, devices=10, access="noma", deadline_s=[1, 2])
    decision = hasgpu.solve(scenario, "structured").decision
    outcome = hasgpu.evaluate(scenario, decision)
    assert -outcome.fitness < 8.25  # has finds 8.09 J, and full power for every late device costs 9.58
    assert ((outcome.latency_s > 1.01 * scenario.deadline_s) & (decision.power_w < 0.9 * scenario.max_power_w)).any()


@pytest.mark.slow
def test_the_bound_sees_the_queue_at_a_macro_cell_whose_links_could_take_everyone():
    scenario = hasgpu.draw_scenarios(macro_antennas=16, deadline_s=[1, 2])
    assert 0.8 < hasgpu.lower_bound(scenario) / cost(scenario, hasgpu.solve(scenario, "structured").decision) <= 1


@pytest.mark.parametrize("radio", ["scenario.access=noma", "scenario.macro_antennas=8"])
def test_a_row_exports_with_its_radio_and_runs_again_as_a_file(radio, without_figures, capsys):
    folder = run(radio)
    exports.export_row(open_run(folder), 1, Path("row"), as_mat=False)
    exports.export_mat(open_run(folder), Path("mat"))
    scenario = hasgpu.load_scenario("row/scenario.json")
    assert cost(scenario, hasgpu.load_decision("row/decision.json")) == -float(
        rows(folder / "results.csv")[1]["fitness"]
    )
    stored = scipy.io.loadmat("mat/point1.mat", simplify_cells=True)["scenario"]
    assert stored["access"] == "noma" if "noma" in radio else stored["antennas"][0, 0] == 8
    again = run(
        "scenario=file",
        "scenario.path=row/scenario.json",
        "solvers=[cm-1]",
        "drops=1",
        "output_dir=again",
        base=["lower_bound=false"],
    )
    assert float(rows(again / "results.csv")[0]["fitness"]) == -cost(scenario, hasgpu.solve(scenario, "cm-1").decision)
    for text in (capsys.readouterr().out, (folder / "report.html").read_text(), (again / "summary.tex").read_text()):
        assert ("flatters NOMA" in text) == ("noma" in radio)
