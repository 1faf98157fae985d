"""What compiled code depends on in a call: the function, and the types and fixed sizes of its arguments."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.eager import Call
from hasgpu.backend.layout import map_tensors

LONG = 3  # the rows of a slot whose device axis is too long for an index of 32 bits


class CompileError(Exception):
    """The message names the cause."""


class BuildError(CompileError):
    """The machine is the cause, as with a full disk, and not the function. Another try may succeed."""


@dataclasses.dataclass(frozen=True)
class Slot:
    """A tensor of any number of drops."""

    dtype: torch.dtype
    tasks: int  # 0 for a tensor with no axes
    rows: int  # the length of the device axis: 1, LONG, or 2 for any other
    lanes: int


class Signature(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # with a Slot in place of each tensor
    is_step: bool  # (state, constants) -> (state, metrics), to be repeated

    @property
    def name(self) -> str:
        return f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}"


def _slot(values: Tensor) -> Slot:
    _, tasks, rows, lanes = values.shape or (1, 0, 1, 1)
    return Slot(values.dtype, tasks, LONG if rows >= 2**31 else min(rows, 2), lanes)


def signature_of(call: Call) -> Signature:
    return Signature(call.function, map_tensors(_slot, call.arguments), call.steps is not None)
