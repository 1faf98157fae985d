"""Rules under which eager code has true and finite gradients. As for the compiler, the equations stay as written."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hasgpu.backend import layout
from hasgpu.backend.layout import IOT_DEVICE


def _finite(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.nan_to_num()


def with_finite_gradient(values: Any) -> Any:
    """The same values. Their gradient stops at the largest float, and a NaN in it, which is 0 times infinity, is 0."""
    if not (isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled()):
        return values
    values = values.view_as(values)
    values.register_hook(_finite)
    return values


def _quotient(dividend: Any, divisor: Any) -> Any:
    """torch.where gives the branch that it leaves out a gradient of 0, and there the divisor may be 0 too."""
    return with_finite_gradient(dividend) / with_finite_gradient(divisor)


def _heads_and_load(load: Tensor, group: Tensor, groups: int, most: Tensor) -> tuple[Tensor, Tensor]:
    """In floats, as a sum in fixed point has no gradient."""
    index = group.to(torch.int64)

    def summed(values: Tensor) -> Tensor:
        return layout.group_total(values, index, groups).gather(IOT_DEVICE, index)

    return summed(torch.ones_like(load)), summed(load)


def _total(values: Tensor, axis: int) -> Tensor:
    """One operation, whose rounding may depend on the batch."""
    return values.sum(axis, keepdim=True)


_RULES: dict[Any, Callable[..., Any]] = {
    Tensor.div: _quotient,
    Tensor.__rtruediv__: lambda divisor, dividend: _quotient(dividend, divisor),
    layout.heads_and_load: _heads_and_load,
    layout.total: _total,
}


class Differentiable(TorchFunctionMode):
    """A context for this thread."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return function(*arguments, **keywords) if keywords else _RULES.get(function, function)(*arguments)
