"""An open block device, whose scans and zeros go straight to the medium."""

import mmap
import os
import struct
import sys
from contextlib import suppress
from pathlib import Path

from ....protocol.base.limits import KIB
from ..blocks.block_file import BlockFile

_BLKZEROOUT = 0x127F
_ALIGNMENT_BYTES = 4 * KIB  # The largest common sector. With a larger one, the cache is used.


class BlockDevice(BlockFile):
    """Moving gigabytes through the cache would copy them once more, and push all else out."""

    def __init__(self, path: Path, block_size: int, descriptor: int) -> None:
        super().__init__(path, block_size, writable=True, opened=descriptor)
        self._direct: int | None = None
        self._spare_buffers: list[mmap.mmap] = []
        if sys.platform == "linux":
            with suppress(OSError):
                self._direct = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY | os.O_DIRECT)

    def read_unless_hole(self, offset: int, into: memoryview) -> bool:
        """After an error it reads the plain way, which finds out just which blocks are bad."""
        with suppress(OSError):
            if self._read_directly(offset, into):
                return True
        return bool(self.read_at(offset, into))

    def clear(self, position: int, length: int) -> None:
        """The system writes the zeros itself, if they are whole sectors."""
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError):  # The plain way will work, or will say why not.
                stretch = struct.pack("=QQ", position * self.block_size, length)
                fcntl.ioctl(self._file.fileno(), _BLKZEROOUT, stretch)
                return
        self.write(position, memoryview(bytes(length)))

    def _read_directly(self, offset: int, into: memoryview) -> bool:
        if sys.platform != "linux" or self._direct is None:
            return False
        skipped = offset % _ALIGNMENT_BYTES
        end = skipped + len(into)
        length = end + -end % _ALIGNMENT_BYTES
        buffer = self._buffer_of(length)
        try:
            if os.preadv(self._direct, [memoryview(buffer)[:length]], offset - skipped) < end:
                return False
            into[:] = memoryview(buffer)[skipped:end]
            return True
        finally:
            self._spare_buffers.append(buffer)

    def _buffer_of(self, length: int) -> mmap.mmap:
        """It begins on a page, as it has to. Several threads may each have one."""
        with suppress(IndexError):
            if len(buffer := self._spare_buffers.pop()) >= length:
                return buffer
        return mmap.mmap(-1, length)

    def close(self) -> None:
        direct, self._direct = self._direct, None
        if direct is not None:
            os.close(direct)
        super().close()
