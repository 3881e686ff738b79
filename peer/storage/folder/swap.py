"""Carrying out a plan, so that all of it happens or none, and each entry is always old or new.

1. `prepare` gives each incoming entry its final form in the stage.
2. The caller syncs the stage, and checks it.
3. Each outgoing entry gets a second name, in the backup or in the stage, and that is synced.
4. Entries are removed and renamed, one at a time. If that fails, the second names are put back.

Each folder is a real one before anything is put in it, so nothing is written through a link.
"""

import errno
import os
import shutil
import stat
import sys
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, suppress
from functools import partial

from ....protocol.base.attributes import copy_attributes, is_allowed
from ....protocol.base.permissions import made_writable, make_folder
from ....protocol.base.syncing import sync_all
from ....protocol.content.folders import is_folder, opened
from ....protocol.content.listing import Kind
from ....protocol.errors import SwapmeetError
from ..blocks.backup_rule import is_small
from ..target import Step, unsaved
from .attributes import Attributes
from .backup import Backups
from .plan import Outgoing, Plan
from .stage import Place, Stage, remove
from .work_areas import STAGE_NAME


class Swap:
    def __init__(
        self,
        plan: Plan,
        stage: Stage,
        attributes: Attributes,
        switching: AbstractContextManager[object],
        step: Step,
    ) -> None:
        """`switching` is held while a file moves."""
        self._plan, self._stage, self._attributes = plan, stage, attributes
        self._switching, self._step, self._entries = switching, step, stage.listing.entries
        self._second_names: dict[bytes, bytes] = {}
        self._unlinked: set[bytes] = set()
        """Those that could not be given their second name, and will be renamed to it."""
        self._undoing: list[Callable[[], object]] = []

    def prepare(self) -> None:
        stage = self._stage
        for number in self._plan.incoming:
            self._step(0)
            if (entry := self._entries[number]).kind == Kind.FOLDER:
                continue
            if entry.kind == Kind.LINK:
                remove(stage.staged(number))
                os.symlink(entry.target, stage.staged(number))
            elif number in stage.link_targets and self._link(number):
                continue
            else:
                self._attributes.give_local(number, stage.staged(number), self._plan.existing)
            self._attributes.give_senders(number, stage.staged(number))

    def run(self, lost: Collection[bytes], backups: Backups) -> None:
        """`lost` are the paths of the outgoing entries that go to the backups."""
        try:
            self._secure(lost, backups)
            self._change()
        except BaseException as error:
            is_undone = self._undo()
            if is_undone:
                backups.discard()
            if not isinstance(error, OSError):
                raise
            raise _failure(error, is_undone=is_undone) from error
        with self._switching:  # Also the names that were linked already, and so did not come in.
            while self._stage.link_targets:
                self._stage.places[self._stage.link_targets.popitem()[0]] = Place.FINAL
        try:
            self._settle()
        except OSError as error:
            raise unsaved(self._stage.root, error) from error

    def _link(self, number: int) -> bool:
        """If that fails, as for another user's file, a copy is staged."""
        stage = self._stage
        remove(stage.staged(number))
        if (first := stage.locate(number)) and _is_linked(first, stage.staged(number)):
            return True
        with self._switching:
            stage.create(number, first)
            del stage.link_targets[number]
        return False

    def _secure(self, lost: Collection[bytes], backups: Backups) -> None:
        kept: list[bytes] = []
        for count, old in enumerate(self._plan.outgoing):
            self._step(0)
            if is_folder(old.status):
                continue
            path, second = self._plan.full(old.path), None
            if old.path in lost:
                kept.append(second := backups.place_for(old))
                if backups.is_across_mounts(old):
                    _copy(path, second, old.status)
                    second = None
            if not second:
                remove(second := b"%s/old-%d" % (self._stage.folder(old.top), count))
            self._second_names[old.path] = second
            if not _duplicate(path, second, old):
                self._unlinked.add(old.path)
        sync_all([*filter(os.path.lexists, kept), *backups.folders])

    def _change(self) -> None:
        existing, outgoing = self._plan.existing, self._plan.outgoing
        for number in filter(existing.is_folder.__getitem__, range(len(self._entries))):
            self._make_private(number)
        for old in reversed(outgoing):
            if old.successor is None:
                with made_writable(os.path.dirname(self._plan.full(old.path))):
                    self._take_out(old)
        replaced = {old.successor: old for old in outgoing}
        for number in self._plan.incoming:
            with self._switching, made_writable(os.path.dirname(existing.path(number))):
                self._put_in(number, replaced.get(number))

    def _make_private(self, number: int) -> None:
        """Before a private folder gets its files. A refusal is reported with the other modes."""
        if bits := self._attributes.of(number).withheld_bits:
            mode = stat.S_IMODE(os.lstat(path := self._stage.final(number)).st_mode)
            if mode & bits and is_allowed(partial(os.chmod, path, mode & ~bits)):
                self._undoing.append(partial(os.chmod, path, mode))

    def _take_out(self, old: Outgoing) -> None:
        path = self._plan.full(old.path)
        if is_folder(old.status):
            os.rmdir(path)
            self._on_failure(path, partial(_make_again, path, old.status))
            return
        now, second = os.lstat(path), self._second_names[old.path]
        if (now.st_size, now.st_mtime_ns) != (old.status.st_size, old.status.st_mtime_ns):
            raise OSError(errno.EBUSY, "another program has just written it", path)
        if old.path in self._unlinked:
            os.rename(path, second)
        elif old.successor is None:
            os.unlink(path)
        else:
            os.replace(self._stage.staged(old.successor), path)
        self._on_failure(path, partial(os.replace, second, path))

    def _put_in(self, number: int, old: Outgoing | None) -> None:
        stage, entry, path = self._stage, self._entries[number], self._stage.final(number)
        if entry.kind == Kind.FOLDER:
            make_folder(path, 0o777 & ~self._attributes.of(number).withheld_bits)
            self._on_failure(path, partial(os.rmdir, path))
            return
        if old:
            self._take_out(old)
        if old and old.path not in self._unlinked:  # What has come need not come again.
            self._undoing.append(partial(_is_linked, path, stage.staged(number)))
        elif os.path.lexists(path):
            raise OSError(errno.EEXIST, "another program has just made it", path)
        else:
            os.rename(stage.staged(number), path)
            self._on_failure(path, partial(os.rename, path, stage.staged(number)))
        if entry.is_file:
            stage.places[number] = Place.FINAL

    def _on_failure(self, path: bytes, undo: Callable[[], object]) -> None:
        self._undoing.append(partial(_in_folder_of, path, undo))

    def _undo(self) -> bool:
        is_undone = True
        while self._undoing:
            try:
                self._undoing.pop()()
            except OSError:
                is_undone = False
        return is_undone

    def _settle(self) -> None:
        """The old entries are let go only once the new names are durable."""
        stage, plan = self._stage, self._plan
        made = (stage.final(n) for n in plan.incoming if self._entries[n].kind == Kind.FOLDER)
        sync_all([*filter(_is_reachable_folder, plan.changed_folders()), *made])
        stage.clear()
        for number in range(len(self._entries)):
            self._attributes.give_senders(number, stage.final(number))
        sync_all([*map(stage.final, range(len(self._entries))), os.fsencode(stage.root.parent)])


def _in_folder_of(path: bytes, action: Callable[[], object]) -> None:
    with made_writable(os.path.dirname(path)):
        action()


def _is_reachable_folder(path: bytes) -> bool:
    """Not one that has been removed, though a link may now lead somewhere by its path."""
    return os.path.isdir(path) and os.path.realpath(path) == path


def _is_linked(path: bytes, second: bytes) -> bool:
    return is_allowed(partial(os.link, path, second, follow_symlinks=False))


def _duplicate(path: bytes, second: bytes, old: Outgoing) -> bool:
    """Without hard links a small file is copied, so that its path is never empty."""
    if _is_linked(path, second):
        return True
    is_file = stat.S_ISREG(old.status.st_mode) and os.access(path, os.R_OK)
    is_cheap = stat.S_ISLNK(old.status.st_mode) or (is_file and is_small(old.status.st_size))
    if is_copied := old.successor is not None and is_cheap:
        _copy(path, second, old.status)
    return is_copied


def _copy(path: bytes, second: bytes, status: os.stat_result) -> None:
    if stat.S_ISLNK(status.st_mode):
        os.symlink(os.readlink(path), second)
        return
    try:
        with opened(path) as original, open(second, "xb") as copy:
            shutil.copyfileobj(original, copy)
    except OSError as error:
        error.filename = error.filename or second
        raise
    copy_attributes(path, second)
    is_allowed(partial(os.utime, second, ns=(status.st_atime_ns, status.st_mtime_ns)))


def _make_again(folder: bytes, status: os.stat_result) -> None:
    os.mkdir(folder, 0o700)
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(folder, status.st_uid, status.st_gid)
    is_allowed(partial(os.chmod, folder, stat.S_IMODE(status.st_mode)))


def _failure(error: OSError, *, is_undone: bool) -> SwapmeetError:
    names = [os.fsdecode(name) for name in (error.filename, error.filename2) if name]
    where = next((name for name in names if STAGE_NAME not in name), "the folder")
    outcome = (
        "nothing has been changed"
        if is_undone
        else "some files are new and the rest old, until the same command is run again"
    )
    return SwapmeetError(f"cannot change {where}: {error.strerror or error}; {outcome}")
