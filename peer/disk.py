"""Everything that a peer keeps at and beside PATH, held under one lock."""

import errno
import logging
import os
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import filelock
import msgspec
import numpy as np

from ..protocol.errors import InputError, StoppedError, SwapmeetError
from ..protocol.files import explained, file_size, write_atomically
from ..protocol.manifest import BlockIndex
from . import copy, packet_log
from .copy import Copy, beside, set_aside
from .jobs import Found
from .packet_log import ForeignLogError, PacketLog
from .stock import Packet

log = logging.getLogger(__name__)

LEDGER_FORMAT = 1


class _Ledger(msgspec.Struct):
    """`PATH.swapmeet-spent`: the capacity used, in case peer and coordinator both restart."""

    format: int
    exchange: str
    packets: int


class Disk:
    """The `Storage` of a real peer. Use it as a context manager."""

    def __init__(self, path: Path, *, in_place: bool) -> None:
        self.path = Path(os.path.realpath(path))
        self.exchange = ""
        self.scanned_bytes = 0
        self.scan_bytes = 0
        """About how many bytes the scan will read and copy."""
        self.stopping = threading.Event()
        self._in_place = in_place
        self._ledger_path = beside(self.path, ".swapmeet-spent") if self.path.name else self.path
        self._is_writable = True
        self._cleanup = ExitStack()
        self._copy: Copy | None = None
        self._log: PacketLog

    def __enter__(self) -> Self:
        if os.path.lexists(self.path):
            file_size(self.path)
        elif not self.path.parent.is_dir():
            raise InputError(f"the folder {self.path.parent} does not exist")
        lock_path = beside(self.path, ".swapmeet-lock")
        try:
            self._cleanup.enter_context(filelock.FileLock(lock_path, timeout=0))
        except filelock.Timeout:
            raise SwapmeetError(f"another peer is already working on {self.path}") from None
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EACCES) or not self.path.exists():
                raise InputError(f"cannot write in {self.path.parent}: {error.strerror}") from None
            self._is_writable = False  # A whole file can still be served from here.
        else:
            self._cleanup.callback(_remove, lock_path)
        return self

    def __exit__(self, *_: object) -> None:
        if self._copy:
            self._copy.close()
        self._cleanup.close()

    def scan(self, index: BlockIndex) -> Found:
        self._log = PacketLog(beside(self.path, packet_log.SUFFIX), index.manifest)
        self._copy = self._copy or Copy(self.path, index, in_place=self._in_place, step=self._step)
        with explained("read", self.path, SwapmeetError):
            own, part = (
                path.stat().st_size if path.exists() else 0
                for path in (self.path, beside(self.path, copy.SUFFIX))
            )
            self.scanned_bytes = 0
            self.scan_bytes = own + (0 if self._in_place else part or own)
            known = self._copy.scan()
        return Found(index, known, [] if known.all() else self._load_packets(), self._load_spent())

    def read(self, block: int, into: memoryview) -> None:
        assert self._copy
        self._copy.read(block, into)

    def write(self, block: int, content: memoryview) -> None:
        assert self._copy
        self._copy.write(block, content)

    def keep(self, packet: Packet) -> int:
        with explained("write", self._log.path, SwapmeetError):
            return self._log.append(packet)

    def fetch(self, record: int) -> np.ndarray | None:
        with explained("read", self._log.path, SwapmeetError):
            return self._log.fetch(record)

    def record_spent(self, packets: int) -> None:
        if self._is_writable:
            ledger = msgspec.json.encode(_Ledger(LEDGER_FORMAT, self.exchange, packets))
            write_atomically(self._ledger_path, ledger, kind=SwapmeetError)

    def finish(self) -> bool:
        assert self._copy
        return self._copy.finish()

    def sync(self) -> None:
        if self._copy:
            self._copy.sync()

    def confirm(self, *, is_last_run: bool) -> None:
        """Raise unless PATH is the file; then remove what is no longer needed beside it."""
        assert self._copy
        self.stopping.clear()
        self._copy.confirm()
        with suppress(OSError, InputError):
            next(self._log.load(), None)  # Packets for other content are not ours to remove.
            self._log.path.unlink()
        if is_last_run:
            _remove(self._ledger_path)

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
                log.warning("%s; it is kept as %s", error, set_aside(self._log.path).name)
        return packets

    def _load_spent(self) -> int:
        if not self._ledger_path.exists():
            return 0
        try:
            ledger = msgspec.json.decode(self._ledger_path.read_bytes(), type=_Ledger)
        except (OSError, ValueError, msgspec.DecodeError) as error:
            raise InputError(
                f"cannot read {self._ledger_path} ({error}); delete it to reset the capacity used"
            ) from None
        return max(ledger.packets, 0) if ledger.exchange == self.exchange else 0


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
