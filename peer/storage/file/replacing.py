"""Putting a finished file in the place of the user's."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ....protocol.base import permissions
from ....protocol.base.files import beside, is_irreplaceable
from ....protocol.base.slices import positions_in
from ....protocol.base.syncing import sync_folder
from ....protocol.content.index import BlockIndex
from ....protocol.errors import SwapmeetError
from ..blocks.block_file import BlockFile
from ..blocks.scanning import Contents
from ..target import unsaved
from .backup import UNFINISHED_SUFFIX, Backup

log = logging.getLogger(__name__)


def check_replaceable(path: Path, *, in_place: bool) -> None:
    """Refuse at the start what would fail only once the exchange is over."""
    if permissions.is_read_only(path):
        raise SwapmeetError(f"cannot write {path}: Read-only file system")
    if not in_place and not permissions.is_writable(os.fsencode(path.parent)):
        raise SwapmeetError(
            f"cannot write in {path.parent}; --in-place needs to write only the file"
        )
    is_unwritable = path.exists() and not os.access(path, os.W_OK)
    if is_unwritable and (obstacle := permissions.why_irremovable(os.fsencode(path))):
        raise SwapmeetError(f"cannot replace {path}: it {obstacle}")


def replace(
    path: Path, part: Path, original: Contents, index: BlockIndex, backup: Backup | None
) -> bool:
    """True if by renaming. Otherwise the part is copied, and stays until that is done.

    With a `backup`, PATH is kept first.
    """
    can_rename = not path.exists() or not permissions.why_irremovable(os.fsencode(path))
    if backup and not (can_rename and (backup.link(original) or backup.rename(original))):
        backup.copy(original)
    if can_rename and _rename(part, path, backup):
        return True
    if backup and backup.kept_as and not _is_apart(backup.kept_as, path):
        backup.kept_as.unlink(missing_ok=True)
        backup.copy(original)
    log.info("%s cannot be replaced, so it is overwritten", path.name)
    _overwrite(path, part, original, index)
    return False


def _rename(part: Path, path: Path, backup: Backup | None) -> bool:
    with _freed_afterwards(path), _second_name(path):
        try:
            part.replace(path)
        except OSError as error:
            if backup and backup.kept_as and not path.exists():
                backup.kept_as.rename(path)
            if not is_irreplaceable(error):
                raise
            return False
        try:
            sync_folder(path.parent)
        except OSError as error:
            raise unsaved(path, error) from error
    return True


def _is_apart(kept: Path, path: Path) -> bool:
    return kept.exists() and not kept.samefile(path)


def _overwrite(path: Path, part: Path, original: Contents, index: BlockIndex) -> None:
    right, manifest = original.right & path.exists(), index.manifest
    with (
        closing(BlockFile(part, manifest.block_size, writable=False)) as source,
        closing(BlockFile(path, manifest.block_size, writable=True)) as file,
    ):
        for position in positions_in(~right):
            if (block := source.block(position)) != file.block(position):
                file.write(position, block)
        if file.status().st_size != manifest.size:
            file.resize(manifest.size)
        file.sync()
        if not Contents.of(file, index, lambda _: None, anywhere=False).right.all():
            raise SwapmeetError(f"{path} does not read back as it was written")


@contextmanager
def _second_name(path: Path) -> Iterator[None]:
    """Without a journal, the old file could be freed on the disk before the rename is there."""
    second = beside(path, UNFINISHED_SUFFIX)
    with suppress(OSError):
        second.unlink(missing_ok=True)
        os.link(path, second)
    try:
        yield
    finally:
        with suppress(OSError):
            second.unlink()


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
            threading.Thread(target=_close, args=[descriptor], name="swapmeet-free").start()


def _close(descriptor: int) -> None:
    with suppress(OSError):
        os.close(descriptor)
