"""Making writes durable, and not believing the cache once that has failed.

When Linux cannot write a page out, it reports that once, marks the page clean, and keeps it. The
next sync succeeds and reads give the right bytes, though the disk does not have them. So a failed
sync is never tried again, and the pages of its files are dropped.
"""

import errno
import os
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

UNSUPPORTED = frozenset({errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP})
"""How a file system says that it lacks an operation, rather than that the operation failed."""

CAN_DROP_CACHE = sys.platform == "linux"
_MOST_SINGLE_SYNCS = 64


def sync_file(descriptor: int) -> None:
    """As durable as the file system can make it."""
    try:
        _flush(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            drop_pages(descriptor)
            raise


def sync_folder(folder: Path) -> None:
    """Make a rename durable."""
    sync_all([os.fsencode(folder)])


def sync_all(paths: Sequence[bytes]) -> None:
    """Files and folders. Linux flushes many far more quickly as their whole file system."""
    sync_file_system = _syncfs() if len(paths) > _MOST_SINGLE_SYNCS else None
    flushed: set[int] = set()
    for path in paths:
        status = os.lstat(path)
        is_syncable = stat.S_ISREG(status.st_mode) or (
            stat.S_ISDIR(status.st_mode) and os.name != "nt"
        )
        if not is_syncable or status.st_dev in flushed:
            continue
        with ExitStack() as stack:
            try:
                descriptor = stack.enter_context(_opened(path))
            except PermissionError:  # What this process may not open, it has not written.
                continue
            if sync_file_system and sync_file_system(descriptor):
                flushed.add(status.st_dev)
            else:
                sync_file(descriptor)


def drop_cache(paths: Iterable[bytes]) -> None:
    """After a sync, have the next read of these files come from the disk."""
    for path in paths if CAN_DROP_CACHE else ():
        with suppress(FileNotFoundError, PermissionError), _opened(path) as descriptor:
            drop_pages(descriptor)


def distrust_cache(paths: Sequence[bytes]) -> None:
    """For files that an earlier run wrote, and perhaps failed to sync: reads will now show what
    the disk really has. A failure here is that run's, and shows as blocks that are missing."""
    try:
        sync_all(paths)
    except OSError:
        for path in paths:
            with suppress(OSError):
                sync_all([path])
    drop_cache(paths)


def _flush(descriptor: int) -> None:
    if sys.platform == "darwin":  # There `fsync` stops at the drive's cache.
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in UNSUPPORTED | {errno.ENOTTY}:
                raise
    os.fsync(descriptor)


def drop_pages(descriptor: int) -> None:
    try:
        if sys.platform == "linux":
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


@contextmanager
def _opened(path: bytes) -> Iterator[int]:
    flags = os.O_RDWR if os.name == "nt" else os.O_RDONLY | os.O_NONBLOCK
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    except OSError as error:
        error.filename = error.filename or path
        raise
    finally:
        os.close(descriptor)


@cache
def _syncfs() -> Callable[[int], bool] | None:
    """A function that returns whether the system let it sync, and raises if syncing failed."""
    if sys.platform != "linux":
        return None
    import ctypes

    if not (syncfs := getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)):
        return None

    def sync(descriptor: int) -> bool:
        if syncfs(descriptor) == 0:
            return True
        if (number := ctypes.get_errno()) in UNSUPPORTED | {errno.EPERM}:
            return False
        raise OSError(number, os.strerror(number))

    return sync
