"""What Octave's `save -hdf5` writes. Each variable is a group with a `type` and a `value`, whose axes are reversed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hasgpu.errors import InputError
from hasgpu.files.storage import require_few


def is_a_variable(item: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in item.attrs


def kind_of(variable: Any) -> str:
    """Such as "float matrix" or "scalar struct"."""
    return bytes(_own(variable, "type")[()]).decode(errors="replace")


def _own(group: Any, name: str) -> Any:
    import h5py

    item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
    if item is None or getattr(item, "external", None) or getattr(item, "is_virtual", False):
        raise InputError(f"{group.name} has its {name} in another file, or none. Save it whole.")
    return item


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """The variables of a file, the fields of a struct's value, or the items of a cell array's."""
    import h5py

    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return ((name, group[name]) for name in names if is_a_variable(group[name]))


def _numbers(dataset: Any) -> Any:
    require_few(dataset.size or 0)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def shape_of(variable: Any) -> tuple[int, ...] | None:
    """None unless it is a plain array of numbers."""
    kind, value = kind_of(variable), _own(variable, "value")
    if "sparse" in kind:
        return int(_own(value, "nr")[()]), int(_own(value, "nc")[()])
    is_plain = kind.endswith(("matrix", "scalar")) and "bool" not in kind and "OCTAVE_EMPTY_MATRIX" not in value.attrs
    return tuple(value.shape[::-1]) if is_plain and hasattr(value, "shape") else None


def value_of(variable: Any) -> Any:
    """A struct becomes a dict, and several of them or a cell array a list."""
    kind, value = kind_of(variable), _own(variable, "value")
    if kind == "cell":
        return [value_of(item) for _, item in sorted(members(value), key=lambda member: int(member[0].lstrip("_")))]
    if kind.endswith("struct"):
        fields = {name: value_of(field) for name, field in members(value)}
        if kind == "scalar struct":
            return fields
        return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    if "sparse" in kind:
        import scipy.sparse

        require_few(math.prod(shape := shape_of(variable) or ()))
        parts = tuple(_numbers(_own(value, name)).ravel() for name in ("data", "ridx", "cidx"))
        (matrix := scipy.sparse.csc_array(parts, shape)).check_format()
        return matrix.toarray()
    if kind.endswith("range"):
        base, limit, increment = value[()].tolist()
        require_few(count := math.floor((limit - base) / increment + 1e-9) + 1 if increment else limit)
        return base + increment * np.arange(count)
    if not hasattr(value, "dtype") or "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return np.empty(0)
    return _numbers(value).T
