"""From a function to its program."""

import collections
import re
import threading
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from hasgpu.backend.compiler import rules  # noqa: F401 (importing the rules registers them)
from hasgpu.backend.compiler.graph import TYPES, Graph, Untraceable
from hasgpu.backend.compiler.program import Argument, Program, Result, finished
from hasgpu.backend.compiler.recording import Recording
from hasgpu.backend.compiler.signature import LONG, CompileError, Signature, Slot
from hasgpu.backend.compiler.traced import AXES, NO_AXES, Traced, lift
from hasgpu.backend.layout import map_tensors, tensors_in, with_tensors

_INNER = ("hasgpu.backend.compiler", "torch.")
_MOST_REMEMBERED = 256  # traces
_remembered: collections.OrderedDict[object, tuple[Recording, "Trace"]] = collections.OrderedDict()
_lock = threading.Lock()


class Trace(NamedTuple):
    program: Program
    returned: Any  # what the function returns, with a Traced for each tensor


def _paths(tree: Any, kind: type, path: str) -> Iterator[str]:
    if isinstance(tree, kind):
        yield path
    elif isinstance(tree, tuple):
        for name, branch in zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True):
            yield from _paths(branch, kind, f"{path}_{name}")


def _input_names(signature: Signature) -> list[str]:
    code = getattr(signature.function, "__code__", None)
    parameters = code.co_varnames[: code.co_argcount] if code else ()
    names = [*parameters, *(f"argument{number}" for number in range(len(parameters), len(signature.arguments)))]
    return [path for name, tree in zip(names, signature.arguments, strict=False) for path in _paths(tree, Slot, name)]


def _inputs(signature: Signature, carried: int) -> tuple[Graph, list[Traced]]:
    slots = tensors_in(signature.arguments, Slot)
    lanes = max(slot.lanes for slot in slots)
    graph, inputs = Graph(lanes, "i64" if any(slot.rows == LONG for slot in slots) else "i32"), []
    for number, slot in enumerate(slots):
        if slot.dtype not in TYPES or slot.lanes not in (1, lanes):
            raise Untraceable(f"it is given a {slot.dtype} tensor of {slot.lanes} individuals")
        rows, wide = number if slot.rows > 1 else None, slot.lanes > 1
        tensor = len(slots) + number if number < carried else number
        planes = [graph.add("input", TYPES[slot.dtype], (), rows, wide, (tensor, k)) for k in range(slot.tasks or 1)]
        inputs.append(Traced(graph, planes, slot.dtype, rows, wide, AXES if slot.tasks else NO_AXES))
    return graph, inputs


def _argument(name: str, values: Traced) -> Argument:
    rows = values.graph.length_of(values.rows)
    return Argument(
        re.sub(r"\W", "_", name, flags=re.ASCII), TYPES[values.dtype], len(values.planes), rows, values.wide
    )


def _require_same_state(signature: Signature, before: list[Traced], after: list[Traced]) -> None:
    """Else the next step would read it wrongly."""
    for old, new in zip(before, after, strict=False):
        if old.rows is not None and new.rows is not None:
            old.graph.common_rows(old.rows, new.rows)
    if [_argument("", values) for values in before] != [_argument("", values) for values in after]:
        raise TypeError(f"{signature.name} must return a state with the shapes and dtypes that it was given.")


def _results(graph: Graph, inputs: list[Traced], outputs: list[Traced], carried: int) -> list[Result]:
    results: list[Result] = []
    for number, values in enumerate(outputs):
        for task, plane in enumerate(values.planes):
            replaces = inputs[number].planes[task] if number < carried else None
            if plane is replaces:
                continue
            node = graph.spread(plane, values.rows, values.wide)
            if any(node is result.node for result in results):  # each needs a node of its own
                node = graph.add("copy", plane.kind, (plane,), values.rows, values.wide, (number, task))
            results.append(Result(node, len(inputs) + number, task, replaces))
    return results


def _where(error: Exception) -> str:
    """The line of the step."""
    frames = traceback.walk_tb(error.__traceback__)
    own = [(frame, line) for frame, line in frames if not frame.f_globals.get("__name__", "").startswith(_INNER)]
    return f" ({own[-1][0].f_code.co_filename}, line {own[-1][1]})" if own else ""


def _trace(signature: Signature) -> tuple[Recording, Trace]:
    carried = len(tensors_in(signature.arguments[0], Slot)) if signature.is_step else 0
    try:
        graph, inputs = _inputs(signature, carried)
        recording = Recording(graph, signature.function, with_tensors(signature.arguments, inputs, Slot))
        returned = map_tensors(lambda constant: lift(graph, constant, constant.dtype), recording.returned)
    except Exception as error:  # if the fault is the step's own, running it eagerly shows it
        raise CompileError(f"{error}{_where(error)}") from None
    if signature.is_step:
        _require_same_state(signature, inputs[:carried], tensors_in(returned[0], Traced))
    outputs = tensors_in(returned, Traced)
    nodes, kept, results = finished(graph, _results(graph, inputs, outputs, carried))
    names = _input_names(signature)
    output_names = list(_paths(returned, Traced, "result"))
    names = [
        *(f"first_{name}" for name in names[:carried]),
        *names[carried:],
        *names[:carried],
        *output_names[carried:],
    ]
    tensors = list(map(_argument, names, inputs + outputs))
    program = Program(
        signature.name, graph.lanes, graph.index_kind, tensors, len(inputs), carried, nodes, kept, results
    )
    return recording, Trace(program, returned)


def trace(signature: Signature) -> Trace:
    """Of the function as it is now. Raises CompileError if it does something that has no rule."""
    key = signature, torch.get_default_dtype()
    with _lock:
        if key not in _remembered or not _remembered[key][0].still_holds():
            _remembered[key] = _trace(signature)
        _remembered.move_to_end(key)
        if len(_remembered) > _MOST_REMEMBERED:
            _remembered.popitem(last=False)
        return _remembered[key][1]
