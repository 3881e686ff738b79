"""Refusing, before the transfer, a folder whose names or size a file system cannot hold."""

import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ....protocol.base.files import check_space, free_inodes
from ....protocol.base.text import is_reserved_on_windows
from ....protocol.content.index import BlockIndex
from ....protocol.content.listing import Kind, shown
from ....protocol.errors import InputError, SwapmeetError
from .existing import folded
from .scanning import blocks_of
from .stage import Place, Stage

_MOST_NAMED = 5
_BACKUP_BYTES = len("/.swapmeet-old.999/")


def check_lengths(stage: Stage) -> None:
    _refuse(stage, list(_too_long(stage)))


def check_names(stage: Stage, incoming: Sequence[int]) -> None:
    """Those that are there already have proved that they can be."""
    _refuse(stage, [*_unfit(stage, incoming), *_colliding(stage, set(incoming))])


def check_room(stage: Stage, incoming: Sequence[int], index: BlockIndex) -> None:
    """On each mount, for the bytes and the entries that have yet to come."""
    files = defaultdict[int, list[int]](list)
    for number in stage.unplaced():
        files[stage.tops[number]].append(number)
    new = (n for n in incoming if stage.places[n] == Place.NOWHERE and n not in stage.link_targets)
    for top, count in Counter(stage.tops[number] for number in new).items():
        folder = stage.areas.folder(top)
        blocks = np.count_nonzero(blocks_of(files[top], stage.listing, index) & ~index.zero)
        sizes = sum(stage.listing.entries[number].size for number in files[top])
        check_space(folder, min(int(blocks) * index.manifest.block_size, sizes))
        if (free := free_inodes(folder)) < count:
            raise SwapmeetError(
                f"not enough inodes in {folder}: {count:,} are needed and {free:,} are free"
            )


def _refuse(stage: Stage, faults: list[str]) -> None:
    if faults:
        more = f"; and {len(faults) - _MOST_NAMED:,} more" * (len(faults) > _MOST_NAMED)
        raise InputError(
            f"{stage.root} cannot hold this folder: {'; '.join(faults[:_MOST_NAMED])}{more}"
        )


def _too_long(stage: Stage) -> Iterator[str]:
    existing = stage.areas.existing
    folders = {top: existing.path(top) for top in set(stage.tops)}
    if not existing.is_folder[0]:
        folders[0] = os.fsencode(stage.root.parent)
    longest = {top: _limit(folder, "PC_NAME_MAX", 255) for top, folder in folders.items()}
    room = _limit(folders[0], "PC_PATH_MAX", 1 << 15) - len(stage.final(0)) - _BACKUP_BYTES
    for entry, top in zip(stage.listing.entries, stage.tops, strict=True):
        if len(entry.path) >= room or len(entry.path.rpartition(b"/")[2]) > longest[top]:
            yield f"{shown(entry.path)} is too long"


def _limit(folder: bytes, name: str, usual: int) -> int:
    if sys.platform != "win32":
        with suppress(OSError):
            return max(os.pathconf(folder, name), 0) or usual
    return usual


def _unfit(stage: Stage, incoming: Sequence[int]) -> Iterator[str]:
    """A name that some system refuses or alters is tried, and so is each mount's first link."""
    tried = set[int]()
    stages = {stage.areas.stage(top) for top in {stage.tops[number] for number in incoming}}
    for number in filter(None, incoming):
        entry, top = stage.listing.entries[number], stage.tops[number]
        text = (name := entry.path.rpartition(b"/")[2]).decode(errors="replace")
        is_odd = "\ufffd" in text or is_reserved_on_windows(text)
        if stage.final(number) in stages or (
            is_odd and (os.name == "nt" or not _holds(stage, top, name))
        ):
            yield f"the name {shown(entry.path)} is not allowed here"
        elif entry.kind == Kind.LINK and top not in tried:
            tried.add(top)
            with stage.scratch(top) as folder:
                try:
                    os.symlink(b"nothing", folder + b"/link")
                except OSError as error:
                    yield f"{shown(entry.path)} is a link, which cannot be made ({error.strerror})"


def _colliding(stage: Stage, incoming: set[int]) -> Iterator[str]:
    entries, first_of = stage.listing.entries, dict[tuple[bytes, str], int]()
    for number, entry in enumerate(entries) if incoming else ():
        folder, _, name = entry.path.rpartition(b"/")
        first = first_of.setdefault((folder, folded(name)), number)
        if first != number and (first in incoming or number in incoming):
            other, top = entries[first].path, stage.tops[stage.areas.existing.parents[number]]
            if not _holds(stage, top, name, other.rpartition(b"/")[2]):
                yield f"{shown(other)} and {shown(entry.path)} would be one file here"


def _holds(stage: Stage, top: int, *names: bytes) -> bool:
    with stage.scratch(top) as folder:
        try:
            for name in names:
                os.mkdir(folder + b"/" + name)
        except (OSError, ValueError):
            return False
        return set(os.listdir(folder)) == set(names)
