"""The user's file: finding what is right in it, building the whole, and putting that in place.

Blocks are gathered in `PATH.swapmeet-part`, so PATH is untouched until the whole file is right.
That file is its own record of progress: whichever of its blocks match the manifest are there.
"""

import hashlib
import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from ...protocol.base.attributes import copy_attributes
from ...protocol.base.files import (
    Fingerprint,
    beside,
    check_space,
    explained,
    fingerprint,
    is_irreplaceable,
    sync_folder,
)
from ...protocol.base.limits import MIB
from ...protocol.content.manifest import BlockIndex
from ...protocol.errors import SwapmeetError
from ..trading.jobs import MismatchError
from .backup import Backup
from .block_file import BlockFile
from .scanning import Contents

log = logging.getLogger(__name__)

SUFFIX = ".swapmeet-part"
_LONGEST_COPY_BYTES = 4 * MIB


class FileTarget:
    def __init__(
        self,
        path: Path,
        index: BlockIndex,
        *,
        in_place: bool,
        step: Callable[[int], None],
        no_backup: bool = False,
        sha256: bytes | None = None,
    ) -> None:
        """`step` is told of each block's worth of a long task, and may raise to stop it."""
        self._path, self._index, self._in_place, self._step = path, index, in_place, step
        self._manifest, self._sha256 = index.manifest, sha256
        self._part = beside(path, SUFFIX)
        self._backup = None if no_backup else Backup(path, index, step)
        self._file: BlockFile | None = None
        self._switching = threading.RLock()  # Held while `_file` is swapped, read or written.
        self._syncing = threading.RLock()  # Held while `_file` is swapped or synced.
        self._original = Contents.of_nothing(index)
        self._scanned_as: Fingerprint | None = None
        self._finished_as: Fingerprint | None = None

    @property
    def has_surplus(self) -> bool:
        return self._original.has_surplus

    @property
    def kept_as(self) -> Path | None:
        return self._backup.kept_as if self._backup else None

    def scan(self) -> np.ndarray:
        """Gather every block that can be found here, and return the mask of those known."""
        with self._syncing, self._switching:
            self.close()
            self._finished_as = None
            original, state = self._scan_original(), self._scanned_as
            if state and original.right.all() and state.size == self._manifest.size:
                self._file, self._finished_as = self._open(self._path), state
                return np.ones(self._manifest.blocks, bool)
            self._check_writable()
            if not self._in_place:
                return self._gather(
                    self._part, self._contents(self._part, anywhere=False), original
                )
            if self._backup:
                self._backup.before_repair(original)
            return self._gather(self._path, original, None)

    def read(self, block: int, into: memoryview) -> None:
        with self._switching:
            assert self._file
            self._file.read(block, into)
        if (length := self._index.length(block)) < len(into):
            into[length:] = bytes(len(into) - length)

    def write(self, block: int, content: memoryview) -> None:
        with self._switching:
            assert self._file
            if not self._finished_as:
                for twin in self._index.twins(block):
                    self._file.write(twin, content[: self._index.length(twin)])

    def sync(self) -> None:
        with self._syncing:
            if self._file and not self._finished_as:
                self._file.sync()

    def finish(self) -> bool:
        """Put the file in place if every block of it reads back right."""
        file = self._file
        if file and self._finished_as:
            self._check_digest(file)
        if not self._finished_as:
            if not file or not (built := self._contents(file.path, anywhere=False)).right.all():
                return False
            self._check_digest(file)
            with self._syncing:
                if file is not self._file:  # A new scan has overtaken this.
                    return False
                with explained("replace", self._path, SwapmeetError):
                    self._put_in_place(file, built)
        with suppress(OSError):
            self._part.unlink()
        return True

    def confirm(self) -> None:
        """Raise unless PATH is, even now, exactly the file."""
        state = fingerprint(self._path)
        if state and state == self._finished_as:
            return
        is_sized = state and state.size == self._manifest.size
        if not is_sized or not self._contents(self._path, anywhere=False).right.all():
            raise SwapmeetError(f"{self._path} was complete, but has been changed or moved since")

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _open(self, path: Path, *, writable: bool = False) -> BlockFile:
        private = self._path.exists()  # Its permissions are copied at the end.
        mode = 0o600 if private else 0o666
        return BlockFile(path, self._manifest.block_size, writable=writable, mode=mode)

    def _check_digest(self, file: BlockFile) -> None:
        if self._sha256:
            digest = hashlib.sha256()
            for position in range(self._manifest.blocks):
                digest.update(file.block(position)[: self._index.length(position)])
                self._step(0)
            if digest.digest() != self._sha256:
                raise MismatchError

    def _scan_original(self) -> Contents:
        self._scanned_as = fingerprint(self._path)
        self._original = self._contents(self._path, anywhere=not self._in_place)
        return self._original

    def _check_writable(self) -> None:
        """Refuse at the start what would fail only once the exchange is over."""
        flags = 0
        with suppress(OSError, AttributeError):
            flags = os.statvfs(self._path).f_flag & os.ST_RDONLY
        if flags:
            raise SwapmeetError(f"cannot write {self._path}: Read-only file system")
        if self._in_place or os.access(self._path.parent, os.W_OK):
            with suppress(OSError):  # It may have been given the mode of a read-only PATH.
                if not os.access(self._part, os.W_OK):
                    self._part.chmod(0o600)
        else:
            raise SwapmeetError(
                f"cannot write in {self._path.parent}; --in-place needs to write only the file"
            )

    def _contents(self, path: Path, *, anywhere: bool) -> Contents:
        if not path.exists():
            return Contents.of_nothing(self._index)
        with closing(self._open(path)) as file:
            return Contents.of(file, self._index, self._step, anywhere=anywhere)

    def _gather(self, path: Path, target: Contents, original: Contents | None) -> np.ndarray:
        """Open the file being built, and copy into it whatever is not yet where it belongs."""
        index, block_size = self._index, self._manifest.block_size
        self._check_space(path, target)
        self._file = file = self._open(path, writable=True)
        old_size = file.status().st_size
        if old_size < self._manifest.size:
            file.resize(self._manifest.size)
        buffer = memoryview(bytearray(block_size))
        for position in np.flatnonzero(index.zero & ~target.right).tolist():
            if position * block_size < old_size:
                file.write(position, buffer[: index.length(position)])
        placed = target.right | index.zero

        def copy_from(source: BlockFile, places: np.ndarray) -> None:
            places = places[index.first_twin]
            positions = np.flatnonzero(~placed & (places >= 0))
            for first, last in _runs(
                positions, places[positions], _LONGEST_COPY_BYTES // block_size
            ):
                length = (last - first) * block_size + index.length(last)
                file.copy(first, length, source, int(places[first]))
                self._step(length)
            placed[positions] = True

        copy_from(file, target.places)
        if original and original.filled.any():
            with closing(self._open(self._path)) as source:
                copy_from(source, original.places)
        return placed | ~index.distinct

    def _check_space(self, path: Path, target: Contents) -> None:
        """What is there already is judged by the blocks, as not every file system counts it."""
        empty = ~self._index.zero
        empty[: len(target.filled)] &= ~target.filled[: len(empty)]
        needed = int(np.count_nonzero(empty)) * self._manifest.block_size
        folder = path.parent
        with suppress(FileNotFoundError):
            status, whole = path.stat(), int(np.count_nonzero(~self._index.zero))
            allocated = getattr(status, "st_blocks", status.st_size // 512) * 512
            needed = min(needed, whole * self._manifest.block_size - allocated)
            if status.st_dev != folder.stat().st_dev:  # A mounted file has a disk of its own.
                folder = path
        advice = "" if self._in_place else "; --in-place needs room only for what is missing"
        check_space(folder, needed, advice)

    def _put_in_place(self, file: BlockFile, built: Contents) -> None:
        if not os.path.samestat(file.status(), file.path.stat()):
            raise SwapmeetError(f"{file.path} was replaced by another program")
        if self._in_place and self._backup:
            self._backup.after_repair(file)
            self._backup.before_repair(built)  # Something may have been appended since the scan.
        if file.status().st_size != self._manifest.size:
            file.resize(self._manifest.size)
        file.sync()
        lost = [] if self._in_place else self._make_way(file)
        with self._switching:
            self.close()  # Windows cannot rename an open file.
            if not self._in_place and self._replace() and lost:
                log.warning(
                    "the new %s lacks the %s of the old; --in-place keeps them",
                    self._path.name,
                    ", ".join(lost),
                )
            sync_folder(self._path.parent)
            self._file, self._finished_as = self._open(self._path), fingerprint(self._path)

    def _make_way(self, part: BlockFile) -> list[str]:
        """Keep what PATH has. Returns what a new file in its place cannot have."""
        if not self._path.exists():
            return []
        if fingerprint(self._path) != self._scanned_as:
            self._scan_original()
        backup = self._backup
        is_due = backup is not None and backup.is_due(self._original, self._path, part)
        lost = copy_attributes(self._path, part.path)
        lost += ["other hard links"] * (self._path.stat().st_nlink > 1)
        if backup and is_due:
            backup.keep_whole(self._original)
        return lost

    def _replace(self) -> bool:
        """True if by renaming. Otherwise the part is copied, and stays until that is done."""
        try:
            with _freed_afterwards(self._path):
                self._part.replace(self._path)
        except OSError as error:
            if not is_irreplaceable(error):
                raise
        else:
            return True
        log.info("%s cannot be replaced, so it is overwritten", self._path.name)
        right = self._original.right & self._path.exists()
        with (
            closing(self._open(self._part)) as part,
            closing(self._open(self._path, writable=True)) as file,
        ):
            for position in np.flatnonzero(~right).tolist():
                if (block := part.block(position)) != file.block(position):
                    file.write(position, block)
            if file.status().st_size != self._manifest.size:
                file.resize(self._manifest.size)
            file.sync()
            if not Contents.of(file, self._index, lambda _: None, anywhere=False).right.all():
                raise SwapmeetError(f"{self._path} does not read back as it was written")
        return False


def _runs(positions: np.ndarray, places: np.ndarray, most: int) -> Iterator[tuple[int, int]]:
    """The first and last of each stretch of positions whose places also follow one another."""
    breaks = (np.diff(positions) != 1) | (np.diff(places) != 1) | (positions[1:] % most == 0)
    for run in np.split(positions, np.flatnonzero(breaks) + 1) if len(positions) else ():
        yield int(run[0]), int(run[-1])


@contextmanager
def _freed_afterwards(path: Path) -> Iterator[None]:
    """Unless a file is open, replacing it waits for its blocks to be freed: slow on flash."""
    descriptor = None
    if os.name == "posix":
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        yield
    finally:
        if descriptor is not None:
            threading.Thread(target=os.close, args=[descriptor], name="swapmeet-free").start()
