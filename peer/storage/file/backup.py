"""Keeping what a file would lose as `PATH.old`, which is durable before anything is overwritten."""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from ....protocol.base.attributes import copy_attributes
from ....protocol.base.files import beside, explained
from ....protocol.base.slices import positions_in
from ....protocol.base.syncing import sync_all, sync_folder
from ....protocol.content.hashing import is_blank
from ....protocol.content.index import BlockIndex
from ....protocol.errors import SwapmeetError
from ..blocks.backup_rule import backup_names, free_name, is_part_of, is_small, must_keep
from ..blocks.block_file import BlockFile
from ..blocks.scanning import Contents
from ..target import Step

log = logging.getLogger(__name__)

UNFINISHED_SUFFIX = ".swapmeet-old"

Block = tuple[int, memoryview]
"""A position, and what is there."""


class Backup:
    def __init__(self, path: Path, index: BlockIndex, step: Step, *, keeps_edits: bool) -> None:
        self.kept_as: Path | None = None
        self._path, self._index, self._step = path, index, step
        self._block_size, self._keeps_edits = index.manifest.block_size, keeps_edits
        self._is_sparse = False
        self._provisional: Contents | None = None
        """Of a file that was saved before the content was there to show whether it had to be."""

    def is_due(self, contents: Contents, old: Path, new: BlockFile) -> bool:
        with closing(self._open(old)) as file:
            return contents.has_read_errors or must_keep(
                file, new, contents.difference, self._step, keeps_edits=self._keeps_edits
            )

    def keeps_every_byte(self) -> bool:
        return self._keeps_edits and is_small(self._path.stat().st_size)

    def link(self, contents: Contents) -> bool:
        """Keep PATH under a second name, so that it is never missing. False if that cannot be."""
        linked = (name for name in self._earlier() if os.path.samestat(*self._statuses(name)))
        if not (kept := next(linked, None)):
            try:
                os.link(self._path, kept := free_name(self._path))
            except OSError:
                return False
        self._secure(kept, contents)
        return True

    def rename(self, contents: Contents) -> bool:
        try:
            kept = self._path.rename(free_name(self._path))
        except OSError:
            return False
        self._secure(kept, contents)
        return True

    def copy(self, contents: Contents) -> None:
        """For a PATH that has to be overwritten, such as a mounted file."""
        self._announce(self._save(self._blocks_from(0, contents)), contents)

    def before_repair(self, contents: Contents) -> None:
        """Save what a repair in place may be about to destroy. Of a large file, only that."""
        for name in list(self._earlier()):  # A run that was cut off may have linked it already.
            if os.path.samestat(*self._statuses(name)):
                name.unlink()
        shared = min(len(contents.filled), len(contents.right))
        wrong = contents.filled[:shared] & ~contents.right[:shared]
        is_whole = bool(wrong.any() or contents.has_surplus) and self.keeps_every_byte()
        is_ordinary = 2 * np.count_nonzero(wrong) <= np.count_nonzero(contents.filled)
        if is_ordinary and not contents.has_surplus and not is_whole:
            return
        end, length = divmod(self._index.manifest.size, self._block_size)

        def at_risk() -> Iterator[Block]:
            yield from self._blocks(positions_in(wrong[:end]))
            for position, block in self._blocks_from(end, contents):
                if position == end and length and contents.right[end]:
                    block[:length] = bytes(length)
                yield position, block

        # After an interruption, what is at risk has been saved already.
        if saved := next((name for name in self._earlier() if self._holds(name, at_risk())), None):
            sync_all([os.fsencode(saved), os.fsencode(saved.parent)])
        else:
            saved = self._save(self._blocks_from(0, contents) if is_whole else at_risk())
            self._provisional = contents
        self._is_sparse = not is_whole
        if saved != self.kept_as:
            self._announce(saved, contents)

    def after_repair(self, new: BlockFile) -> None:
        contents, self._provisional = self._provisional, None
        if contents and self.kept_as and not self.is_due(contents, self.kept_as, new):
            with suppress(OSError):
                self.kept_as.unlink()
                log.debug("the repair was an ordinary one after all; removed %s", self.kept_as.name)
                self.kept_as = None
        if self.kept_as and self._is_sparse:
            message = "%s has only the parts that were overwritten, and zeros in place of the rest"
            log.warning(message, self.kept_as.name)

    def _secure(self, kept: Path, contents: Contents) -> None:
        self._announce(kept, contents)
        sync_all([os.fsencode(kept), os.fsencode(kept.parent)])

    def _announce(self, kept: Path, contents: Contents) -> None:
        self.kept_as = kept
        log.debug("what %s would lose is kept in %s", self._path.name, kept.name)
        if contents.has_read_errors:
            log.warning("parts of %s could not be read; its disk may be failing", self._path.name)

    def _save(self, blocks: Iterable[Block]) -> Path:
        """A sparse file, which takes its name only once it is whole and durable."""
        draft = beside(self._path, UNFINISHED_SUFFIX)
        try:
            with explained("write", draft, SwapmeetError):
                draft.unlink(missing_ok=True)
                with closing(BlockFile(draft, self._block_size, writable=True, mode=0o600)) as file:
                    for position, block in blocks:
                        file.write(position, block)
                    file.resize(self._path.stat().st_size)
                    copy_attributes(self._path, draft)
                    file.sync()
                saved = draft.rename(free_name(self._path))
                sync_folder(saved.parent)
        except SwapmeetError as error:
            if not isinstance(error.__cause__, OSError):
                raise
            raise SwapmeetError(
                f"cannot keep what {self._path.name} would lose ({error}); copy it elsewhere, "
                "and give --no-backup"
            ) from None
        finally:
            with suppress(OSError):
                draft.unlink()
        return saved

    def _earlier(self) -> Iterator[Path]:
        return itertools.takewhile(os.path.lexists, backup_names(self._path))

    def _statuses(self, other: Path) -> tuple[os.stat_result, os.stat_result]:
        return other.lstat(), self._path.lstat()

    def _holds(self, old: Path, blocks: Iterable[Block]) -> bool:
        if old.is_symlink() or not old.is_file() or old.samefile(self._path):
            return False
        if not os.access(old, os.R_OK):
            return False
        with closing(self._open(old)) as file:
            return all(is_part_of(block, file.block(position)) for position, block in blocks)

    def _blocks_from(self, first: int, contents: Contents) -> Iterator[Block]:
        filled, count = contents.filled, -(-self._path.stat().st_size // self._block_size)
        return self._blocks(n for n in range(first, count) if n >= len(filled) or filled[n])

    def _blocks(self, positions: Iterable[int]) -> Iterator[Block]:
        with closing(self._open(self._path)) as file:
            for position in positions:
                self._step(0)
                block = file.block(position)
                if file.has_read_errors:
                    raise SwapmeetError(f"cannot read {self._path}: Input/output error")
                if not is_blank(block):
                    yield position, block

    def _open(self, path: Path) -> BlockFile:
        return BlockFile(path, self._block_size, writable=False)
