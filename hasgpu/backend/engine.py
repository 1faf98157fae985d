"""Runs pure functions and search loops, eagerly or compiled."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from hasgpu.backend import compiler
from hasgpu.backend.layout import map_tensors, tensors_in, with_tensors

State = TypeVar("State")
Result = TypeVar("Result")
Step = Callable[[State, Any], tuple[State, Tensor]]
FlatStep = Callable[[list[Tensor]], list[Tensor]]  # the state's tensors, to the next state's and the metrics


_WORTH_CAPTURING = 16  # steps; capturing a CUDA graph runs the step twice and waits for the GPU


def _first_drops(tree: Result, drops: int) -> Result:
    return map_tensors(lambda values: values[:drops] if values.dim() == 4 else values, tree)


def _kinds(tree: object) -> list[tuple[torch.Size, torch.dtype]]:
    return [(tensor.shape, tensor.dtype) for tensor in tensors_in(tree)]


@dataclasses.dataclass
class Engine:
    """Where and how a solver runs."""

    device: torch.device
    compiled: bool
    compile_seconds: float = 0.0

    def _call_compiled(self, function: Callable[..., Result], *arguments: Any) -> tuple[Result, compiler.Call]:
        start, graphs = time.perf_counter(), compiler.graphs_compiled()
        result = compiler.call_compiled(function, *arguments)
        if compiler.graphs_compiled() > graphs:
            self.compile_seconds += time.perf_counter() - start
        return result

    def bind(self, function: Callable[[Any, Any], Tensor], constants: Any) -> Callable[[Any], Tensor]:
        """`function(constants, x)` as a function of x alone, to be called many times."""
        drops = len(tensors_in(constants)[0])
        marked = map_tensors(compiler.any_size, constants) if self.compiled else constants
        known: dict[object, FlatStep] = {}

        @torch.no_grad()
        def bound(argument: Any) -> Tensor:
            if not self.compiled:
                return function(constants, argument)
            shapes = tuple(_kinds(argument))
            if shapes in known:
                return known[shapes]([compiler.padded(tensor) for tensor in tensors_in(argument)])[0][:drops]
            argument = map_tensors(compiler.any_size, argument)
            result, call = self._call_compiled(function, marked, argument)
            known[shapes] = compiler.unguarded(call, tensors_in(argument), [result])
            return result[:drops]

        return bound

    def _first_step(self, step: Step[State], state: State, constants: Any) -> tuple[list[Tensor], FlatStep]:
        if not self.compiled:

            def again(tensors: list[Tensor]) -> list[Tensor]:
                return tensors_in(step(with_tensors(state, tensors), constants))

            return again(tensors_in(state)), again
        marked = map_tensors(compiler.any_size, (state, constants))
        result, call = self._call_compiled(step, *marked)
        if _kinds(result[0]) != _kinds(marked[0]):  # the generated code would read the next state wrongly
            raise TypeError(f"{step.__name__} must return a state with the shapes and dtypes that it was given.")
        return tensors_in(result), compiler.unguarded(call, tensors_in(marked[0]), tensors_in(result))

    @torch.no_grad()
    def iterate(self, step: Step[State], state: State, constants: Any, count: int) -> tuple[State, Tensor | None]:
        """Apply `step(state, constants) -> (state, metrics)` `count` times, never reading the device.

        Returns the last state and the metrics as [drop, metric, iteration], or None if count is 0.
        """
        if count == 0:
            return state, None
        drops = len(tensors_in(state)[0])
        (*tensors, metrics), again = self._first_step(step, state, constants)
        history = metrics.new_empty(count, *metrics.shape)
        history[0] = metrics
        if self.device.type == "cuda" and count >= _WORTH_CAPTURING:
            tensors = _replay_on_cuda(again, tensors, history[1:])
        else:
            for iteration in range(1, count):
                *tensors, history[iteration] = again(tensors)
        return _first_drops(with_tensors(state, tensors), drops), history.flatten(2).permute(1, 2, 0)[:drops]


def _replay_on_cuda(step: FlatStep, state: list[Tensor], history: Tensor) -> list[Tensor]:
    """Capture one step as a CUDA graph that writes its result over its own input, and replay it."""
    with torch.cuda.device(history.device):
        state = [tensor.clone(memory_format=torch.contiguous_format) for tensor in state]
        warm_up = torch.cuda.Stream()
        warm_up.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(warm_up):
            step(state)
        torch.cuda.current_stream().wait_stream(warm_up)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=warm_up):
            *following, metrics = step(state)
            for target, source in zip(state, following, strict=True):
                target.copy_(source)
        for row in history:
            graph.replay()
            row.copy_(metrics)
    return state
