"""Hashing a file, to see which of the manifest's blocks it has, and where."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..protocol.limits import KIB, MAX_BLOCKS
from ..protocol.manifest import BlockIndex, block_hash
from .block_file import BlockFile

_CHUNK_BYTES = 256 * KIB  # Few system calls, yet still in the processor's cache when it is hashed.


@dataclass
class Survey:
    right: np.ndarray
    """Which positions hold what they should."""
    places: np.ndarray
    """For each distinct block, a position that holds its content, or -1."""
    is_blank: bool = True

    @classmethod
    def of_nothing(cls, index: BlockIndex) -> Self:
        return cls(np.zeros(index.manifest.blocks, bool), np.full(index.manifest.blocks, -1))

    @classmethod
    def of(
        cls, file: BlockFile, index: BlockIndex, step: Callable[[int], None], *, anywhere: bool
    ) -> Self:
        """With `anywhere`, also find blocks that have moved by a whole number of blocks."""
        survey, manifest, size = cls.of_nothing(index), index.manifest, file.status().st_size
        reach = MAX_BLOCKS * manifest.block_size
        digests, is_blank = _hash_blocks(file, min(size, reach), manifest.block_size, step)
        survey.is_blank = is_blank and size <= reach
        contents = index.identify(digests)
        if size > manifest.size and manifest.size % manifest.block_size:
            last, buffer = manifest.blocks - 1, memoryview(bytearray(manifest.block_size))
            file.read(last, buffer)  # What follows the end of the content does not spoil it.
            if index.matches(last, buffer):
                contents[last] = index.first_twin[last]
        shared = min(len(contents), manifest.blocks)
        survey.right[:shared] = contents[:shared] == index.first_twin[:shared]
        positions = np.flatnonzero(contents >= 0 if anywhere else survey.right)
        positions = positions[index.distinct[contents[positions]]]
        survey.places[contents[positions]] = positions
        return survey

    @property
    def is_unrelated(self) -> bool:
        return not self.is_blank and not (self.places >= 0).any()


def _hash_blocks(
    file: BlockFile, size: int, block_size: int, step: Callable[[int], None]
) -> tuple[bytearray, bool]:
    """The hashes of the first `size` bytes, block by block, and whether those are all zero."""
    zeros = bytes(block_size)
    zero_digest, digests, is_blank = block_hash(zeros), bytearray(), True
    chunk = bytearray(max(_CHUNK_BYTES // block_size, 1) * block_size)
    for offset in range(0, size, len(chunk)):
        content = memoryview(chunk)[: size - offset]
        is_hole = len(content) == len(chunk) and file.is_hole(offset // block_size, len(chunk))
        if not is_hole:
            file.read(offset // block_size, content)
        for start in range(0, len(content), block_size):
            if is_hole or chunk.startswith(zeros, start, len(content)):
                digests += zero_digest
            else:
                block = content[start : start + block_size]
                digests += block_hash(block)
                is_blank = is_blank and zeros.startswith(block)
        step(len(content))
    return digests, is_blank
