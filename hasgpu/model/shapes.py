"""Fields as people write them (arrays, lists, single numbers), made into tensors with the drop first."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hasgpu.errors import InputError, shown

Axes = tuple[str, ...]
Array = np.ndarray[Any, Any]


def _kind(value: object) -> str:
    if isinstance(value, list | tuple | dict):
        return "an object" if isinstance(value, dict) else "a list"
    return "null" if value is None else shown(value)


def _stacked(name: str, rows: list[Array], axes: Axes) -> Array:
    """Only the numbers of tasks may differ. Tasks of 0 bits fill the shorter rows."""
    if axes[-1] == "tasks" and any(row.ndim for row in rows):
        rows = [np.atleast_1d(row) for row in rows]
        tasks = max(1, *(row.shape[-1] for row in rows))
        rows = [
            np.concatenate([row, np.zeros((*row.shape[:-1], tasks - row.shape[-1]), row.dtype)], -1) for row in rows
        ]

    def size(row: Array) -> str:
        return " by ".join(f"{n} {axis}" for n, axis in zip(row.shape, axes[-row.ndim :], strict=False)) or "one number"

    for index, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise InputError(f"{name}[{index}] has {size(row)} and {name}[0] has {size(rows[0])}; they must agree.")
    return np.stack(rows)


def as_array(name: str, value: Any, axes: Axes) -> Array:
    """`axes` are the most that the value may have."""
    if hasattr(value, "__array__"):
        array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
        if array.dtype.kind in "iuf":
            return np.array(array, np.float32 if array.dtype == np.float32 else np.float64, order="C")
        value = array.tolist()
    listed = isinstance(value, list | tuple | range) and axes
    if set(map(type, value if listed else [value])) <= {int, float}:
        try:
            return np.array(value, np.float64)
        except OverflowError:
            raise InputError(f"{name} holds a huge number. Check its unit.") from None
    if not listed:
        raise InputError(f"{name} is {_kind(value)}; it must be a number{' or a list of numbers' if axes else ''}.")
    return _stacked(name, [as_array(f"{name}[{index}]", item, axes[1:]) for index, item in enumerate(value)], axes)


def as_batch(values: dict[str, Any], axes: dict[str, Axes]) -> dict[str, Tensor]:
    """A field without the drop axis holds for every drop, and one number for every device, station or task.

    A flat list where rows are due gives each device one number. What still does not fit is left to the checks.
    """
    home = next((value.device for value in values.values() if isinstance(value, Tensor)), "cpu")
    fields = {
        name: value
        if isinstance(value, Tensor)
        else torch.from_numpy(as_array(name, value, ("drops", "individuals", *axes[name]))).to(home)
        for name, value in values.items()
    }
    leading = max((v.shape[: max(v.dim() - len(axes[name]), 0)] for name, v in fields.items()), key=len) or (1,)
    sizes: dict[str, int] = {}
    for name, field in fields.items():
        if field.dim() == 1 and len(axes[name]) == 2 and name != "task_cycles_per_bit":
            field = fields[name] = field[:, None]
        if field.dim() >= len(axes[name]):
            sizes = dict(zip(reversed(axes[name]), reversed(field.shape), strict=False)) | sizes

    def whole(field: Tensor, own: Axes) -> Tensor:
        if field.dim() > len(own):
            return field
        shape = *field.shape, *(sizes.get(axis, 1) for axis in own[field.dim() :])
        return field[(..., *[None] * (len(own) - field.dim()))].expand(*leading, *shape).contiguous()

    return {name: whole(field, axes[name]) for name, field in fields.items()}
