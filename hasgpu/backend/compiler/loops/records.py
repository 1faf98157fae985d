"""Typed records for scalar loops. A class declares the fields, and a structured array of NumPy holds them."""

import functools
import typing
from typing import Annotated, Any, Protocol, Self, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Rough = Annotated[float, np.float32]  # for a field that no proof reads
Exact32 = Annotated[float, np.float32]  # for one that is only ever given a float32
Index = Annotated[int, np.int32]

Record = TypeVar("Record")


class Records(Protocol[Record]):
    """A number gives a record, and a field's name gives that field of all of them."""

    dtype: np.dtype[np.void]
    nbytes: int

    @overload
    def __getitem__(self, index: int, /) -> Record: ...
    @overload
    def __getitem__(self, field: str, /) -> NDArray[Any]: ...
    @overload
    def __getitem__(self, some: slice | NDArray[Any], /) -> Self: ...
    def __setitem__(
        self, index: int | str | slice | NDArray[Any], value: Record | Self | NDArray[Any] | float
    ) -> None: ...
    def __len__(self) -> int: ...
    def copy(self) -> Self: ...
    def reshape(self, *shape: int) -> Self: ...


@functools.cache
def _dtype(kind: type) -> np.dtype[np.void]:
    def of_field(hint: Any) -> Any:
        if typing.get_origin(hint) is Annotated:
            return typing.get_args(hint)[1]
        return hint if hint in (float, int, bool) else _dtype(hint)

    fields = typing.get_type_hints(kind, include_extras=True)
    layout = np.dtype([(name, of_field(hint)) for name, hint in fields.items()], align=True)
    return np.dtype((np.record, layout))  # so that plain Python, too, reads a field as an attribute


def records(kind: type[Record], count: int, **fields: Any) -> Records[Record]:
    """A field that is not given is 0."""
    made: Any = np.zeros(count, _dtype(kind))  # type: ignore[arg-type]
    for name, values in fields.items():
        made[name] = values
    return typing.cast(Records[Record], made)


def resized(old: Records[Record], used: int, size: int) -> Records[Record]:
    """A copy of the first `used`, with room for `size`. NumPy copies bytes many times as fast as records."""
    new: Any = np.empty(size * old.dtype.itemsize, np.uint8)
    new[: used * old.dtype.itemsize] = np.asarray(old[:used]).view(np.uint8)
    return typing.cast(Records[Record], new.view(old.dtype))
