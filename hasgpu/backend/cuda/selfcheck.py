"""Whether a fast way of running a call gives what the CPU gives in float64."""

from typing import Any

import torch
from torch import Tensor

from hasgpu.backend import eager
from hasgpu.backend.eager import Call
from hasgpu.backend.layout import map_tensors, tensors_in

_RELATIVE, _OF_THE_MEDIAN = 1e-3, 1e-6


def _agree(values: Tensor, exact: Tensor) -> Tensor:
    if not exact.is_floating_point():
        return values == exact
    values, exact = (v.double().clamp(-1e30, 1e30) for v in (values, exact))  # where float32 saturates
    typical = exact.abs().nan_to_num(0).median().item()
    return torch.isclose(values, exact, _RELATIVE, _OF_THE_MEDIAN * typical, equal_nan=True)


def disagreement(call: Call, found: Any, most_wrong: float = 0.25, fewest_judged: int = 16) -> str | None:
    """`found` is what the call gave. The first and last drops are compared, where float32 itself is right.

    A share of each result may be wrong, as rounding turns a few near ties. A fault turns most.
    """
    ends = sorted({0, call.drops - 1})
    single = call._replace(arguments=map_tensors(Tensor.cpu, call.of_drops(ends).arguments))
    double = single._replace(
        arguments=map_tensors(lambda v: v.double() if v.is_floating_point() else v, single.arguments)
    )
    results = eager.some_drops(found, ends), eager.run(single), eager.run(double)
    for number, (values, rounded, exact) in enumerate(zip(*map(tensors_in, results), strict=True)):
        if values.shape != exact.shape:
            return f"its result {number} has the shape {list(values.shape)}, not {list(exact.shape)}"
        judged = _agree(rounded, exact)
        wrong, count = int((judged & ~_agree(values.cpu(), exact)).sum()), int(judged.sum())
        if count >= fewest_judged and wrong > most_wrong * count:
            return f"{wrong} of {count} values of its result {number} differ from the CPU's in float64"
    return None


def identical(first: Any, second: Any) -> bool:
    pairs = zip(tensors_in(first), tensors_in(second), strict=True)
    return all(bool(((a == b) | (a.isnan() & b.isnan())).all()) for a, b in pairs)
