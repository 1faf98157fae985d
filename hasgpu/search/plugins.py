"""Solvers that users write: `function(scenario, seed)` for a batch of drops, or a black box for the flat problem."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

from hasgpu.backend.system.hardware import out_of_memory
from hasgpu.errors import InputError, naming, shown
from hasgpu.messages import warn
from hasgpu.model.constraints import (
    at_fixed_power,
    broken_bounds,
    exact_bounds,
    require_bounds,
    warn_of_shares,
    with_whole_tasks,
)
from hasgpu.model.decision import Decision, check_decision
from hasgpu.model.scenario import CONTROLLED, FIXED, PARTIAL, WHOLE, Scenario
from hasgpu.search import users_code

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_CALLERS = __name__, users_code.__name__  # which a solver passes through when it calls a black box
_MARK = "_is_a_hasgpu_black_box"
_TOLD = "macro_band_share"  # a solver for batches that has this parameter is told where lambda is pinned


def black_box(method: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make `method(problem, seed, ...)` a solver. It is called with a hasgpu.Problem for each drop.

    The call is ended once search.evaluations are spent. The answer is the best point that it has evaluated.
    """
    if not callable(method):
        raise InputError(f"black_box is given {shown(method)}. Write @hasgpu.black_box above a function.")

    @functools.wraps(method)
    def marked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        return method(*arguments, **keywords)

    setattr(marked, _MARK, True)
    return marked


def is_plugin(name: str) -> bool:
    """Whether it names a user's solver, as module.function."""
    return "." in name and all(part.isidentifier() for part in name.split("."))


def is_black_box(function: object) -> bool:
    return hasattr(function, _MARK) or (isinstance(function, functools.partial) and is_black_box(function.func))


class OwnSolver(NamedTuple):
    name: str
    function: Callable[..., Any]
    options: Mapping[str, Any]

    def call(self, *arguments: Any, **told: Any) -> Any:
        """With a copy of the options, so that no call changes those of the next."""
        options = copy.deepcopy(dict(self.options))
        return users_code.call(self.name, functools.partial(self.function, *arguments, **options, **told))


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("hasgpu.")


def _solvers_frames(error: BaseException) -> list[tuple[FrameType, int]]:
    """From the first that is the user's."""
    frames = list(traceback.walk_tb(error.__traceback__))
    while frames and (_is_ours(frames[0][0]) or frames[0][0].f_globals.get("__name__") == contextlib.__name__):
        del frames[0]
    return [(frame, line) for frame, line in frames if "importlib" not in frame.f_code.co_filename]


def _described(error: BaseException) -> str:
    """The error, and the user's line that led to it."""
    places = [(frame.f_code.co_filename, line) for frame, line in _solvers_frames(error)]
    own = [f" ({file}, line {line})" for file, line in places if file == places[0][0]]
    cause = error.__cause__  # SciPy, for one, puts an error of its own in the place of ours
    after = f", after: {cause}" if isinstance(cause, InputError) else ""
    return f"{type(error).__name__}: {error}{after}" + (own[-1] if own else "")


def _is_our_fault(error: BaseException) -> bool:
    """It arose in hasgpu, which the solver called, and is no refusal of what the solver passed."""
    called = [frame for frame, _ in _solvers_frames(error) if frame.f_globals.get("__name__") not in _CALLERS]
    return any(map(_is_ours, called)) and not isinstance(error, InputError)


@contextlib.contextmanager
def blaming_the_solver() -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        if out_of_memory(error) or _is_our_fault(error):
            raise
        raise InputError(_described(error)) from None


def load(name: str) -> Callable[..., Any]:
    module, _, attribute = name.rpartition(".")
    try:
        function: Callable[..., Any] = getattr(users_code.imported(module), attribute)
    except SystemExit as error:
        raise InputError(
            f"solvers: cannot import {name}, as the module exits: {_described(error)}. Put its script, and any parsing"
            ' of arguments, under `if __name__ == "__main__":`.'
        ) from None
    except Exception as error:
        raise InputError(
            f"solvers: cannot import {name}. {_described(error)}. The module must be in the current folder,"
            " on PYTHONPATH or installed."
        ) from None
    return function


def _require_fitting(solver: OwnSolver) -> None:
    name, given = solver.name, "(problem, seed)" if is_black_box(solver.function) else "(scenario, seed)"
    try:
        signature = inspect.signature(solver.function)
        taken = signature.bind_partial("first", "seed").arguments
    except (TypeError, ValueError):
        raise InputError(f"solvers: {name} must be a function that takes {given}.") from None
    reserved = {*taken} if is_black_box(solver.function) else {*taken, _TOLD}
    parameters = signature.parameters.values()
    by_keyword = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    free = {each.name: each for each in by_keyword if each.name not in reserved}
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters)
    for option in solver.options:
        if option in reserved:
            raise InputError(f"options.{name}.{option} cannot be set, as hasgpu gives {name} its {option}.")
        if option not in free and not takes_any:
            known = f"Its options are {', '.join(free)}." if free else "It has no options."
            raise InputError(f"options.{name}.{option} is set, but {name} has no parameter {option}. {known}")
    for option, parameter in free.items():
        if parameter.default is parameter.empty and option not in solver.options:
            raise InputError(
                f"solvers: {name} must be a function that takes {given}, and it needs {option} too. Give that a"
                f" default, or set +options.{name}.{option}."
            )


def own_solver(solver: str | Callable[..., Any], options: Mapping[str, Any]) -> OwnSolver:
    """From its name as module.function, or from the function. It raises InputError if the options do not fit."""
    if isinstance(solver, str):
        found = OwnSolver(solver, load(solver), options)
    else:
        named = solver if hasattr(solver, "__name__") else type(solver)
        found = OwnSolver(f"{named.__module__}.{named.__name__}", solver, options)
    _require_fitting(found)
    return found


def run(solver: OwnSolver, scenario: Scenario, seed: int, pinned: float | None, torch_device: torch.device) -> Decision:
    """A solver for batches."""
    told = {_TOLD: pinned} if _TOLD in inspect.signature(solver.function).parameters else {}
    own_copy = scenario._map(lambda values: values.to(torch_device, copy=True))  # it is scored on the original
    with naming(f"Solver {solver.name}"):
        with blaming_the_solver():
            decision = solver.call(own_copy, seed, **told)
        check_decision(decision, scenario)
        decision = exact_bounds(scenario, decision)._pinned(pinned)
        require_bounds(dataclasses.replace(scenario, offloading=PARTIAL, power=CONTROLLED), decision)
    warn_of_shares(solver.name, scenario, decision)
    if scenario.offloading == WHOLE and broken_bounds(scenario, decision)["C8"].any():
        said = f"{solver.name} returns parts of tasks, and offloading is {WHOLE} (C8). It is scored on their rounding."
        warn(said, once=True, bears_on_numbers=True)
        decision = with_whole_tasks(scenario, decision)
    if scenario.power == FIXED and broken_bounds(scenario, decision)["C3"].any():
        said = f"{solver.name} returns other powers than the maximum, and power is {FIXED} (C3). It is scored at that."
        warn(said, once=True, bears_on_numbers=True)
    return at_fixed_power(scenario, decision)
