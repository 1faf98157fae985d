"""Whether the card gives what the CPU gives."""

import math
from typing import Any

import torch
from torch import Tensor

from hasgpu.backend import eager
from hasgpu.backend.eager import Call
from hasgpu.backend.layout import map_tensors, tensors_in

_MOST_DROPS = 16  # of a batch, that the CPU repeats
_RELATIVE, _OF_THE_MEDIAN = 1e-3, 1e-6
_MOST_WRONG = 0.02  # of a result, against eager code: rounding turns a few near ties


def sample(call: Call, found: Any) -> tuple[Call, Any]:
    """Drops from all over the batch, on the CPU: their call, and what it gave."""
    drops = slice(None, None, math.ceil(call.drops / _MOST_DROPS))
    arguments, found = map_tensors(Tensor.cpu, (call.of_drops(drops).arguments, eager.some_drops(found, drops)))
    return call._replace(arguments=arguments), found


def _bits(values: Tensor) -> Tensor:
    """IEEE 754 leaves the bits of a NaN open, and a denormal that is only copied may stay or become zero."""
    if not values.is_floating_point():
        return values
    values = torch.where(values.abs() < torch.finfo(values.dtype).tiny, 0 * values, values)
    values = torch.where(values.isnan(), torch.nan, values)
    return values.view(torch.int32 if values.dtype == torch.float32 else torch.int64)


def difference(found: Any, expected: Any) -> str | None:
    """None if every bit agrees."""
    for number, (values, right) in enumerate(zip(tensors_in(found), tensors_in(expected), strict=True)):
        if (values.shape, values.dtype) != (right.shape, right.dtype):
            return f"its result {number} is {values.dtype} {list(values.shape)}, not {right.dtype} {list(right.shape)}"
        if wrong := int((_bits(values) != _bits(right)).sum()):
            return f"{wrong} of {values.numel()} values of its result {number} differ from the CPU's"
    return None


def _close(values: Tensor, exact: Tensor) -> Tensor:
    if not exact.is_floating_point():
        return values == exact
    values, exact = (v.double().clamp(-1e30, 1e30) for v in (values, exact))  # where float32 saturates
    typical = exact.abs().nan_to_num(0).median().item()
    return torch.isclose(values, exact, _RELATIVE, _OF_THE_MEDIAN * typical, equal_nan=True)


def disagreement(call: Call, found: Any) -> str | None:
    """With eager code on the CPU, which rounds otherwise. A value counts where float32 agrees with float64 there."""
    double = call._replace(arguments=map_tensors(lambda v: v.double() if v.is_floating_point() else v, call.arguments))
    results = found, eager.run(call), eager.run(double)
    for number, (values, rounded, exact) in enumerate(zip(*map(tensors_in, results), strict=True)):
        if values.shape != exact.shape:
            return f"its result {number} has the shape {list(values.shape)}, not {list(exact.shape)}"
        judged = _close(rounded, exact)
        wrong, count = int((judged & ~_close(values, exact)).sum()), int(judged.sum())
        if wrong > max(_MOST_WRONG * count, 1):
            return f"{wrong} of {count} values of its result {number} differ from the CPU's in float64"
    return None
