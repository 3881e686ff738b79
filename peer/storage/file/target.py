"""The user's file: finding what is right in it, building the whole, and putting that in place.

Blocks are gathered in `PATH.swapmeet-part`, so PATH is untouched until the whole file is right;
or in PATH itself, if the user asks for that or if it only has gaps. Either is its own record of
progress: whichever of its blocks on the disk match the manifest are there.
"""

import hashlib
import logging
import os
import threading
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from ....protocol.base.attributes import Properties, copy_attributes
from ....protocol.base.files import Fingerprint, beside, explained, fingerprint
from ....protocol.base.syncing import CAN_DROP_CACHE, distrust_cache, sync_all, sync_folder
from ....protocol.content.index import BlockIndex
from ....protocol.errors import SwapmeetError
from ...transfer.jobs import MismatchError
from ..blocks.block_file import BlockFile
from ..blocks.scanning import Contents
from ..reuse.search import Seed
from ..reuse.seeds import take_aligned
from ..target import Settings, Step
from . import replacing
from .backup import UNFINISHED_SUFFIX, Backup
from .draft import Draft, check_room
from .filling import can_be_filled
from .watch import settled_fingerprint

log = logging.getLogger(__name__)

SUFFIX = ".swapmeet-part"


class FileTarget:
    """A `Target`."""

    def __init__(self, path: Path, index: BlockIndex, settings: Settings, step: Step) -> None:
        self.seeds: list[Seed] = []
        self._path, self._part = path, beside(path, SUFFIX)
        self._index, self._manifest, self._settings = index, index.manifest, settings
        self._step, self._in_place = step, settings.in_place and not settings.sha256
        backup = Backup(path, index, step, keeps_edits=settings.keeps_edits)
        self._backup = None if settings.no_backup else backup
        self._properties = Properties(
            (settings.label and settings.label.is_executable) or None,
            settings.metadata.withheld_bits(0),
            settings.label.modified_ns if settings.label else None,
        )
        self._file: BlockFile | None = None
        self._draft: Draft | None = None
        """None while PATH is whole."""
        self._switching = threading.RLock()  # Held while `_file` is swapped, read or written.
        self._syncing = threading.RLock()  # Held while `_file` is swapped or synced.
        self._original, self._own = Contents.of_nothing(index), Seed(path, [])
        self._may_be_unsynced = settings.was_interrupted or self._in_place
        self._scanned_as: Fingerprint | None = None
        self._finished_as: Fingerprint | None = None

    @property
    def has_surplus(self) -> bool:
        """Not so an earlier version that is merely longer."""
        return self._original.has_surplus and not len(self._own.offsets)

    @property
    def kept_as(self) -> Path | None:
        return self._backup.kept_as if self._backup else None

    def bytes_to_scan(self) -> int:
        own, part = (p.stat().st_size if p.exists() else 0 for p in (self._path, self._part))
        return own + (0 if self._in_place else part or own)

    def scan(self) -> np.ndarray:
        with self._syncing, self._switching:
            self.sync()
            self.close()
            self._finished_as, self.seeds = None, []
            if self._may_be_unsynced and self._path.exists():
                distrust_cache([os.fsencode(self._path)])
            settled = settled_fingerprint(self._path)
            original, state = self._scan_original(), self._scanned_as
            if state and original.is_whole(state.size, self._index):
                self._file, self._finished_as = self._open(self._path), state
                return np.ones(self._manifest.blocks, bool)
            replacing.check_replaceable(self._path, in_place=self._in_place)
            if self._in_place and self._backup:
                self._backup.before_repair(original)
            if self._in_place or self._can_be_filled():
                self._may_be_unsynced = True
                draft = self._begin(self._path, original, settled)
            else:
                draft = self._begin_part()
            original.forget_places()
            known = draft.placed | ~self._index.distinct
            self._own.stretches = original.unexplained(self._manifest.block_size)
            self.seeds += [self._own] * bool(self._own.stretches)
            if not known.all():
                reuse = self._settings.reuse
                self.seeds += take_aligned(reuse, self._index, known, self.write, self._step)
            return known

    def read(self, block: int, into: memoryview) -> None:
        with self._switching:
            if source := self._draft or self._file:
                source.read(block, into)
        if (length := self._index.length(block)) < len(into):
            into[length:] = bytes(len(into) - length)

    def write(self, blocks: Mapping[int, memoryview]) -> None:
        with self._switching:
            if self._draft:
                self._draft.write(blocks)

    def sync(self) -> None:
        with self._syncing:
            if self._file and self._draft:
                self._sync(self._file)

    def finish(self) -> bool:
        """The file is read back first, unless it is certain to be right."""
        with self._switching:
            file, draft, built = self._file, self._draft, None
            is_certain = draft.complete() if draft else self._is_unchanged()
        if not file:
            return False
        if not is_certain:
            built = self._contents(file.path, anywhere=False)
            size = self._manifest.size if draft else file.path.stat().st_size
            if not file.path.exists() or not built.is_whole(size, self._index):
                return False
        self._check_digest(file)
        self._index.prove()
        with self._syncing, explained("replace", self._path, SwapmeetError):
            if file is not self._file:  # A new scan has overtaken this.
                return False
            if draft:
                self._put_in_place(file, built)
            else:
                self._adopt()
        for leftover in (self._part, beside(self._path, UNFINISHED_SUFFIX)):
            with suppress(OSError):
                leftover.unlink()
        return True

    def confirm(self) -> None:
        if self._is_unchanged():
            return
        state, held = fingerprint(self._path), self._contents(self._path, anywhere=False)
        if not state or not held.is_whole(state.size, self._index):
            raise SwapmeetError(f"{self._path} was complete, but has been changed or moved since")

    def close(self) -> None:
        file, self._file, self._draft = self._file, None, None
        if file:
            file.close()

    def _is_unchanged(self) -> bool:
        return self._finished_as is not None and fingerprint(self._path) == self._finished_as

    def _open(self, path: Path, *, writable: bool = False) -> BlockFile:
        # The permissions of an earlier file are copied at the end.
        mode = 0o600 if self._path.exists() else 0o666 & ~self._properties.withheld_bits
        return BlockFile(path, self._manifest.block_size, writable=writable, mode=mode)

    def _contents(self, path: Path, *, anywhere: bool) -> Contents:
        if not path.exists():
            return Contents.of_nothing(self._index)
        with closing(self._open(path)) as file:
            return Contents.of(file, self._index, self._step, anywhere=anywhere)

    def _scan_original(self) -> Contents:
        self._scanned_as = fingerprint(self._path)
        self._original = self._contents(self._path, anywhere=not self._in_place)
        self._own = Seed(self._path, [], is_related=True)
        return self._original

    def _can_be_filled(self) -> bool:
        if self._settings.sha256 or self._part.exists() or not self._scanned_as:
            return False
        may_lose_end = not (self._backup and self._backup.keeps_every_byte())
        return can_be_filled(self._path, self._original, self._index, may_lose_end=may_lose_end)

    def _begin_part(self) -> Draft:
        part = self._part
        if part.exists():
            with suppress(OSError):  # It may have been given the mode of a read-only PATH.
                if not os.access(part, os.R_OK | os.W_OK):
                    part.chmod(0o600)
            distrust_cache([os.fsencode(part)])
        settled = settled_fingerprint(part)
        draft = self._begin(part, self._contents(part, anywhere=False), settled)
        if self._original.filled.any():
            with closing(self._open(self._path)) as old:
                draft.copy_from(old, self._original, self._step)
        return draft

    def _begin(self, path: Path, held: Contents, hashed_as: Fingerprint | None) -> Draft:
        is_own = path == self._path
        advice = "" if is_own else self._settings.advice_for_room
        check_room(path, held, self._index, advice and f"; {advice}")
        self._file = file = self._open(path, writable=True)
        is_filling = is_own and not self._in_place
        self._draft = Draft(file, held, hashed_as, self._index, is_filling=is_filling)
        self._draft.copy_from(file, held, self._step)
        return self._draft

    def _check_digest(self, file: BlockFile) -> None:
        if self._settings.sha256:
            digest = hashlib.sha256()
            for position in range(self._manifest.blocks):
                digest.update(file.block(position)[: self._index.length(position)])
                self._step(0)
            if digest.digest() != self._settings.sha256:
                raise MismatchError

    def _sync(self, file: BlockFile) -> None:
        try:
            file.sync()
        except SwapmeetError:
            if not CAN_DROP_CACHE and file.path == self._part:  # The next run could not tell.
                with suppress(OSError):
                    self._part.unlink()
            raise

    def _adopt(self) -> None:
        """PATH is whole, but whoever wrote it may have left it in the cache."""
        self._give_properties(self._path)
        sync_all([os.fsencode(self._path), os.fsencode(self._path.parent)])
        self._finished_as = fingerprint(self._path)

    def _give_properties(self, path: Path) -> None:
        for what in self._properties.apply(path):
            log.warning("cannot give %s the sender's %s", self._path.name, what)

    def _put_in_place(self, file: BlockFile, built: Contents | None) -> None:
        if not os.path.samestat(file.status(), file.path.stat()):
            raise SwapmeetError(f"{file.path} was replaced by another program")
        self._original.explain(self._own.offsets, self._manifest.block_size)
        if (is_own := file.path == self._path) and self._backup:
            self._sync(file)  # Until then, the backup may be all that there is.
            self._backup.after_repair(file)
            if built:  # Something may have been appended since the scan.
                self._backup.before_repair(built)
        if file.status().st_size != self._manifest.size:
            file.resize(self._manifest.size)
        backup, lost = (None, []) if is_own else self._inherit(file)
        self._give_properties(file.path)
        self._sync(file)
        with self._switching:
            self.close()  # Windows cannot rename an open file.
            parts = self._path, self._part, self._original, self._index, backup
            if not is_own and not replacing.replace(*parts):
                self._adopt()
            elif lost:
                message = "the new %s lacks the %s of the old, which --in-place would have kept"
                log.warning(message, self._path.name, ", ".join(lost))
            self._file, self._finished_as = self._open(self._path), fingerprint(self._path)
        if is_own:
            sync_folder(self._path.parent)

    def _inherit(self, part: BlockFile) -> tuple[Backup | None, list[str]]:
        """Give the part PATH's attributes. Returns the backup if it is due, and those it lacks."""
        if not self._path.exists():
            return None, []
        if fingerprint(self._path) != self._scanned_as:
            self._scan_original()
        backup, names = self._backup, self._path.stat().st_nlink
        is_due = backup and backup.is_due(self._original, self._path, part)
        lost = copy_attributes(self._path, part.path) + ["other hard links"] * (names > 1)
        return backup if is_due else None, lost
