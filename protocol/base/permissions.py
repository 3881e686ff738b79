"""What this process may do to files and folders, found out without doing it."""

import os
import stat
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_CAP_FOWNER = 1 << 3
_FS_IOC_GETFLAGS = 2 << 30 | struct.calcsize("l") << 16 | ord("f") << 8 | 1
_LINUX_LOCKS = 0x10 | 0x20  # Immutable, and append only.
_BSD_LOCKS = stat.UF_IMMUTABLE | stat.UF_APPEND | stat.SF_IMMUTABLE | stat.SF_APPEND


def is_writable(folder: bytes) -> bool:
    return os.access(folder, os.W_OK | os.X_OK)


def is_read_only(path: Path | bytes) -> bool:
    """Whether it is on a file system that is mounted so."""
    with suppress(OSError):
        return sys.platform != "win32" and bool(os.statvfs(path).f_flag & os.ST_RDONLY)
    return False


def why_unchangeable(folder: bytes) -> str | None:
    """Why entries cannot be made or removed in a folder, even with `made_writable`."""
    status = os.lstat(folder)
    if is_read_only(folder):
        return "is on a read-only file system"
    if _is_immutable(folder, status):
        return "is immutable or append-only"
    is_shut_by_owner = owns(status) and status.st_mode & 0o300 == stat.S_IXUSR
    return None if is_writable(folder) or is_shut_by_owner else "is not writable by this user"


def why_irremovable(path: bytes) -> str | None:
    """Why an entry cannot be replaced or removed, though its folder can be changed."""
    status, folder = os.lstat(path), os.lstat(os.path.dirname(path))
    if folder.st_mode & stat.S_ISVTX and not owns(status) and not owns(folder):
        return "belongs to another user, and is in a sticky folder"
    return "is immutable or append-only" if _is_immutable(path, status) else None


@contextmanager
def made_writable(folder: bytes) -> Iterator[None]:
    """For a folder that its owner has made read-only, as unpacked archives often have."""
    if is_writable(folder):
        yield
        return
    mode = stat.S_IMODE(os.lstat(folder).st_mode)
    os.chmod(folder, mode | stat.S_IWUSR)
    try:
        yield
    finally:
        os.chmod(folder, mode)


def make_folder(path: bytes, mode: int = 0o777) -> None:
    os.mkdir(path, mode)
    open_to_owner(path, stat.S_IRWXU)


def open_to_owner(path: bytes, bits: int = stat.S_IRUSR | stat.S_IWUSR) -> None:
    """Whatever the umask has taken away. A file system without modes may refuse."""
    if (mode := stat.S_IMODE(os.lstat(path).st_mode)) & bits != bits:
        with suppress(OSError):
            os.chmod(path, mode | bits)


def owns(status: os.stat_result) -> bool:
    return os.name != "posix" or status.st_uid == os.geteuid() or _owns_everything()


@cache
def _owns_everything() -> bool:
    """Root does, unless it has dropped that capability."""
    with suppress(OSError, IndexError, ValueError):
        capabilities = Path("/proc/self/status").read_bytes().split(b"\nCapEff:")[1].split()[0]
        return bool(int(capabilities, 16) & _CAP_FOWNER)
    return sys.platform != "win32" and os.geteuid() == 0


def _is_immutable(path: bytes, status: os.stat_result) -> bool:
    if sys.platform != "linux":
        return bool(getattr(status, "st_flags", 0) & _BSD_LOCKS)
    import fcntl

    if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
            try:
                flags = fcntl.ioctl(descriptor, _FS_IOC_GETFLAGS, bytes(8))
                return bool(struct.unpack_from("i", flags)[0] & _LINUX_LOCKS)
            finally:
                os.close(descriptor)
    return False
