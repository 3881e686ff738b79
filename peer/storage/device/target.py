"""A block device: finding what is right on it, writing the rest, and reading it all back.

The device is its own record of progress. Its head, where a partition table or a superblock lies, is
blanked before the first write and written after the last. So nothing boots or mounts half an image.
"""

import logging
import threading
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ....protocol.base.devices import written_sectors
from ....protocol.base.limits import KIB, MIB
from ....protocol.base.slices import positions_in, slices
from ....protocol.content.index import BlockIndex
from ....protocol.errors import InputError, SwapmeetError
from ..blocks.scanning import Contents
from ..reuse.search import Seed, copy_blocks
from ..reuse.seeds import take_aligned
from ..target import Settings, Step
from .block_device import BlockDevice
from .claim import reread_partitions

log = logging.getLogger(__name__)

_HEAD_BYTES = 4 * KIB
_LONGEST_CLEARING_BYTES = 4 * MIB


class DeviceTarget:
    """A `Target`. It never touches what lies past the content's end."""

    has_surplus = False
    kept_as = None

    def __init__(
        self, path: Path, descriptor: int, index: BlockIndex, settings: Settings, step: Step
    ) -> None:
        self.seeds: list[Seed] = []
        self._path, self._index, self._reuse, self._step = path, index, settings.reuse, step
        self._manifest = manifest = index.manifest
        self._descriptor, self._is_unfinished = descriptor, False
        self._device = BlockDevice(path, manifest.block_size, descriptor)
        if (size := self._device.size()) < manifest.size:
            self.close()
            raise InputError(
                f"{path} is too small: it has {size:,} bytes, and the content has {manifest.size:,}"
            )
        self._head_blocks = min(-(-_HEAD_BYTES // manifest.block_size), manifest.blocks)
        self._lock = threading.RLock()
        self._right = np.zeros(0, bool)
        """The positions that need no write."""
        self._held_back: dict[int, bytes] = {}
        self._is_written = False
        """Since the latest scan."""
        self._sectors_when_whole = 0

    def bytes_to_scan(self) -> int:
        return self._manifest.size

    def scan(self) -> np.ndarray:
        with self._lock:
            index, block_size = self._index, self._manifest.block_size
            held = self._read_medium(anywhere=True)
            self._right, self._held_back, self._is_written = held.right, {}, False
            known = np.ones(len(held.right), bool)
            for part in slices(len(known)):
                known[index.first_twin[part][~(held.right[part] | index.zero[part])]] = False
                right = part.start + np.flatnonzero(held.right[part])
                held.places[index.first_twin[right]] = right  # Those will not be overwritten.
            blocks = np.flatnonzero(~known & (held.places >= 0))
            offsets = held.places[blocks].astype(np.int64) * block_size
            copy_blocks(index, self._device.read_at, blocks, offsets, known, self.write, self._step)
            stretches = held.unexplained(block_size)
            self.seeds = [Seed(self._path, stretches, is_related=True)] * bool(stretches)
            if not known.all():
                self.seeds += take_aligned(self._reuse, index, known, self.write, self._step)
            return known

    def read(self, block: int, into: memoryview) -> None:
        length = 0 if self._index.zero.item(block) else self._index.length(block)
        with self._lock:
            if content := self._held_back.get(block):
                into[:length] = content
            else:
                self._device.read(block, into[:length])
        into[length:] = bytes(len(into) - length)

    def write(self, blocks: Mapping[int, memoryview]) -> None:
        with self._lock:
            for block, content in blocks.items():
                for position in self._index.twins(block):
                    self._write(position, content)

    def sync(self) -> None:
        self._device.sync()
        self._device.drop_cache()

    def finish(self) -> bool:
        """The head is written only once the medium has given back all the rest."""
        self._clear_blanks()
        with self._lock:
            head = self._held_back
        right = self._read_medium().right if self._is_written else self._right.copy()
        right[list(head)] = True
        if not right.all():
            return False
        self._index.prove()
        with self._lock:
            if head is not self._held_back or not self._write_head():  # A new scan has another.
                return False
        if self._is_unfinished:
            self._is_unfinished = False
            reread_partitions(self._descriptor)
        self._sectors_when_whole = written_sectors(self._path)
        return True

    def confirm(self) -> None:
        """A claim keeps out mounts, but not a program that simply writes."""
        self.sync()
        is_untouched = 0 < self._sectors_when_whole == written_sectors(self._path)
        if not is_untouched and not self._read_medium().right.all():
            raise SwapmeetError(f"{self._path} was complete, but has been changed since")

    def close(self) -> None:
        self._device.close()
        if self._is_unfinished:
            log.warning("%s is only partly written; do not use it until a run succeeds", self._path)

    def _read_medium(self, *, anywhere: bool = False) -> Contents:
        device, size = self._device, self._manifest.size
        self.sync()
        device.has_read_errors = False
        held = Contents.of(device, self._index, self._step, anywhere=anywhere, size=size)
        if held.has_read_errors:  # What could not be read has passed for zeros.
            buffer = memoryview(bytearray(self._manifest.block_size))
            for position in positions_in(held.right & self._index.zero):
                length = self._index.length(position)
                held.right[position] = device.read(position, buffer[:length]) == length
                self._step(0)
        return held

    def _write(self, position: int, content: memoryview) -> None:
        if self._right.item(position):
            return
        self._begin_writing()
        content = content[: self._index.length(position)]
        if position < self._head_blocks:
            self._held_back[position] = bytes(content)
        else:
            self._device.write(position, content)
        self._right[position] = True

    def _begin_writing(self) -> None:
        if not self._is_written:
            self._is_written = self._is_unfinished = True
            for position in positions_in(~self._right[: self._head_blocks]):
                self._device.clear(position, self._index.length(position))
            self._device.sync()

    def _clear_blanks(self) -> None:
        block_size = self._manifest.block_size
        most = _LONGEST_CLEARING_BYTES // block_size
        for start in range(0, self._manifest.blocks, most):
            part = slice(start, start + most)
            with self._lock:
                is_due = self._index.zero[part] & ~self._right[part]
                edges = np.flatnonzero(np.diff(is_due, prepend=False, append=False)) + start
                for first, stop in edges.reshape(-1, 2).tolist():
                    self._begin_writing()
                    end = min(stop * block_size, self._manifest.size)
                    self._device.clear(first, end - first * block_size)
                self._right[part] |= is_due
            self._step(0)

    def _write_head(self) -> bool:
        """Returns whether the medium gives it back."""
        device, head = self._device, self._held_back
        for position, content in head.items():
            device.write(position, memoryview(content))
        self.sync()
        for position, content in head.items():
            buffer = memoryview(bytearray(len(content)))
            if device.read(position, buffer) < len(content) or buffer != content:
                return False
        self._held_back = {}
        return True
