"""The manifest: a file's size, its block size and the hash of each block."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import msgspec
import numpy as np
from blake3 import blake3

from ..base.files import StrPath, explained, file_size, fingerprint, write_atomically
from ..base.limits import GIB, KIB, MAX_BLOCK_BYTES, MAX_BLOCKS, MAX_FILE_BYTES, MIN_BLOCK_BYTES
from ..errors import InputError

FORMAT = 1
HASH_BYTES = 32
# The mark stands at both ends, so that a damaged manifest is not taken for a file to share.
MARK = b"\x89swapmeet manifest\n"
_MAX_ENCODED_BYTES = MAX_BLOCKS * HASH_BYTES + KIB
_MAX_READINGS = 3
# A write may leave a file's times as they were: FAT keeps them to 2 s, and Linux notes a write
# through a memory map only once between flushes, which are 30 s apart.
_SETTLED_SECONDS = 40


def block_hash(content: bytes | memoryview) -> bytes:
    return blake3(content).digest()


def default_block_size(size: int) -> int:
    """64 KiB, less where that leaves too few blocks to balance, more where it makes too many."""
    block_size = 64 * KIB
    while block_size > KIB and size < 1024 * block_size:
        block_size //= 2
    while block_size < 256 * KIB and size > (1 << 18) * block_size:
        block_size *= 2
    return block_size


def _count_blocks(size: int, block_size: int) -> int:
    if not MIN_BLOCK_BYTES <= block_size <= MAX_BLOCK_BYTES:
        raise InputError(
            f"the block size must be from {MIN_BLOCK_BYTES} bytes to "
            f"{MAX_BLOCK_BYTES // KIB} KiB, not {block_size:,} bytes"
        )
    if not 0 <= size <= MAX_FILE_BYTES:
        raise InputError(f"a file can be at most {MAX_FILE_BYTES // GIB} GiB, not {size:,} bytes")
    blocks = -(-size // block_size)
    if blocks > MAX_BLOCKS:
        raise InputError(
            f"a file can have at most {MAX_BLOCKS:,} blocks, not {blocks:,}; use larger blocks"
        )
    return blocks


@dataclass(frozen=True)
class Manifest:
    """Names one file's content, and lets each block of it be checked alone."""

    size: int
    block_size: int
    _hashes: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if len(self._hashes) != _count_blocks(self.size, self.block_size) * HASH_BYTES:
            raise InputError("the manifest is damaged: it does not have one hash per block")

    @classmethod
    def of_file(
        cls,
        path: StrPath,
        block_size: int | None = None,
        *,
        progress: Callable[[int, int], None] | None = None,
    ) -> Self:
        """Hash a file. `progress` is told the bytes done and the bytes in all.

        A file that changes meanwhile is read again, and refused if it keeps changing. One that
        was written a moment ago is read twice, to be sure.
        """
        path, earlier = Path(path), None
        for _ in range(_MAX_READINGS):
            with explained("read", path):
                before = fingerprint(path)
                manifest = cls._read(path, block_size, progress)
                if before and before == fingerprint(path):
                    is_fresh = abs(time.time() - before.modified_ns / 1e9) < _SETTLED_SECONDS
                    if manifest and (manifest == earlier or not is_fresh):
                        return manifest
            earlier = manifest
        raise InputError(f"{path} keeps changing while it is read; stop whatever writes to it")

    @classmethod
    def _read(
        cls, path: Path, block_size: int | None, progress: Callable[[int, int], None] | None
    ) -> Self | None:
        """None if the file does not end where its size said."""
        size, hashes = file_size(path), bytearray()
        block_size = default_block_size(size) if block_size is None else block_size
        _count_blocks(size, block_size)
        with path.open("rb") as file:
            for start in range(0, size, block_size):
                hashes += block_hash(file.read(block_size))
                if progress:
                    progress(min(start + block_size, size), size)
            is_exact = file.tell() == size and not file.read(1)
        return cls(size, block_size, bytes(hashes)) if is_exact else None

    @classmethod
    def load(cls, path: StrPath) -> Self:
        path = Path(path)
        file_size(path)
        with explained("read", path), path.open("rb") as file:
            encoded = file.read(_MAX_ENCODED_BYTES)
        try:
            return cls.from_bytes(encoded)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: StrPath) -> None:
        write_atomically(Path(path), self.to_bytes())

    @classmethod
    def from_bytes(cls, encoded: bytes) -> Self:
        """Raises `InputError`, and nothing else, for anything but a whole manifest."""
        body = encoded[len(MARK) : -len(MARK) - HASH_BYTES]
        if encoded != MARK + body + block_hash(body) + MARK:
            raise InputError("the manifest is damaged; make it again with `swapmeet manifest`")
        try:
            version, content = msgspec.msgpack.decode(body, type=tuple[int, msgspec.Raw])
            if version != FORMAT:
                raise InputError(f"the manifest has format {version}; upgrade swapmeet to read it")
            return cls(*msgspec.msgpack.decode(content, type=tuple[int, int, bytes]))
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"the manifest is damaged: {error}") from None

    def to_bytes(self) -> bytes:
        body = msgspec.msgpack.encode((FORMAT, (self.size, self.block_size, self._hashes)))
        return MARK + body + block_hash(body) + MARK

    @cached_property
    def id(self) -> str:
        """The BLAKE3 hash of the manifest's bytes, in hexadecimal: what `--expect` takes."""
        return block_hash(self.to_bytes()).hex()

    @property
    def blocks(self) -> int:
        return len(self._hashes) // HASH_BYTES


def is_manifest(path: Path) -> bool:
    """Whether a file is meant as a manifest, whole or not."""
    size = file_size(path)
    with explained("read", path), path.open("rb") as file:
        head = file.read(len(MARK))
        file.seek(-min(size, len(MARK)), os.SEEK_END)
        return MARK in (head, file.read()) or (size >= 8 and MARK.startswith(head))


class BlockIndex:
    """A manifest's blocks by content. Equal blocks count as one, and everyone has the zero block.

    Of each set of twins only the first is *distinct*: it alone is advertised and exchanged.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self._hashes = manifest._hashes
        hashes = np.frombuffer(self._hashes, f"V{HASH_BYTES}")
        self._sorted, self._first, inverse = np.unique(hashes, True, True)
        self.first_twin: np.ndarray = self._first[inverse]
        self.zero = hashes == np.void(block_hash(bytes(manifest.block_size)))
        if manifest.blocks:
            self.zero[-1] = self.matches(manifest.blocks - 1, bytes(manifest.block_size))
        original = self.first_twin == np.arange(manifest.blocks)
        self.distinct: np.ndarray = original & ~self.zero
        self._twins: dict[int, list[int]] = {}
        for block in np.flatnonzero(~original & ~self.zero).tolist():
            first = int(self.first_twin[block])
            self._twins.setdefault(first, [first]).append(block)

    def length(self, block: int) -> int:
        """Only the last block can be short. It is padded with zeros for coding."""
        return min(self.manifest.block_size, self.manifest.size - block * self.manifest.block_size)

    def matches(self, block: int, content: bytes | memoryview) -> bool:
        expected = self._hashes[block * HASH_BYTES : (block + 1) * HASH_BYTES]
        return block_hash(content[: self.length(block)]) == expected

    def identify(self, digests: bytes | bytearray) -> np.ndarray:
        """For each of a run of hashes, the first block that has it, or -1."""
        hashes = np.frombuffer(digests, f"V{HASH_BYTES}")
        if not self.manifest.blocks:
            return np.full(len(hashes), -1)
        places = np.searchsorted(self._sorted, hashes).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == hashes, self._first[places], -1)

    def twins(self, block: int) -> list[int]:
        """Every place in the file of a distinct block's content."""
        return self._twins.get(block) or [block]

    def interleaved(self, generation_blocks: int) -> list[np.ndarray]:
        """The generations that all can agree on without knowing who holds what."""
        blocks = np.flatnonzero(self.distinct)
        count = -(-len(blocks) // generation_blocks)
        return [blocks[first::count] for first in range(count)]

    def describe(self, missing: np.ndarray, most: int = 8) -> str:
        """The byte ranges, both ends included, of a mask of distinct blocks and their twins."""
        edges = np.flatnonzero(np.diff(missing[self.first_twin], prepend=False, append=False))
        offsets = edges.astype(np.int64) * self.manifest.block_size  # The default may be 32 bits.
        ranges = np.minimum(offsets, self.manifest.size).reshape(-1, 2)
        listed = ", ".join(f"{start}-{end - 1}" for start, end in ranges[:most].tolist())
        more = f" and {len(ranges) - most:,} more ranges" if len(ranges) > most else ""
        return f"bytes {listed}{more}"
