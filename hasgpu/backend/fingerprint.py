"""A digest of all the code and constants that some functions can reach.

It reads what is loaded, not the files: those may have been edited since, and a notebook has none.
"""

import dis
import functools
import hashlib
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = (bool, int, float, complex, str, bytes, type(None), range, slice)


@functools.cache
def is_ours(module: str | None) -> bool:
    """The project's code and the user's. A library counts by its version."""
    if module is None or module.partition(".")[0] in ("hasgpu", "__main__"):
        return True
    path = getattr(sys.modules.get(module), "__file__", None)
    return (
        module not in sys.stdlib_module_names
        and not (path or "").startswith(_LIBRARIES)
        and not module.startswith("torch")
    )


@functools.lru_cache(4096)
def _read(code: types.CodeType) -> tuple[bytes, tuple[str, ...], tuple[str, ...]]:
    """The instructions without their line numbers, the globals that they load, and all their names."""
    inner = [_read(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    constants = [
        sorted(map(repr, c)) if isinstance(c, frozenset) else c
        for c in code.co_consts
        if not isinstance(c, types.CodeType)
    ]
    text = (
        code.co_code + repr((constants, code.co_names, code.co_varnames)).encode() + b"".join(part[0] for part in inner)
    )
    loaded = [step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    return (
        hashlib.sha256(text).digest(),
        tuple(dict.fromkeys([*loaded, *(name for part in inner for name in part[1])])),
        tuple(dict.fromkeys([*code.co_names, *(name for part in inner for name in part[2])])),
    )


def names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that it loads, and all its names."""
    return _read(code)[1:]


class _Walk:
    def __init__(self) -> None:
        self.digest, self.seen = hashlib.sha256(), dict[int, tuple[int, Any]]()

    def note(self, *words: object) -> None:
        self.digest.update(repr(words).encode())

    def _module(self, module: types.ModuleType, names: tuple[str, ...], depth: int = 0) -> None:
        self.note(module.__name__)
        for name in names if is_ours(module.__name__) and depth < 4 else ():
            found = vars(module).get(name)
            if isinstance(found, types.ModuleType):
                self._module(found, names, depth + 1)
            elif not name.startswith("__"):
                self.visit(found)

    def _function(self, function: types.FunctionType) -> None:
        instructions, loaded, names = _read(function.__code__)
        self.note(instructions)
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        defaults = [function.__defaults__, function.__kwdefaults__]
        for value in (*map(function.__globals__.get, loaded), *cells, *defaults):
            self._module(value, names) if isinstance(value, types.ModuleType) else self.visit(value)

    def visit(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            return self.note(value)
        if isinstance(value, tuple | list):
            self.note(len(value))
            for item in (type(value), *value):
                self.visit(item)
            return None
        if id(value) in self.seen:
            return self.note("again", self.seen[id(value)][0])
        self.seen[id(value)] = len(self.seen), value  # held, so that no other object gets its id
        for part in self._parts(value):
            self.visit(part)

    def _parts(self, value: Any) -> list[Any]:
        kind = value if isinstance(value, type) else type(value)
        self.note(kind.__name__)
        if isinstance(value, types.FunctionType) and is_ours(value.__globals__.get("__name__")):
            self._function(value)
            return []
        if isinstance(value, type):
            if not is_ours(value.__module__):
                return []
            own = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
            return [value.__bases__, {name: member for name, member in own.items() if name != "_abc_impl"}]
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, Tensor | np.ndarray | np.generic):
            return [str(value.dtype), value.tolist()]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        for name in ("__wrapped__", "__func__", "fget", "func"):  # decorated functions, methods and properties
            if (inner := getattr(value, name, None)) is not None:
                return [inner]
        if is_ours(kind.__module__):
            return [kind, getattr(value, "__dict__", None)]
        return [str(value) if kind.__module__ == "torch" else getattr(value, "__name__", None)]


def fingerprint(*values: Any) -> str:
    walk = _Walk()
    walk.visit(values)
    return walk.digest.hexdigest()[:40]


def folder_digest(folder: Path) -> str:
    """Of a compiler's own files. Take it while they are being imported."""
    return fingerprint([path.read_bytes() for path in sorted(folder.iterdir()) if path.suffix in (".py", ".h")])
