"""Opening a block device for this process alone, or saying why it cannot be written."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ....protocol.base.devices import is_block_device, uses_of
from ....protocol.base.files import explained
from ....protocol.base.syncing import sync_file
from ....protocol.errors import InputError

_BLKROGET, _BLKRRPART = 0x125E, 0x125F
_UNSEEN_USES = (
    "it or a partition of it is mounted, or is held by another swapmeet, LVM, RAID or the like"
)


def check_kind(path: Path, *, as_device: bool) -> None:
    """Nothing of a device can be backed up, so one is written only if the user says so."""
    if is_block_device(path) and not as_device:
        raise InputError(f"{path} is a device; to overwrite what it holds, add --device")
    is_in_dev = Path(os.path.realpath(path)).parent == Path("/dev")
    if (as_device or is_in_dev) and not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"there is no device {path}")
    if as_device and not is_block_device(path):
        raise InputError(f"{path} is not a block device; leave out --device")


@contextmanager
def claimed(path: Path) -> Iterator[int]:
    """Gives its descriptor. Meanwhile nobody can mount it, or claim it or a partition of it."""
    if sys.platform != "linux":
        raise InputError("--device works only on Linux")
    import fcntl

    try:
        descriptor = os.open(path, os.O_RDWR | os.O_EXCL)
    except OSError as error:
        raise InputError(f"cannot write {path}: {_cause_of(error, path)}") from None
    try:
        with explained("use", path):
            if any(fcntl.ioctl(descriptor, _BLKROGET, bytes(4))):
                raise InputError(f"cannot write {path}: it is read-only")
        with suppress(OSError):  # A failure that no earlier writer was told of is not this run's.
            sync_file(descriptor)
        yield descriptor
    finally:
        os.close(descriptor)


def reread_partitions(descriptor: int) -> None:
    """Only root may ask for that, and only of a whole disk. Otherwise udev does it, if it runs."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.ioctl(descriptor, _BLKRRPART)


def _cause_of(error: OSError, path: Path) -> str:
    if error.errno == errno.EBUSY:
        return ", and ".join(uses_of(path)[:3]) or _UNSEEN_USES
    if error.errno == errno.EROFS:
        return "it is read-only"
    advice = "; run this as root, or in the group that owns it" * isinstance(error, PermissionError)
    return f"{error.strerror}{advice}"
