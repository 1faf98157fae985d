"""A record of all that a step asks of its tensors, with every constant that it passes.

Running the step against its record shows whether it still computes the same, however it was edited.
That takes far less time than tracing it again.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from hasgpu.backend.compiler.graph import Graph, Untraceable
from hasgpu.backend.compiler.traced import NUMBER, RECORDER, Traced, rule_for

_NOT_AN_ORIGIN = ("hasgpu.backend.compiler", "hasgpu.backend.layout", "torch.")
_SEQUENCES = tuple, list


class _Changed(BaseException):
    """No `except Exception` in a step catches it."""


def _described(value: Any) -> Any:
    if isinstance(value, Traced):
        return id(value)  # the record keeps it alive
    if isinstance(value, _SEQUENCES):
        return type(value), *map(_described, value)
    if isinstance(value, Tensor):
        return value.dtype, value.shape, repr(value.tolist())
    return repr(value)


def _traced_in(value: Any) -> list[Traced]:
    if isinstance(value, _SEQUENCES):
        return [each for item in value for each in _traced_in(item)]
    return [value] if isinstance(value, Traced) else []


def _origin() -> str:
    frame: Any = sys._getframe()
    while frame.f_globals.get("__name__", "").startswith(_NOT_AN_ORIGIN):
        if (frame := frame.f_back) is None:
            return ""
    module = frame.f_globals.get("__name__", "").rpartition(".")[2]
    return f"{module}.{frame.f_code.co_qualname.partition('.<')[0]}"


def _with(recorder: Callable[..., Any] | None, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    token = RECORDER.set(recorder)
    try:
        return function(*arguments, **options)
    finally:
        RECORDER.reset(token)


class Recording:
    def __init__(self, graph: Graph, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        """Traces the function into the graph."""
        self._graph, self._function, self._arguments = graph, function, arguments
        self._requests: list[tuple[Any, Any]] = []
        self._memory = {id(values): 0 for values in _traced_in(arguments)}  # views of one tensor have one number
        self._overwritten: set[int] = set()
        self.returned = _with(self._record, function, *arguments)
        self._require_current(_traced_in(self.returned))

    def _require_current(self, values: list[Traced]) -> None:
        if any(self._memory.get(id(each)) in self._overwritten for each in values):
            raise Untraceable("a value is used after it was changed in place; write x = x + y")

    def _overwrite(self, target: Traced) -> None:
        """Compiled code makes a new value. That is the same as long as no other name has the old one."""
        if self._memory[id(target)] == 0:
            raise Untraceable("a step may not change its arguments; write x = x + y")
        self._overwritten.add(self._memory[id(target)])

    def _record(self, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        request, given = (
            _described((name, arguments, tuple(options.items()))),
            _traced_in((*arguments, *options.values())),
        )
        self._require_current(given)
        self._graph.origin = _origin()
        arguments = tuple(each.item() if isinstance(each, np.generic) else each for each in arguments)
        result = _with(None, rule_for(name), *arguments, **options)
        if name == "in_place" and given[0].rank != NUMBER:
            self._overwrite(given[0])
        for each in _traced_in(result):
            may_be_a_view = name != "in_place" and not set(each.planes).isdisjoint(given[0].planes)
            self._memory.setdefault(id(each), self._memory.get(id(given[0]), id(each)) if may_be_a_view else id(each))
        self._requests.append((request, result))
        return result

    def still_holds(self) -> bool:
        remaining = iter(self._requests)

        def replay(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
            request, result = next(remaining, (None, None))
            if request != _described((name, arguments, tuple(options.items()))):
                raise _Changed
            return result

        try:
            returned = _with(replay, self._function, *self._arguments)
        except (_Changed, Exception):  # tracing it again tells what is wrong
            return False
        return next(remaining, None) is None and _described(returned) == _described(self.returned)
