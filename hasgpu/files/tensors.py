"""Named tensors in a safetensors file, with a checksum."""

import hashlib
from collections.abc import Container, Sequence
from pathlib import Path

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from hasgpu.files import storage

_CHECKSUM = "sha256"


def digest(tensors: dict[str, Tensor], label: str = "") -> str:
    checksum = hashlib.sha256(label.encode())
    for name, values in sorted(tensors.items()):
        checksum.update(f"{name} {values.dtype} {list(values.shape)}".encode())
        checksum.update(values.contiguous().numpy().tobytes())
    return checksum.hexdigest()


def _checksum(tensors: dict[str, Tensor], path: Path) -> Tensor:
    """It covers the file's name and folder too, which say what the tensors are."""
    return torch.tensor(list(bytes.fromhex(digest(tensors, f"{path.parent.name}/{path.name}"))), dtype=torch.uint8)


def save(path: Path, tensors: dict[str, Tensor]) -> None:
    tensors = {name: values.cpu().clone(memory_format=torch.contiguous_format) for name, values in tensors.items()}
    storage.write(path, safetensors.torch.save(tensors | {_CHECKSUM: _checksum(tensors, path)}))


def load(path: Path) -> dict[str, Tensor] | None:
    """None if the file is absent or damaged."""
    try:
        tensors = safetensors.torch.load(path.read_bytes())
        return tensors if tensors.pop(_CHECKSUM).tolist() == _checksum(tensors, path).tolist() else None
    except (FileNotFoundError, safetensors.SafetensorError, KeyError, ValueError, TypeError, RuntimeError):
        return None
    except OSError as error:
        raise storage.unreadable(path, error) from None


def rows_of(path: Path, names: Container[str], rows: Sequence[int]) -> dict[str, np.ndarray]:
    """Some rows of those tensors that the file has. It reads little else, and so cannot test the checksum."""
    first, stop = min(rows), max(rows) + 1
    try:
        with safetensors.safe_open(path, "numpy") as file:
            found = {name: file.get_slice(name) for name in file.keys() if name in names}  # noqa: SIM118 (no dict)
            if stop - first <= 2 * len(rows):
                return {name: values[first:stop][np.subtract(rows, first)] for name, values in found.items()}
            return {name: np.concatenate([values[row : row + 1] for row in rows]) for name, values in found.items()}
    except (OSError, safetensors.SafetensorError) as error:
        raise storage.unreadable(path, error) from None
