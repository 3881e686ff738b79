"""Opening users' files with clear errors, and replacing files without ever leaving half of one."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError, SwapmeetError

StrPath = str | os.PathLike[str]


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
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
        raise InputError(f"{path} is {kind}; give a regular file")
    return status.st_size


def check_writable(path: Path, sparing: Path | None = None) -> None:
    """Refuse an output path now, rather than after the work whose result it is for."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if sparing and sparing.exists() and path.exists() and path.samefile(sparing):
        raise InputError(f"cannot write {path}: it is the input")
    if path.exists() and not path.is_file():
        return
    with explained("write", path):
        tempfile.TemporaryFile(dir=path.parent).close()


def check_space(folder: Path, needed: int, advice: str = "") -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise SwapmeetError(
            f"not enough disk space in {folder}: "
            f"{needed:,} bytes are needed and {free:,} are free{advice}"
        )


def write_atomically(
    path: Path, content: bytes, mode: int = 0o666, kind: type[SwapmeetError] = InputError
) -> None:
    """Replace `path`, so that a reader or a crash sees the old content or the new."""
    with explained("write", path, kind):
        if path.exists() and not path.is_file():  # Such as /dev/stdout, which must stay as it is.
            path.write_bytes(content)
            return
        draft = path.with_name(f".swapmeet-{os.urandom(6).hex()}")
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make a rename durable. Windows and some file systems cannot, and do not need to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
