"""Hashing a file, to see which of the manifest's blocks it has, and where."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...protocol.base.limits import KIB, MAX_BLOCKS
from ...protocol.content.manifest import BlockIndex, block_hash
from .block_file import BlockFile

_CHUNK_BYTES = 256 * KIB  # Few system calls, yet still in the processor's cache when it is hashed.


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

    @classmethod
    def of_nothing(cls, index: BlockIndex) -> Self:
        blocks = index.manifest.blocks
        return cls(np.zeros(blocks, bool), np.full(blocks, -1), np.zeros(0, bool), np.zeros(0, int))

    @classmethod
    def of(
        cls, file: BlockFile, index: BlockIndex, step: Callable[[int], None], *, anywhere: bool
    ) -> Self:
        """With `anywhere`, also find blocks that have moved by a whole number of blocks."""
        contents, manifest, size = cls.of_nothing(index), index.manifest, file.status().st_size
        reach = MAX_BLOCKS * manifest.block_size
        digests, filled = _hash_blocks(file, min(size, reach), manifest.block_size, step)
        identities = index.identify(digests)
        if size > manifest.size and manifest.size % manifest.block_size:
            last, buffer = manifest.blocks - 1, memoryview(bytearray(manifest.block_size))
            file.read(last, buffer)  # What follows the end of the content does not spoil it.
            if index.matches(last, buffer):
                identities[last] = index.first_twin[last]
            contents.has_surplus = not is_blank(buffer[index.length(last) :])
        shared = min(len(identities), manifest.blocks)
        contents.filled, contents.foreign = filled, np.flatnonzero(filled & (identities < 0))
        in_blanks = filled[:shared] & index.zero[:shared]
        contents.has_surplus |= bool(size > reach or filled[shared:].any() or in_blanks.any())
        contents.right[:shared] = identities[:shared] == index.first_twin[:shared]
        positions = np.flatnonzero(identities >= 0 if anywhere else contents.right)
        positions = positions[index.distinct[identities[positions]]]
        contents.places[identities[positions]] = positions
        return contents


def is_blank(content: bytes | memoryview) -> bool:
    return bytes(len(content)).startswith(content)


def _hash_blocks(
    file: BlockFile, size: int, block_size: int, step: Callable[[int], None]
) -> tuple[bytearray, np.ndarray]:
    """The hashes of the first `size` bytes, block by block, and which blocks are not blank."""
    zeros = bytes(block_size)
    zero_digest, digests, filled = block_hash(zeros), bytearray(), bytearray()
    chunk = bytearray(max(_CHUNK_BYTES // block_size, 1) * block_size)
    for offset in range(0, size, len(chunk)):
        content = memoryview(chunk)[: size - offset]
        is_hole = len(content) == len(chunk) and file.is_hole(offset // block_size, len(chunk))
        if not is_hole:
            file.read(offset // block_size, content)
        for start in range(0, len(content), block_size):
            block = content[start : start + block_size]
            filled.append(not is_hole and not zeros.startswith(block))
            digests += block_hash(block) if filled[-1] or len(block) < block_size else zero_digest
        step(len(content))
    return digests, np.frombuffer(filled, bool)
