import sys
from pathlib import Path

import pytest
from helpers import ROOT, rows, run

from hasgpu import InputError

pytestmark = pytest.mark.usefixtures("without_figures")


@pytest.fixture
def write_solver(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(line):
        sys.modules.pop("mine", None)
        Path("mine.py").write_text(
            "import hasgpu\ndef solver(scenario, seed):\n"
            f"    d = hasgpu.solve(scenario, 'cm').decision\n    {line}\n    return d\n"
        )

    return write


def test_the_example_beats_cmt_whatever_the_batch():
    assert len((ROOT / "experiments/example_solver.py").read_text().splitlines()) < 40
    solvers = "solvers=[experiments.example_solver.hill_climb,cmt]"
    path = run(solvers)
    (pair,) = rows(path / "comparisons.csv")
    assert (pair["solver"], pair["win_rate"]) == ("experiments.example_solver.hill_climb", "1")
    assert rows(run(solvers, "batch_size=3", "output_dir=other") / "results.csv") == rows(path / "results.csv")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("d.power_w[:, 2] *= 2", "mine.solver: The decision breaks C3 at drop 0, device 2: power_w is"),
        ("d.station[:] = 5", "C2, C4"),
        ("d.offloaded_bits[:] += 1e4", "breaks C6"),
        ("d.macro_band_share[:] = 1.5", "breaks C7"),
        ("d = d[0]", "has 1 drops"),
        ("d = None", "must be a hasgpu.Decision"),
        ("1 / 0", r"ZeroDivisionError.*mine.py, line 4"),
        ("def", "cannot import mine.solver. SyntaxError"),
    ],
)
def test_a_faulty_solver_is_named(write_solver, line, message):
    write_solver(line)
    with pytest.raises(InputError, match=message):
        run("solvers=[mine.solver]")


def test_a_solver_cannot_change_its_drops_or_a_pinned_lambda(write_solver):
    write_solver("scenario.gain[:] = 1")
    table = rows(run("solvers=[mine.solver,cm]", "search.macro_band_share=0.5") / "results.csv")
    assert [row["fitness"] for row in table[:4]] == [row["fitness"] for row in table[4:]]


def test_an_edited_solver_does_not_resume(write_solver):
    write_solver("pass")
    run("solvers=[mine.solver]")
    write_solver("d.power_w[:] /= 2")
    with pytest.raises(InputError, match="the code of mine.solver differs"):
        run("solvers=[mine.solver]")
