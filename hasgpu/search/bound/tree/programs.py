"""What the search needs of HiGHS. Its results only steer: no bound rests on them."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from hasgpu.backend.compiler.loops.records import Floats, Ints

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "parallel": "off",
    "simplex_iteration_limit": 100_000,
}
_LARGEST = 1e12  # of a cost or a coefficient. HiGHS refuses much more


class Optimum(NamedTuple):
    cost: float
    values: Floats
    duals: Floats


def new_solver() -> Any:
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    return highs


def _tamed(numbers: Floats) -> Floats:
    return np.fmax(np.fmin(numbers, _LARGEST), -_LARGEST)


def _optimum_of(highs: Any) -> Optimum | None:
    """None if HiGHS finds none, even from a fresh start."""
    for _ in range(2):
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            found = highs.getSolution()
            return Optimum(highs.getObjectiveValue(), np.array(found.col_value), np.array(found.row_dual))
        highs.clearSolver()
    return None


class Builder:
    """A linear program, from arrays of variables and of rows."""

    def __init__(self) -> None:
        self._variables: list[list[Floats]] = [[], [], []]
        self._rows: list[list[Floats]] = [[], []]
        self._terms: list[list[Any]] = [[], [], []]
        self.variable_count = self.row_count = 0

    @staticmethod
    def _append(lists: list[list[Any]], *arrays: ArrayLike) -> tuple[int, ...]:
        shape = np.broadcast(*arrays).shape
        for own, values in zip(lists, arrays, strict=True):
            filled = np.empty(shape, np.asarray(values).dtype)
            filled[...] = values
            own.append(filled.ravel())
        return shape

    def variables(self, cost: ArrayLike, low: ArrayLike, high: ArrayLike) -> Ints:
        shape, first = self._append(self._variables, cost, low, high), self.variable_count
        self.variable_count += int(np.prod(shape))
        return np.arange(first, self.variable_count).reshape(shape)

    def rows(self, low: ArrayLike, high: ArrayLike) -> Ints:
        shape, first = self._append(self._rows, low, high), self.row_count
        self.row_count += int(np.prod(shape))
        return np.arange(first, self.row_count).reshape(shape)

    def add(self, rows: Ints, coefficients: ArrayLike, variables: Ints) -> None:
        """No row may get the same variable twice."""
        self._append(self._terms, rows, variables, coefficients)

    def solve(self, highs: Any) -> Optimum | None:
        """It starts from the solver's last basis, which must be that of a program of the same shape."""
        rows, variables, coefficients = (np.concatenate(each) for each in self._terms)
        order = np.flatnonzero(coefficients)
        order = order[np.argsort(variables[order], kind="stable")]
        starts = np.searchsorted(variables[order], np.arange(self.variable_count))
        cost, low, high = map(np.concatenate, self._variables)
        basis, sizes = highs.getBasis(), (self.variable_count, self.row_count, len(order))
        highs.passModel(
            *(*sizes, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
            *(_tamed(cost), low, high, *map(np.concatenate, self._rows)),
            *(starts, rows[order], _tamed(coefficients[order]), np.zeros(self.variable_count, np.int32)),
        )
        if basis.valid:
            highs.setBasis(basis)
        return _optimum_of(highs)
