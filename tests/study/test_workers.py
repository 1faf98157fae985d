"""Workers, what they may use, and what they show."""

import contextlib
import dataclasses
import errno
import json
import signal
import time
from pathlib import Path

import psutil
import pytest
from helpers import CPU, ROOT, SMALL, command, rows, run, start, study

import hasgpu
from experiments.gpu_check import standin
from experiments.gpu_check.memory import GPU
from hasgpu import InputError
from hasgpu.backend.system import forks, locks, resources
from hasgpu.reports import progress
from hasgpu.reports.progress import Progress, Status
from hasgpu.search import budget, methods
from hasgpu.search.method import Size
from hasgpu.study.execution import jobs, planning, worker_process
from hasgpu.study.execution.planning import Plan
from hasgpu.study.execution.progress import Pulse, RunProgress
from hasgpu.study.execution.queue import Queue
from hasgpu.study.execution.ranks import Ranks
from hasgpu.study.sources import read_sources
from hasgpu.study.store import folder
from hasgpu.study.store.batches import Job

pytestmark = pytest.mark.usefixtures("without_figures")

# The parent waits for a child, so that one surely takes part.
MEETING = """
import os, time, hasgpu
def solver(scenario, seed):
    if os.getpid() != int(os.environ["PARENT"]):
        open("helped", "w").close()
        {in_child}
    while not os.path.exists("helped"): time.sleep(0.02)
    return hasgpu.solve(scenario, "has", seed, ga_iterations=2, pso_iterations=2, population=4).decision
"""


@pytest.mark.parametrize("in_child", ["pass", "os.kill(os.getpid(), 9)", "1 / 0"])
@pytest.mark.slow
def test_rows_do_not_depend_on_the_workers_or_on_their_dying(monkeypatch, tmp_path, caplog, in_child):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PARENT", str(psutil.Process().pid))
    Path(f"{tmp_path.name}.py").write_text(MEETING.format(in_child=in_child))
    settings = f"solvers=[{tmp_path.name}.solver,has,cm]", "batch_size=1", f"lower_bound={in_child == 'pass'}"
    # An earlier test that spawned a pool has left multiprocessing's resource tracker, which lives as long as we do.
    earlier_children = set(psutil.Process().children())
    shared = run(*settings, "workers=2")
    assert (shared / "results.csv").read_bytes() == (
        run(*settings, "workers=1", "output_dir=alone") / "results.csv"
    ).read_bytes()
    assert json.loads((shared / "run.json").read_text())["attempts"][0]["workers"] == 2
    assert ("worker has died" in caplog.text) == ("kill" in in_child)
    assert set(psutil.Process().children()) <= earlier_children


@pytest.mark.slow
def test_a_script_with_no_guard_and_a_solver_in_it_runs_once():
    Path("script.py").write_text(
        f"import sys; sys.path.append({str(ROOT / 'tests/support')!r})\n"
        "import hasgpu, helpers\nprint('top of the script')\n"
        "def solver(scenario, seed): return hasgpu.solve(scenario, 'cm').decision\n"
        "helpers.run('solvers=[__main__.solver,has]', 'workers=2', 'batch_size=1', 'search.ga_iterations=150')"
    )
    said = command("script", env={"PYTHONPATH": str(ROOT)})  # with figures
    assert said.count("top of the script") == 1 and len(rows("run/results.csv")) == 8
    assert Path("run/figures/cost.pdf").read_bytes().startswith(b"%PDF")  # drawn by a child


@pytest.mark.slow
def test_no_worker_outlives_its_parent():
    process = start("hasgpu.run", *SMALL, "workers=2", "drops=500", "batch_size=1", "output_dir=run")
    while not (children := [child for child in psutil.Process(process.pid).children() if child.num_threads() > 2]):
        assert process.poll() is None
        time.sleep(0.02)
    process.send_signal(signal.SIGKILL)
    process.communicate(timeout=30)  # a child holds the same pipes
    with contextlib.suppress(psutil.NoSuchProcess):
        assert children[0].status() == psutil.STATUS_ZOMBIE or not psutil.wait_procs(children, 5)[1]


def planned(*overrides, hardware=CPU):
    """The folder of a small run, which has then asked for more."""
    stored = dataclasses.replace(folder.open_run(run("solvers=[cm-1]", "drops=1")), study=study(*overrides))
    stored.sources, stored.compiled = read_sources(stored.study.points, stored.study.run.drops), True
    stored.device_type, stored.methods = hardware.type, {methods.BOUND.name: methods.BOUND.version}
    return stored, planning.make(stored, hardware, Ranks())


def test_beside_a_gpu_the_searches_are_small_jobs_for_the_cpu(monkeypatch):
    monkeypatch.setattr(resources, "cores", lambda: 16)
    monkeypatch.setattr(resources, "free_bytes", lambda _: 10**11)
    with standin.gpu():
        stored, plan = planned("+sweep=density", hardware=GPU)
    assert (plan.workers, plan.feeders) == (16, 8) and set(plan.solvers) - set(plan.on_the_card) == {"structured"}
    assert "structured-start" in plan.on_the_card and "lower_bound" not in plan.solvers
    bounds = list(plan.jobs_of("structured"))
    assert len(bounds) > 4 * 15 and [job.point for job in bounds] == sorted((job.point for job in bounds), reverse=True)
    queue = Queue({name: plan.jobs_of(name) for name in plan.solvers}, RunProgress(stored, plan, Ranks(), id).reached_s)
    assert list(iter(lambda: queue.take(["structured"], ()), None)) == bounds


@pytest.mark.parametrize(
    ("overrides", "hardware", "workers"),
    [
        (["solvers=[has]", "lower_bound=false", "drops=1"], CPU, 1),
        (["solvers=[has]", "lower_bound=false", "drops=3", "batch_size=1"], CPU, 3),
        (["solvers=[has,cm]", "lower_bound=false"], GPU, 1),
        (["drops=2", "batch_size=1"], GPU, 3),
    ],
)
def test_no_worker_is_started_that_gets_no_work(overrides, hardware, workers):
    with standin.gpu():
        assert planned("workers=16", *overrides, hardware=hardware)[1].workers == workers


def test_all_solvers_advance_together():
    stored, plan = planned("drops=1000", "workers=1", "solvers=[has,cmt]")
    queue = Queue({name: plan.jobs_of(name) for name in plan.solvers}, RunProgress(stored, plan, Ranks(), id).reached_s)
    reached = dict.fromkeys(plan.solvers, 0)
    while job := queue.take(plan.solvers, ()):
        assert job.start == reached[job.solver] == min(reached.values())
        reached[job.solver] = job.stop
        queue.end(job, is_stored=True)
    assert set(reached.values()) == {1000}


@pytest.mark.parametrize("how", ["forked", "spawned"])
@pytest.mark.slow
def test_a_worker_that_fails_to_start_is_a_warning_with_its_cause(how, monkeypatch, caplog):
    expected, parent = rows(run("output_dir=alone") / "results.csv"), psutil.Process().pid
    if how == "forked":
        monkeypatch.setattr(worker_process, "Progress", None)
    else:
        monkeypatch.setattr("hasgpu.backend.system.forks.can_fork", lambda: False)
        monkeypatch.setattr(worker_process, "code_digest", lambda: parent)
    assert rows(run("workers=2") / "results.csv") == expected
    cause = "AttributeError: 'NoneType'" if how == "forked" else "RuntimeError: the files of hasgpu differ"
    assert f"A worker has failed to start ({cause}" in caplog.text


def test_the_report_of_a_finished_point_is_made_while_solving_goes_on(monkeypatch):
    do, first = jobs.Worker.do, Path("run/tensorboard/6_devices=35/cmt")

    def slowly(worker, job):
        deadline = time.monotonic() + 120
        while job.point == 0 and not first.exists():
            assert time.monotonic() < deadline
            time.sleep(0.02)
        do(worker, job)

    monkeypatch.setattr(jobs.Worker, "do", slowly)
    assert len(list(run("+sweep=density", "solvers=[cmt]", "workers=2").glob("tensorboard/*/cmt/events*"))) == 7


def test_forks_share_the_work_and_the_parent_does_what_they_leave():
    parent = psutil.Process().pid

    def first():
        while not Path("begun").exists():
            time.sleep(0.01)
        return "first"

    def deadly():
        if psutil.Process().pid != parent:
            Path("begun").touch()
            psutil.Process().kill()
        return "again"

    assert forks.side_by_side([first, deadly, lambda: 3], cores=2) == ["first", "again", 3]


@pytest.mark.parametrize(
    ("affinity", "quota", "variables", "expected"),
    [
        (64, "max 100000", {}, 64),
        (6, "max 100000", {}, 6),
        (64, "250000 100000", {}, 3),
        (64, "max 100000", {"OMP_NUM_THREADS": "4,1"}, 4),
        (64, "max 100000", {"SLURM_CPUS_PER_TASK": "16", "LOCAL_WORLD_SIZE": "4"}, 4),
        (64, "max 100000", {"SLURM_CPUS_ON_NODE": "24", "SLURM_STEP_TASKS_PER_NODE": "3(x2)"}, 8),
        (
            64,
            "max 100000",
            {"SLURM_CPUS_PER_TASK": "16", "LOCAL_WORLD_SIZE": "4", "OMP_NUM_THREADS": "1"},
            4,
        ),  # torchrun
        (64, "max 100000", {"SLURM_CPUS_PER_TASK": "16", "LOCAL_WORLD_SIZE": "4", "OMP_NUM_THREADS": "2"}, 2),
        (64, "max 100000", {"OMP_NUM_THREADS": "1"}, 1),
        (2, "max 100000", {"LOCAL_WORLD_SIZE": "8"}, 1),
    ],
)
def test_the_cores_that_a_job_may_use(monkeypatch, tmp_path, affinity, quota, variables, expected):
    Path("job").mkdir()
    Path("job/cpu.max").write_text(quota)
    Path("cgroup").write_text("0::/job/step\n")
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(affinity), raising=False)
    monkeypatch.setattr("os.environ", variables)
    assert resources.cores() == expected


def test_the_memory_budget_counts_every_worker(monkeypatch, caplog):
    monkeypatch.setattr(resources, "free_bytes", lambda _: 10**10)
    alone, among_four = (budget.drops_that_fit(Size(1, 1, 1), 10**7, CPU, workers=n) for n in (1, 4))
    assert (alone, among_four) == (700, 154)
    monkeypatch.setattr(resources, "free_bytes", lambda _: budget.WORKER_BYTES)
    run("workers=4")
    assert "holds 1 of the 4 workers" in caplog.text


def test_the_time_left_leaves_compiling_out(monkeypatch):
    now, stored = [0.0], folder.open_run(run())
    monkeypatch.setattr("hasgpu.study.execution.progress.time.perf_counter", lambda: now[0])
    progress, first = RunProgress(stored, Plan([Job(0, "has", 0, 4)], [], 1, [], 1), Ranks(), id), Job(0, "has", 0, 1)
    progress.begin(desk := progress.new_desk(), first)
    desk.pulse = Pulse(0, 0, "genetic.step")
    assert progress.status() == Status(0, None, "compiling genetic.step")
    now[0], desk.pulse = 105, Pulse(0, 100, "")
    progress.end(desk, first, is_stored=True)
    assert progress.status()[:2] == pytest.approx((0.25, 15))


@pytest.mark.parametrize(("bound_s", "left_s"), [(1, 3 * 10 / 2), (300, 15 + (3 * 300 - 15 * 15) / 16)])
def test_beside_a_gpu_the_time_left_is_not_divided_among_workers_that_do_not_search(monkeypatch, bound_s, left_s):
    now, stored = [0.0], folder.open_run(run())
    monkeypatch.setattr("hasgpu.study.execution.progress.time.perf_counter", lambda: now[0])
    plan = Plan([Job(0, "has", 0, 4), Job(0, "lower_bound", 0, 4)], [], workers=16, on_the_card=["has"], feeders=2)
    progress = RunProgress(stored, plan, Ranks(), id)
    for solver, seconds in (("has", 10), ("lower_bound", bound_s)):
        assert progress.status().left_s is None
        progress.begin(desk := progress.new_desk(), job := Job(0, solver, 0, 1))
        now[0] += seconds
        progress.end(desk, job, is_stored=True)
    assert progress.status().left_s == pytest.approx(left_s)


def test_a_log_file_gets_lines_while_nothing_finishes(monkeypatch, capsys):
    assert progress.LINE_EVERY_S <= 30
    monkeypatch.setattr(progress, "LINE_EVERY_S", 0.01)
    asked = []
    with Progress(lambda: asked.append(1) or Status(0.5, 3700, "compiling x")):
        while len(asked) < 3:
            time.sleep(0.01)
    assert capsys.readouterr().err.count("gone, 1:01:40 left; compiling x\n") >= 3


def test_without_flock_a_live_job_is_respected_and_a_dead_one_is_not(monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    run()
    monkeypatch.setattr("fcntl.flock", no_flock)
    monkeypatch.setattr(locks, "LEASE_S", 1.0)
    with folder.locked(Path("run")):
        left_behind = Path("run/.lock.lease").read_text()
        with pytest.raises(InputError, match="Another job"):
            run()
    Path("run/.lock.lease").write_text(left_behind)  # its process is alive, as one on another node would seem
    assert len(rows(run("drops=5") / "results.csv")) == 10


def test_what_a_process_has_said_or_compiled_does_not_set_it_apart_from_its_workers():
    before = worker_process.code_digest()
    hasgpu.Problem(hasgpu.draw_scenarios(devices=2, tasks=1))
    hasgpu.solve(hasgpu.draw_scenarios(devices=2), "pso", evaluations=10)
    assert worker_process.code_digest() == before
