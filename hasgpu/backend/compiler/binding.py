"""A program, for tensors of some shapes: what to allocate, and where each drop lies in every tensor."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hasgpu.backend.compiler.traced import AXES, Traced
from hasgpu.backend.compiler.tracing import Trace
from hasgpu.backend.eager import Call
from hasgpu.backend.layout import IOT_DEVICE, tensors_in, with_tensors


class IndexOutOfRange(Exception):
    """Compiled code has met one. Eager code can tell where."""


def words(values: Sequence[int]) -> Any:
    return (ctypes.c_int64 * len(values))(*values)


class Binding:
    def __init__(self, trace: Trace, call: Call, truth_dtype: torch.dtype) -> None:
        """`truth_dtype` is what the target keeps a bool as."""
        program, inputs = trace.program, tensors_in(call.arguments)
        self.trace, self.drops, self._truth_dtype = trace, call.drops, truth_dtype
        shapes = [values.shape or (1, 1, 1, 1) for values in inputs]
        self.lengths = [shape[IOT_DEVICE] for shape in shapes]
        for shape, argument in zip(shapes, program.tensors, strict=False):
            if shape[0] not in (1, self.drops) or shape[IOT_DEVICE] != self.rows(argument.rows):
                raise ValueError(f"A tensor of shape {list(shape)} does not broadcast with the others.")
        self._outputs: list[Traced] = tensors_in(trace.returned, Traced)
        self._shapes = [
            (self.drops, argument.tasks, self.rows(argument.rows), program.lanes if argument.wide else 1)
            for argument in program.tensors[program.inputs :]
        ]
        dtypes = [self._in_memory(values.dtype) for values in (*inputs, *self._outputs)]
        self.drop_bytes = [
            math.prod(shape[1:]) * dtype.itemsize if shape[0] == self.drops else 0
            for shape, dtype in zip((*shapes, *self._shapes), dtypes, strict=True)
        ]
        self.values = sum(math.prod(shape[1:]) for shape in shapes[: program.carried or None])  # a measure of a step

    def rows(self, of: int | None) -> int:
        return 1 if of is None else self.lengths[of]

    def _in_memory(self, dtype: torch.dtype) -> torch.dtype:
        return self._truth_dtype if dtype is torch.bool else dtype

    def inputs(self, call: Call) -> list[Tensor]:
        given = tensors_in(call.arguments)
        return [(v.to(self._truth_dtype) if v.dtype is torch.bool else v).contiguous() for v in given]

    def outputs_to_allocate(self, call: Call) -> list[tuple[tuple[int, ...], torch.dtype]]:
        """All but the state have the step as their first axis."""
        carried, steps = self.trace.program.carried, (call.steps,) if call.steps else ()
        return [
            (shape if number < carried else steps + shape, self._in_memory(output.dtype))
            for number, (shape, output) in enumerate(zip(self._shapes, self._outputs, strict=True))
        ]

    def returned(self, outputs: list[Tensor]) -> Any:
        """As the function returns them."""

        def restored(values: Tensor, traced: Traced) -> Tensor:
            values = values if values.dtype is traced.dtype else values.to(traced.dtype)
            return values if traced.rank == AXES else values[..., 0, 0, 0, 0]

        return with_tensors(self.trace.returned, list(map(restored, outputs, self._outputs)), Traced)
