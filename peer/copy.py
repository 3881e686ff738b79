"""The user's file: finding what is right in it, building the whole, and putting that in place.

Blocks are gathered in `PATH.swapmeet-part`, so PATH is untouched until the whole file is right.
That file is its own record of progress: whichever of its blocks match the manifest are there.
"""

import itertools
import logging
import os
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from ..protocol.errors import SwapmeetError
from ..protocol.files import check_space, explained, sync_folder
from ..protocol.limits import MIB
from ..protocol.manifest import BlockIndex
from .block_file import BlockFile
from .survey import Survey

log = logging.getLogger(__name__)

SUFFIX = ".swapmeet-part"
_LONGEST_COPY_BYTES = 4 * MIB


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def set_aside(path: Path) -> Path:
    """Rename to `.old`, or `.old.1` and so on, so that nothing is overwritten."""
    names = (beside(path, f".old.{n}" if n else ".old") for n in itertools.count())
    return path.rename(next(name for name in names if not os.path.lexists(name)))


class Copy:
    def __init__(
        self, path: Path, index: BlockIndex, *, in_place: bool, step: Callable[[int], None]
    ) -> None:
        """`step` is told of each block's worth of a long task, and may raise to stop it."""
        self._path, self._index, self._in_place, self._step = path, index, in_place, step
        self._manifest = index.manifest
        self._file: BlockFile | None = None
        self._switching = threading.RLock()  # Held while `_file` is swapped, read or written.
        self._syncing = threading.RLock()  # Held while `_file` is swapped or synced.
        self._is_related = False
        self._finished_as: tuple[int, ...] | None = None

    def scan(self) -> np.ndarray:
        """Gather every block that can be found here, and return the mask of those known."""
        with self._syncing, self._switching:
            self.close()
            self._finished_as = None
            fingerprint = self._fingerprint()
            original = self._survey(self._path, anywhere=not self._in_place)
            self._is_related = not original.is_unrelated and fingerprint is not None
            if fingerprint and original.right.all() and fingerprint[0] == self._manifest.size:
                self._file, self._finished_as = self._open(self._path), fingerprint
                return np.ones(self._manifest.blocks, bool)
            if not self._in_place:
                part = beside(self._path, SUFFIX)
                return self._gather(part, self._survey(part, anywhere=False), original)
            if original.is_unrelated:
                self._keep_unrelated()
                original = self._survey(self._path, anywhere=False)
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
        if not self._finished_as:
            if not file or not self._survey(file.path, anywhere=False).right.all():
                return False
            with self._syncing:
                if file is not self._file:  # A new scan has overtaken this.
                    return False
                if file.status().st_size != self._manifest.size:
                    file.resize(self._manifest.size)
                file.sync()
                with self._switching, explained("replace", self._path, SwapmeetError):
                    self._put_in_place(file)
        with suppress(OSError):
            beside(self._path, SUFFIX).unlink()
        return True

    def confirm(self) -> None:
        """Raise unless PATH is, even now, exactly the file."""
        fingerprint = self._fingerprint()
        if fingerprint and fingerprint == self._finished_as:
            return
        is_sized = fingerprint and fingerprint[0] == self._manifest.size
        if not is_sized or not self._survey(self._path, anywhere=False).right.all():
            raise SwapmeetError(f"{self._path} was complete, but has been changed or moved since")

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _open(self, path: Path, *, writable: bool = False) -> BlockFile:
        private = self._path.exists()  # Its permissions are copied at the end.
        mode = 0o600 if private else 0o666
        return BlockFile(path, self._manifest.block_size, writable=writable, mode=mode)

    def _fingerprint(self) -> tuple[int, ...] | None:
        with suppress(FileNotFoundError):
            status = self._path.stat()
            return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
        return None

    def _survey(self, path: Path, *, anywhere: bool) -> Survey:
        if not path.exists():
            return Survey.of_nothing(self._index)
        with closing(self._open(path)) as file:
            return Survey.of(file, self._index, self._step, anywhere=anywhere)

    def _gather(self, path: Path, target: Survey, original: Survey | None) -> np.ndarray:
        """Open the file being built, and copy into it whatever is not yet where it belongs."""
        index, block_size = self._index, self._manifest.block_size
        self._check_space(path)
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
        if original and not original.is_blank:
            with closing(self._open(self._path)) as source:
                copy_from(source, original.places)
        return placed | ~index.distinct

    def _check_space(self, path: Path) -> None:
        needed = int(np.count_nonzero(~self._index.zero)) * self._manifest.block_size
        with suppress(FileNotFoundError):
            status = path.stat()
            needed -= getattr(status, "st_blocks", status.st_size // 512) * 512
        advice = "" if self._in_place else "; --in-place needs room only for what is missing"
        check_space(path.parent, needed, advice)

    def _put_in_place(self, file: BlockFile) -> None:
        if not os.path.samestat(file.status(), file.path.stat()):
            raise SwapmeetError(f"{file.path} was replaced by another program")
        file.close()  # Windows cannot rename an open file.
        if file.path != self._path:
            if self._path.exists():
                _copy_permissions(self._path, file.path)
                if not self._is_related and self._path.stat().st_size:
                    self._keep_unrelated()
            with _freed_afterwards(self._path):
                file.path.replace(self._path)
        sync_folder(self._path.parent)
        self._file, self._finished_as = self._open(self._path), self._fingerprint()

    def _keep_unrelated(self) -> None:
        with explained("rename", self._path, SwapmeetError):
            kept = set_aside(self._path)
        log.warning("%s shared no block with the content; it is kept as %s", self._path, kept.name)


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


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    if chown := getattr(os, "chown", None):
        with suppress(OSError):  # Only root may give a file away.
            chown(target, status.st_uid, status.st_gid)
    with suppress(PermissionError):  # FAT, as on SD cards, has no modes to keep.
        shutil.copymode(source, target)
