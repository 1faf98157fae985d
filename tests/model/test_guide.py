"""docs/changing-the-model.md, done to a copy of the package."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import DATA, ROOT, SHORT, command, rows

GUIDE = (ROOT / "docs/changing-the-model.md").read_text(encoding="utf-8")
EDITS, FOR_A_VARIABLE = (
    re.findall(r"```diff\n--- (\S+)\n(.*?)```", part, re.DOTALL)
    for part in GUIDE.split("## Adding a decision variable")
)


def before_and_after(edit):
    lines = edit.splitlines(keepends=True)
    return ["".join(line[1:] for line in lines if line[0] in (" ", sign)) for sign in "-+"]


def test_the_guides_edits_fit_the_source_and_are_in_three_files():
    assert len({name for name, _ in EDITS}) == 3
    for name, edit in EDITS:
        assert (ROOT / name).read_text(encoding="utf-8").count(before_and_after(edit)[0]) == 1, edit


def apply_to_a_copy(edits):
    for name in ("hasgpu", "conf"):  # `python -m` takes the package in the current folder
        shutil.copytree(ROOT / name, name)
    for name, edit in edits:
        text, (before, after) = Path(name).read_text(encoding="utf-8"), before_and_after(edit)
        assert text.count(before) == 1, edit
        Path(name).write_text(text.replace(before, after), encoding="utf-8")


@pytest.mark.slow
def test_a_new_variable_is_searched_stored_exported_and_scored():
    apply_to_a_copy(EDITS + FOR_A_VARIABLE)
    keys = [
        "scenario.devices=2",
        "scenario.small_cells=1",
        "scenario.tasks=1",
        "scenario.price_per_bit=1e-5",
        "drops=1",
    ]
    keys += ["scenario.switched_capacitance=1e-23", "search.ga_iterations=150", "search.pso_iterations=150"]
    said = command("hasgpu.run", *keys, "solvers=[has,de,cm-1]", "lower_bound=false", "compile=true", "output_dir=run")
    assert "Warning:" not in said
    table = rows("run/results.csv")
    for number in (0, 1):  # q (1 - s) + 1e-5 s^2 is least at a half
        command("hasgpu.export", "run", "--row", number, "--to", "row")
        saved = json.loads(Path("row/decision.json").read_text())
        assert saved["format"] == "hasgpu-decision/3" and saved["compression"] == pytest.approx([0.5] * 2, abs=0.1)
    command("hasgpu.score", "run", "again", "row/decision.json")
    assert rows("run/results.csv")[-1]["fitness"] == table[1]["fitness"]
    Path("beyond.json").write_text(json.dumps(saved | {"compression": 0.95}))
    assert "compression[0] is 0.95" in command("hasgpu.score", "run", "beyond", "beyond.json", status=2)


@pytest.mark.slow
def test_all_that_the_guide_promises_follows_from_its_edits():
    apply_to_a_copy(EDITS)
    (arguments,) = re.findall(r"^    python -m hasgpu.run (.*)", GUIDE, re.MULTILINE)
    small = ["scenario.devices=4", "scenario.small_cells=2", "scenario.tasks=1", "drops=2", "compile=true"]
    small += [f"search.{key}={value}" for key, value in (SHORT | {"ga_iterations": 60}).items()]
    said = command("hasgpu.run", *shlex.split(arguments), *small, env={"HASGPU_SOURCE_DIR": "generated"})
    assert (
        said.count("Warning:") == 1
        and "2 of 3 points have no lower bound" in said
        and "energy plus tariff plus penalty" in said
    )
    assert all(
        any("price_per_bit" in path.read_text() for path in Path("generated").glob(g)) for g in ("*.cpp", "*.cu")
    )

    table = rows("prices/results.csv")
    assert len(table) == 18 and all(bool(row["lower_bound"]) == (row["price_per_bit"] == "0") for row in table)
    assert Path("prices/figures/tariff_vs_price_per_bit.png").is_file()
    free, dear = ({row["solver"]: row for row in table if row["price_per_bit"] == q} for q in ("0", "1e-05"))
    assert {row["tariff"] for row in free.values()} == {"0"} and free["cm-1"]["energy_j"] == dear["cm-1"]["energy_j"]
    for solver in ("has", "pso"):  # they keep some bits at home
        assert float(dear[solver]["tariff"]) < float(dear["cm-1"]["tariff"])

    asked = "solvers=[structured]", "scenario.price_per_bit=1e-5", "lower_bound=false", "output_dir=covered", *small
    assert "structured does not cover price_per_bit" in command("hasgpu.run", *asked, status=2)
    records = Path("hasgpu/search/methods.py")
    records.write_text(records.read_text().replace('frozenset({"', 'frozenset({"price_per_bit", "', 1))
    command("hasgpu.run", *asked)
    assert float(rows("covered/results.csv")[1]["fitness"]) > float(dear["cm-1"]["fitness"])

    number = table.index(dear["cm-1"])
    command("hasgpu.export", "prices", "--row", number, "--to", "row")
    saved = json.loads(Path("row/scenario.json").read_text())
    assert saved["format"] == "hasgpu-scenario/5" and saved["price_per_bit"] == [1e-5] * 4
    assert float(dear["cm-1"]["tariff"]) == pytest.approx(1e-5 * sum(bits for (bits,) in saved["task_bits"]))
    found = json.loads(command("hasgpu.check", "row/scenario.json", "row/decision.json", "--json"))
    assert found["fitness"] == float(dear["cm-1"]["fitness"]) and found["devices"][0]["tariff"] > 0

    stored = shutil.copytree(DATA / "run-1/random", "stored")
    command("hasgpu.report", stored)
    assert [row["fitness"] for row in rows("stored/results.csv")] == [
        row["fitness"] for row in rows(DATA / "run-1/random/results.csv")
    ]
