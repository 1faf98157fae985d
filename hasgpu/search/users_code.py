"""Around every call into a user's module: what it changes in the process is put back, and a crash names it."""

import contextlib
import importlib
import os
import types
from collections.abc import Callable, Iterator
from typing import Any

from hasgpu import console, messages

_moves: dict[str, tuple[str, str]] = {}  # by module: the folder that it was imported in, and the one that it went to


def _current_folder() -> str:
    """Empty if it has been deleted."""
    try:
        return os.getcwd()
    except OSError:
        return ""


@contextlib.contextmanager
def _kept_apart() -> Iterator[str]:
    """Gives the current folder. logging.config turns off all the loggers that it does not name."""
    folder, enabled = _current_folder(), [each for each in messages.loggers() if not each.disabled]
    try:
        yield folder
    finally:
        if folder and _current_folder() != folder:
            os.chdir(folder)
        for each in enabled:
            each.disabled = False
    console.raise_if_stopped()  # the code may have caught the interrupt, and what it gives then is unfinished


def imported(module: str) -> types.ModuleType:
    with _kept_apart() as folder:
        found = importlib.import_module(module)
        if _current_folder() not in (folder, ""):
            _moves[module] = folder, _current_folder()
    return found


def _frame(function: Callable[[], Any]) -> Any:
    return function()


def call(name: str, function: Callable[[], Any]) -> Any:
    """In the folder that the solver's module went to, if it did. `name` is module.function."""
    # All that Python can say after a segmentation fault is the names of the functions that were running.
    named = types.FunctionType(_frame.__code__.replace(co_name=f"the solver {name}"), globals())
    with _kept_apart() as folder:
        imported_in, went_to = _moves.get(name.rpartition(".")[0], ("", ""))
        if went_to and imported_in == folder:
            os.chdir(went_to)
        return named(function)
