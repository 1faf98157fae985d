"""What scenarios and decisions share: tensors with the drop first, and checks on them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from hasgpu.errors import InputError
from hasgpu.settings import Rule, number


class Spec(NamedTuple):
    """The axes of a field after the drop, and the values that it accepts."""

    axes: tuple[str, ...]
    low: float
    high: float
    hint: str = ""

    @property
    def rule(self) -> Rule:
        return number(self.low, self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    SPECS: ClassVar[dict[str, Spec]]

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
        if not batches or len({tuple(v.shape[1:] for v in vars(batch).values()) for batch in batches}) > 1:
            raise InputError("cat needs one or more batches with equal numbers of devices, stations and tasks.")
        return cls(**{name: torch.cat([getattr(batch, name) for batch in batches]) for name in vars(batches[0])})

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(**{name: function(values) for name, values in vars(self).items()})

    def _check_fields(self, sizes: dict[str, tuple[int, str]], leading: tuple[str, ...] = ("drops",)) -> None:
        """`sizes` maps each axis that is already known to its length and to what fixed it."""
        for name, spec in self.SPECS.items():
            values, axes = getattr(self, name), (*leading, *spec.axes)
            if not isinstance(values, Tensor) or values.is_complex() or values.dtype == torch.bool:
                raise InputError(f"{name} must be a torch tensor of real numbers, shaped [{', '.join(axes)}].")
            if values.dim() != len(axes) or not values.numel():
                raise InputError(f"{name} has shape {list(values.shape)}; it must be [{', '.join(axes)}], not empty.")
            for axis, size in zip(axes, values.shape, strict=True):
                expected, source = sizes.setdefault(axis, (size, name))
                if size != expected:
                    raise InputError(f"{name} has {size} {axis}, but {source} has {expected}; they must agree.")
            least, most = values.detach().aminmax()
            if not spec.low <= least.item() <= most.item() <= spec.high:
                bad = ~((values.double() >= spec.low) & (values.double() <= spec.high))
                index = torch.unravel_index(bad.flatten().to(torch.uint8).argmax(), bad.shape)
                place = "".join(f"[{int(i)}]" for i in index[len(values) == 1 :])
                message = f"{name}{place} is {values[index].item():g}; it must be {spec.rule.wanted}. {spec.hint}"
                raise InputError(message.strip())
