"""All that a .mat, .npz or HDF5 file holds, as arrays in dicts and lists. Nothing is unpickled."""

import io
import math
import zipfile
from typing import Any

import numpy as np

from hasgpu.errors import InputError, first_line
from hasgpu.files import kinds, octave
from hasgpu.files.storage import require_few


def _npz(file: io.BytesIO) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        require_few(max((member.file_size / 8 for member in archive.infolist()), default=0))
    with np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _from_scipy(value: Any) -> Any:
    """A struct becomes a dict, and several of them or a cell array a list."""
    if hasattr(value, "toarray"):
        return value.toarray()
    if not isinstance(value, np.ndarray) or not (value.dtype.names or value.dtype.hasobject):
        return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value
    items = value.ravel("F")
    if names := value.dtype.names:
        records = [{name: _from_scipy(item[name]) for name in names} for item in items]
        return records[0] if len(records) == 1 else records
    return [_from_scipy(item) for item in items]


def _mat(file: io.BytesIO) -> dict[str, Any]:
    import scipy.io

    require_few(max((math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)), default=0))
    return {name: _from_scipy(value) for name, value in scipy.io.loadmat(file).items() if not name.startswith("__")}


def _from_hdf5(item: Any, is_matlab: bool) -> Any:
    """MATLAB's version 7.3 stores the axes in reverse, and the items of a struct or cell array as references."""
    import h5py

    if octave.is_a_variable(item):
        return octave.value_of(item)
    if isinstance(item, h5py.Group):
        own = [name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink) and name[0] != "#"]
        fields = {name: _from_hdf5(item[name], is_matlab) for name in own}
        is_struct_array = item.name != "/" and fields and all(isinstance(each, list) for each in fields.values())
        if not is_struct_array:
            return fields
        return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    if item.external or item.is_virtual:
        raise InputError(f"{item.name} has its data in other files. Save it whole.")
    require_few(item.size or 0)
    values = np.asarray(item[()])
    if h5py.check_ref_dtype(item.dtype):
        return [_from_hdf5(item.file[reference], is_matlab) for reference in values.ravel()]
    return values.T if is_matlab else values


def read_variables(content: bytes) -> dict[str, Any]:
    kind, file = kinds.kind_of(content), io.BytesIO(content)
    try:
        if kind == kinds.ZIP:
            return _npz(file)
        if b"\x89HDF" not in (content[:4], content[512:516]):
            return _mat(file)
        import h5py

        with h5py.File(file, "r") as opened:
            return dict(_from_hdf5(opened, kind == kinds.MATLAB))
    except InputError:
        raise
    except Exception as error:  # the three libraries have no common type for a damaged file
        raise InputError(f"this is {kind} that cannot be read ({first_line(error)}). Save it again.") from None
