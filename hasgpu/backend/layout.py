"""The axes of every tensor inside a search, and the operations that move values along them.

All are [drop, task, device, individual], with size 1 where an axis does not apply, so everything
broadcasts. The individual is innermost because that is the axis the compiler vectorises.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

DROP, TASK, IOT_DEVICE, INDIVIDUAL = range(4)  # a device is the paper's; torch's is `hardware` or `torch_device`

Tree = TypeVar("Tree")

# The compiler has a rule of its own for each function that is marked so, in compiler/rules.py.
_primitive = torch.overrides.wrap_torch_function(lambda *arguments: arguments)


def map_tensors(function: Callable[[Any], Any], tree: Any, kind: type = Tensor) -> Any:
    """Apply a function to each tensor, or each `kind`, in nested (named) tuples."""
    if not isinstance(tree, tuple):
        return function(tree) if isinstance(tree, kind) else tree
    mapped = [map_tensors(function, branch, kind) for branch in tree]
    return tree._make(mapped) if hasattr(tree, "_make") else tuple(mapped)


def leaves_of(tree: object) -> list[Any]:
    if not isinstance(tree, tuple):
        return [tree]
    leaves = []
    for branch in tree:
        leaves += leaves_of(branch) if isinstance(branch, tuple) else [branch]
    return leaves


def map_leaves(function: Callable[..., Any], first: Tree, *others: Any) -> Tree:
    """Apply a function to the leaves in each place of nested named tuples. Where the first has None, that stays."""
    tree: Any = first
    if isinstance(tree, tuple):
        return first._make(map_leaves(function, *each) for each in zip(tree, *others, strict=True))  # type: ignore
    return None if tree is None else function(tree, *others)  # type: ignore[return-value]


def tensors_in(tree: object, kind: type = Tensor) -> list[Any]:
    return [leaf for leaf in leaves_of(tree) if isinstance(leaf, kind)]


def with_tensors(tree: Tree, tensors: list[Any], kind: type = Tensor) -> Tree:
    """The inverse of tensors_in."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree, kind)


def repeat_individual(tree: Tree, count: int) -> Tree:
    """A population of so many copies of the one individual."""
    repeated: Tree = map_tensors(lambda values: values.repeat(1, 1, 1, count), tree)
    return repeated


@_primitive
def positions(like: Tensor, axis: int) -> Tensor:
    """0, 1, 2, ... along one axis of `like`."""
    shape = [1] * like.dim()
    shape[axis] = -1
    return torch.arange(like.shape[axis], device=like.device).view(shape)


@_primitive
def take(values: Tensor, axis: int, index: Tensor) -> Tensor:
    """torch.gather, broadcasting over the other axes."""
    shape = [a if b == 1 else b for a, b in zip(values.shape, index.shape, strict=True)]
    shape[axis] = -1
    return values.expand(shape).gather(axis, index.to(torch.int64).expand(shape))


@_primitive
def neighbours(values: Tensor) -> Tensor:
    """Each individual's value at the one half a population away. The last of an odd number is its own."""
    half = values.shape[INDIVIDUAL] // 2
    swapped = values[..., : 2 * half].unflatten(INDIVIDUAL, (2, half)).flip(INDIVIDUAL).flatten(INDIVIDUAL)
    return torch.cat([swapped, values[..., -1:]], INDIVIDUAL) if values.shape[INDIVIDUAL] % 2 else swapped


@_primitive
def stored(values: Tensor) -> Tensor:
    """Have the compiler compute this once, not again inside each loop that reads it."""
    return values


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


@_primitive
def total(values: Tensor, axis: int) -> Tensor:
    """A sum that keeps its axis, and whose rounding does not depend on the other drops in the batch.

    Eager torch.sum picks its order from the whole shape and the thread count. A compiled kernel has one.
    """
    while (size := values.shape[axis]) > 1:
        half = size // 2
        folded = values.narrow(axis, 0, half) + values.narrow(axis, half, half)
        if size % 2:
            folded.narrow(axis, 0, 1).add_(values.narrow(axis, size - 1, 1))
        values = folded
    return values


def mean(values: Tensor, axis: int) -> Tensor:
    return total(values, axis) / values.shape[axis]


@_primitive
def median(values: Tensor) -> Tensor:
    """Over the individuals that are not NaN; of an even number, the lower one."""
    last = (values == values).sum(INDIVIDUAL, keepdim=True).clamp(min=1) - 1
    return values.sort(INDIVIDUAL).values.gather(INDIVIDUAL, last // 2)


def _empty_groups(values: Tensor, groups: int) -> Tensor:
    shape = list(values.shape)
    shape[IOT_DEVICE] = groups
    return values.new_zeros(shape)


def group_total(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """Sum into groups along the device axis. Only integers add to the same result in any order."""
    return _empty_groups(values, groups).scatter_add(IOT_DEVICE, group, values)


@_primitive
def group_sum(values: Tensor, group: Tensor, groups: int, most: Tensor) -> Tensor:
    """Sum floats into groups, in fixed point. No sum is further from 0 than `most`."""
    unit = at_least(most, 1e-20) * 2.0**-44
    return group_total((values / unit).to(torch.int64), group.to(torch.int64), groups).to(values.dtype) * unit


@_primitive
def group_highest(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """The highest value in each group, and at least 0."""
    return _empty_groups(values, groups).scatter_reduce(IOT_DEVICE, group.to(torch.int64), values, "amax")


@_primitive
def heads_and_load(load: Tensor, group: Tensor, groups: int, most: Tensor) -> tuple[Tensor, Tensor]:
    """For each device, the number of devices in its group, and the sum of their loads, which is at most `most`."""
    # Fixed point is exact in any order, and so repeatable on CUDA too.
    exact, index = load.dtype == torch.float64, group.to(torch.int64)
    unit = most * (2.0**-61 if exact else 2.0**-44)
    units = (load / unit).to(torch.int64)

    def summed(values: Tensor) -> Tensor:
        return group_total(values, index, groups).gather(IOT_DEVICE, index)

    if exact:
        heads, units = summed(torch.ones_like(units)), summed(units)
    else:  # float32 leaves room to count heads in the low bits of the same sum
        packed = stored(summed((units << 18) + 1))
        heads, units = (packed & (2**18 - 1)).to(torch.int32), packed >> 18
    return heads.to(load.dtype), units.to(load.dtype) * unit


@_primitive
def sum_after(values: Tensor, group: Tensor, rank: Tensor, groups: int) -> Tensor:
    """For each device, the sum over those of its group that have a higher rank, which is below the number of devices.

    Nothing is subtracted, as the values may span many decades.
    """
    values, group, rank = torch.broadcast_tensors(values, group.long(), rank)
    devices, reach = values.shape[IOT_DEVICE], 1
    order = (group * devices + rank).argsort(dim=IOT_DEVICE)
    group = group.gather(IOT_DEVICE, order)

    def further_on(sums: Tensor, reach: int) -> Tensor:
        within_group = torch.where(group[:, :, reach:] == group[:, :, :-reach], sums[:, :, reach:], 0)
        return torch.nn.functional.pad(within_group, (0, 0, 0, reach))

    sums = further_on(values.gather(IOT_DEVICE, order), 1)
    while reach < devices:
        sums, reach = sums + further_on(sums, reach), 2 * reach
    return torch.empty_like(sums).scatter_(IOT_DEVICE, order, sums)
