"""Finding the content's blocks at any offset in other files, as rsync and zsync do.

Blocks that follow one another are confirmed directly, and only the rest is rolled over. Where that
finds nothing for a while, ever more is skipped: any stretch in common that is two blocks longer
than a skip still shows, and what was skipped before it is then searched after all.
"""

import logging
from array import array
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ....protocol.base.limits import KIB, MIB
from ....protocol.base.slices import slices
from ....protocol.content.hashing import block_hash
from ....protocol.content.index import BlockIndex
from ....protocol.content.rolling import RollingTable
from ....protocol.errors import SwapmeetError
from ..blocks.block_file import BlockFile

log = logging.getLogger(__name__)

_PATIENCE_BYTES = MIB
_PATIENCE_BLOCKS = 16
_LONGEST_SKIP_BLOCKS = 64
_SPAN_BYTES = 16 * KIB
_MAX_FALSE_MATCHES = 4  # In one span. With that, no data makes the search worse than linear.

Write = Callable[[Mapping[int, memoryview]], None]


@dataclass(slots=True)
class Seed:
    path: Path
    stretches: list[range]
    is_related: bool = False
    """It is probably an earlier version of the content, whatever was searched before it."""
    offsets: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """Where blocks were found."""


def copy_blocks(
    index: BlockIndex,
    read_at: Callable[[int, memoryview], object],
    blocks: np.ndarray,
    offsets: np.ndarray,
    known: np.ndarray,
    write: Write,
    step: Callable[[int], None],
) -> None:
    """Each that is not yet `known` and is still at its offset, which then becomes known.

    The order lets blocks move within one file.
    """
    size = index.manifest.block_size
    buffer, keys = memoryview(bytearray(size)), blocks.astype(np.int32)
    for part in slices(len(blocks)):
        keys[part][offsets[part] // size < blocks[part]] *= -1
    for turn in keys.argsort(stable=True).data:
        if not known.item(block := blocks.item(turn)):
            read_at(offsets.item(turn), buffer)
            if index.matches(block, buffer):
                write({block: buffer})
                known[block] = True
            step(size)


class RollingSearch:
    def __init__(
        self, index: BlockIndex, rolling: bytes, known: np.ndarray, step: Callable[[int], None]
    ) -> None:
        """`known` is brought up to date with each block that is written."""
        self._index, self._known, self._step = index, known, step
        self._size = index.manifest.block_size
        self._table = RollingTable(rolling, ~known, self._size)
        self._span = max(4 * self._size, _SPAN_BYTES)
        self._buffer = memoryview(bytearray(self._span + self._size))
        self._unmatched_bytes = 0

    def take_from(self, seed: Seed, write: Write) -> None:
        """A file that cannot be opened is only one in which nothing is found."""
        try:
            file = BlockFile(seed.path, self._size, writable=False)
        except SwapmeetError as error:
            log.debug("not searched: %s", error)
            return
        with closing(file):
            firsts, offsets = array("i"), array("q")
            for block, offset in self._finds(file, seed):
                firsts.append(self._index.first_twin.item(block))
                offsets.append(offset)
            seed.offsets = np.frombuffer(offsets, np.int64)
            places = np.frombuffer(firsts, np.intc), seed.offsets
            copy_blocks(self._index, file.read_at, *places, self._known, write, self._step)

    def _finds(self, file: BlockFile, seed: Seed) -> Iterator[tuple[int, int]]:
        length = file.size()
        for stretch in seed.stretches:
            self._unmatched_bytes *= not seed.is_related
            yield from self._search(file, stretch.start, min(stretch.stop, length))
        if find := self._at_the_end(file, length):
            yield find

    def _search(self, file: BlockFile, offset: int, end: int) -> Iterator[tuple[int, int]]:
        """Each block that is found, with its offset."""
        size, searched_to, thorough_to = self._size, offset, offset
        while offset + size <= end:
            is_sampling = offset >= thorough_to and self._is_unpromising
            span = size if is_sampling else self._span
            find = self._first(file, offset, min(span + size - 1, end - offset))
            if find and offset > searched_to:
                offset, thorough_to = searched_to, find[1] + 1
            elif find:
                for block, at in self._run_from(file, *find):
                    yield block, at
                    searched_to = offset = at + size
                self._unmatched_bytes = 0
            else:
                skip = min(self._unmatched_bytes // 8, _LONGEST_SKIP_BLOCKS * size) * is_sampling
                searched_to, offset = offset + span, offset + span + skip
                self._unmatched_bytes += span + skip
                self._step(span + skip)

    @property
    def _is_unpromising(self) -> bool:
        return self._unmatched_bytes > _PATIENCE_BYTES + _PATIENCE_BLOCKS * self._size

    def _first(self, file: BlockFile, offset: int, length: int) -> tuple[int, int] | None:
        file.read_at(offset, content := self._buffer[:length])
        start = 0
        for _ in range(_MAX_FALSE_MATCHES):
            if (skipped := self._table.first_candidate(content[start:])) is None:
                break
            start += skipped
            (block,) = self._index.identify(block_hash(content[start:][: self._size])).tolist()
            if block >= 0:
                return block, offset + start
            start += 1
        return None

    def _run_from(self, file: BlockFile, block: int, offset: int) -> Iterator[tuple[int, int]]:
        content = self._buffer[: self._size]
        while True:
            yield block, offset
            self._step(self._size)
            block, offset = block + 1, offset + self._size
            if block == len(self._known) or not file.read_at(offset, content):
                return
            if not self._index.matches(block, content):
                return

    def _at_the_end(self, file: BlockFile, length: int) -> tuple[int, int] | None:
        """The content's last block is short, and so has no rolling hash."""
        last, content = len(self._known) - 1, self._buffer[: self._size]
        if self._known[last] or (offset := length - self._index.length(last)) < 0:
            return None
        file.read_at(offset, content)
        return (last, offset) if self._index.matches(last, content) else None
