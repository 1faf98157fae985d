"""A step captured as a CUDA graph that writes its result over its own input."""

from collections.abc import Callable
from typing import Any

import torch

from hasgpu.backend.layout import map_tensors, tensors_in


def capture(work: Callable[[], None], gpu: torch.device) -> Callable[[], None]:
    """A function that does the work again on the same memory. Capturing does it once too."""
    with torch.cuda.device(gpu):
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            work()
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            work()
    return graph.replay


class Captured:
    """It serves every later call with the same shapes."""

    def __init__(self, step: Callable[..., Any], arguments: tuple[Any, ...], gpu: torch.device) -> None:
        self._arguments = map_tensors(lambda values: values.clone(memory_format=torch.contiguous_format), arguments)
        self._state = tensors_in(self._arguments[0])
        metrics = step(*self._arguments)[1]
        self._metrics = None if metrics is None else torch.empty_like(metrics)
        own = {values.untyped_storage().data_ptr() for values in self._state}

        def work() -> None:
            results = tensors_in(step(*self._arguments))
            results = [v.clone() if v.untyped_storage().data_ptr() in own else v for v in results]
            for target, source in zip(tensors_in((self._arguments[0], self._metrics)), results, strict=True):
                target.copy_(source)

        self._replay = capture(work, gpu)

    def run(self, arguments: tuple[Any, ...], steps: int) -> Any:
        for target, source in zip(tensors_in(self._arguments), tensors_in(arguments), strict=True):
            target.copy_(source)
        history = None if self._metrics is None else self._metrics.new_empty(steps, *self._metrics.shape)
        for step in range(steps):
            self._replay()
            if history is not None and self._metrics is not None:
                history[step] = self._metrics
        return map_tensors(torch.clone, self._arguments[0]), history
