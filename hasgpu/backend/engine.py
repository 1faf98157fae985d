"""Runs pure functions and search loops, eagerly or compiled."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from hasgpu.backend.layout import DEVICE, DROP, map_tensors, tensors_in

State = TypeVar("State")
Result = TypeVar("Result")
Step = Callable[[State, Any], tuple[State, Tensor]]

# Code is generated for these sizes whatever the first batch is, so it rounds the same for all.
_TYPICAL_SIZE = {DROP: 16, DEVICE: 35}

_INDUCTOR_OPTIONS: dict[str, Any] = {
    "deterministic": True,  # no kernel is chosen by timing it
    "cpp.dynamic_threads": True,  # one kernel for any thread count
    "assert_indirect_indexing": False,  # every index is in range by construction
    "size_asserts": False,
    "alignment_asserts": False,
}


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, fullgraph=True, dynamic=False, options=_INDUCTOR_OPTIONS, recompile_limit=256)


def _any_size(values: Tensor) -> Tensor:
    """A copy marked so that one graph serves every number of drops, devices and stations."""
    if values.dim() != 4:
        return values
    if len(values) == 1:  # size 1 would get a graph of its own
        values = values.expand(2, -1, -1, -1)
    values = values.clone(memory_format=torch.contiguous_format)
    for axis, typical in _TYPICAL_SIZE.items():
        if values.shape[axis] > 1:
            torch._dynamo.mark_dynamic(values, axis, hint_override=typical)
    return values


def _first_drops(tree: Result, drops: int) -> Result:
    return map_tensors(lambda values: values[:drops] if values.dim() == 4 else values, tree)


@dataclasses.dataclass
class Engine:
    """Where and how a solver runs."""

    device: torch.device
    compiled: bool
    compile_seconds: float = 0.0

    def _first_call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if not self.compiled:
            return function(*arguments)
        start = time.perf_counter()
        graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
        result: Result = _compiled(function)(*arguments)
        if torch._dynamo.utils.counters["stats"]["unique_graphs"] > graphs:
            self.compile_seconds += time.perf_counter() - start
        return result

    @torch.no_grad()
    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a pure function of tensors in the search layout."""
        drops = len(tensors_in(arguments)[0])
        if self.compiled:
            arguments = map_tensors(_any_size, arguments)
        return _first_drops(self._first_call(function, *arguments), drops)

    @torch.no_grad()
    def iterate(self, step: Step[State], state: State, constants: Any, count: int) -> tuple[State, Tensor | None]:
        """Apply `step(state, constants) -> (state, metrics)` `count` times, never reading the device.

        Returns the last state and the metrics as [drop, metric, iteration], or None if count is 0.
        """
        if count == 0:
            return state, None
        drops = len(tensors_in(state)[0])
        if self.compiled:
            state, constants = map_tensors(_any_size, (state, constants))
        state, metrics = self._first_call(step, state, constants)
        history = metrics.new_empty(count, *metrics.shape)
        history[0] = metrics
        run = _compiled(step) if self.compiled else step
        if self.device.type == "cuda" and count > 1:
            state = _replay_on_cuda(run, state, constants, history[1:])
        else:
            for row in history[1:]:
                state, metrics = run(state, constants)
                row.copy_(metrics)
        return _first_drops(state, drops), history.flatten(2).permute(1, 2, 0)[:drops]


def _replay_on_cuda(step: Step[State], state: State, constants: Any, history: Tensor) -> State:
    """Capture one step as a CUDA graph that writes its result over its own input, and replay it."""
    with torch.cuda.device(history.device):
        state = map_tensors(torch.clone, state)
        warm_up = torch.cuda.Stream()
        warm_up.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(warm_up):
            step(state, constants)
        torch.cuda.current_stream().wait_stream(warm_up)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=warm_up):
            following, metrics = step(state, constants)
            for target, source in zip(tensors_in(state), tensors_in(following), strict=True):
                target.copy_(source)
        for row in history:
            graph.replay()
            row.copy_(metrics)
    return state
