"""No row is stored or printed that is not what it says."""

import errno
import json
import re
import signal
import sys
import time
from pathlib import Path

import pytest
import scipy.io
from helpers import SMALL, contents, rows, run, start

import hasgpu
from hasgpu import InputError
from hasgpu.backend.compiler.cpu import compiler
from hasgpu.backend.compiler.loops import scalar
from hasgpu.study.outputs import exports
from hasgpu.study.outputs.publish import publish
from hasgpu.study.scoring import add_decisions
from hasgpu.study.store import folder

SOLVE = "import functools, hasgpu, torch\n"
SOLVE += "def at(scenario, share): return hasgpu.solve(scenario, 'cm', macro_band_share=float(share)).decision\n"


@pytest.fixture
def write(monkeypatch, tmp_path, without_figures):
    """A module, as the next command would import it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def written(text, name="mine"):
        for module in ("mine", "helper"):
            sys.modules.pop(module, None)
        Path(f"{name}.py").write_text(SOLVE + text)

    return written


def score_the_first_drops(count):
    """Their decisions cost more than those of cm-1 in each drop, and less than its mean over all."""
    stored = folder.open_run(run(f"drops={count}", "solvers=[cm-1,cm-0.25]"))
    decision = hasgpu.solve(exports.all_drops(stored, 0), "cm-0.9").decision
    Path("mine.json").write_text(json.dumps({name: values.tolist() for name, values in vars(decision).items()}))
    return add_decisions(stored, "mine", ["mine.json"])


def test_solvers_are_compared_on_common_drops_everywhere(without_figures, capsys):
    def tables():  # a time is that of whole batches, whichever drops are compared
        names = ("summary", "ranking", "comparisons")
        return [[row | {"seconds_per_drop": None} for row in rows(f"run/{name}.csv")] for name in names]

    publish(score_the_first_drops(2))
    before = tables()
    capsys.readouterr()
    run("drops=24", "solvers=[cm-1,cm-0.25]")
    assert len(rows("run/results.csv")) == 50 and tables() == before
    page = Path("run/report.html").read_text()
    standing = "mine ranks 2 of 3, and costs 1.1% more than the best."
    assert f"<h1>{standing} cm-1 costs least, on the drops that all solvers have." in page
    assert "22 rows are missing" in page
    for text in (page, capsys.readouterr().out, *map(Path.read_text, Path("run").glob("*.tex"))):
        assert "on the 2 of 24 drops that they have in common" in text and "the same 24" not in text


def test_solvers_with_no_drop_in_common_are_not_compared(without_figures):
    run("solvers=[cm-1,cmt,cm-0.5]", "batch_size=1")
    for solver, lost in {"cm-1": [0], "cmt": [1, 2, 3], "cm-0.5": [0, 3]}.items():
        for drop in lost:
            Path(f"run/batches/0/{solver}/{drop}-{drop + 1}.safetensors").unlink()
    publish(folder.open_run("run"))
    assert [(row["solver"], row["drops"]) for row in rows("run/summary.csv")] == [("cm-1", "2"), ("cm-0.5", "2")]


def test_a_damaged_batch_of_a_scored_solver_is_named(without_figures, caplog):
    stored = score_the_first_drops(2)
    (path,) = Path("run/batches/0").glob("@scored*/*")
    path.write_bytes(path.read_bytes()[:-9])
    publish(stored)
    for text in (caplog.text, Path("run/report.html").read_text()):
        assert text.count(f"{path} is damaged, so mine lacks drops 0 to 1. Give its decisions") == 1


VERSIONS = {
    "a partial": "def f(scenario, seed, share): return at(scenario, share)\nsolver = functools.partial(f, share=X)",
    "its function": "def f(scenario, seed, n): return at(scenario, X)\nsolver = functools.partial(f, n=1)",
    "an object": "class S:\n def __init__(s): s.x = X\n def __call__(s, c, seed): return at(c, s.x)\nsolver = S()",
    "a method": "class S:\n def __init__(s, x): s.x = x\n def go(s, c, seed): return at(c, s.x)\nsolver = S(X).go",
    "a closure": "def make(x):\n def f(scenario, seed): return at(scenario, x)\n return f\nsolver = make(X)",
    "a helper": "def share(): return X\ndef solver(scenario, seed): return at(scenario, share())",
    "weights": "class S(torch.nn.Module):\n def __call__(s, c, seed): return at(c, s.w.item())\n"
    "solver = S()\nsolver.w = torch.nn.Parameter(torch.tensor(X))",
    "a black box": "def f(problem, seed, x): problem([x] * problem.dimension)\n"
    "solver = hasgpu.black_box(functools.partial(f, x=X))",
}


@pytest.mark.parametrize("kind", VERSIONS)
def test_a_column_never_mixes_two_versions_of_a_solver(kind, write, caplog):
    keys = "solvers=[cmt,mine.solver]", "search.evaluations=5"
    write(VERSIONS[kind].replace("X", "0.5"))
    run(*keys, "drops=2")
    write("# moved down\n" + VERSIONS[kind].replace("X", "0.5"))
    before = contents(run(*keys, "drops=3"))
    write(VERSIONS[kind].replace("X", "0.25"))
    with pytest.raises(InputError, match=r"of mine.solver differs .* add 'recompute=\[mine.solver\]'"):
        run(*keys)
    assert contents("run") == before
    assert rows(run(*keys, "recompute=[mine.solver]") / "results.csv") == rows(
        run(*keys, "output_dir=fresh") / "results.csv"
    )
    old = {content for path, content in before.items() if path.suffix == ".safetensors"}
    assert old < set(contents("run").values()) and not caplog.text


@pytest.mark.parametrize("named", ["model/weights.txt", "model"])
def test_a_checkpoint_that_an_option_names_is_followed_and_a_log_is_not(named, write, caplog):
    write(
        "def solver(scenario, seed, path, log='log.txt'):\n"
        "    print('called', file=open(log, 'a'), flush=True)\n"
        "    return at(scenario, open('model/weights.txt').read())"
    )
    keys = "solvers=[mine.solver]", f"+options.mine.solver.path={named}"
    Path("model").mkdir()
    Path("model/weights.txt").write_text("0.5")
    for drops in (1, 2, 3):
        run(*keys, f"drops={drops}")
    assert not caplog.text
    Path("model/weights.txt").write_text("0.25")
    with pytest.raises(InputError, match=f"the file {named} of mine.solver differs"):
        run(*keys)
    run(*keys, "recompute=[mine.solver]")
    assert {row["macro_band_share"] for row in rows("run/results.csv")} == {"0.25"}
    assert "the file log.txt of mine.solver has changed" in caplog.text  # as it was there this time


def test_another_function_in_a_solvers_file_may_change(write, caplog):
    for drops in (1, 2):
        write(f"def solver(scenario, seed): return __file__ and at(scenario, 0.5)\ndef other(): return {drops}")
        run("solvers=[mine.solver]", f"drops={drops}")
    assert len(rows("run/results.csv")) == 2 and not caplog.text


def test_what_cannot_be_followed_for_certain_is_a_warning(write, caplog):
    write("import random\nsolver = functools.partial(lambda s, seed, rng: at(s, 0.5), rng=random.Random(1))")
    run("solvers=[mine.solver]", "output_dir=opaque")
    assert "an object of the type random.Random, in which a change would go unnoticed" in caplog.text
    for drops, share in ((1, 0.5), (2, 0.25)):
        write(f"SHARE = {share}\ndef solver(scenario, seed): return at(scenario, SHARE)")
        run("solvers=[mine.solver]", f"drops={drops}")
    assert "A global value that mine.solver reads has changed" in Path("run/report.html").read_text()


@pytest.mark.parametrize(("first", "second"), [("1", "true"), ("0", "false"), ("1", "1.0"), ("[1]", "[true]")])
@pytest.mark.parametrize("key", ["+options.mine.solver.n=N", "+sweep={options:{mine:{solver:{n:[N,7]}}}}"])
def test_an_option_of_another_type_does_not_resume(write, key, first, second):
    write("def solver(scenario, seed, n): return at(scenario, 0.5)")
    run("solvers=[mine.solver]", key.replace("N", first))
    with pytest.raises(InputError, match="options.mine.solver.n was"):
        run("solvers=[mine.solver]", key.replace("N", second))


@pytest.mark.parametrize("name", ["latency_weight", "drop", "σ", "_n", "cost", "point", "tasks", "penalty", "weight"])
@pytest.mark.slow
def test_a_swept_option_may_have_any_name(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path(f"{tmp_path.name}.py").write_text(SOLVE + "def solver(s, seed, **options): return at(s, 0.5)", "utf-8")
    Path("sweep").mkdir()
    Path("sweep/own.yaml").write_text(f"options.{tmp_path.name}.solver.{name}: [low, high]", "utf-8")
    stored = folder.open_run(run(f"solvers=[{tmp_path.name}.solver]", "+sweep=own", "drops=1"))
    exports.export_mat(stored, Path("mat"))
    exports.export_row(stored, 1, Path("row"), as_mat=False)
    table = {key: value for key, value in scipy.io.loadmat("mat/results.mat").items() if not key.startswith("__")}
    assert all(re.fullmatch("[A-Za-z][A-Za-z0-9_]*", key) for key in table) and table["point"].tolist() == [[1], [2]]
    assert any(texts_in(values) == ["low", "high"] for values in table.values()) and not list(
        Path().glob("run/f*/trade*")
    )


def texts_in(values):
    return [str(each[0]) for each in values.ravel()] if values.dtype == object else None


CATCHING = {
    "return": "@hasgpu.black_box\ndef solver(problem, seed):\n  try: work(problem)\n  except KeyboardInterrupt: return",
    "go on": "@hasgpu.black_box\ndef solver(problem, seed):\n  while True:\n    try: work(problem)\n    except: pass",
    "a batch": "def solver(scenario, seed):\n  try: work(len)\n  except KeyboardInterrupt: return at(scenario, 1)",
}


@pytest.mark.parametrize("how", CATCHING)
@pytest.mark.slow
def test_a_solver_that_catches_the_interrupt_stores_nothing(write, how):
    work = "import time\ndef work(f):\n  f([0.5] * getattr(f, 'dimension', 1))\n  open('busy', 'w')\n  time.sleep(99)\n"
    write(work + CATCHING[how])
    process = start("hasgpu.run", *SMALL, "solvers=[mine.solver]", "drops=1", "output_dir=run")
    while not Path("busy").exists():
        assert process.poll() is None
        time.sleep(0.02)
    time.sleep(0.2)
    process.send_signal(signal.SIGTERM)
    assert "To go on, run" in process.communicate(timeout=60)[1] and process.returncode == 143
    assert not list(Path("run").glob("batches/*/*/*"))


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("solver", ["has", "mine.solver"])
@pytest.mark.slow
def test_a_full_temporary_folder_stops_a_compiled_run_which_then_resumes(solver, write, own_cache, monkeypatch, caplog):
    write("@hasgpu.black_box\ndef solver(problem, seed): problem([0.5] * problem.dimension)")
    keys = f"solvers=[cmt,{solver}]", "compile=true", "scenario.tasks=1"
    compiler.chosen()
    with monkeypatch.context() as patch:
        patch.setattr(compiler.tempfile, "TemporaryDirectory", no_space)
        with pytest.raises(InputError, match="cannot be built .*No space left.*TMPDIR"):
            run(*keys)
        assert not list(Path("run/batches/0").glob(f"{solver}/*"))
        hasgpu.population_fitness(scenario := hasgpu.draw_scenarios())(
            hasgpu.solve(scenario, "cm").decision._map(lambda values: values[:, None])
        )
        assert "runs eagerly" in caplog.text  # as auto allows
    assert rows(run(*keys) / "results.csv") == rows(run(*keys, "output_dir=fresh") / "results.csv")


@pytest.mark.parametrize("what", ["tempfile.TemporaryDirectory", "numba.core.caching.IndexDataCacheFile.save"])
def test_a_full_temporary_folder_is_a_clear_error_for_compiled_loops(what, own_cache, monkeypatch):
    def twice(value):
        return 2 * value

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left.*TMPDIR"):
        patch.setattr(what, no_space)
        scalar.compiled(twice, 1.0)
    assert scalar.compiled(twice, 1.0)(2.0) == 4
