"""Block devices: partitions, cards and disks. Only Linux says who is using one."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

from .mounts import mount_table
from .syncing import drop_pages, sync_file

_ITSELF = "it"


def is_block_device(path: Path) -> bool:
    with suppress(OSError):
        return stat.S_ISBLK(path.stat().st_mode)
    return False


def size_of(descriptor: int) -> int:
    """Of a file, or of a device, whose status does not give it."""
    status = os.fstat(descriptor)
    return os.lseek(descriptor, 0, os.SEEK_END) if stat.S_ISBLK(status.st_mode) else status.st_size


def open_to_read(device: Path) -> int:
    """Reads then come from the medium, since a disk's cache misses what is written to a partition.

    Unless it is in use already, nobody can mount or claim it until the descriptor is closed.
    """
    try:
        descriptor = os.open(device, os.O_RDONLY | os.O_EXCL)
    except OSError:
        descriptor = os.open(device, os.O_RDONLY)
    with suppress(OSError):  # A failure would be that of an earlier writer.
        sync_file(descriptor)
        drop_pages(descriptor)
    return descriptor


def is_partition_of(path: Path, device: Path) -> bool:
    number = _number_of(os.fsencode(path.absolute()))
    return _parts_of(device).get(number, _ITSELF) != _ITSELF


def written_sectors(device: Path) -> int:
    """By anyone, since the system started. It is 0 where that is not counted."""
    with suppress(OSError, IndexError, ValueError):
        return int((_described_in(device) / "stat").read_text().split()[6])
    return 0


def uses_of(device: Path, *, writing_only: bool = False) -> list[str]:
    """What this process can see of how it and its partitions are used, as phrases."""
    parts, uses = _parts_of(device), []
    for mount in mount_table():
        part = parts.get(mount.device) or parts.get(_number_of(mount.source))
        if part and not (writing_only and mount.is_read_only):
            uses.append(f"{part} is mounted at {os.fsdecode(mount.point)}")
    with suppress(OSError):
        swaps = (line.split()[0] for line in Path("/proc/swaps").read_bytes().splitlines())
        uses += [f"{parts[n]} is swap space" for n in map(_number_of, swaps) if n in parts]
    return uses


def _parts_of(device: Path) -> dict[str, str]:
    """What to call it and each of its partitions, by their numbers."""
    parts = {_number_of(os.fsencode(device.absolute())): _ITSELF}
    with suppress(OSError):
        for marker in _described_in(device).glob("*/partition"):
            number = marker.with_name("dev").read_text().strip()
            parts[number] = f"its partition {marker.parent.name}"
    parts.pop("", None)
    return parts


def _described_in(device: Path) -> Path:
    return Path("/sys/dev/block", _number_of(os.fsencode(device.absolute())))


def _number_of(path: bytes) -> str:
    """As `major:minor`, or empty if it is no block device."""
    device = Path(os.fsdecode(path))
    if sys.platform == "linux" and device.is_absolute() and is_block_device(device):
        with suppress(OSError):
            number = device.stat().st_rdev
            return f"{os.major(number)}:{os.minor(number)}"
    return ""
