"""torch.compile, set up so that one graph serves a whole sweep and a loop pays for its guards once."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import DEVICE, DROP, PAIRWISE_DEVICES

_INDUCTOR_OPTIONS: dict[str, Any] = {
    "deterministic": True,  # no kernel is chosen by timing it
    "cpp.dynamic_threads": True,  # one kernel for any thread count
    "assert_indirect_indexing": False,  # every index is in range by construction
    "realize_opcount_threshold": 400,  # long fused loops, not buffers between short ones
    "realize_reads_threshold": 60,
    "realize_acc_reads_threshold": 60,
    "pattern_matcher": False,  # its patterns are for neural networks, and take seconds to load
    "size_asserts": False,
    "alignment_asserts": False,
}


class Call(NamedTuple):
    """Generated code, with the flat arguments and results of one call to it."""

    code: Callable[..., Sequence[Any]]
    arguments: tuple[Any, ...]
    results: Sequence[Any]


_latest = threading.local()


def _inductor(graph: torch.fx.GraphModule, examples: list[Any]) -> Callable[..., Sequence[Any]]:
    from torch._inductor.compile_fx import compile_fx

    known = torch._inductor.list_options()  # an older torch lacks some
    code: Any = compile_fx(graph, examples, config_patches={k: v for k, v in _INDUCTOR_OPTIONS.items() if k in known})

    def recorded(*arguments: Any) -> Sequence[Any]:
        _latest.call = Call(code, arguments, code(*arguments))
        return _latest.call.results

    return recorded


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, fullgraph=True, dynamic=False, backend=_inductor)


def call_compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Call]:
    with torch._dynamo.config.patch(recompile_limit=256):  # a sweep over tasks or population has a graph for each
        return _compiled(function)(*arguments), vars(_latest).pop("call")


def graphs_compiled() -> int:
    return int(torch._dynamo.utils.counters["stats"]["unique_graphs"])


def padded(values: Tensor) -> Tensor:
    """One drop is doubled, as size 1 would get a graph of its own."""
    return values.expand(2, -1, -1, -1) if len(values) == 1 else values


def any_size(values: Tensor) -> Tensor:
    """A copy marked so that one graph serves every number of drops, devices and stations."""
    if values.dim() != 4:
        return values.clone()
    values = padded(values).clone(memory_format=torch.contiguous_format)
    # Code is generated for typical sizes, whatever the first batch is, so that it rounds the same for all.
    # Inductor changes its way of summing above 4096.
    length = values.shape[DEVICE]
    for axis, typical in (
        (DROP, 16),
        (DEVICE, 35 if length <= PAIRWISE_DEVICES else 350 if length <= 4096 else 10_000),
    ):
        if values.shape[axis] > 1:
            torch._dynamo.mark_dynamic(values, axis, hint_override=typical)
    return values


def unguarded(call: Call, inputs: list[Tensor], outputs: list[Tensor]) -> Callable[[list[Tensor]], list[Tensor]]:
    """Repeat a call on other inputs of the same shapes. Checking its guards again costs a third of a step."""
    given = {id(tensor): place for place, tensor in enumerate(inputs)}
    slots = [(slot, given[id(value)]) for slot, value in enumerate(call.arguments) if id(value) in given]
    known = {id(value): place for place, value in enumerate([*inputs, *call.results])}
    sources = [known[id(tensor)] for tensor in outputs]
    code, arguments = call.code, list(call.arguments)

    def again(inputs: list[Tensor]) -> list[Tensor]:
        for slot, place in slots:
            arguments[slot] = inputs[place].contiguous()
        everything = [*inputs, *code(*arguments)]
        return [everything[place] for place in sources]

    return again
