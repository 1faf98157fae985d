"""Runs a user's `method(problem, seed)` on each drop."""

import contextlib
import functools
import random
import sys
import threading
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from hasgpu import console
from hasgpu.backend import streams
from hasgpu.errors import InputError, naming
from hasgpu.model.decision import Decision
from hasgpu.model.scenario import Scenario
from hasgpu.search.flat.budgeted import Budgeted
from hasgpu.search.flat.ending import EvaluationsSpent
from hasgpu.search.history import EVALUATIONS, EVALUATIONS_MADE
from hasgpu.search.plugins import OwnSolver, blaming_the_solver
from hasgpu.search.settings import SearchSettings

_CURVE_POINTS = 1000
_generators = threading.RLock()  # all threads share the global ones


def seed_of(seed: int, drop: Tensor) -> int:
    """Below 2^31, which every library accepts."""
    return int(streams.bits(streams.make_key(seed, "black box", drop), 0, 0)) >> 1


@functools.cache
def _numbas_seeder() -> Callable[[int], None]:
    """Compiled code has generators of its own, which only compiled code can seed."""
    import numba

    def seeder(seed: int) -> None:
        random.seed(seed)
        np.random.seed(seed)

    compiled: Callable[[int], None] = numba.njit(seeder)
    return compiled


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """The global generators of Python, NumPy and torch, which are restored, and Numba's, which cannot be."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _generators, torch.random.fork_rng(gpus):
        python, numpy = random.getstate(), np.random.get_state(legacy=False)
        random.seed(seed)
        np.random.seed(seed)
        torch.manual_seed(seed)
        if "numba" in sys.modules:
            _numbas_seeder()(seed)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)


def _call(solver: OwnSolver, problem: Budgeted, seed: int) -> None:
    ending = problem._ending
    with _seeded(seed), blaming_the_solver():
        try:
            try:
                solver.call(problem, seed)
            finally:
                ending.close()
        except (EvaluationsSpent, SystemExit, Exception):  # a library may wrap the end in an error of its own
            if not ending.has_begun:
                raise
            ending.close()  # the interrupt may have met the first
    console.raise_if_stopped()
    if problem.best_x is None:
        raise InputError("it has evaluated no point. Its answer is the best x that it gives to problem(x).")


def run(
    solver: OwnSolver, scenario: Scenario, settings: SearchSettings, seed: int, compile: bool | str
) -> tuple[Decision, dict[str, Tensor]]:
    """The best points' decisions, and their history at evenly spread numbers of evaluations."""
    counts = np.linspace(1, settings.budget, min(settings.budget, _CURVE_POINTS)).round()
    decisions, histories = [], []
    for number in range(len(scenario)):
        problem, drop = Budgeted(scenario[number], settings, compile), scenario.drop[number]
        with naming(f"Solver {solver.name}, drop {int(drop)}"):
            _call(solver, problem, seed_of(seed, drop))
        decisions.append(problem.decision(problem.best_x))
        made = counts.clip(max=problem.evaluations)
        histories.append({"best_fitness": -problem.best_costs(counts), EVALUATIONS: counts, EVALUATIONS_MADE: made})
    history = {name: scenario.gain.new_tensor(np.stack([own[name] for own in histories])) for name in histories[0]}
    return Decision.cat(decisions).to(scenario.gain.device), history
