"""The file that is being built: `PATH.swapmeet-part`, or PATH itself."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from ....protocol.base.files import Fingerprint, check_space
from ....protocol.base.limits import MIB
from ....protocol.base.slices import positions_in, slices
from ....protocol.content.index import BlockIndex
from ..blocks.backup_rule import is_part_of
from ..blocks.block_file import BlockFile
from ..blocks.scanning import Contents
from ..target import Step
from .watch import Watch

_LONGEST_COPY_BYTES = 4 * MIB


class Draft:
    def __init__(
        self,
        file: BlockFile,
        held: Contents,
        hashed_as: Fingerprint | None,
        index: BlockIndex,
        *,
        is_filling: bool,
    ) -> None:
        """`held` is what it had when it was `hashed_as`. While filling, only zeros are replaced."""
        self.placed: np.ndarray = held.right | index.zero
        self._file, self._index = file, index
        self._last_position = len(held.filled) - 1 if is_filling else None
        self._held_back: dict[int, bytes] = {}
        """A block that would overwrite the end of a file that is being filled, until the last."""
        if not (status := file.status()).st_size:
            hashed_as = Fingerprint.of(status)  # Any write will change its size.
        self._watch = Watch(file, hashed_as)
        if not is_filling:
            with self._watch.writing():
                self._extend()
                self._clear_blanks(held)

    def copy_from(self, source: BlockFile, held: Contents, step: Step) -> None:
        """Whatever it holds that is not yet in place here."""
        index, block_size = self._index, self._index.manifest.block_size
        most = _LONGEST_COPY_BYTES // block_size
        for part in slices(index.manifest.blocks):
            places = held.places[index.first_twin[part]]
            wanted = np.flatnonzero(~self.placed[part] & (places >= 0))
            for first, last, place in _runs(part.start + wanted, places[wanted], most):
                self._watch.doubt()
                length = (last - first) * block_size + index.length(last)
                self._file.copy(first, length, source, place)
                step(length)
            self.placed[part][wanted] = True

    def read(self, block: int, into: memoryview) -> None:
        self._file.read(block, into)
        if content := self._held_back.get(block):
            into[: len(content)] = content

    def write(self, blocks: Mapping[int, memoryview]) -> None:
        with self._watch.writing():
            for block, content in blocks.items():
                for twin in self._index.twins(block):
                    self._write(twin, content[: self._index.length(twin)])

    def complete(self) -> bool:
        """Write the last of it. Returns whether it is known to hold only checked blocks."""
        with self._watch.writing():
            while self._held_back:
                position, content = self._held_back.popitem()
                self._file.write(position, memoryview(content))
            self._extend()
        is_certain = self._watch.is_untouched and bool(self.placed.all())
        self._watch.end()
        return is_certain

    def _write(self, position: int, content: memoryview) -> None:
        if position == self._last_position and not is_part_of(self._file.block(position), content):
            self._held_back[position] = bytes(content)
        else:
            self._file.write(position, content)
        self.placed[position] = True

    def _extend(self) -> None:
        if self._file.status().st_size < self._index.manifest.size:
            self._file.resize(self._index.manifest.size)

    def _clear_blanks(self, held: Contents) -> None:
        """A block that could not be read may hold anything."""
        index, zeros = self._index, memoryview(bytes(self._index.manifest.block_size))
        suspect = (held.filled | held.has_read_errors)[: len(index.zero)]
        for position in positions_in(index.zero[: len(suspect)] & suspect):
            self._file.write(position, zeros[: index.length(position)])


def check_room(path: Path, held: Contents, index: BlockIndex, advice: str) -> None:
    """What is there already is judged by the blocks, as not every file system counts it."""
    empty, block_size = ~index.zero, index.manifest.block_size
    empty[: len(held.filled)] &= ~held.filled[: len(empty)]
    needed, folder = int(np.count_nonzero(empty)) * block_size, path.parent
    with suppress(FileNotFoundError):
        status, whole = path.stat(), int(np.count_nonzero(~index.zero))
        allocated = getattr(status, "st_blocks", status.st_size // 512) * 512
        needed = min(needed, whole * block_size - allocated)
        if status.st_dev != folder.stat().st_dev:  # A mounted file has a disk of its own.
            folder = path
    check_space(folder, needed, advice)


def _runs(positions: np.ndarray, places: np.ndarray, most: int) -> Iterator[tuple[int, int, int]]:
    """Each stretch of positions whose places also follow one another: its first and its last
    position, and its first place."""
    if len(positions):
        breaks = (np.diff(positions) != 1) | (np.diff(places) != 1) | (positions[1:] % most == 0)
        is_first, is_last = np.append(True, breaks), np.append(breaks, True)
        columns = positions[is_first], positions[is_last], places[is_first]
        yield from zip(*(column.tolist() for column in columns), strict=True)
