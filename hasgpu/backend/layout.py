"""The axes of every tensor inside a search, and reductions over them.

All are [drop, task, device, individual], with size 1 where an axis does not apply, so everything
broadcasts. The individual is innermost because that is the axis the compiler vectorises.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

DROP, TASK, DEVICE, INDIVIDUAL = range(4)

# Up to here, compiled code compares every pair of devices faster than it scatters them into groups.
PAIRWISE_DEVICES = 64

Tree = TypeVar("Tree")


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply a function to each tensor in nested (named) tuples."""
    if not isinstance(tree, tuple):
        return function(tree) if isinstance(tree, Tensor) else tree
    mapped = [map_tensors(function, branch) for branch in tree]
    return tree._make(mapped) if hasattr(tree, "_make") else tuple(mapped)


def tensors_in(tree: object) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [tensor for branch in tree for tensor in tensors_in(branch)]
    return [tree] if isinstance(tree, Tensor) else []


def with_tensors(tree: Tree, tensors: list[Tensor]) -> Tree:
    """The inverse of tensors_in."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)


def positions(like: Tensor, axis: int) -> Tensor:
    """0, 1, 2, ... along one axis of `like`."""
    shape = [1] * like.dim()
    shape[axis] = -1
    return torch.arange(like.shape[axis], device=like.device).view(shape)


def take(values: Tensor, axis: int, index: Tensor) -> Tensor:
    """torch.gather, broadcasting over the other axes."""
    shape = [a if b == 1 else b for a, b in zip(values.shape, index.shape, strict=True)]
    shape[axis] = -1
    return values.expand(shape).gather(axis, index.expand(shape))


def stored(values: Tensor) -> Tensor:
    """Have the compiler compute this once, not again inside each loop that reads it."""
    return values.as_strided(values.shape, values.stride()) if torch.compiler.is_compiling() else values


def at_most(values: Tensor, high: Tensor | float) -> Tensor:
    """torch.minimum, without the care for NaN that triples its cost in compiled code."""
    return torch.where(values > high, high, values)


def at_least(values: Tensor, low: Tensor | float) -> Tensor:
    return torch.where(values < low, low, values)


def within(values: Tensor, low: Tensor | float, high: Tensor | float) -> Tensor:
    return at_most(at_least(values, low), high)


def over_tasks(values: Tensor) -> Tensor:
    """A sum over tasks, written out where they are few, so that it fuses with what comes before and after."""
    if values.shape[TASK] > 4:
        return total(values, TASK)
    first, *others = values.split(1, TASK)
    return sum(others, first)


def total(values: Tensor, axis: int) -> Tensor:
    """A sum that keeps its axis, and whose rounding does not depend on the other drops in the batch.

    Eager torch.sum picks its order from the whole shape and the thread count. A compiled kernel has one.
    """
    if torch.compiler.is_compiling():
        return values.sum(axis, keepdim=True)
    while (size := values.shape[axis]) > 1:
        half = size // 2
        folded = values.narrow(axis, 0, half) + values.narrow(axis, half, half)
        if size % 2:
            folded.narrow(axis, 0, 1).add_(values.narrow(axis, size - 1, 1))
        values = folded
    return values


def mean(values: Tensor, axis: int) -> Tensor:
    return total(values, axis) / values.shape[axis]


def group_total(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """Sum integers into groups along the device axis. Integers add to the same result in any order."""
    shape = list(values.shape)
    shape[DEVICE] = groups
    return values.new_zeros(shape).scatter_add(DEVICE, group, values)


def total_over_group(values: Tensor, group: Tensor) -> Tensor:
    """For each device, the sum over the devices in its group, by comparing every pair."""
    together = group[:, :, :, None] == group[:, :, None]
    return total(torch.where(together, values[:, :, None], 0), DEVICE + 1).squeeze(DEVICE + 1)
