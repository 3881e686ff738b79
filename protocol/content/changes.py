"""Noticing that content is no longer what was hashed, and finding the file at fault."""

import os
import stat
import threading
from collections.abc import Iterable
from pathlib import Path

from ..base.files import name_of
from ..base.text import printable
from ..errors import InputError, SwapmeetError
from .folders import hint_of, under
from .hashing import HASH_BYTES, block_hash
from .listing import Entry, Kind, Listing
from .manifest import Manifest
from .snapshot import Snapshot, state_of

_CHANGED = "has changed since it was hashed"


class SourceChangedError(SwapmeetError):
    def __init__(self, place: str, name: str, fault: str) -> None:
        super().__init__(f"{place} {fault}; send it again")
        self.for_receivers = printable(f"the sender's {name} {fault}, and has to be sent again")
        """It does not tell where the sender keeps the content."""


class ChangeDetector:
    """A file whose times have changed is read again, and passes if its content has not."""

    def __init__(self, manifest: Manifest, snapshot: Snapshot) -> None:
        self.stopping = threading.Event()
        self._manifest, self._snapshot = manifest, snapshot
        self.listing = snapshot.listing
        """None for a file."""
        only_file = [Entry(b"", Kind.FILE, 0, manifest.size)]
        self._layout = snapshot.listing or Listing(only_file, manifest.block_size)

    def check_all(self) -> str:
        """Raise if a file has changed. Returns a warning of any lesser change, or else ""."""
        now = self._snapshot.states_now()
        if not (changes := dict.fromkeys(self._snapshot.changes(now))):
            return ""
        entries = self._layout.entries
        files = [n for n, entry in enumerate(entries) if entry.is_file and entry.path in changes]
        self._check_ends(files)
        for number in files:
            self._check_content(number, files)
            del changes[path := entries[number].path]
            if path in now and not self.stopping.is_set():
                self._snapshot.states[path] = now[path]
        if not changes:
            return ""
        names = self._name(next(iter(changes))) + _more(len(changes) - 1)
        return printable(f"the sender's {names} changed after hashing; that change is not sent")

    def check_block(self, block: int, content: memoryview) -> None:
        """Raise if the block that was just read is wrong because one of its files was written."""
        written = [number for number in self._files_in(block) if self._was_written(number)]
        if written and not self._matches(block, content):
            self._check_ends(written)
            raise self._error(written, _CHANGED)

    def explain(self, block: int) -> SourceChangedError:
        """For a block that is wrong although its files' times show nothing."""
        try:
            self._check_ends(files := self._files_in(block))
        except SourceChangedError as error:
            return error
        return self._error(files, f"{_CHANGED}, or its disk is failing", "or")

    def _check_ends(self, files: Iterable[int]) -> None:
        """Sizes and hints are quick to check, and tell apart the files that share a block."""
        faults: dict[str, list[int]] = {}
        root = os.fsencode(os.path.realpath(self._snapshot.path))
        for number in files:
            entry = self._layout.entries[number]
            try:
                status = os.lstat(path := under(root, entry.path))
                size = entry.size if stat.S_ISBLK(status.st_mode) else status.st_size
                hint = hint_of(path, entry.size)
                fault = _CHANGED * (size != entry.size or hint != (entry.hint or hint))
            except FileNotFoundError:
                fault = "has been moved or removed since it was hashed"
            except OSError as error:
                fault = f"can no longer be read ({error.strerror})"
            if fault:
                faults.setdefault(fault, []).append(number)
        for fault, numbers in faults.items():
            raise self._error(numbers, fault)

    def _check_content(self, number: int, suspects: list[int]) -> None:
        size = self._manifest.block_size
        start, end = int(self._layout.starts[number]), int(self._layout.ends[number])
        for block in range(start // size, -(-end // size)) if start < end else ():
            if self.stopping.is_set():
                return
            try:
                self._snapshot.read(block * size, content := memoryview(bytearray(size)))
            except (OSError, InputError):
                raise self.explain(block) from None
            if not self._matches(block, content):
                files = sorted(set(self._files_in(block)).intersection(suspects))
                raise self._error(files, _CHANGED, "or")

    def _files_in(self, block: int) -> list[int]:
        size = self._manifest.block_size
        return [number for number, *_ in self._layout.segments(block * size, size)]

    def _was_written(self, number: int) -> bool:
        path = self._layout.entries[number].path
        try:
            status = os.stat(under(self._snapshot.path, path))  # noqa: PTH116
        except OSError:
            return True
        return state_of(status) != self._snapshot.states[path]

    def _matches(self, block: int, content: memoryview) -> bool:
        manifest = self._manifest
        digest = block_hash(content[: manifest.size - block * manifest.block_size])
        return manifest._hashes[block * HASH_BYTES : (block + 1) * HASH_BYTES] == digest

    def _name(self, path: bytes) -> str:
        return str(Path(name_of(self._snapshot.path), os.fsdecode(path)))

    def _error(self, files: list[int], fault: str, joint: str = "and") -> SourceChangedError:
        path, more = self._layout.entries[files[0]].path, _more(len(files) - 1)
        if joint == "or" and files[1:]:
            more = (
                f" (or a file after it, up to {self._name(self._layout.entries[files[-1]].path)})"
            )
        return SourceChangedError(
            self._snapshot.place_of(path) + more, self._name(path) + more, fault
        )


def _more(count: int) -> str:
    return f" (and {count:,} more)" * bool(count)
