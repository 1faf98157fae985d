"""MATLAB .mat files."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from hasgpu.errors import InputError
from hasgpu.files import storage
from hasgpu.model.batch import Batch


def fields_of(batch: Batch, one_drop: bool = False) -> dict[str, Any]:
    """As doubles, which is what MATLAB computes with."""
    return {
        name: values if isinstance(values, str) else (values[0] if one_drop else values).double().numpy()
        for name, values in vars(batch).items()
    }


def cells(items: list[Any]) -> Any:
    column = np.empty((len(items), 1), dtype=object)
    for row, item in enumerate(items):
        column[row, 0] = item
    return column


def save(path: Path, variables: dict[str, Any]) -> Path:
    with storage.replacing(path) as temporary, temporary.open("wb") as file:
        try:
            scipy.io.savemat(file, variables, long_field_names=True, do_compression=True, oned_as="column")
        except scipy.io.matlab.MatWriteError as error:
            raise InputError(f"Cannot write {path}: {error}. Export single rows with --row.") from None
    return path
