"""MATLAB .mat files."""

import itertools
import re
import unicodedata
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


def field_names(names: list[str]) -> list[str]:
    """MATLAB's begin with a letter, and have at most 63 letters, digits and underscores. Valid ones stay."""
    found: list[str] = []
    for name in names:
        letters = (each if each.isascii() else unicodedata.name(each, "").rpartition(" ")[2].lower() for each in name)
        valid = re.sub("^(?![A-Za-z])", "x", re.sub(r"\W", "_", "".join(letters)))[:63]
        candidates = itertools.chain([valid], (f"{valid[:55]}_{number}" for number in itertools.count(2)))
        found.append(next(each for each in candidates if each not in found and (each == name or each not in names)))
    return found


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
