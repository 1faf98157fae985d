"""A user's code cannot derail a run."""

import multiprocessing.pool
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SHORT, SMALL, command, rows, same, start, uneven

import hasgpu

CM = "import hasgpu, os, sys\ndef cm(scenario): return hasgpu.solve(scenario, 'cm').decision\n"
RUN = "hasgpu.run", *SMALL, "solvers=[mine.solver,cmt]", "output_dir=run"


def evaluate(problem):
    return problem(np.random.rand(problem.dimension))


def forever(work):
    while True:
        try:  # noqa: SIM105
            work()
        except:  # noqa: E722
            pass


def three_bare_excepts(problem, seed):
    kept = []
    while True:
        try:
            while True:
                try:
                    while True:
                        try:
                            evaluate(problem)
                        except BaseException as error:
                            kept.append(error)
                except:  # noqa: E722
                    continue
        except:  # noqa: E722
            pass


def bare_excepts_in_two_functions(problem, seed):
    forever(lambda: forever(lambda: evaluate(problem)))


def trials_in_threads_that_catch_exceptions(problem, seed):
    """As Optuna with n_jobs and catch=(Exception,)."""

    def trial():
        try:
            return evaluate(problem)
        except Exception:
            return None

    with ThreadPoolExecutor(2) as pool:
        while True:
            for future in [pool.submit(trial) for _ in range(2)]:
                future.result()


def threads_that_never_return(problem, seed):
    threads = [threading.Thread(target=forever, args=[lambda: evaluate(problem)]) for _ in range(2)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))


def a_pool_whose_errors_are_caught(problem, seed):
    with multiprocessing.pool.ThreadPool(2) as pool:
        while True:
            try:  # noqa: SIM105
                pool.map(evaluate, [problem] * 8)
            except Exception:
                pass


@pytest.mark.parametrize(
    "method",
    [
        three_bare_excepts,
        bare_excepts_in_two_functions,
        trials_in_threads_that_catch_exceptions,
        threads_that_never_return,
        a_pool_whose_errors_are_caught,
    ],
)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_black_box_ends_whatever_it_catches(method):
    tracer = sys.gettrace()
    solution = hasgpu.solve(uneven(0, 3), hasgpu.black_box(method), evaluations=50)
    assert solution.history["evaluations_made"][:, -1].tolist() == [50] * 3 and sys.gettrace() is tracer


@pytest.mark.slow
def test_numbas_generator_is_seeded():
    import numba

    draw = numba.njit(lambda size: np.random.rand(size))
    method = hasgpu.black_box(lambda problem, seed: problem(draw(problem.dimension)))
    assert same(*(hasgpu.solve(uneven(0, 2), method, evaluations=5).decision for _ in range(2)))


@pytest.mark.slow
def test_a_forked_pool_works_after_torch_has_used_its_threads():
    Path("script.py").write_text(
        "import multiprocessing, hasgpu, numpy, torch\ntorch.set_num_threads(2)\ntorch.ones(10**7).sum()\n"
        "problem = hasgpu.Problem(hasgpu.draw_scenarios())\nx = numpy.random.rand(8, problem.dimension)\n"
        "def drawn(n): return len(hasgpu.draw_scenarios(n))\n"
        "with multiprocessing.get_context('fork').Pool(2) as pool:\n"
        "    print(pool.map_async(problem, x).get(60) == list(problem(x)), pool.map_async(drawn, [99]).get(60))"
    )
    assert "True [99]" in command("script", env={"OMP_NUM_THREADS": "2"})


def test_solving_in_threads_leaves_the_default_dtype_alone():
    seen, expected = set(), hasgpu.solve(uneven(0), "has", **SHORT).decision
    torch.set_default_dtype(torch.float64)
    try:
        with ThreadPoolExecutor(4) as pool:
            solving = [pool.submit(hasgpu.solve, uneven(0), "has", **SHORT) for _ in range(8)]
            while not all(each.done() for each in solving):
                seen.add(torch.get_default_dtype())
        assert seen | {torch.get_default_dtype()} == {torch.float64}
    finally:
        torch.set_default_dtype(torch.float32)
    assert all(same(each.result().decision, expected) for each in solving)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_a_solver_may_change_its_folder(workers, without_figures):
    Path("data/deeper").mkdir(parents=True)
    Path("mine.py").write_text(f"{CM}os.chdir('data')\ndef solver(s, seed):\n os.chdir('deeper')\n return cm(s)")
    assert "Warning" not in command(*RUN, "batch_size=1", f"workers={workers}")
    assert len(rows("run/results.csv")) == 8 and not any(Path("data").rglob("*.*"))


@pytest.mark.slow
def test_a_module_that_exits_on_import_is_an_error():
    Path("mine.py").write_text(f"{CM}sys.exit()")
    assert "cannot import mine.solver, as the module exits" in command(*RUN, status=2)


@pytest.mark.slow
def test_a_segmentation_fault_names_the_solver():
    Path("mine.py").write_text("import ctypes\ndef solver(scenario, seed): ctypes.string_at(0)")
    said = (process := start(*RUN)).communicate(timeout=120)[1]
    assert process.returncode == -signal.SIGSEGV and "in the solver mine.solver" in said and "mine.py" in said


@pytest.mark.parametrize(("body", "status"), [("1 / 0", 2), ("return cm(s)", 0)])
@pytest.mark.slow
def test_a_thread_that_is_left_running_does_not_keep_the_command_alive(body, status, without_figures):
    thread = "threading.Thread(target=threading.Event().wait, name='stuck').start()"
    Path("mine.py").write_text(f"{CM}import threading\ndef solver(s, seed):\n {thread}\n {body}")
    assert "without waiting for the threads stuck" in command(*RUN, status=status)


@pytest.mark.slow
def test_a_solvers_setup_of_logging_neither_floods_the_output_nor_silences_ours():
    setup = "dictConfig({'version': 1})\nlogging.basicConfig(level=logging.DEBUG)"
    Path("mine.py").write_text(f"{CM}import logging.config\nlogging.config.{setup}\ndef solver(s, seed): return cm(s)")
    said = command(*RUN)
    assert "Writing to run" in said and "DEBUG" not in said and "INFO" not in said
