"""A lock that its holder's death frees, on any file system."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

LEASE_S = 20.0
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def held(path: Path, patience_s: float) -> Iterator[None]:
    """Raises TimeoutError if another holds it for that long.

    Without flock, as on some Lustre and NFS mounts, the holder renews a lease. One that is not renewed is taken over.
    """
    import filelock

    lock: filelock.BaseFileLock = filelock.FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(patience_s)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        lock = filelock.SoftFileLease(path.with_name(f"{path.name}.lease"), lease_duration=LEASE_S)
        lock.acquire(max(patience_s, 1.5 * LEASE_S))
    try:
        yield
    finally:
        lock.release()
