"""Everything that a peer keeps at and beside PATH, held under one lock."""

import errno
import logging
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...protocol.base.files import beside, check_content, explained
from ...protocol.content.index import BlockIndex
from ...protocol.content.manifest import metadata_of
from ...protocol.errors import InputError, StoppedError, SwapmeetError
from ...protocol.wire.messages import Ask
from ...protocol.wire.records import Question
from ..transfer.buffer import Packet
from ..transfer.jobs import Found
from . import answers, kinds, lock
from .blocks.backup_rule import free_name
from .device.claim import check_kind
from .file.target import SUFFIX as PART_SUFFIX
from .resume import packet_log
from .resume.ledgers import Ledgers
from .resume.packet_log import ForeignLogError, PacketLog
from .reuse.search import RollingSearch
from .target import Settings, Target

log = logging.getLogger(__name__)


class Disk:
    """The `Storage` of a real peer. Use it as a context manager, and `scan` before all else."""

    def __init__(self, path: Path, exchange: str, **settings: Any) -> None:
        """`settings` are the fields of `Settings`."""
        self.path = Path(os.path.realpath(path))
        self.identity = self.path
        """What the peer's default name is made from."""
        self.ledgers: Ledgers
        self.kept_as: Path | None = None
        self.scanned_bytes = 0
        self.scan_bytes = 0
        """About how many bytes the scan will read and copy."""
        self.stopping = threading.Event()
        self._given, self._exchange, self._settings = path, exchange, Settings(**settings)
        self._can_write_beside = False
        self._cleanup, self._target_cleanup = ExitStack(), ExitStack()
        self._target: Target
        self._index: BlockIndex | None = None
        self._found: Found
        self._log: PacketLog

    def __enter__(self) -> Self:
        self._check_seeds()
        check_kind(self._given, as_device=False)
        if not self.path.name:
            raise InputError(f"{self._given} has nothing beside it; give a folder within it")
        with explained("use", self._given):
            if self._given.exists() or os.path.lexists(self.path):
                check_content(self._given)
            elif not self.path.parent.is_dir():
                folder = (self.path if self._given.is_symlink() else self._given).parent
                raise InputError(f"the folder {folder} does not exist")
            for side in (
                beside(self.path, end) for end in (PART_SUFFIX, packet_log.SUFFIX, lock.SUFFIX)
            ):
                if side.is_symlink() or (side.exists() and not side.is_file()):
                    raise InputError(f"{side} is in the way: it is not a regular file")
            self._can_write_beside, was_interrupted = lock.lock(self.path, self._cleanup)
        self._settings = replace(self._settings, was_interrupted=was_interrupted)
        self.ledgers = Ledgers(self.path, self._exchange, is_writable=self._can_write_beside)
        return self

    def __exit__(self, *_: object) -> None:
        with explained("close", self.path, SwapmeetError), self._cleanup:
            self._target_cleanup.close()

    def answer(self, ask: Ask) -> bytes:
        if ask.question == Question.ROLLING:
            return answers.rolling(self._found.index.manifest, self.read, lambda _: self._step(0))
        kinds.refuse_folder(self._given)
        with explained("read", self.path, SwapmeetError):
            self.scanned_bytes = 0
            self.scan_bytes = self.path.stat().st_size if self.path.exists() else 0
            return answers.answer(ask, self.path, self._step)

    def start_over(self) -> None:
        """For another manifest."""
        self._target_cleanup.close()
        self._index = None
        self.stopping.clear()

    def scan(self, index: BlockIndex, sha256: bytes | None = None) -> Found:
        """With a `sha256` the manifest is a guess."""
        with explained("read", self.path, SwapmeetError):
            if self._index is None:
                self._open(index, sha256)
            self.scanned_bytes, self.scan_bytes = 0, self._target.bytes_to_scan()
            known = self._target.scan()
            packets = [] if known.all() else self._load_packets()
            spent = self.ledgers.spent()
        self.kept_as = self._target.kept_as or self.kept_as
        self._found = Found(index, known, packets, spent, self._target.has_surplus)
        stretches = (stretch for seed in self._target.seeds for stretch in seed.stretches)
        # On a 32-bit system, `len` raises for a range of 2 GiB.
        self._found.unsearched_bytes = sum(each.stop - each.start for each in stretches)
        return self._found

    def search(self, rolling: bytes) -> Found:
        """Go on from the latest scan, for blocks that have moved."""
        found = self._found
        search = RollingSearch(found.index, rolling, found.known, self._step)
        self.scan_bytes = self.scanned_bytes + 2 * found.unsearched_bytes
        with explained("search", self.path, SwapmeetError):
            for seed in self._target.seeds:
                if not found.known.all():
                    search.take_from(seed, self._target.write)
        return replace(found, has_surplus=self._target.has_surplus, unsearched_bytes=0)

    def read(self, block: int, into: memoryview) -> None:
        self._target.read(block, into)

    def checked_blocks(self) -> Iterator[memoryview]:
        """The whole content, once it is complete. Each block lasts until the next is asked for."""
        index = self._found.index
        buffer = memoryview(bytearray(index.manifest.block_size))
        for block in range(index.manifest.blocks):
            self.read(block, buffer)
            if not index.matches(block, buffer):
                raise SwapmeetError(f"{self.path} was complete, but has been changed since")
            yield buffer[: index.length(block)]

    def write(self, blocks: Mapping[int, memoryview]) -> None:
        with explained("write", self.path, SwapmeetError):
            self._target.write(blocks)

    def keep(self, packet: Packet) -> int | None:
        """PATH may be a large disk of its own, so a full disk beside it is no failure."""
        with explained("write", self._log.path, SwapmeetError):
            try:
                return self._log.append(packet) if self._can_write_beside else None
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
        return None

    def fetch(self, record: int) -> np.ndarray | None:
        with explained("read", self._log.path, SwapmeetError):
            return self._log.fetch(record)

    def record_spent(self, packets: int) -> None:
        self.ledgers.record_spent(packets)

    def sync(self) -> None:
        self._target.sync()

    def finish(self) -> bool:
        target, kept_before = self._target, self._target.kept_as
        try:
            with explained("finish", self.path, SwapmeetError):
                return target.finish()
        except SwapmeetError:
            if target.kept_as and target.kept_as != kept_before:
                log.warning("a backup is kept as %s", target.kept_as)
            raise
        finally:
            if target.kept_as != kept_before:
                self.kept_as = target.kept_as

    def confirm(self, *, is_last_run: bool) -> None:
        """Raise unless PATH is the content; then remove what is no longer needed beside it."""
        self.stopping.clear()
        with explained("read", self.path, SwapmeetError):
            self._target.confirm()
        with suppress(OSError, InputError):
            next(self._log.load(), None)  # Packets for other content are not ours to remove.
            self._log.path.unlink()
        if is_last_run:
            self.ledgers.remove()

    def _check_seeds(self) -> None:
        for place in self._settings.reuse:
            check_content(place)

    def _open(self, index: BlockIndex, sha256: bytes | None) -> None:
        settings = replace(self._settings, sha256=sha256, metadata=metadata_of(index.manifest))
        target = self._target_for(index, settings)
        self._target = self._target_cleanup.enter_context(closing(target))
        self._index = index
        self._log = PacketLog(beside(self.path, packet_log.SUFFIX), index.manifest)

    def _target_for(self, index: BlockIndex, settings: Settings) -> Target:
        return kinds.open_target(self.path, index, settings, self._step)

    def _step(self, count: int) -> None:
        self.scanned_bytes += count
        if self.stopping.is_set():
            raise StoppedError

    def _load_packets(self) -> list[Packet]:
        packets = []
        with explained("read", self._log.path, SwapmeetError):
            try:
                for packet in self._log.load():
                    self._step(0)
                    if packets and np.array_equal(packets[-1].blocks, packet.blocks):
                        packet.blocks = packets[-1].blocks
                    packets.append(packet)
            except ForeignLogError as error:
                kept = self._log.path.rename(free_name(self._log.path))
                log.warning("%s; it is kept as %s", error, kept.name)
        return packets
