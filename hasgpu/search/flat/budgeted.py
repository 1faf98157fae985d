"""The flat problem that a black-box solver gets: it ends the solver's call once the evaluations are spent."""

import os
import uuid
import weakref
from typing import Any, NoReturn

import numpy as np

from hasgpu import console
from hasgpu.errors import InputError
from hasgpu.model.scenario import Scenario
from hasgpu.search.flat.ending import Ending
from hasgpu.search.flat.problem import KEYS, Array, Problem
from hasgpu.search.settings import SearchSettings

_in_this_process: weakref.WeakValueDictionary[str, "Budgeted"] = weakref.WeakValueDictionary()


def _refuse_another_process() -> NoReturn:
    raise InputError(
        "A black-box solver must evaluate in its own process, where the evaluations are counted and the best point is"
        " kept. Leave out its process pool: a run already gives each core other drops."
    )


class _Elsewhere:
    """A copy in another process. It fails when it is used, as a pool hangs if its task cannot be unpickled."""

    def __call__(self, _x: Any) -> NoReturn:
        _refuse_another_process()

    def __getattr__(self, _name: str) -> NoReturn:
        _refuse_another_process()


def _unpickled(token: str) -> "Budgeted | _Elsewhere":
    return _in_this_process.get(token) or _Elsewhere()


class Budgeted(Problem):
    """A copy is the problem itself, so that every evaluation counts."""

    budget: int

    def __init__(self, scenario: Scenario, settings: SearchSettings, compile: bool | str) -> None:
        super().__init__(scenario, compile=compile, **{key: getattr(settings, key) for key in KEYS})
        self.budget = self._budget = settings.budget  # the solver may write over the first
        self._ending = Ending()
        self._improvements: list[tuple[int, float]] = []
        self._token, self._process = uuid.uuid4().hex, os.getpid()
        _in_this_process[self._token] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._token,)

    def _improve(self, point: Array, point_cost: float, evaluation: int) -> None:
        super()._improve(point, point_cost, evaluation)
        self._improvements.append((evaluation, point_cost))

    def best_costs(self, evaluations: Array) -> Array:
        """After so many evaluations each, from 1."""
        numbers, costs = np.array(self._improvements).T
        return np.asarray(costs[(np.searchsorted(numbers, evaluations, "right") - 1).clip(min=0)])

    def __call__(self, x: Any) -> Any:
        """Of a population that does not fit, the first points are evaluated."""
        if os.getpid() != self._process:  # a fork has a copy of everything
            _refuse_another_process()
        if console.stopped():  # and the solver has caught the interrupt
            self._ending.refuse()
        points = self._checked(x)
        with self._lock:
            left = self._budget - self._evaluations
            if left and points.ndim == 1:
                return self._of_one(points)
            if left and len(points) <= left:
                return self._of_many(points)
            if left:
                self._of_many(points[:left])
        self._ending.refuse()
