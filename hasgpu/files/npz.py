"""A .npz file of arrays that need not fit in memory."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from hasgpu.files import storage


def save(path: Path, parts: Iterable[Mapping[str, np.ndarray]], constants: Mapping[str, Any]) -> Path:
    """The parts' arrays are joined along their first axis. Each waits in a file of its own beside the target."""
    with storage.replacing(path) as temporary, ExitStack() as stack:
        waiting: dict[str, IO[bytes]] = {}
        rows = 0
        for part in parts:
            for name, values in part.items():
                if name not in waiting:
                    waiting[name] = stack.enter_context(tempfile.TemporaryFile(dir=temporary.parent))
                waiting[name].write(values.tobytes())
            rows += len(values)
        archive = stack.enter_context(zipfile.ZipFile(temporary, "w"))
        for name, values in part.items():
            header = {"descr": values.dtype.str, "fortran_order": False, "shape": (rows, *values.shape[1:])}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                waiting[name].seek(0)
                shutil.copyfileobj(waiting[name], member)
                waiting[name].close()
        for name, value in constants.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, value, allow_pickle=False)
    return path
