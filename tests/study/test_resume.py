"""The same rows, however a run is split or stopped."""

import errno
import json
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from helpers import SMALL, command, contents, rows, run, start, uneven

import hasgpu
from hasgpu import InputError
from hasgpu.study.execution import jobs
from hasgpu.study.outputs import exports
from hasgpu.study.store import folder

pytestmark = pytest.mark.usefixtures("without_figures")


def results(path):
    return (Path(path) / "results.csv").read_bytes()


def test_rows_do_not_depend_on_the_batch_or_on_what_came_before():
    everything = ("solvers=[hgp,has,cm]", "lower_bound=true", "drops=5")
    whole = run(*everything, "output_dir=whole")
    first = rows(run("solvers=[has]", "drops=3", "batch_size=2") / "results.csv")
    kept = contents("run/batches")
    assert results(run(*everything, "batch_size=1")) == results(whole)
    assert kept.items() <= contents("run/batches").items()
    assert all(old.items() <= new.items() for old, new in zip(first, rows(whole / "results.csv")[5:8], strict=True))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["seed=1", "scenario.tasks=2"], "seed was 0 and is 1; scenario.tasks was 3 and is 2"),
        (["drops=2"], "drops was 4"),
        (["solvers=[has]"], "solvers lacks cmt"),
        (["compile=true"], "compile was False"),
        (["+sweep=power"], "scenario.max_power_dbm was 23"),
    ],
)
def test_another_run_is_refused_and_the_folder_is_untouched(overrides, message):
    before = contents(run())
    with pytest.raises(InputError, match=message):
        run(*overrides)
    assert contents("run") == before


def test_auto_keeps_the_compile_mode(monkeypatch):
    run("compile=auto")
    monkeypatch.setattr("hasgpu.search.budget.compiling_pays", lambda *_: True)
    assert not folder.open_run(run("compile=auto", "drops=5")).compiled


def test_a_scenario_file_may_move_but_not_change():
    base = [override for override in SMALL if not override.startswith("scenario")] + ["scenario=file"]
    hasgpu.save_scenario(uneven(0), "a.json")
    first = rows(run("scenario.path=a.json", base=base) / "results.csv")
    assert len({row["fitness"] for row in first}) == 4 + 1  # has differs in each drop, and cmt does not
    shutil.move("a.json", "b.json")
    assert exports.export_row(folder.open_run("run"), 0, Path("row"), as_mat=False)
    run("scenario.path=b.json", "drops=5", base=base)
    hasgpu.save_scenario(uneven(1), "b.json")
    with pytest.raises(InputError, match="content of scenario.path"):
        run("scenario.path=b.json", "drops=5", base=base)


def test_a_folder_with_other_results_is_refused():
    Path("run").mkdir()
    Path("run/results.csv").write_text("mine")
    with pytest.raises(InputError, match="holds results.csv"):
        run()
    assert contents("run") == {Path("run/results.csv"): b"mine"}


def test_damaged_batches_are_computed_again(caplog):
    expected = results(run("batch_size=1"))
    flipped, cut, replaced, sound = sorted(Path("run/batches/0/has").iterdir())
    content = flipped.read_bytes()
    flipped.write_bytes(content[:-100] + bytes([content[-100] ^ 1]) + content[-99:])
    cut.write_bytes(content[:50])
    shutil.copy(sound, replaced)
    assert results(run()) == expected
    assert caplog.text.count("is damaged") == 3


def test_a_full_disk_loses_nothing(monkeypatch):
    def fsync(_):
        if len(list(Path("run/batches").rglob("*.safetensors"))) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr("os.fsync", fsync)
        run("batch_size=1")
    assert len(contents("run/batches")) == 3
    assert results(run()) == results(run("output_dir=whole"))


def test_a_batch_is_halved_when_memory_runs_out(monkeypatch):
    expected, solve = results(run("output_dir=whole")), jobs.batch_of

    def cramped(scenario, *others):
        if len(scenario) > 1:
            raise torch.OutOfMemoryError
        return solve(scenario, *others)

    monkeypatch.setattr(jobs, "batch_of", cramped)
    assert results(run("batch_size=4")) == expected


LONG = ["drops=40", "search.ga_iterations=15", "output_dir=run"]


def wait_for_batches(count, process):
    while len(list(Path("run").glob("batches/*/has/*.safetensors"))) < count:
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


@pytest.mark.slow
def test_killed_processes_resume_to_the_same_rows():
    for batches, number in ((1, signal.SIGKILL), (5, signal.SIGINT), (10, signal.SIGTERM), (15, signal.SIGKILL)):
        process = start("hasgpu.run", *SMALL, *LONG, "batch_size=1")
        wait_for_batches(batches, process)
        with pytest.raises(InputError, match="Another job"):
            run(*LONG)
        process.send_signal(number)
        out, err = process.communicate()
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
        if number != signal.SIGKILL:
            assert "cost (J)" in out and "To go on" in err and "Traceback" not in err
            assert batches <= len(rows("run/results.csv")) < 80
    assert results(run(*LONG)) == results(run(*LONG, "output_dir=whole"))


@pytest.mark.slow
def test_two_ranks_leave_one_set_of_results():
    ranks = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    Path("ranked.py").write_text(
        "import os, time, hasgpu\n"
        "def solver(scenario, seed):\n"
        "    open('rank' + os.environ.get('RANK', ''), 'w').close()\n"
        "    while 'RANK' in os.environ and not {'rank0', 'rank1'} <= set(os.listdir()): time.sleep(0.05)\n"
        "    return hasgpu.solve(scenario, 'cmt').decision\n"
    )
    command("torch.distributed.run", *ranks, "-m", "hasgpu.run", *SMALL, "batch_size=1", "solvers=[ranked.solver,has]")
    (shared,) = Path("outputs/single").iterdir()
    assert json.loads((shared / "run.json").read_text())["attempts"][0]["ranks"] == 2
    assert rows(shared / "results.csv")[4:] == rows(run("solvers=[has]") / "results.csv")


@pytest.mark.slow
def test_submitit_gives_each_job_a_folder_and_a_job_that_comes_back_resumes():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    run("drops=2", "seed=1", "output_dir=jobs/1")
    kept = contents("jobs/1/batches")
    said = command("hasgpu.run", "-m", "hydra/launcher=submitit_local", *SMALL, "seed=0,1", "output_dir=jobs")
    logs = "".join(path.read_text() for path in Path("jobs/.submitit").glob("*/*.err"))
    assert (
        "jobs/.submitit/*/*.err" in said
        and "Writing to jobs/0" in logs
        and "Resuming jobs/1" in logs
        and "100%" in logs
    )
    assert results("jobs/0") == results(run()) != results("jobs/1") == results(run("seed=1", "output_dir=one"))
    assert kept.items() < contents("jobs/1/batches").items()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
@pytest.mark.slow
def test_a_launched_job_that_asks_for_a_gpu_insists_on_it():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    launcher = "-m", "hydra/launcher=submitit_local", "hydra.launcher.gpus_per_node=1"
    assert "finds no GPU" in command("hasgpu.run", *launcher, *SMALL, "device=auto", status=2)


def test_the_slurm_config_composes():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    assert "SlurmLauncher" in command("hasgpu.run", "hydra/launcher=slurm", "--cfg", "hydra")


@pytest.mark.slow
def test_high_effort_is_added_to_a_finished_run_and_resumes():
    hard = "lower_bound=true", "scenario.deadline_s=[0.3,0.6]", "drops=2", "compile=true"
    quick, kept = rows(run(*hard) / "results.csv"), contents("run/batches")
    tight = rows(run(*hard, "bound_effort=high") / "results.csv")
    assert all(
        float(a["lower_bound"]) < float(b["lower_bound"]) < -float(a["fitness"])
        for a, b in zip(quick, tight, strict=True)
    )
    _, second = sorted(contents("run/batches").keys() - kept.keys())
    second.unlink()
    assert (
        rows(run(*hard, "bound_effort=high") / "results.csv") == tight
        and kept.items() < contents("run/batches").items()
    )
    with pytest.raises(InputError, match="bound_effort was high and is normal"):
        run(*hard)
