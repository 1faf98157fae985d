"""From a function to its C++."""

import traceback
from typing import Any

from hasgpu.backend.layout import map_tensors, tensors_in
from hasgpu.backend.native import rules, source  # noqa: F401 (importing the rules registers them)
from hasgpu.backend.native.graph import TYPES, Graph, Untraceable
from hasgpu.backend.native.traced import Traced, lift
from hasgpu.backend.signature import CompileError, Signature, Slot, require_same_state


def _trace(signature: Signature, graph: Graph) -> tuple[list[Traced], Any]:
    inputs: list[Traced] = []

    def traced(slot: Slot) -> Traced:
        number, wide = len(inputs), slot.lanes > 1
        if slot.dtype not in TYPES or (wide and graph.lanes not in (1, slot.lanes)):
            raise Untraceable(f"it is given a {slot.dtype} tensor of {slot.lanes} individuals")
        graph.lanes, rows = max(graph.lanes, slot.lanes), number if slot.rows > 1 else None
        planes = [graph.add("input", TYPES[slot.dtype], (), rows, wide, (number, k)) for k in range(slot.tasks or 1)]
        inputs.append(Traced(graph, planes, slot.dtype, rows, wide))
        return inputs[-1]

    try:
        return inputs, signature.function(*map_tensors(traced, signature.arguments, Slot))
    except (Untraceable, TypeError, AttributeError) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "native" not in frame.filename]
        raise CompileError(
            f"{error}" + (f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else "")
        ) from None


def generate(signature: Signature) -> tuple[str, Any, list[int | None]]:
    """The C++, and the last two fields of kernel.Built."""
    graph = Graph()
    inputs, returned = _trace(signature, graph)
    returned = map_tensors(lambda constant: lift(graph, constant, constant.dtype), returned)
    outputs = tensors_in(returned, Traced)
    state = inputs[: len(tensors_in(signature.arguments[0], Slot)) if signature.is_step else 0]

    def slot(values: Traced) -> Slot:
        rows = graph.length_of(values.rows)
        return Slot(values.dtype, len(values.planes), -1 if rows is None else rows, values.shape[-1])

    for old, new in zip(state, outputs, strict=False):
        if old.rows is not None and new.rows is not None:
            graph.common_rows(old.rows, new.rows)
    if signature.is_step:
        require_same_state(signature, list(map(slot, state)), list(map(slot, tensors_in(returned[0], Traced))))
    results: list[source.Result] = []
    for number, values in enumerate(outputs):
        for task, plane in enumerate(values.planes):
            replaces = state[number].planes[task] if number < len(state) else None
            if plane is not replaces:
                node = graph.spread(plane, values.rows, values.wide)
                if any(node is result.node for result in results):
                    node = graph.add("copy", plane.kind, (plane,), values.rows, values.wide, (number, task))
                results.append(source.Result(node, len(inputs) + number - len(state), task, replaces))
    shown = returned[1] if signature.is_step else returned
    return source.source(graph, results), map_tensors(slot, shown, Traced), [graph.length_of(v.rows) for v in inputs]
