"""Scalar loops for work that branches too much for tensors. Numba compiles them, and the cache keeps them."""

import contextlib
import errno
import functools
import gc
import inspect
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numba.extending
import numpy as np
import torch
from numba.core.compiler_lock import global_compiler_lock

from hasgpu.backend import stopwatch
from hasgpu.backend.compiler.kernels import compiling
from hasgpu.backend.compiler.loops.linking import AS_A_PART, AS_A_PROGRAM, AS_AN_INLINED_PART
from hasgpu.backend.fingerprint import fingerprint
from hasgpu.backend.system import cache, forks, hardware
from hasgpu.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, and nothing is allocated, which spares counting references in every call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_types: dict[object, tuple[Any, ...]] = {}
_one_at_a_time = threading.Lock()  # Numba's cache folder is a global setting

forks.hold_while_forking(_one_at_a_time, global_compiler_lock)


def loop(function: Function) -> Function:
    """Marks a function that compiled code may call. It stays plain Python for everyone else."""
    marked: Function = numba.extending.register_jitable(**_OPTIONS, **AS_A_PART)(function)
    return marked


def inlined(function: Function) -> Function:
    """As `loop`, for a function that is called often and does little: a call copies every array's description."""
    marked: Function = numba.extending.register_jitable(**_OPTIONS, **AS_AN_INLINED_PART)(function)
    return marked


def _through(folder: str, function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, folder
    try:
        compiled: Any = numba.njit(cache=True, nogil=True, **_OPTIONS, **AS_A_PROGRAM)(function)
    except RuntimeError as error:  # Numba can write to no folder
        raise OSError(error) from None
    finally:
        config.CACHE_DIR = before
    entry: Callable[..., Any] = compiled.compile(types)
    return functools.partial(lambda _keep, *arguments: entry(*arguments), compiled)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Numba makes millions of objects, and keeps most of them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _through_the_cache(folder: str, key: str, function: Callable[..., Any], types: tuple[Any, ...]) -> Any:
    def build() -> bytes:
        _through(folder, function, types)
        if not (written := list(Path(folder).glob("*/*"))):  # Numba has found it full, and used another
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return pickle.dumps({path.relative_to(folder): path.read_bytes() for path in written})

    if (files := cache.read(key)) is None:
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        with compiling.running(name), _no_garbage_collection():
            files = cache.fetch(key, build)
    for path, content in pickle.loads(files).items():
        Path(folder, path).parent.mkdir(exist_ok=True)
        Path(folder, path).write_bytes(content)
    return _through(folder, function, types)


@functools.cache
def _loaded(function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    """Numba checks neither its files nor the functions that one calls, so its files go in one entry of ours."""
    source, processor = Path(inspect.getfile(function)), hardware.describe(torch.device("cpu"))
    features = llvmlite.binding.get_host_cpu_features().flatten()
    key = fingerprint(
        function, str(source), source.read_bytes(), str(types), numba.__version__, sys.version, processor, features
    )
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _through_the_cache(folder, key, function, types)
    except OSError as error:
        raise InputError(
            f"{source.stem}.{function.__name__} cannot be compiled, as the temporary folder cannot be used ({error})."
            " Make room there, or name another in TMPDIR, and try again."
        ) from None


def _kind(value: Any) -> object:
    """All that Numba's type of it depends on. Numba takes a millisecond to find that type."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


def compiled(function: Function, *like: Any) -> Function:
    """The function, for arguments of the same types as these and no others."""
    with stopwatch.paused(), _one_at_a_time:
        if (kinds := _kind(like)) not in _types:
            _types[kinds] = tuple(map(numba.typeof, like))
        return _loaded(function, _types[kinds])  # type: ignore[return-value]
