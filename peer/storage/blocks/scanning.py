"""Hashing a file, to see which of the manifest's blocks it has, and where."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ....protocol.base.limits import MAX_BLOCKS
from ....protocol.base.slices import positions_in, slices
from ....protocol.content.hashing import is_blank
from ....protocol.content.index import BlockIndex
from .backup_rule import Difference
from .block_file import BlockFile


@dataclass
class Contents:
    right: np.ndarray
    """Which positions hold what they should."""
    places: np.ndarray
    """For each distinct block, a position that holds its content, or -1."""
    filled: np.ndarray
    """Which of the file's own blocks are not blank."""
    foreign: np.ndarray
    """The positions of those that are nowhere in the content."""
    has_surplus: bool = False
    """It has data where the content has none: past its end, or in its blank blocks."""
    has_read_errors: bool = False
    """Some blocks could not be read, and are taken for blank."""

    @classmethod
    def of_nothing(cls, index: BlockIndex) -> Self:
        blocks = index.manifest.blocks
        return cls(np.zeros(blocks, bool), _nowhere(blocks), np.zeros(0, bool), np.zeros(0, int))

    @classmethod
    def of(
        cls,
        file: BlockFile,
        index: BlockIndex,
        step: Callable[[int], None],
        *,
        anywhere: bool,
        size: int | None = None,
    ) -> Self:
        """With `anywhere`, also find blocks that have moved by a whole number of blocks.

        With a `size`, it is taken to end there.
        """
        contents, manifest = cls.of_nothing(index), index.manifest
        size = file.size() if size is None else size
        reach = MAX_BLOCKS * manifest.block_size
        identities, filled = index.identify_content(file.read_unless_hole, min(size, reach), step)
        if size > manifest.size and manifest.size % manifest.block_size:
            last, buffer = manifest.blocks - 1, memoryview(bytearray(manifest.block_size))
            file.read(last, buffer)  # What follows the end of the content does not spoil it.
            if index.matches(last, buffer):
                identities[last] = index.first_twin[last]
            contents.has_surplus = not is_blank(buffer[index.length(last) :])
        shared = min(len(identities), manifest.blocks)
        contents.filled = filled
        contents.foreign = np.fromiter(positions_in(filled & (identities < 0)), np.int32)
        in_blanks = (filled[:shared] & index.zero[:shared]).any()
        contents.has_surplus |= bool(size > reach or filled[shared:].any() or in_blanks)
        contents.right[:shared] = identities[:shared] == index.first_twin[:shared]
        contents.places = np.full(manifest.blocks, -1, np.int32)
        for part in slices(len(identities) if anywhere else shared):
            blocks = identities[part]
            found = np.flatnonzero(blocks >= 0 if anywhere else contents.right[part])
            found = found[index.distinct[blocks[found]]]
            contents.places[blocks[found]] = part.start + found
        contents.has_read_errors = file.has_read_errors
        return contents

    def forget_places(self) -> None:
        """They are large, and of no use once the blocks have been copied."""
        self.places = _nowhere(len(self.places))

    def is_whole(self, size: int, index: BlockIndex) -> bool:
        return size == index.manifest.size and not self.has_read_errors and bool(self.right.all())

    def difference(self) -> Difference:
        return Difference(int(self.filled.sum()), self.foreign.data, self.has_surplus)

    def unexplained(self, block_size: int) -> list[range]:
        return unexplained(self.foreign, block_size)

    def explain(self, offsets: np.ndarray, block_size: int) -> None:
        """Blocks of the content have been found at these offsets."""
        is_explained = np.zeros(len(self.filled), bool)
        for part in slices(len(offsets)):
            nearest = (offsets[part] + block_size // 2) // block_size
            is_explained[nearest[nearest < len(is_explained)]] = True
        self.foreign = self.foreign[~is_explained[self.foreign]]


def unexplained(foreign: np.ndarray, block_size: int) -> list[range]:
    """The stretches of bytes in which blocks may lie that have moved by any other distance.

    Such a block spoils two positions, so one alone is only damage.
    """
    gaps = np.diff(foreign)
    if not len(foreign):
        return []
    is_break = gaps > 2
    starts = np.flatnonzero(np.append(True, is_break))
    has_pair = np.logical_or.reduceat(np.append(gaps == 1, False), starts)
    firsts, lasts = foreign[starts][has_pair], foreign[np.append(is_break, True)][has_pair]
    return [
        range(max(first - 1, 0) * block_size, (last + 2) * block_size)
        for first, last in zip(firsts.data, lasts.data, strict=True)
    ]


def _nowhere(blocks: int) -> np.ndarray:
    """Places that take no memory."""
    return np.broadcast_to(np.int32(-1), blocks)
