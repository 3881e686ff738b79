"""Where each file of a folder is while it comes: at its own path if it seems right, or else staged.

A staged file has its entry's number for a name, so no name that arrives is used before the swap.
The stage is its own record of progress: whichever of its blocks match the manifest are there.
"""

import os
import re
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum

from ....protocol.base.files import resize
from ....protocol.base.limits import KIB
from ....protocol.base.permissions import (
    is_writable,
    made_writable,
    make_folder,
    open_to_owner,
    owns,
)
from ....protocol.base.syncing import distrust_cache
from ....protocol.content.folders import Stream, opened, read_into, under
from ....protocol.content.hashing import is_blank
from ....protocol.content.listing import Listing
from ....protocol.errors import InputError
from .work_areas import Areas

_OURS = re.compile(rb"1-[0-9a-f]{16}")  # The format, and the start of a manifest's id.
_COPY_BYTES = 64 * KIB


class Place(IntEnum):
    NOWHERE = 0
    FINAL = 1
    STAGED = 2


class Stage:
    def __init__(self, areas: Areas, listing: Listing, manifest_id: str) -> None:
        self.areas, self.listing = areas, listing
        self.root = areas.existing.root
        self.tops = areas.existing.tops
        self.final = areas.existing.path
        self.places = bytearray(len(listing.entries))
        self.link_targets: dict[int, int] = {}
        """Each file that is to be a hard link, and the file that holds its bytes meanwhile."""
        self.stream = Stream(listing, self.locate)
        self._name = b"1-" + manifest_id[:16].encode()
        self._folders: dict[int, bytes] = {}
        self._bases = set(areas.earlier_stages())
        for path in (path for base in self._bases for path in (base, under(base, self._name))):
            if os.path.islink(path) or (os.path.exists(path) and not os.path.isdir(path)):
                raise InputError(f"{os.fsdecode(path)} is in the way: it is not a folder")
            if os.path.isdir(path) and not is_writable(path) and not owns(os.lstat(path)):
                raise InputError(f"{os.fsdecode(path)} is in the way: it is another user's")

    def folder(self, top: int) -> bytes:
        """Of one work area. It is made when it is first asked for."""
        if top not in self._folders:
            self._bases.add(base := self.areas.stage(top))
            if not os.path.isdir(base):
                with made_writable(os.path.dirname(base)):
                    make_folder(base, 0o700)
            with suppress(FileExistsError):
                make_folder(under(base, self._name))
            self._folders[top] = under(base, self._name)
        return self._folders[top]

    def staged(self, number: int) -> bytes:
        return b"%s/%d" % (self.folder(self.tops[number]), number)

    def locate(self, number: int) -> bytes | None:
        number = self.link_targets.get(number, number)
        if (place := self.places[number]) == Place.NOWHERE:
            return None
        return self.final(number) if place == Place.FINAL else self.staged(number)

    def staged_files(self) -> list[bytes]:
        return [self.staged(n) for n, place in enumerate(self.places) if place == Place.STAGED]

    def unplaced(self) -> list[int]:
        """The files that have still to be staged."""
        files = (n for n, entry in enumerate(self.listing.entries) if entry.is_file)
        return [n for n in files if not self.places[n] and n not in self.link_targets]

    @contextmanager
    def scratch(self, top: int) -> Iterator[bytes]:
        """An empty folder, in which to try what a file system can do."""
        remove(path := self.folder(top) + b"/scratch")
        make_folder(path)
        try:
            yield path
        finally:
            remove(path)

    def resume(self) -> None:
        """Take up what an earlier run has staged, as far as the disk itself has it."""
        wanted = {b"%d" % number: number for number in self.unplaced()}
        found: dict[int, bytes] = {}
        for folder in filter(os.path.isdir, (under(base, self._name) for base in self._bases)):
            for name in os.listdir(folder):
                if name in wanted and stat.S_ISREG(os.lstat(under(folder, name)).st_mode):
                    found[wanted.pop(name)] = under(folder, name)
                else:
                    remove(under(folder, name))
        for path in found.values():
            open_to_owner(path)  # It may have been given its final mode.
        distrust_cache(list(found.values()))
        for number, path in found.items():
            self._adopt(number, path)

    def create(self, number: int, source: bytes | None = None) -> None:
        """Stage a file that is blank, or a copy of `source` with holes for its zeros."""
        size = self.listing.entries[number].size
        with self._blaming(number):
            with opened(self.staged(number), "w") as file:
                resize(file, size)
            open_to_owner(self.staged(number))
            for offset, chunk in _chunks(source, size) if source else ():
                self._write(number, offset, chunk)
        self.places[number] = Place.STAGED

    def write(self, offset: int, content: memoryview) -> None:
        """A file stays at its own path for as long as all that comes for it is the same."""
        for listed, start, place in self.listing.segments(offset, len(content)):
            number, piece = self.link_targets.get(listed, listed), content[place]
            may_be_there = self.places[number] == Place.FINAL or number != listed or is_blank(piece)
            if may_be_there and _has(self.locate(number), start, piece):
                continue
            if self.places[number] != Place.STAGED:
                self.create(number, self.locate(number))
            with self._blaming(number):
                self._write(number, start, piece)

    def tidy(self) -> None:
        """A stage that holds nothing is not left behind."""
        self._folders.clear()
        for base in self._bases:
            with suppress(OSError):
                os.rmdir(under(base, self._name))
            with suppress(OSError):
                if not os.listdir(base):
                    with made_writable(os.path.dirname(base)):
                        os.rmdir(base)

    def clear(self) -> None:
        """Of this content, and of any other that was begun here."""
        for base in self._bases:
            with suppress(OSError):
                for name in filter(_OURS.fullmatch, os.listdir(base)):
                    remove(under(base, name))
        self.tidy()

    def _adopt(self, number: int, path: bytes) -> None:
        status, size = os.lstat(path), self.listing.entries[number].size
        if status.st_nlink > 1:  # A write would show under its other name.
            os.unlink(path)
        elif path != self.staged(number):
            self.create(number, path)
            os.unlink(path)
        else:
            if status.st_size != size:
                with opened(path, "r+") as file:
                    resize(file, size)
            self.places[number] = Place.STAGED

    def _write(self, number: int, offset: int, content: memoryview) -> None:
        with opened(self.staged(number), "r+") as file:
            file.seek(offset)
            while content:
                content = content[file.write(content) :]

    @contextmanager
    def _blaming(self, number: int) -> Iterator[None]:
        """The user knows a file by its own name, and not by its number."""
        try:
            yield
        except OSError as error:
            error.filename = self.final(number)
            raise


def remove(path: bytes) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    else:
        with suppress(FileNotFoundError):
            os.unlink(path)


def _chunks(path: bytes, size: int) -> Iterator[tuple[int, memoryview]]:
    """Those that are not blank. What cannot be read will have to come from others."""
    chunk = memoryview(bytearray(min(size, _COPY_BYTES)))
    for offset in range(0, size, _COPY_BYTES):
        try:
            count = read_into(path, offset, chunk[: size - offset])
        except OSError:
            continue
        if not is_blank(chunk[:count]):
            yield offset, chunk[:count]


def _has(path: bytes | None, offset: int, content: memoryview) -> bool:
    present = bytearray(len(content))
    with suppress(OSError):
        if not path or read_into(path, offset, memoryview(present)) == len(content):
            return present.startswith(content)
    return False
