"""An open file, read and written a block at a time."""

import errno
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from ..protocol.errors import SwapmeetError
from ..protocol.files import explained

_BINARY = getattr(os, "O_BINARY", 0)


class BlockFile:
    """Safe to use from several threads, on every system: nothing here needs `pread`."""

    def __init__(self, path: Path, block_size: int, *, writable: bool, mode: int = 0o666) -> None:
        self.path = path
        self._block_size = block_size
        self._lock = threading.Lock()
        with explained("write" if writable else "read", path, SwapmeetError):
            flags = _BINARY | (os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY)
            self._file = os.fdopen(os.open(path, flags, mode), "r+b" if writable else "rb", 0)

    def status(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def read(self, position: int, into: memoryview) -> int:
        """Fill `into`, with zeros past the end, and return how much came from the file.

        A block that the device cannot read is one more missing block.
        """
        count = 0
        try:
            with self._lock:
                self._file.seek(position * self._block_size)
                while count < len(into) and (more := self._file.readinto(into[count:])):
                    count += more
        except OSError as error:
            if error.errno != errno.EIO:
                raise SwapmeetError(f"cannot read {self.path}: {error.strerror}") from error
            count = 0
        if count < len(into):
            into[count:] = bytes(len(into) - count)
        return count

    def blocks(self, step: Callable[[int], None]) -> Iterator[tuple[int, bytearray, int]]:
        """Each block's position, content and length. The content's buffer is used again."""
        buffer = bytearray(self._block_size)
        for position in range(-(-self.status().st_size // self._block_size)):
            length = self.read(position, memoryview(buffer))
            yield position, buffer, length
            step(self._block_size)

    def write(self, position: int, content: memoryview) -> None:
        with explained("write", self.path, SwapmeetError), self._lock:
            self._file.seek(position * self._block_size)
            while content:
                content = content[self._file.write(content) :]

    def resize(self, size: int) -> None:
        with explained("write", self.path, SwapmeetError), self._lock:
            self._file.truncate(size)

    def sync(self) -> None:
        with explained("write", self.path, SwapmeetError):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._lock:
            self._file.close()
