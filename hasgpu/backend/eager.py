"""Runs a function op by op, as torch does."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from hasgpu.backend.cancelling import checkpoint
from hasgpu.backend.layout import leaves_of, map_tensors, tensors_in, with_tensors


class Call(NamedTuple):
    """`function(*arguments)` once, or `steps` times as `step(state, constants) -> (state, metrics or None)`.

    A run of steps gives the last state, and the metrics as [step, drop, ...].
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    steps: int | None

    @property
    def drops(self) -> int:
        return max(len(values) for values in tensors_in(self.arguments) if values.dim())

    @property
    def shapes(self) -> tuple[Any, ...]:
        """Equal for calls that differ only in their tensors' values and the number of steps."""
        leaves = [(leaf.shape, leaf.dtype) if isinstance(leaf, Tensor) else leaf for leaf in leaves_of(self.arguments)]
        return self.function, self.steps is None, *leaves

    def of_drops(self, drops: slice | list[int]) -> "Call":
        """A tensor that all drops share is repeated for each."""
        count = self.drops
        whole = map_tensors(lambda values: values.expand(count, -1, -1, -1) if values.dim() else values, self.arguments)
        return self._replace(arguments=some_drops(whole, drops))


def some_drops(tree: Any, drops: slice | list[int] | Tensor) -> Any:
    """The drop is the fourth axis from the end."""
    return map_tensors(lambda values: values[..., drops, :, :, :] if values.dim() else values, tree)


def with_drops(tree: Any, drops: slice | Tensor, part: Any) -> Any:
    """The inverse of some_drops."""

    def merged(whole: Tensor, own: Tensor) -> Tensor:
        if not whole.dim():
            return own
        whole = whole.clone()
        whole[..., drops, :, :, :] = own
        return whole

    return with_tensors(tree, list(map(merged, tensors_in(tree), tensors_in(part))))


def run(call: Call) -> Any:
    if call.steps is None:
        return call.function(*call.arguments)
    (state, constants), history = call.arguments, None
    for step in range(call.steps):
        checkpoint()
        state, metrics = call.function(state, constants)
        if metrics is not None:
            history = metrics.new_empty(call.steps, *metrics.shape) if history is None else history
            history[step] = metrics
    return state, history
