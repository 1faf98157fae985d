"""Compiled code, kept in the user's own cache folder. Whatever goes wrong there only costs time."""

import contextlib
import functools
import hashlib
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs

from hasgpu.backend.system.locks import held
from hasgpu.messages import warn

VARIABLE = "HASGPU_CACHE_DIR"
_SUFFIX = ".compiled"
_UNUSED_FOR_S, _MOST_BYTES = 30 * 86_400, 2**30
_PATIENCE_S = 600  # for another job that is building the same entry


def folder() -> Path | None:
    """None if others could have put code there."""
    root = Path(os.environ.get(VARIABLE) or platformdirs.user_cache_dir("hasgpu", appauthor=False)).expanduser()
    path = root.absolute() / (f"user-{os.getuid()}" if hasattr(os, "getuid") else "user")
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
        status = path.lstat()
    except OSError as error:
        _do_without(f"{path} cannot be made ({error.strerror})")
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        _do_without(f"{path} is not a folder that is private to you (chmod 700)")
        return None
    return path


def _do_without(reason: str) -> None:
    warn(f"Compiled code is not kept, as {reason}. {VARIABLE} names another folder.", once=True)


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """None if the entry is absent or damaged."""
    if (home := folder()) is None:
        return None
    try:
        sealed = (home / f"{key}{_SUFFIX}").read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(home / f"{key}{_SUFFIX}")
    return sealed[32:] if sealed[:32] == _seal(key, sealed[32:]) else None


def _write(home: Path, key: str, content: bytes) -> None:
    partial = home / f"{uuid.uuid4().hex}{_SUFFIX}"
    try:
        partial.write_bytes(_seal(key, content) + content)
        partial.replace(home / f"{key}{_SUFFIX}")
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        _do_without(f"{home} cannot be written ({error.strerror})")


@functools.cache
def prune(home: Path) -> None:
    """Once in a process that adds to the cache: what was used longest ago goes first."""
    entries = []
    for path in home.glob(f"*{_SUFFIX}*"):
        with contextlib.suppress(OSError):  # another job may be pruning too
            size = sum(part.stat().st_size for part in (path, *path.rglob("*")))
            entries.append((path.stat().st_mtime, size, path))
    kept = 0
    for used, size, path in sorted(entries, reverse=True):
        kept += size
        if time.time() - used > _UNUSED_FOR_S or kept > _MOST_BYTES:
            with contextlib.suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextlib.contextmanager
def _turn(home: Path, key: str) -> Iterator[None]:
    """Entries are written whole, so a job that cannot have the lock may go on without it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.enter_context(held(home / f"{key}{_SUFFIX}.lock", _PATIENCE_S))
        yield


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    """The entry, which is built unless it is there or another job is building it."""
    if (home := folder()) is None:
        return build()
    if (content := read(key)) is not None:
        return content
    with _turn(home, key):
        if (content := read(key)) is None:
            _write(home, key, content := build())
    prune(home)
    return content
