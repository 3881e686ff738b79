"""The file or the folder that a manifest is made of, as it was at one moment."""

import errno
import logging
import os
import shlex
import stat
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from io import FileIO
from pathlib import Path

from ..base.devices import is_block_device, open_to_read, uses_of
from ..base.files import Fingerprint, content_size, file_size
from ..errors import InputError
from .exclusions import LOST_AND_FOUND, Exclusions, is_ours, pattern_for
from .folders import entry_of, hint_of, is_folder, opened, stream_at, under, walk
from .listing import HINT_BYTES, Entry, Listing, shown, within_limits
from .metadata import Metadata, Recorder

log = logging.getLogger(__name__)

States = dict[bytes, int]
"""By each entry's path, a number that differs once it has been written. A single file is b""."""

# A write may leave a file's times as they were: FAT keeps them to 2 s, and Linux notes a write
# through a memory map only once between flushes, which are 30 s apart.
_SETTLED_SECONDS = 40
_MOST_NAMED = 5
_NO_FIXED_SIZE = "its content is not as long as its size says, as in /proc and /sys"


class Snapshot(ABC):
    path: Path
    size: int
    states: States
    metadata: Metadata
    is_fresh: bool
    """Whether a file was written so lately that another write might not show in its state."""
    listing: Listing | None = None
    """Of a folder, once it has been laid out."""

    @staticmethod
    def of(path: Path, exclusions: Exclusions | None = None) -> "Snapshot":
        if is_block_device(path):
            return _Device(path)
        return _Folder(path, exclusions) if path.is_dir() else _File(path)

    def lay_out(self, block_size: int) -> None:  # noqa: B027
        """Call this before any reading."""

    def warn(self) -> None:  # noqa: B027
        """Tell the user what has been left out."""

    def changes(self, now: States) -> list[bytes]:
        """The entries that have been written, removed or added since."""
        if now == self.states:
            return []
        changed = [path for path, state in self.states.items() if now.get(path) != state]
        return changed + [path for path in now if path not in self.states]

    def place_of(self, path: bytes) -> str:
        return os.fsdecode(under(self.path, path))

    @abstractmethod
    def states_now(self) -> States:
        """What cannot be reached any more is missing from these."""

    @abstractmethod
    def read(self, offset: int, into: memoryview) -> bool: ...


class _File(Snapshot):
    def __init__(self, path: Path) -> None:
        self.path, self.size, status = path, file_size(path), path.stat()
        self.states, self.is_fresh = {b"": state_of(status)}, _is_fresh(status)
        (recorder := Recorder()).add(path, status)
        self.metadata = recorder.result()
        with FileIO(path) as file:
            _check_size(file, self.size)

    def states_now(self) -> States:
        try:
            return {b"": state_of(self.path.stat())}
        except OSError:
            return {}

    def read(self, offset: int, into: memoryview) -> bool:
        with self.path.open("rb") as file:
            file.seek(offset)
            file.readinto(into)
        return True


class _Device(_File):
    """It has no time that would show a write. A change shows only in the block that is sent."""

    def __init__(self, path: Path) -> None:
        self.path, self.size, status = path, content_size(path), path.stat()
        self.states, self.is_fresh = {b"": state_of(status)}, False
        (recorder := Recorder()).add(path, status)
        self.metadata = recorder.result()
        # It stays open, which also keeps Linux from forgetting what it has read ahead.
        weakref.finalize(self, os.close, open_to_read(path))

    def warn(self) -> None:
        if uses := uses_of(self.path, writing_only=True):
            told = "%s may change while it is read, as %s; unmount it, or mount it read-only"
            log.warning(told, self.path, uses[0])


class _Folder(Snapshot):
    def __init__(self, root: Path, exclusions: Exclusions | None) -> None:
        self._can_exclude, exclusions = exclusions is not None, exclusions or Exclusions()
        self.path, self.states, self.is_fresh = root, {}, False
        self._exclusions, self._root = exclusions, os.fsencode(root)
        self._special, self._left_out = list[bytes](), list[bytes]()
        self._unreadable: dict[bytes, str] = {}
        recorder = Recorder()

        def entry(path: bytes, status: os.stat_result) -> Entry | None:
            try:
                found = entry_of(root, path, status)
                if found and found.is_file and not getattr(status, "st_blocks", 1):
                    with opened(under(root, path)) as file:
                        _check_size(file, found.size)
            except OSError as error:
                return self._note(error)
            if not found:
                return self._special.append(path)
            recorder.add(under(root, path), status)
            self.states[path] = state_of(status)
            self.is_fresh |= found.is_file and _is_fresh(status)
            return found

        entries = (entry(*each) for each in self._walk(self._left_out.append, self._note))
        self._entries = list(within_limits(filter(None, entries)))
        self.size = sum(entry.size for entry in self._entries)
        unasked = [pattern_for(path) for path in self._left_out if self._is_lost_and_found(path)]
        self.metadata = recorder.result((*exclusions.patterns, *unasked))

    def states_now(self) -> States:
        entries = self._walk(lambda _: None, lambda _: None)
        return {path: state_of(status) for path, status in entries if _is_listed(status)}

    def lay_out(self, block_size: int) -> None:
        self.listing, self._entries = Listing(self._entries, block_size), []
        for number, entry in enumerate(entries := self.listing.entries):
            if entry.is_file:
                try:
                    hint = hint_of(under(self._root, entry.path), entry.size)
                    entries[number] = entry._replace(hint=hint)
                except OSError as error:
                    self._note(error)
                    entries[number] = entry._replace(hint=bytes(HINT_BYTES))
        self._refuse_unreadable()

        def failed(error: OSError) -> None:
            self._note(error)
            self._refuse_unreadable()

        self._stream = stream_at(self.path, self.listing, failed)

    def read(self, offset: int, into: memoryview) -> bool:
        return self._stream.read(offset, into)

    def warn(self) -> None:
        for path in self._special:
            log.warning("%s is a socket, a pipe or a device, and is left out", shown(path))
        for path in self._left_out:
            if self._is_lost_and_found(path):
                log.info("%s cannot be read, and is left out", self.place_of(path))
            else:
                log.debug("%s is left out", self.place_of(path))
        left_out = [(path, self._is_folder(path)) for path in self._left_out]
        if unused := [shown(pattern) for pattern in self._exclusions.unused(left_out)]:
            log.info("nothing in %s matches --exclude %s", self.path, _some(unused, ", "))

    def _walk(
        self, left_out: Callable[[bytes], None], failed: Callable[[OSError], None]
    ) -> Iterator[tuple[bytes, os.stat_result]]:
        def is_wanted(path: bytes) -> bool:
            if is_out := self._is_left_out(path):
                left_out(path)
            return not is_out

        return walk(self.path, is_wanted, failed)

    def _is_left_out(self, path: bytes) -> bool:
        """It is looked at only if its kind matters, since that may fail or hang on a mount."""
        as_file, as_folder = (
            is_ours(path, kind) or self._exclusions.matches(path, kind) for kind in (False, True)
        )
        is_out = as_folder if as_file != as_folder and self._is_folder(path) else as_file
        return is_out or self._is_lost_and_found(path)

    def _is_folder(self, path: bytes) -> bool:
        try:
            return is_folder(os.lstat(under(self._root, path)))
        except OSError:
            return True

    def _is_lost_and_found(self, path: bytes) -> bool:
        """The one at the top of a file system, which only root may read."""
        if not path.endswith(LOST_AND_FOUND):
            return False
        folder, _, name = path.rpartition(b"/")
        is_top = os.path.ismount(os.path.realpath(under(self._root, folder)))
        is_shut = not os.access(under(self._root, path), os.R_OK | os.X_OK)
        return name == LOST_AND_FOUND and is_top and is_shut and self._is_folder(path)

    def _note(self, error: OSError) -> None:
        """What has vanished is a change like any other, which the states will show."""
        path = os.fsencode(error.filename or self._root)[len(self._root) + 1 :]
        if not path:
            raise InputError(f"cannot read {self.path}: {error.strerror}")
        if not isinstance(error, FileNotFoundError):
            self._unreadable[path] = error.strerror or str(error)

    def _refuse_unreadable(self) -> None:
        if paths := sorted(self._unreadable):
            faults = [f"{self.place_of(path)}: {self._unreadable[path]}" for path in paths]
            flags = [f"--exclude {shlex.quote(os.fsdecode(pattern_for(p)))}" for p in paths]
            advice = (
                f". To leave {'them' if paths[1:] else 'it'} out, "
                f"add {' '.join(flags[:_MOST_NAMED])}{' and so on' * (len(paths) > _MOST_NAMED)}"
            )
            raise InputError(f"cannot read {_some(faults, '; ')}{advice * self._can_exclude}")


def state_of(status: os.stat_result) -> int:
    """A folder's own times do not count, since entries that are left out change them too.

    A device's are only those of its name.
    """
    return 0 if is_folder(status) or stat.S_ISBLK(status.st_mode) else hash(Fingerprint.of(status))


def _is_listed(status: os.stat_result) -> bool:
    return is_folder(status) or stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode)


def _is_fresh(status: os.stat_result) -> bool:
    return abs(time.time() - status.st_mtime) < _SETTLED_SECONDS


def _check_size(file: FileIO, size: int) -> None:
    """Refuse a file that the kernel makes up as it is read. One that is being written passes."""
    file.seek(max(size - 1, 0))
    if len(file.read(2) or b"") != min(size, 1) and os.fstat(file.fileno()).st_size == size:
        raise OSError(errno.EINVAL, _NO_FIXED_SIZE)


def _some(texts: list[str], separator: str) -> str:
    more = [f"and {len(texts) - _MOST_NAMED:,} more"] * (len(texts) > _MOST_NAMED)
    return separator.join(texts[:_MOST_NAMED] + more)
