"""What a user's solver is made of, so that one column never mixes two versions of it."""

import ast
import functools
import hashlib
import inspect
import itertools
import json
import os
import textwrap
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from hasgpu.backend import fingerprint

# The parts, as messages name them. A file is a part of its own.
CODE, ARGUMENTS, GLOBALS, FILE = "the code", "the state or arguments", "a global value", "the file "
NO_SOURCE = "no source"

_MOST_FILES = 100  # that a solver names, or in a folder that it names
_PLAIN = (bool, int, float, complex, bytes, type(None), range, slice, torch.dtype, torch.device, np.dtype)
_looked_at: dict[int, "_Walk"] = {}  # by the id of a solver, which the walk keeps alive


class Followed(NamedTuple):
    parts: dict[str, str]  # a digest of each
    lost: list[str]  # what cannot be followed, in words


def _short(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def own_text(function: Callable[..., Any]) -> str:
    """A digest of the function's text alone, which is all that older runs have."""
    try:
        return _short(inspect.getsource(function).encode())
    except (OSError, TypeError):
        return NO_SOURCE


def _is_users(module: str | None) -> bool:
    return fingerprint.is_ours(module) and (module or "").partition(".")[0] != "hasgpu"


class _Walk:
    def __init__(self, function: Any) -> None:
        self.notes: dict[str, list[str]] = {CODE: [], ARGUMENTS: [], GLOBALS: []}
        self.paths: list[str] = []
        self.lost: list[str] = []
        self._seen: dict[int, Any] = {}  # held, so that no other object gets an id
        self._top_module = getattr(function, "__module__", None)

    def _is_followed(self, module: str | None) -> bool:
        """A library counts as unchanged, but for the package that the solver itself is installed in."""
        return _is_users(module) or (module or "").partition(".")[0] == self._package

    @functools.cached_property
    def _package(self) -> str | None:
        package = (self._top_module or "").partition(".")[0]
        return None if package in ("", "functools", "hasgpu") else package

    def _code(self, owner: Any) -> None:
        """Comments and layout do not count."""
        try:
            self.notes[CODE].append(ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(owner)))))
        except (OSError, TypeError):
            self.lost.append(f"the source of {owner.__name__}")
        except SyntaxError:  # a lambda amid a statement
            self.notes[CODE].append(inspect.getsource(owner))

    def _function(self, function: types.FunctionType, part: str) -> None:
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        self.visit([cells, function.__defaults__, function.__kwdefaults__], part)
        if self._is_followed(function.__globals__.get("__name__")):
            self._code(function)
            loaded, names = fingerprint.names_in(function.__code__)
            for value in map(function.__globals__.get, loaded):
                self._global(value, names)

    def _global(self, value: Any, names: tuple[str, ...], depth: int = 0) -> None:
        if not isinstance(value, types.ModuleType):
            self.visit(value, GLOBALS)
        elif self._is_followed(value.__name__) and depth < 4:
            for name in (name for name in names if name in vars(value) and not name.startswith("__")):
                self._global(vars(value)[name], names, depth + 1)

    def _class(self, kind: type, part: str) -> None:
        for base in (base for base in kind.__mro__ if self._is_followed(base.__module__)):
            own = {name: each for name, each in vars(base).items() if name == "__call__" or not name.startswith("_")}
            self.visit([own, [each for each in vars(base).values() if _has_source(each)]], part)

    def _object(self, value: Any, part: str) -> None:
        kind = type(value)
        if self._is_followed(kind.__module__) or isinstance(value, torch.nn.Module | types.SimpleNamespace):
            slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
            self.visit([kind, getattr(value, "__dict__", None), slots], part)
        elif part == ARGUMENTS and not isinstance(value, _WITHOUT_STATE):
            self.lost.append(f"an object of the type {kind.__module__}.{kind.__name__}")

    def visit(self, value: Any, part: str) -> None:
        note = self.notes[part].append
        if isinstance(value, str | Path):
            note(repr(str(value)))
            if part == ARGUMENTS or (os.path.isfile(value) and not str(value).endswith(".py")):
                self.paths.append(str(value))  # a global folder, or __file__, says only where the solver lies
            return None
        if isinstance(value, _PLAIN):
            return note(repr(value))
        if id(value) in self._seen:
            return note("again")
        self._seen[id(value)] = value
        note(getattr(value, "__name__", "") if callable(value) else type(value).__name__)
        if isinstance(value, torch.Tensor | np.ndarray | np.generic):
            note(_of_numbers(value))
        elif isinstance(value, dict | list | tuple):
            for item in itertools.chain(*value.items()) if isinstance(value, dict) else value:
                self.visit(item, part)
        elif isinstance(value, set | frozenset):
            note(repr(sorted(repr(each) for each in value if isinstance(each, (str, *_PLAIN)))))
        elif isinstance(value, functools.partial):
            self.visit([value.func, value.args, value.keywords], part)
        elif isinstance(value, types.MethodType):
            self.visit([value.__func__, value.__self__], part)
        elif isinstance(value, types.FunctionType):
            self._function(value, part)
        elif isinstance(value, type):
            self._class(value, part)
        elif (inner := _wrapped_by(value)) is not None:
            self.visit(inner, part)
        else:
            self._object(value, part)


_WITHOUT_STATE = (types.BuiltinFunctionType, types.ModuleType, types.MemberDescriptorType, np.ufunc)


def _has_source(member: Any) -> bool:
    """Unlike the methods that dataclasses generate."""
    return isinstance(member, types.FunctionType) and not member.__code__.co_filename.startswith("<")


def _wrapped_by(value: Any) -> Any:
    """The function inside a property, a static method, a cache or Numba's compiled function."""
    found = (inspect.getattr_static(value, name, None) for name in ("__wrapped__", "py_func"))
    inner = value.fget if isinstance(value, property) else getattr(value, "__func__", None)
    return next((each for each in (inner, *found) if isinstance(each, types.FunctionType)), None)


def _of_numbers(values: Any) -> str:
    if isinstance(values, torch.Tensor):
        dense = values.detach().cpu().to_dense().flatten().clone(memory_format=torch.contiguous_format)
        return f"{values.dtype} {list(values.shape)} {_short(dense.view(torch.uint8).numpy().tobytes())}"
    content = repr(values.tolist()).encode() if values.dtype.hasobject else values.tobytes()
    return f"{values.dtype} {values.shape} {_short(content)}"


def file_digest(name: str) -> str | None:
    """Of the file, or of the few files in the folder. None if it is neither, or cannot be read."""
    try:
        path = Path(name).expanduser()
        files = [path] if path.is_file() else list(itertools.islice(path.rglob("*"), _MOST_FILES + 1))
        if not files or len(files) > _MOST_FILES:
            return None
        digests = []
        for each in sorted(each for each in files if each.is_file() and each.suffix != ".pyc"):
            with each.open("rb") as file:
                digests.append([each.relative_to(path).as_posix(), hashlib.file_digest(file, "sha256").hexdigest()])
        return _short(json.dumps(digests).encode())
    except (OSError, ValueError, RuntimeError):  # as for text that is too long for a path
        return None


def _is_an_input(name: str) -> bool:
    """Text such as "." or "/" is no name of a checkpoint."""
    return os.path.exists(path := os.path.expanduser(name)) and not Path.cwd().is_relative_to(Path(path).resolve())


def _first_look(function: Callable[..., Any]) -> _Walk:
    """A solver may change its own state as it runs, and a multirun uses it again."""
    if id(function) not in _looked_at:
        _looked_at[id(function)] = walk = _Walk(function)
        try:
            walk.visit(function, ARGUMENTS)
        except Exception as error:  # a user's objects may do anything when they are looked at
            walk.lost.append(f"parts that cannot be read ({type(error).__name__})")
    return _looked_at[id(function)]


def digests(function: Callable[..., Any]) -> dict[str, str]:
    """Of its parts but the files."""
    return {part: _short(repr(notes).encode()) for part, notes in _first_look(function).notes.items()}


def follow(function: Callable[..., Any], options: Iterable[Any]) -> Followed:
    """`options` are all the values that it will be given."""
    own, given = _first_look(function), _Walk(function)
    given.visit(list(options), ARGUMENTS)
    parts, lost = digests(function), list(own.lost)
    names = list(filter(_is_an_input, dict.fromkeys(given.paths + own.paths)))
    if len(names) > _MOST_FILES:
        lost.append(f"more than {_MOST_FILES} files")
    for name in names[:_MOST_FILES]:
        if digest := file_digest(name):
            parts[FILE + name] = digest
        elif os.path.isdir(name) and os.listdir(name):
            lost.append(f"the large folder {name}")
    return Followed(parts, list(dict.fromkeys(lost)))
