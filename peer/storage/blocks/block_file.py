"""An open file, read and written in blocks."""

import errno
import os
import sys
import threading
from contextlib import suppress
from io import FileIO
from pathlib import Path

from ....protocol.base.devices import size_of
from ....protocol.base.files import explained, resize
from ....protocol.base.syncing import drop_pages, sync_file
from ....protocol.errors import SwapmeetError

_BINARY = getattr(os, "O_BINARY", 0)


class BlockFile:
    """Safe to use from several threads. Where the system lacks `pread`, they take turns."""

    def __init__(
        self,
        path: Path,
        block_size: int,
        *,
        writable: bool,
        mode: int = 0o666,
        opened: int | None = None,
    ) -> None:
        """If it is `opened` already, that descriptor stays its owner's."""
        self.path = path
        self.block_size = block_size
        self.has_read_errors = False
        self._sync_failure: SwapmeetError | None = None
        self._lock = threading.Lock()
        with explained("write" if writable else "read", path, SwapmeetError):
            # In a sticky folder, Linux refuses O_CREAT even for another user's writable file.
            flags = os.O_RDWR | os.O_CREAT * (not path.exists()) if writable else os.O_RDONLY
            descriptor = os.open(path, _BINARY | flags, mode) if opened is None else os.dup(opened)
            self._file = FileIO(descriptor, "r+" if writable else "r")

    def status(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def size(self) -> int:
        with self._lock:
            return size_of(self._file.fileno())

    def read(self, position: int, into: memoryview) -> int:
        return self.read_at(position * self.block_size, into)

    def read_at(self, offset: int, into: memoryview) -> int:
        """Fill `into`, with zeros past the end, and return how much came from the file.

        A block that the device cannot read is one more missing block.
        """
        count = 0
        try:
            while count < len(into) and (more := self._read_some(offset + count, into[count:])):
                count += more
        except OSError as error:
            if error.errno != errno.EIO:
                raise SwapmeetError(f"cannot read {self.path}: {error.strerror}") from error
            if len(into) > (size := self.block_size):
                starts = range(0, len(into), size)
                return sum(self.read_at(offset + at, into[at : at + size]) for at in starts)
            count, self.has_read_errors = 0, True
        if count < len(into):
            into[count:] = bytes(len(into) - count)
        return count

    def _read_some(self, offset: int, into: memoryview) -> int | None:
        if sys.platform != "win32" and hasattr(os, "preadv"):
            return os.preadv(self._file.fileno(), [into], offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.readinto(into)

    def block(self, position: int) -> memoryview:
        """One block, which is short if the file ends in it."""
        content = memoryview(bytearray(self.block_size))
        return content[: self.read(position, content)]

    def read_unless_hole(self, offset: int, into: memoryview) -> bool:
        return not self._is_hole(offset, len(into)) and bool(self.read_at(offset, into))

    def _is_hole(self, start: int, length: int) -> bool:
        """Whether the file system knows this stretch to be zeros, so that it need not be read."""
        if (seek_data := getattr(os, "SEEK_DATA", None)) is None:
            return False
        try:
            with self._lock:
                return self._file.seek(start, seek_data) >= start + length
        except OSError as error:
            return error.errno == errno.ENXIO  # No data follows.

    def write(self, position: int, content: memoryview) -> None:
        offset = position * self.block_size
        with explained("write", self.path, SwapmeetError), self._lock:
            while content:
                count = self._write_some(offset, content)
                offset, content = offset + count, content[count:]

    def _write_some(self, offset: int, content: memoryview) -> int:
        if sys.platform != "win32" and hasattr(os, "pwrite"):
            return os.pwrite(self._file.fileno(), content, offset)
        self._file.seek(offset)
        return self._file.write(content)

    def copy(self, position: int, length: int, source: "BlockFile", source_position: int) -> None:
        """Within the kernel if it can, where Btrfs and XFS share the blocks and write nothing."""
        if copy_file_range := getattr(os, "copy_file_range", None):
            offsets = source_position * self.block_size, position * self.block_size
            files = source._file.fileno(), self._file.fileno()
            with suppress(OSError):  # The plain way will work, or will say why not.
                if copy_file_range(*files, length, *offsets) == length:
                    return
        source.read(source_position, content := memoryview(bytearray(length)))
        self.write(position, content)

    def resize(self, size: int) -> None:
        with explained("write", self.path, SwapmeetError), self._lock:
            resize(self._file, size)

    def set_time(self, modified_ns: int) -> None:
        """Raises `OSError` for another's file, and wherever a descriptor's time cannot be set."""
        if os.utime not in os.supports_fd:
            raise OSError(errno.ENOSYS, "times are set only by name")
        os.utime(self._file.fileno(), ns=(modified_ns, modified_ns))

    def sync(self) -> None:
        """Once it has failed it always does, whatever the system would say the next time."""
        if self._sync_failure:
            raise self._sync_failure
        try:
            with explained("write", self.path, SwapmeetError):
                sync_file(self._file.fileno())
        except SwapmeetError as error:
            self._sync_failure = error
            raise

    def drop_cache(self) -> None:
        """After a sync, have the next reads come from the disk."""
        drop_pages(self._file.fileno())

    def close(self) -> None:
        with self._lock:
            self._file.close()
