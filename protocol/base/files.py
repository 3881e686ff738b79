"""Opening users' files with clear errors, and replacing files without ever leaving half of one."""

import errno
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

from blake3 import blake3

from ..errors import InputError, SwapmeetError
from .attributes import copy_attributes
from .devices import is_block_device, size_of
from .syncing import UNSUPPORTED, sync_file, sync_folder

T = TypeVar("T")
StrPath = str | os.PathLike[str]

_MAX_NAME_BYTES = 255
_OUTPUT_DESCRIPTORS = (1, 2)


class Fingerprint(NamedTuple):
    """What changes when a file is written or replaced."""

    size: int
    inode: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Fingerprint":
        return cls(status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)


def fingerprint(path: Path) -> Fingerprint | None:
    with suppress(FileNotFoundError):
        return Fingerprint.of(path.stat())
    return None


@contextmanager
def explained(action: str, path: Path, kind: type[SwapmeetError] = InputError) -> Iterator[None]:
    """Turn an `OSError` into "cannot <action> <path>: <cause>"."""
    try:
        yield
    except OSError as error:
        raise kind(f"cannot {action} {path}: {error.strerror or error}") from error


def file_size(path: Path) -> int:
    """The size of a regular file. Anything else is refused before it can block a read."""
    with explained("read", path):
        status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path} is a folder; give a regular file")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a device or a pipe; go by way of a regular file")
    return status.st_size


def content_size(path: Path) -> int:
    """As `file_size`, but also of a block device."""
    if not is_block_device(path):
        with suppress(OSError):
            if path.is_fifo():
                raise InputError(f"{path} is a pipe, which only `send` and `receive` take, as -")
        return file_size(path)
    with explained("read", path), FileIO(path) as device:
        if not (size := size_of(device.fileno())):
            raise InputError(f"{path} has no medium, or does not tell its size")
    return size


def check_content(path: Path) -> None:
    """Refuse what is not a regular file, a block device or a folder."""
    if not path.is_dir():
        content_size(path)


def name_of(path: Path) -> str:
    """Also of `.` and `..`."""
    return path.resolve().name if path.name in ("", "..") else path.name


def beside(path: Path, suffix: str) -> Path:
    """PATH with a suffix. A name that leaves no room for it is cut, and ends in its own hash."""
    most = _MAX_NAME_BYTES
    with suppress(OSError):
        if sys.platform != "win32" and (limit := os.pathconf(path.parent, "PC_NAME_MAX")) > 0:
            most = min(limit, most)
    plain = path.with_name(path.name + suffix)
    if len(os.fsencode(plain.name)) <= most or os.path.lexists(plain):
        return plain
    stem, ending = path.name, f"~{blake3(os.fsencode(path.name)).hexdigest(4)}{suffix}"
    while stem and len(os.fsencode(stem + ending)) > most:
        stem = stem[:-1]
    return path.with_name(stem + ending)


def is_stream(path: Path) -> bool:
    """Whether writing here replaces nothing: a pipe, the null device, or this process's output."""
    with suppress(OSError):
        return _own_output(path) is not None or path.is_fifo() or path.samefile(os.devnull)
    return False


def check_writable(path: Path) -> None:
    """Refuse an output path now, rather than after the work whose result it is for."""
    with explained("write", path):
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if is_stream(path):
            return
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is a device; give a regular file")
        if not os.access(path, os.W_OK):
            tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()


def stored_in(file: StrPath | None, load: Callable[[Path], T]) -> T | None:
    """What an earlier run left there to resume with, or None if something new may be written."""
    if file is None:
        return None
    if not is_stream(path := Path(file)) and path.is_file() and path.stat().st_size:
        return load(path)
    check_writable(path)
    return None


def check_space(folder: Path, needed: int, advice: str = "") -> None:
    """Passes where the file system does not say, as ramfs and many FUSE ones do not."""
    try:
        total, _, free = shutil.disk_usage(folder)
    except OSError:
        return
    if total and needed > free:
        raise SwapmeetError(
            f"not enough disk space in {folder}: "
            f"{needed:,} bytes are needed and {free:,} are free{advice}"
        )


def free_inodes(folder: Path) -> int:
    """Any number, where the file system does not count them."""
    with suppress(OSError):
        if sys.platform != "win32" and (status := os.statvfs(folder)).f_files:
            return status.f_favail
    return sys.maxsize


def resize(file: BinaryIO, size: int) -> None:
    try:
        os.ftruncate(file.fileno(), size)
    except OSError as error:  # Some FAT and network file systems grow only by writing.
        is_lacking = error.errno in UNSUPPORTED or error.errno == errno.EPERM
        if not is_lacking or size < (before := os.fstat(file.fileno()).st_size):
            raise
        if size > before:
            file.seek(size - 1)
            file.write(b"\0")


def write_atomically(
    path: Path, content: bytes, *, private: bool = False, kind: type[SwapmeetError] = InputError
) -> None:
    """Replace `path`, so that a reader or a crash sees the old content or the new.

    A link is followed. What cannot be replaced, such as a mounted file, is written where it is.
    """
    mode = 0o600 if private else 0o666

    def write(target: Path, how: str) -> None:
        with open(target, how, opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            sync_file(file.fileno())

    with explained("write", path, kind):
        if (descriptor := _own_output(path)) is not None:
            with suppress(BrokenPipeError), open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
            return
        if is_stream(path):
            path.write_bytes(content)
            return
        path = Path(os.path.realpath(path))
        if path.exists() and not path.is_file():
            check_writable(path)
        draft = path.with_name(f".swapmeet-{os.urandom(6).hex()}")
        try:
            write(draft, "xb")
            if path.exists() and not private:
                copy_attributes(path, draft)
            draft.replace(path)
        except OSError as error:
            if not is_irreplaceable(error):
                raise
            write(path, "wb")
        finally:
            with suppress(OSError):
                draft.unlink()
        sync_folder(path.parent)


def is_irreplaceable(error: OSError) -> bool:
    """Whether a rename failed where a write may not: a mounted file, a sticky folder, some FUSE."""
    refusals = (errno.EBUSY, errno.EXDEV, errno.EEXIST, errno.EPERM, errno.EACCES, errno.EROFS)
    return error.errno in refusals or error.errno in UNSUPPORTED


def _own_output(path: Path) -> int | None:
    """The descriptor that a path such as /dev/stdout stands for."""
    for descriptor in _OUTPUT_DESCRIPTORS:
        with suppress(OSError):
            status = path.stat()
            if status.st_ino and os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None
