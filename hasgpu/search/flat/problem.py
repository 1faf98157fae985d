"""The flat problem as a Python function."""

import math
import numbers
import pickle
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hasgpu.backend import engines
from hasgpu.backend.engine import CPU
from hasgpu.backend.engines import make_engine
from hasgpu.backend.layout import IOT_DEVICE, total
from hasgpu.errors import InputError, first_line
from hasgpu.model.decision import Decision
from hasgpu.model.fitness import fitness
from hasgpu.model.scenario import Scenario, checked_scenario
from hasgpu.search.flat import encoding
from hasgpu.search.flat.encoding import Space
from hasgpu.search.settings import SearchSettings
from hasgpu.settings import unknown_key

Array = np.ndarray[Any, Any]

KEYS = ["encoding", "strongest", "macro_band_share", "exact_zeros", "theta"]  # the search keys that it reads
_VALUES_AT_ONCE = 2**16  # of the points in one call of the kernel, so that they stay in the cache


def cost(space: Space, x: Tensor) -> Tensor:
    """Minus eq. 17, or NaN if x holds one. Each point is a drop of its own, so one kernel serves any population."""
    found = -fitness(space.network, encoding.genes_of(space, encoding.point_of(space, x)))
    return torch.where(total((x != x).to(x.dtype), IOT_DEVICE) > 0, torch.nan, found)


def _as_numbers(x: Any) -> Array:
    if isinstance(x, Tensor) and not x.is_complex():
        x = x.detach().to(CPU, torch.float64)
    try:
        points = np.asarray(x)
        if points.dtype.kind == "O" and all(isinstance(value, numbers.Real) for value in points.flat):
            points = points.astype(np.float64)
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"x must be numbers, in rows of equal length ({first_line(error)}).") from None
    if points.dtype.kind not in "biuf":
        raise InputError(f"x holds values of the type {points.dtype}; it must hold real numbers.")
    return points


def _nan_error(points: Array) -> InputError:
    place = "".join(f"[{index}]" for index in np.argwhere(np.isnan(points))[0])
    return InputError(f"x{place} is NaN; each variable must be a number from 0 to 1.")


class Problem:
    """One drop's cost, as a function of a vector whose variables lie in [0, 1]. Others are clipped to that.

    In order, x has each device's station, each device's power over its maximum, each task's offloaded share, each
    task's forwarded share of that, lambda unless it is pinned, and the genes of any speeds that are variables.
    `search` are search keys, such as encoding="index".
    """

    budget: int | None = None  # the evaluations that a black-box solver may make

    def __init__(self, scenario: Scenario, *, compile: bool | str = "auto", **search: Any) -> None:
        scenario = checked_scenario(scenario).to(CPU)
        if len(scenario) != 1:
            raise InputError(f"A Problem is one drop, and this batch has {len(scenario)}. Index it, as in scenario[0].")
        for key in search:
            if key not in KEYS:
                raise unknown_key(key, KEYS)
        self._scenario, self._settings = scenario._map(Tensor.clone), SearchSettings.with_defaults(search)
        self._compiled = engines.should_compile(compile, True, CPU) and compile
        self._evaluations, self._best_cost = 0, math.inf
        self._best_x: Array | None = None
        self._prepare()

    def _prepare(self) -> None:
        """What is not pickled."""
        self._space = encoding.make_space(self._scenario, self._settings, torch.float64)
        self._dimension = encoding.dimension(self._scenario, self._settings)
        length = max(self._dimension, int(self._space.places.band) + 1)
        x = torch.zeros(max(_VALUES_AT_ONCE // length, 2), 1, length, 1, dtype=torch.float64, device=CPU)
        self._compute, costs = make_engine(CPU, self._compiled).in_place(cost, self._space, x)
        self._points, self._costs = x.numpy()[:, 0, : self._dimension, 0], costs.numpy()[:, 0, 0, 0]
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        """The scenario goes as bytes: a pool would move its tensors, which the kernel reads where they lie."""
        kept = ("_settings", "_compiled", "_evaluations", "_best_cost", "_best_x")
        return {name: getattr(self, name) for name in kept} | {"_scenario": pickle.dumps(self._scenario)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _scenario=pickle.loads(state["_scenario"]))
        self._prepare()

    def __repr__(self) -> str:
        return f"Problem(dimension={self.dimension}, evaluations={self.evaluations}, best_cost={self.best_cost})"

    @property
    def dimension(self) -> int:
        return self._dimension

    @property
    def evaluations(self) -> int:
        """The points that have been evaluated."""
        return self._evaluations

    @property
    def best_x(self) -> Array | None:
        """The first of those points that has the least cost, clipped. None before any."""
        return None if self._best_x is None else self._best_x.clip(0, 1)

    @property
    def best_cost(self) -> float:
        return self._best_cost

    def _checked(self, x: Any) -> Array:
        points = x if type(x) is np.ndarray and x.dtype.kind == "f" else _as_numbers(x)
        if points.ndim not in (1, 2) or points.shape[-1] != self._dimension:
            is_transposed = points.ndim == 2 and len(points) == self._dimension
            raise InputError(
                f"x has the shape {list(points.shape)}; it must be [{self._dimension}] for one point, or"
                f" [individual, {self._dimension}] for a population." + (" Transpose it." if is_transposed else "")
            )
        return points

    def _improve(self, point: Array, point_cost: float, evaluation: int) -> None:
        """`evaluation` is the point's number, from 1."""
        self._best_x, self._best_cost = point.astype(np.float64), point_cost

    def _of_one(self, point: Array) -> float:
        self._points[0] = point
        self._compute(1)
        point_cost: float = self._costs.item(0)
        if math.isnan(point_cost) and np.isnan(point).any():
            raise _nan_error(point)
        self._evaluations += 1
        if point_cost < self._best_cost:
            self._improve(point, point_cost, self._evaluations)
        return point_cost

    def _of_many(self, points: Array) -> Array:
        costs = np.empty(len(points))
        for first in range(0, len(points), len(self._points)):
            part = points[first : first + len(self._points)]
            self._points[: len(part)] = part
            self._compute(len(part))
            costs[first : first + len(part)] = self._costs[: len(part)]
        if not costs.min(initial=math.inf) >= self._best_cost:
            if np.isnan(costs).any() and np.isnan(points).any():
                raise _nan_error(points)
            for number in np.flatnonzero(costs < self._best_cost).tolist():
                if costs[number] < self._best_cost:
                    self._improve(points[number], costs.item(number), self._evaluations + number + 1)
        self._evaluations += len(points)
        return costs

    def __call__(self, x: Any) -> Any:
        """The cost in joules: a float for one point [n], and a NumPy array for a population [individual, n]."""
        points = self._checked(x)
        with self._lock:
            return self._of_one(points) if points.ndim == 1 else self._of_many(points)

    def decision(self, x: Any) -> Decision:
        """What one point stands for, as a batch of one drop. It does not count as an evaluation."""
        point = self._checked(x)
        if point.size != self._dimension:
            raise InputError(f"x holds {len(point)} points, and a decision is of one. Index it, as in x[0].")
        if np.isnan(point).any():
            raise _nan_error(point)
        padded = torch.from_numpy(np.append(point.astype(np.float64), 0))  # a pinned lambda has a place too
        genes = encoding.genes_of(self._space, encoding.point_of(self._space, padded.view(1, 1, -1, 1)))
        return encoding.decision_of(self._scenario, self._settings, genes)
