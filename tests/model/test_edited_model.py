"""Editing the model is safe."""

import dataclasses
import json
import re
import shutil
from pathlib import Path

import literal
import pytest
import torch
from helpers import DATA, ROOT, SHORT, SMALL, command, contents, cost, rows, run, start, uneven

import hasgpu
from hasgpu import InputError
from hasgpu.model import channel, fitness, identity, radio
from hasgpu.model.probes import probes
from hasgpu.model.scenario import PARAMETERS
from hasgpu.search import methods
from hasgpu.study.outputs import exports
from hasgpu.study.store import folder

EVERYTHING = "solvers=[has,structured,cm-1]", "lower_bound=true", "scenario.tasks=1", "drops=2"


def scale(monkeypatch, term, factor):
    def edited(*arguments, given=fitness.costs_given):
        costs = given(*arguments)
        return costs._replace(**{term: factor * getattr(costs, term)})

    monkeypatch.setattr(fitness, "costs_given", edited)


def test_the_released_identity_is_that_of_the_literal_equations():
    assert identity.agree(identity.loaded(), identity.released()) and identity.edit_of() is None
    assert [list(part) for part in identity.loaded()] == [list(part) for part in identity.released()]
    for name, (scenario, decision) in probes().items():
        each = [literal.evaluate(*(literal.as_lists(b, n) for b in (scenario, decision))) for n in range(len(scenario))]
        for field in each[0]:
            found = identity.checksum(torch.tensor([drop[field] for drop in each], dtype=torch.float64))
            assert found == pytest.approx(identity.released().equations[f"{name}: {field}"], abs=1e-9, rel=0)


@pytest.mark.parametrize("term", fitness.Costs._fields)
def test_a_change_of_a_millionth_in_any_term_is_noticed(monkeypatch, term):
    scale(monkeypatch, term, 1 - 1e-6)
    with pytest.raises(InputError, match="have been edited.*undo the edit"):
        hasgpu.lower_bound(uneven(0))


@pytest.mark.parametrize(
    "edit",
    [
        lambda link, heads, antennas, noma: link._replace(band_hz=link.band_hz * 1.01) if noma else link,
        lambda link, heads, antennas, noma: link if antennas is None else link._replace(band_hz=link.band_hz * 1.01),
        lambda link, heads, *_: link._replace(band_hz=torch.where(heads > 12, 0.9 * link.band_hz, link.band_hz)),
        lambda link, *_: link._replace(snr_per_watt=link.snr_per_watt.clamp(max=1e6)),
    ],
    ids=["noma", "antennas", "crowds", "a cap on the SNR"],
)
def test_an_edit_of_one_radio_or_one_regime_is_noticed(monkeypatch, edit):
    shared = radio.shared
    monkeypatch.setattr(radio, "shared", lambda alone, *others: edit(shared(alone, *others), *others))
    assert identity.edit_of()


def test_a_refactoring_passes(monkeypatch):
    def reordered(costs):
        others = costs.latency_cost + costs.penalty
        return others + (costs.backhaul_j + costs.local_j) + (costs.server_j * 3 + costs.uplink_j * 3) / 3

    monkeypatch.setattr(fitness.Costs, "cost", property(reordered))
    monkeypatch.setattr(fitness, "cycles", lambda network, bits: (bits * network.task_cycles_per_bit).sum(1, True))
    assert identity.edit_of() is None


@pytest.mark.slow
def test_a_term_that_is_added_to_the_cost_is_searched_for_and_reported(monkeypatch, caplog):
    scenario, plain = uneven(0, 2, tasks=1), fitness.Costs.cost.fget
    monkeypatch.setattr(fitness.Costs, "cost", property(lambda costs: plain(costs) + 0.5 * costs.latency_s))
    for solver in ("structured", "has"):
        solution = hasgpu.solve(scenario, solver, **SHORT)
        outcome = hasgpu.evaluate(scenario, solution.decision)
        torch.testing.assert_close(
            -outcome.fitness, outcome.energy_j + outcome.penalty + 0.5 * outcome.latency_s.sum(1)
        )
    torch.testing.assert_close(solution.history["best_fitness"][:, -1], outcome.fitness.float(), rtol=1e-4, atol=0)
    assert caplog.text.count("have been edited") == 1


@pytest.mark.slow
def test_a_run_under_an_edit_goes_on_with_no_bound_and_one_warning(monkeypatch, caplog, capsys):
    scale(monkeypatch, "server_j", 0.1)
    path = run(*EVERYTHING)
    table, page = rows(path / "results.csv"), (path / "report.html").read_text()
    assert len(table) == 6 and {row["lower_bound"] for row in table} == {""} and not list(path.glob("batches/*/low*"))
    (said,) = (record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert said.startswith("Warning: The equations") and "undo the edit" in said and "have been edited" in page
    text = re.sub("base64,[^>]*", "", page) + capsys.readouterr().out + said + (path / "summary.tex").read_text()
    assert not re.search("(?i)proven|near-optimal", text)
    exports.export_row(folder.open_run(path), 2, Path("row"), as_mat=False)
    found = cost(hasgpu.load_scenario("row/scenario.json"), hasgpu.load_decision("row/decision.json"))
    assert table[2]["solver"] == "structured" and found == -float(table[2]["fitness"])


@pytest.mark.parametrize("part", ["equations", "drops"])
def test_a_run_is_not_extended_under_another_model(monkeypatch, without_figures, part):
    def edit(patch):
        scale(patch, "uplink_j", 2) if part == "equations" else patch.setattr(
            channel.PathLoss, "db", lambda _, m: m**0.5
        )

    for name, edited_first in (("released", False), ("edited", True)):
        with monkeypatch.context() as patch:
            edited_first and edit(patch)
            before = contents(run(f"output_dir={name}"))
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"another model: the {part}"):
            edited_first or edit(patch)
            run(f"output_dir={name}", "drops=5")
        assert contents(name) == before


def test_a_bound_above_any_solvers_cost_is_withheld(monkeypatch, without_figures, caplog, capsys):
    def false_in_one_drop(proof):
        least = min(cost(proof.scenario, hasgpu.solve(proof.scenario, name).decision) for name in ("cmt", "cm-1"))
        return least.item() * (1 + 1e-12 if proof.scenario.drop == 2 else 0.5)

    monkeypatch.setattr("hasgpu.search.bound.Proof.bound", property(false_in_one_drop))
    path = run("solvers=[cmt,cm-1]", "lower_bound=true", "workers=1", "compile=auto")
    assert {row["lower_bound"] for row in rows(path / "results.csv")} == {""}
    assert {row["lower_bound_mean"] for row in rows(path / "summary.csv")} == {""}
    page = (path / "report.html").read_text()
    for text in (caplog.text, page):
        assert text.count("THE LOWER BOUND IS FALSE") == 1 and "drop 2, cm-1" in text
    assert "proven" not in page.lower() and "proven" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_fault_in_an_edited_equation_keeps_its_traceback_and_blames_no_input():
    for name in ("hasgpu", "conf"):
        shutil.copytree(ROOT / name, name)
    source = Path("hasgpu/model/fitness.py")
    text = source.read_text()
    for fault, launcher in (("[][1]", []), ("open('absent')", ["-m"])):
        source.write_text(text.replace("uplink_j=power_w *", f"uplink_j={fault} *"))
        process = start("hasgpu.run", *launcher, *SMALL)
        said = process.communicate()[1]
        assert process.returncode == 1 and "Traceback" in said and "in costs_given" in said
        assert "cannot be read" not in said and "error: " not in said
    source.write_text(text.replace("* small_cell_joule\n", "* small_cell_joule * 0.1\n"))
    assert command("hasgpu.run", *SMALL, "lower_bound=true", "output_dir=run").count("Warning:") == 1
    assert json.loads(Path("run/run.json").read_text())["model"] != identity.released()._asdict()


def test_a_fault_of_ours_under_a_users_solver_keeps_its_traceback(monkeypatch, tmp_path):
    Path("calling.py").write_text("import hasgpu\ndef solver(s, seed): return hasgpu.solve(s, 'cm').decision")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("hasgpu.search.baselines.cmt", lambda *_: [][1])
    with pytest.raises(IndexError):
        hasgpu.solve(uneven(0), "calling.solver")


def test_every_warning_goes_through_one_function():
    users = [
        path.name for path in ROOT.glob("hasgpu/**/*.py") if re.search(r"\.warning\(|warnings\.warn", path.read_text())
    ]
    assert users == ["messages.py"]


def test_an_edit_of_how_an_added_parameter_is_drawn_is_noticed_in_older_runs_too(monkeypatch, without_figures):
    run("scenario.latency_weight=[0.1,1]")
    older = json.loads((DATA / "releases/84ca364/run.json").read_text())["model"]
    assert identity.agree(identity.of_a_run(older), identity.loaded())
    weight = PARAMETERS["latency_weight"]
    edited = dataclasses.replace(weight, drawing=weight.drawing._replace(stream="another"))
    monkeypatch.setitem(PARAMETERS, "latency_weight", edited)
    assert not identity.agree(identity.of_a_run(older), identity.loaded())
    with pytest.raises(InputError, match="another model: the drops"):
        run("scenario.latency_weight=[0.1,1]", "drops=5")


def with_a_better_single_antenna(monkeypatch):
    def edited(alone, head_count, antennas, noma, shared=radio.shared):
        if antennas is None and not noma:
            return radio.Uplink(alone.band_hz / head_count.sqrt(), 4 * alone.snr_per_watt)
        return shared(alone, head_count, antennas, noma)

    monkeypatch.setattr(radio, "shared", edited)


@pytest.mark.slow
def test_the_bound_follows_an_edit_of_the_one_antenna_branch_which_can_then_be_recorded(monkeypatch, tmp_path):
    monkeypatch.setattr(identity, "_RELEASED", tmp_path / "released.json")
    with_a_better_single_antenna(monkeypatch)
    identity.record()
    assert json.loads(Path("released.json").read_text()) == identity.loaded()._asdict()


@pytest.mark.parametrize("term", ["server_j", "local_j", "uplink_j", "penalty"])
@pytest.mark.slow
def test_a_model_under_which_the_bound_is_false_is_not_recorded(monkeypatch, tmp_path, term):
    monkeypatch.setattr(identity, "_RELEASED", tmp_path / "released.json")
    scale(monkeypatch, term, 0.9)
    with pytest.raises(InputError, match="The bound is false under this model"):
        identity.record()
    assert not Path("released.json").exists()


def test_an_option_is_refused_only_by_the_methods_that_do_not_cover_it(monkeypatch, without_figures, caplog):
    fewer = methods.BOUND.covers - {"offloading=whole"}
    for module in ("hasgpu.search.methods", "hasgpu.study.execution.runner"):
        monkeypatch.setattr(f"{module}.BOUND", dataclasses.replace(methods.BOUND, covers=fewer))
    monkeypatch.setitem(methods.SOLVERS, "structured", dataclasses.replace(methods.STRUCTURED, covers=fewer))
    whole = hasgpu.draw_scenarios(devices=2, offloading="whole")
    for refused in (lambda: hasgpu.lower_bound(whole), lambda: hasgpu.solve(whole, "structured")):
        with pytest.raises(InputError, match="does not cover offloading=whole"):
            refused()
    sweep = "+sweep={scenario:{offloading:[partial,whole]}}"
    with pytest.raises(InputError, match="structured does not cover offloading=whole"):
        run(sweep, "solvers=[structured]")
    assert not Path("run").exists()
    table = rows(run(sweep, "lower_bound=true") / "results.csv")
    assert {(row["offloading"], bool(row["lower_bound"])) for row in table} == {("partial", True), ("whole", False)}
    assert "1 of 2 points have no lower bound" in caplog.text
