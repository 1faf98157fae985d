"""One numeric array out of a .npy, .npz, .mat or CSV file. Nothing is unpickled."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from hasgpu import limits
from hasgpu.errors import InputError, first_line, naming, shown
from hasgpu.files import kinds, matrices, octave, storage

Array = np.ndarray[Any, Any]

_SAVING = "save the gains with numpy.save, as CSV, or with save('-v7', ...)"
_MATLAB_NUMBERS = {
    "double",
    "single",
    "sparse",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


class _Entry(NamedTuple):
    shape: tuple[int, ...]
    other_kind: str  # what it is, if not numbers
    read: Callable[[], Array]


def _npy(opened: Callable[[], IO[bytes]]) -> _Entry:
    formats: Any = np.lib.format
    header = formats.read_array_header_1_0 if formats.read_magic(file := opened()) == (1, 0) else None
    shape, _, dtype = (header or formats.read_array_header_2_0)(file)
    kind = "" if dtype.kind in "iufc" else "pickled Python objects" if dtype.hasobject else str(dtype)
    return _Entry(shape, kind, lambda: formats.read_array(opened(), allow_pickle=False))


def _mat(file: IO[bytes]) -> dict[str, _Entry]:
    import scipy.io
    import scipy.sparse

    def read(name: str) -> Array:
        values = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
        return np.asarray(values.toarray() if scipy.sparse.issparse(values) else values)

    return {
        name: _Entry(shape, "" if kind in _MATLAB_NUMBERS else kind, functools.partial(read, name))
        for name, shape, kind in scipy.io.whosmat(file)
    }


def _hdf5(file: Any, from_matlab: bool) -> dict[str, _Entry]:
    """MATLAB's version 7.3 stores the axes in reverse, and a complex number as a record."""
    entries, way = {}, -1 if from_matlab else 1

    def read(item: Any) -> Array:
        values = item[()]
        values = np.asarray(values["real"] + 1j * values["imag"] if values.dtype.names else values)
        return values.T if from_matlab else values

    def visit(name: str, item: Any) -> None:
        if hasattr(item, "dtype") and getattr(item, "shape", None) is not None and not name.startswith("#"):
            kind = item.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            if item.external or item.is_virtual:
                kind = "data in other files"
            elif "MATLAB_sparse" in item.parent.attrs or item.attrs.get("MATLAB_empty"):
                kind = "empty, or part of a sparse matrix"
            elif kind in _MATLAB_NUMBERS:
                kind = "" if item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag") else str(item.dtype)
            entries[name.replace("/", ".")] = _Entry(item.shape[::way], kind, functools.partial(read, item))

    file.visititems(visit)
    return entries


def _from_octave(group: Any, prefix: str = "") -> dict[str, _Entry]:
    """A field of a struct is struct.field."""
    entries: dict[str, _Entry] = {}
    for name, variable in octave.members(group):
        kind, shape = octave.kind_of(variable), octave.shape_of(variable)
        if kind == "scalar struct":
            entries |= _from_octave(variable["value"], f"{prefix}{name}.")
        else:
            read = functools.partial(octave.value_of, variable)
            entries[prefix + name] = _Entry(shape or (), kind if shape is None else "", read)
    return entries


@contextlib.contextmanager
def _entries(file: IO[bytes], path: storage.PathLike) -> Iterator[dict[str, _Entry]]:
    """By what the file holds, whatever its name says."""
    start = file.read(2000)
    kind = kinds.kind_of(start)

    def rewound() -> IO[bytes]:
        file.seek(0)
        return file

    if kind == kinds.NUMPY:
        yield {"": _npy(rewound)}
    elif kind == kinds.ZIP:
        with zipfile.ZipFile(file) as archive:
            if not (names := [name for name in archive.namelist() if name.endswith(".npy")]):
                raise InputError(kinds.refusal(kinds.ZIP, _SAVING))
            yield {name.removesuffix(".npy"): _npy(functools.partial(archive.open, name)) for name in names}
    elif b"\x89HDF" in (start[:4], start[512:516]):
        import h5py

        with h5py.File(rewound(), "r") as opened:
            yield _from_octave(opened) or _hdf5(opened, kind == kinds.MATLAB)
    elif kind == kinds.MATLAB or _is_matlab_4(start):
        yield _mat(rewound())
    elif kind is None or start.startswith(storage.GZIP):
        content = storage.read_bytes(path)
        if packed := kinds.kind_of(content):
            raise InputError(f"this is {packed}, packed with gzip. Unpack it.")
        matrix = matrices.read_matrix(content, path)
        yield {"": _Entry(matrix.shape, "", lambda: matrix)}
    else:
        raise InputError(kinds.refusal(kind, _SAVING))


def _is_matlab_4(start: bytes) -> bool:
    """That version has no signature. It begins with a small whole number of four bytes."""
    return min(int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")) < 5000 and len(start) > 20


def _chosen(entries: dict[str, _Entry], variable: str | None) -> _Entry:
    if variable is not None and variable not in entries and variable.replace(".value", "") in entries:
        variable = variable.replace(".value", "")  # as h5py shows one of Octave's
    arrays = [entry for entry in entries.values() if not entry.other_kind]
    arrays = [entry for entry in arrays if math.prod(entry.shape) > 1] or arrays
    held = ", ".join(
        f"{name or 'an array'} {list(entry.shape)}" + (f" ({entry.other_kind})" if entry.other_kind else "")
        for name, entry in entries.items()
    )
    if variable is None and len(arrays) > 1:
        raise InputError(f"it holds {len(arrays)} arrays. Set scenario.variable to one of: {held}.")
    if variable is not None and variable not in entries:
        remedy = "this kind of file has no names, so leave it null" if "" in entries else f"the file holds: {held}"
        raise InputError(f"scenario.variable is {shown(variable)}; {remedy}.")
    if not arrays or (variable is not None and entries[variable].other_kind):
        raise InputError(
            f"scenario.variable must be a plain array of numbers, and the file holds: {held or 'nothing'}. Nothing is"
            " unpickled, and a struct or cell is not opened: save the array on its own."
        )
    return arrays[0] if variable is None else entries[variable]


def read_array(path: storage.PathLike, variable: str | None) -> Array:
    with storage.opened(path) as file, naming(path):
        try:
            with _entries(file, path) as entries:
                entry = _chosen(entries, variable)
                if math.prod(entry.shape) > limits.ARRAY_VALUES:
                    raise InputError(
                        f"the array has the shape {list(entry.shape)}, and the limit is {limits.ARRAY_VALUES:,} values."
                        " Save fewer drops, and give that file as scenario.gains."
                    )
                return entry.read()
        except InputError:
            raise
        except Exception as error:  # the three libraries have no common type for a damaged file
            raise InputError(
                f"scenario.gains must be a .mat, .npy, .npz or CSV file, and this one is damaged ({first_line(error)})."
            ) from None
