"""What scenarios and decisions share: tensors with the drop first, and checks on them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from hasgpu.errors import InputError
from hasgpu.model import shapes
from hasgpu.settings import Rule, number, or_zero


class Spec(NamedTuple):
    """The axes of a field after the drop, and the values that it accepts."""

    axes: tuple[str, ...]
    low: float
    high: float
    hint: str = ""
    zero_too: bool = False
    whole: bool = False

    @property
    def rule(self) -> Rule:
        """For a config key, which has no use for a 0 that stands for nothing."""
        return dataclasses.replace(number(self.low, self.high), hint=self.hint)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    SPECS: ClassVar[dict[str, Spec]]

    @property
    def _specs(self) -> dict[str, Spec]:
        """Of the fields that this batch has."""
        return self.SPECS

    def _make_tensors(self) -> None:
        given: dict[str, Any] = {name: getattr(self, name) for name in self._specs}
        if all(value is not None for value in given.values()):  # else the checks name it
            for name, values in shapes.as_batch(given, {name: s.axes for name, s in self._specs.items()}).items():
                exact = self._specs[name].whole and values.is_floating_point() and (values == values.long()).all()
                object.__setattr__(self, name, values.long() if exact else values)

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.SPECS))))

    def __getitem__(self, drops: int | slice | Sequence[int] | Tensor) -> Self:
        """Some of the drops, still as a batch."""
        index = [range(len(self))[drops]] if isinstance(drops, int) else drops
        return self._map(lambda values: values[index])

    def to(self, device: torch.device | str) -> Self:
        return self._map(lambda values: values.to(device))

    @classmethod
    def cat(cls, batches: Sequence[Self]) -> Self:
        """Join batches of one size along the drop axis."""
        kinds = {
            frozenset((name, v if isinstance(v, str) else v.shape[1:]) for name, v in vars(batch).items())
            for batch in batches
        }
        if len(kinds) != 1:
            raise InputError(
                "cat needs one or more batches with equal numbers of devices, stations and tasks, the same access and"
                " offloading, and the same other options and variables."
            )
        names = [name for name, values in vars(batches[0]).items() if not isinstance(values, str)]
        return cls(**vars(batches[0]) | {name: torch.cat([getattr(b, name) for b in batches]) for name in names})

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(**{name: v if isinstance(v, str) else function(v) for name, v in vars(self).items()})

    def _check_shapes(self, sizes: dict[str, tuple[int, str]], leading: tuple[str, ...] = ("drops",)) -> None:
        """`sizes` maps each axis that is already known to its length and to what fixed it."""
        for name, spec in self._specs.items():
            values, axes = getattr(self, name), (*leading, *spec.axes)
            if not isinstance(values, Tensor) or values.is_complex() or values.dtype == torch.bool:
                raise InputError(f"{name} must be a tensor, array or list of real numbers, shaped [{', '.join(axes)}].")
            if values.dim() != len(axes) or not values.numel():
                raise InputError(f"{name} has shape {list(values.shape)}; it must be [{', '.join(axes)}], not empty.")
            for axis, size in zip(axes, values.shape, strict=True):
                expected, source = sizes.setdefault(axis, (size, name))
                if size != expected:
                    raise InputError(f"{name} has {size} {axis}, but {source} has {expected}; they must agree.")

    def _check_values(self, names: Iterable[str]) -> None:
        specs = self._specs
        for name in names:
            values, spec = getattr(self, name), specs[name]
            least, most = values.detach().aminmax()
            if not spec.low <= least.item() <= most.item() <= spec.high:
                good = (values.double() >= spec.low) & (values.double() <= spec.high) | (values == 0) & spec.zero_too
                refuse_first(name, values, ~good, or_zero(spec.rule) if spec.zero_too else spec.rule)


def refuse_first(name: str, values: Tensor, bad: Tensor, rule: Rule) -> None:
    """Raise InputError for the first bad value, if there is one."""
    if bad.any():
        index = torch.unravel_index(bad.flatten().to(torch.uint8).argmax(), bad.shape)
        place = "".join(f"[{int(i)}]" for i in index[len(values) == 1 :])
        raise InputError(f"{name}{place} is {values[index].item():g}; it must be {rule.wanted}. {rule.hint}".strip())
