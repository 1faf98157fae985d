"""Decisions that were made elsewhere."""

import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import ROOT, command, contents, cost, random_decision, rows, run, same

import hasgpu
from hasgpu import InputError
from hasgpu.files.decisions import read_decisions
from hasgpu.study.outputs import exports
from hasgpu.study.outputs.publish import publish
from hasgpu.study.scoring import add_decisions
from hasgpu.study.store import folder

pytestmark = pytest.mark.usefixtures("without_figures")

SCENARIO = hasgpu.draw_scenarios(4, devices=5, small_cells=4)
DECISION = random_decision(SCENARIO, 0)


def arrays(decision=DECISION):
    return {name: values.double().numpy().copy() for name, values in vars(decision).items()}


def each_drop(fields):
    return [{name: values[drop] for name, values in fields.items()} for drop in range(len(fields["station"]))]


def write_json(content):
    Path("file").write_text(json.dumps(content, default=lambda values: values.tolist()))


def write_npz(fields):
    with open("file", "wb") as file:
        np.savez(file, **fields)


def write_mat(variables):
    scipy.io.savemat("file", variables, appendmat=False)


def struct_array(fields):
    return np.array([tuple(drop.values()) for drop in each_drop(fields)], [(name, object) for name in fields])


def write_mat_7_3(fields, as_struct_array):
    """As MATLAB does: a header, the axes in reverse, and references for the items of a struct array."""
    with h5py.File("file", "w", userblock_size=512) as file:
        for name, values in fields.items():
            if as_struct_array:
                items = [
                    file.create_dataset(f"#refs#/{name}{n}", data=np.atleast_2d(v).T).ref for n, v in enumerate(values)
                ]
                file.create_dataset(f"decision/{name}", data=[[item] for item in items], dtype=h5py.ref_dtype)
            else:
                file[f"decision/{name}"] = np.atleast_2d(values).T
    with open("file", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


FORMS = {
    "npz": write_npz,
    "variables": write_mat,
    "struct": lambda fields: write_mat({"seconds": 3.5, "mine": fields}),
    "struct array": lambda fields: write_mat({"decision": struct_array(fields)}),
    "cells": lambda fields: write_mat({"decision": np.array(each_drop(fields), object)}),
    "7.3": lambda fields: write_mat_7_3(fields, False),
    "7.3 struct array": lambda fields: write_mat_7_3(fields, True),
    "json": write_json,
    "json list": lambda fields: write_json([{"format": "hasgpu-decision/1"} | drop for drop in each_drop(fields)]),
    "other order": lambda fields: write_npz(
        {name: v[::-1] for name, v in (fields | {"drop": np.arange(len(fields["station"]))}).items()}
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("drops", "devices", "tasks"), [(4, 5, 3), (3, 3, 3), (1, 2, 2), (2, 1, 2), (2, 2, 1)])
def test_every_form_gives_the_same_decisions(form, drops, devices, tasks):
    scenario = hasgpu.draw_scenarios(drops, devices=devices, tasks=tasks)
    decision = random_decision(scenario, 1)
    FORMS[form](
        {name: values[..., 0] if values.shape[2:] == (1,) else values for name, values in arrays(decision).items()}
    )
    assert same(read_decisions("file", scenario, None)._in_float64(scenario), decision)


def score(name, *files):
    publish(add_decisions(folder.open_run("run"), name, list(files)))
    return [row for row in rows("run/results.csv") if row["solver"] == name]


def costs(table):
    return [-float(row["fitness"]) for row in table]


def test_they_join_every_table_and_stay_when_the_run_goes_on(caplog):
    before = rows(run() / "results.csv")
    write_mat(arrays())
    assert costs(score("matlab-ga", "file")) == cost(SCENARIO, DECISION).tolist()
    assert rows("run/results.csv")[:8] == before == rows("run/replaced/1/results.csv")
    for name in (*folder.TABLES, "report.html"):
        assert "matlab-ga" in Path("run", name).read_text()
    assert Path("run/tensorboard/0_devices=5/matlab-ga").is_dir()
    assert exports.export_row(folder.open_run("run"), 11, Path("row"), as_mat=False)
    assert same(hasgpu.load_decision("row/decision.json"), DECISION[3])

    batches, other = contents("run/batches"), random_decision(SCENARIO, 1)
    write_npz(arrays(other))
    assert costs(score("matlab-ga", "file")) == cost(SCENARIO, other).tolist()
    assert batches.items() < contents("run/batches").items()
    assert costs(rows(run("drops=5") / "results.csv")[10:]) == cost(SCENARIO, other).tolist()
    assert "matlab-ga has no decisions for the new drops" in caplog.text
    assert "& drops &" in Path("run/ranking.tex").read_text()


def test_exported_decisions_come_back_with_the_same_rows_at_each_point():
    table = rows(run("+sweep={search:{macro_band_share:[0.3,null]}}") / "results.csv")
    exports.export_mat(folder.open_run("run"), Path("out"))
    for point in (1, 2):
        decisions = scipy.io.loadmat(f"out/point{point}.mat", simplify_cells=True)["decisions"]
        scipy.io.savemat(f"{point}.mat", {"decision": decisions[0]})
    assert score("again", "1.mat", "2.mat") == [row | {"solver": "again"} for row in table if row["solver"] == "has"]
    with pytest.raises(InputError, match="2.mat: macro_band_share is .* at drop 0, and this point pins it at 0.3"):
        score("swapped", "2.mat", "1.mat")


def test_the_drops_go_out_as_json_too():
    (path,) = exports.export_json(folder.open_run(run()), Path("out"))
    Path("one.json").write_text(json.dumps(json.loads(path.read_text())[2]))
    assert hasgpu.load_scenario("one.json").gain.equal(SCENARIO[2].gain)


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda value: float(f"{value:.15g}"))])
def test_a_bound_that_has_lost_digits_is_still_the_bound(rounded):
    run()
    everything = hasgpu.solve(SCENARIO, "cm").decision
    write_npz({name: rounded(values) for name, values in arrays(everything).items()})
    assert costs(score("rounded", "file")) == cost(SCENARIO, everything).tolist()


@pytest.fixture(scope="module")
def two_points(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hasgpu.reports.figures.paint", lambda *_: [])
        path = tmp_path_factory.mktemp("scored") / "run"
        return run("+sweep={scenario:{max_power_dbm:[23,24]}}", "solvers=[cmt]", f"output_dir='{path}'")


def spoiled(name, place, value):
    fields = arrays()
    fields["station"][2, 3], fields["offloaded_bits"][2, 3], fields["forwarded_bits"][2, 3] = 1, 100, 0
    fields[name][place] = value
    return fields


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (spoiled("station", (2, 3), 5), "C2 at drop 2, device 3: station is 5.*count from 0"),
        (spoiled("station", (2, 3), 1.5), "C4 at drop 2, device 3: station is 1.5"),
        (spoiled("power_w", (2, 3), 23), "C3 at drop 2, device 3: power_w is 23.0"),
        (spoiled("power_w", (2, 3), np.nan), "C3 at drop 2, device 3: power_w is nan"),
        (spoiled("forwarded_bits", (2, 3, 1), 101), "C5 at drop 2, device 3: forwarded_bits of task 1 is 101.0"),
        (spoiled("offloaded_bits", (2, 3, 2), -1), "C5 at drop 2, device 3: offloaded_bits of task 2 is -1.0"),
        (spoiled("macro_band_share", 2, np.inf), "C7 at drop 2: macro_band_share is inf"),
        (arrays() | {"power_w": np.ones((5, 4))}, r"power_w has the shape \[5, 4\]; it must be 4 drops by 5 devices"),
        (arrays() | {"drop": np.arange(1, 5)}, "drop lacks 0"),
        (arrays() | {"power_w": "high"}, "power_w.* is 'high'"),
        ({"station": 0}, "power_w, offloaded_bits, forwarded_bits, macro_band_share is missing"),
        ({"x": 1}, "holds no decisions"),
        ({"a": arrays(), "b": arrays()}, "in a and in b"),
        ({"decision": struct_array(arrays(DECISION[:3]))}, "3 decisions; it must hold one for each of the run's 4"),
        (b"# Created by Octave 7.3.0", r"Octave's text format.*-v7"),
        (b"MATLAB 5.0 MAT-file, cut short", "cannot be read"),
    ],
    ids=range(16),
)
def test_a_bad_file_is_named_and_changes_nothing(fields, message, two_points):
    before = contents(shutil.copytree(two_points, "run"))
    np.savez("good.npz", **arrays())
    Path("file").write_bytes(fields) if isinstance(fields, bytes) else write_mat(fields)
    with pytest.raises(InputError, match=f"file: .*{message}"):
        score("mine", "good.npz", "file")
    assert contents("run") == before


@pytest.mark.parametrize(
    ("name", "files", "message"),
    [
        ("HAS", 1, "already uses"),
        ("de", 1, "already uses"),
        ("../up", 1, "letters, digits"),
        ("mine", 3, "2 points, and 3 files"),
    ],
)
def test_bad_arguments(name, files, message, two_points):
    shutil.copytree(two_points, "run")
    with pytest.raises(InputError, match=message):
        score(name, *["file"] * files)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_the_round_trip_through_octave():
    run()
    command("hasgpu.export", "run", "--to", "exported", "--format", "mat")
    subprocess.run(["octave", "--no-gui", "--no-init-file", ROOT / "experiments/example_octave.m"], check=True)
    command("hasgpu.score", "run", "strongest", "strongest.mat")
    expected = hasgpu.Decision(SCENARIO.gain[..., 1:].argmax(-1) + 1, SCENARIO.max_power_w, SCENARIO.task_bits, 0, 0)
    assert costs(rows("run/results.csv")[8:]) == cost(SCENARIO, expected).tolist()
