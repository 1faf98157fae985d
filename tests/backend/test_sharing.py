"""Tasks shared among threads and their forks."""

import os
import signal
import time

import psutil
import pytest

from hasgpu.backend import cancelling
from hasgpu.backend.system import forks
from hasgpu.backend.system.sharing import share_out

pytestmark = pytest.mark.skipif(not forks.can_fork(), reason="this system has no forks")


def ignore(*_):
    pass


@pytest.mark.parametrize(("may_fork", "processes"), [(True, 3), (False, 1)])
def test_results_are_in_order_and_each_task_tells_how_it_stands(may_fork, processes, tmp_path):
    def task(number, tell):
        tell(-number)
        (tmp_path / str(number)).touch()
        while len(list(tmp_path.iterdir())) < 3:  # so that each worker gets one
            time.sleep(0.01)
        return number, os.getpid()

    told, before = [], psutil.Process().children()
    numbers, pids = zip(*share_out(task, 20, 3, may_fork, lambda *news: told.append(news)), strict=True)
    assert numbers == tuple(range(20)) and len(set(pids)) == processes
    assert {(0, 0), (1, -1), (2, -2), *((number, None) for number in range(20))} <= set(told)
    assert psutil.Process().children() == before


def test_the_task_of_a_fork_that_dies_is_done_again(tmp_path):
    parent = os.getpid()

    def task(number, _tell):
        if os.getpid() != parent:
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        while not (tmp_path / "died").exists():
            time.sleep(0.01)
        return number

    assert share_out(task, 5, 2, True, ignore) == list(range(5))


@pytest.mark.parametrize("failing", [0, 2])
def test_an_error_is_the_tasks_own_and_ends_the_others(failing):
    def task(number, _tell):
        while number != failing:
            cancelling.checkpoint()
            time.sleep(0.01)
        raise KeyError(number)

    before = psutil.Process().children()
    with pytest.raises(KeyError, match=str(failing)):
        share_out(task, 3, 3, True, ignore)
    assert psutil.Process().children() == before
