"""Where one file system ends and another begins. No rename or hard link crosses that line."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_ESCAPE = re.compile(rb"\\([0-7]{3})")


class Mount(NamedTuple):
    point: bytes
    device: str
    """As `major:minor`. Btrfs and FUSE make one up, and have the real one as their `source`."""
    source: bytes
    is_read_only: bool


def mount_table() -> list[Mount]:
    """Empty where the system has none that can be read."""
    mounts = []
    with suppress(OSError, IndexError):
        for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
            fields = [_ESCAPE.sub(_unescaped, field) for field in line.split(b" ")]
            source, options = fields[-2:]
            mounts.append(Mount(fields[4], fields[2].decode(), source, options.startswith(b"ro")))
    return mounts


def _unescaped(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 8)])


class Mounts:
    """As they are when this is made."""

    def __init__(self) -> None:
        # Only the table shows what is bound from the same disk.
        self._points = {mount.point for mount in mount_table()}

    def __contains__(self, path: bytes) -> bool:
        """For an absolute path through no link. A Btrfs subvolume counts as a mount."""
        return path in self._points or (os.path.isdir(path) and os.path.ismount(path))
