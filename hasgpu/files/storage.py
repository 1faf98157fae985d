"""Reading and writing whole files, with errors that name the path."""

import contextlib
import gzip
import io
import os
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

from hasgpu import limits
from hasgpu.errors import InputError, shown

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"
GZIP = b"\x1f\x8b"  # how such a file begins


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"{shown(path)} is not a path.")
    return Path(os.path.expanduser(path))


def require_size(path: PathLike, size: int) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(f"{path} holds at least {size:,} bytes; the limit is {limits.FILE_BYTES:,}. Cut it down.")


def require_few(values: float) -> None:
    """Of an array in a file, before it is read."""
    if values > limits.ARRAY_VALUES:
        raise InputError(f"it holds an array of {values:,.0f} values; the limit is {limits.ARRAY_VALUES:,}.")


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[io.BufferedReader]:
    try:
        with as_path(path).open("rb") as file:
            yield file
    except (OSError, EOFError, zlib.error) as error:
        raise unreadable(path, error) from None


def unreadable(path: PathLike, error: Exception) -> InputError:
    return InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the path.")


def read_bytes(path: PathLike) -> bytes:
    """The file's content, unpacked if it is gzip."""
    with opened(path) as file:
        require_size(path, os.fstat(file.fileno()).st_size)
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP else file
        content = bytearray()
        while piece := stream.read(2**24):
            content += piece
            require_size(path, len(content))
    if not content.strip():
        raise InputError(f"{path} is empty.")
    return bytes(content)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only once it is whole and on the disk."""
    target = as_path(path)
    temporary = target.parent / f".{uuid.uuid4().hex}{PARTIAL}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def unwritable(path: PathLike, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}. It needs a writable folder with free space.")


def write(path: PathLike, content: bytes | str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
