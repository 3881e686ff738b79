"""A manifest's blocks, looked up by their content.

A manifest may come with short hashes, which two different blocks can share. So the full hash of
whatever passes for a block is noted, and `prove` checks in the end that only one content has passed
for each block, and that those make the manifest's id.
"""

import threading
from collections.abc import Callable, Iterator

import numpy as np

from ..base.slices import positions_in, slices
from ..errors import SwapmeetError
from .briefs import SHORT_HASH_BYTES
from .hashing import HASH_BYTES, Reader, block_hash, hash_stretches
from .lookup import Lookup
from .manifest import Manifest, id_with

_FULL_HASH = np.dtype(f"V{HASH_BYTES}")
_SPLIT_HASH = np.dtype(
    [("short", f"V{SHORT_HASH_BYTES}"), ("tail", f"V{HASH_BYTES - SHORT_HASH_BYTES}")]
)


class UnprovenError(SwapmeetError):
    """Every block has passed its short hash, but the content is not shown to be exact."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(
            "the blocks do not make the manifest that the coordinator offers; to check each "
            f"against its full hash, run again with --expect {manifest.id}"
        )


class BlockIndex:
    """A manifest's blocks by content. Equal blocks count as one, and everyone has the zero block.

    Of each set of twins only the first is *distinct*: it alone is advertised and exchanged.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self._hashes = hashes = np.frombuffer(manifest._hashes, f"V{manifest._HASH_BYTES}")
        self._lock = threading.Lock()
        self._lookup = Lookup(hashes)
        self.first_twin = self._lookup.first_twin
        """Of 32 bits, like all block numbers that it gives: widen them to make offsets."""
        self._tails = None if hashes.itemsize == HASH_BYTES else _Tails(manifest.blocks)
        """None if the hashes are full."""
        self.zero = self._zeros_among(hashes)
        if self.zero.any():  # Zeros have passed, both as a whole block and as the last one.
            for block in {int(self.zero.argmax()), manifest.blocks - 1}:
                self.matches(block, bytes(manifest.block_size))
        self.distinct: np.ndarray = ~self.zero
        for part in slices(manifest.blocks):
            self.distinct[part] &= self.first_twin[part] == np.arange(part.start, part.stop)
        self._next_twin = _link_twins(self.first_twin, ~(self.distinct | self.zero))

    @property
    def has_full_hashes(self) -> bool:
        return not self._tails or self._tails.is_proved

    def length(self, block: int) -> int:
        """Only the last block can be short. It is padded with zeros for coding."""
        return min(self.manifest.block_size, self.manifest.size - block * self.manifest.block_size)

    def matches(self, block: int, content: bytes | memoryview) -> bool:
        digest = block_hash(content[: self.length(block)])
        with self._lock:
            is_right = digest.startswith(self._hashes.item(block))
            if is_right and self._tails:
                return self._tails.admit(self.first_twin.item(block), digest[SHORT_HASH_BYTES:])
        return is_right

    def identify(self, digests: bytes) -> np.ndarray:
        """For each of a run of hashes, the first block that has it, or -1."""
        full = np.frombuffer(digests, _FULL_HASH)
        blocks = np.empty(len(full), np.int32)
        for part in slices(len(full)):
            blocks[part] = self._identify(full[part], None)
        return blocks

    def identify_content(
        self, read: Reader, size: int, step: Callable[[int], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Hash and `identify` each block, keeping no hashes. Also returns which are not blank."""
        count, start = -(-size // self.manifest.block_size), 0
        blocks, filled = np.empty(count, np.int32), np.empty(count, bool)
        for hashes in hash_stretches(read, size, self.manifest.block_size, step):
            part = slice(start, start := start + len(hashes.filled))
            blocks[part] = self._identify(np.frombuffer(hashes.digests, _FULL_HASH), part.start)
            filled[part] = hashes.filled
        return blocks, filled

    def prove(self) -> None:
        """Once every block has passed, raise `UnprovenError` unless all of them were exact.

        From then on, blocks are checked against their full hashes.
        """
        with self._lock:
            if not (tails := self._tails) or tails.is_proved:
                return
            manifest = self.manifest
            if tails.has_collision or id_with(manifest, self._passed(tails)) != manifest.id:
                raise UnprovenError(manifest)
            tails.is_proved = True

    def take_full_hashes(self, full: Manifest) -> bool:
        """Check blocks against those from now on. Returns whether all that has passed was exact."""
        hashes = np.frombuffer(full._hashes, _FULL_HASH)
        is_alike = self._is_alike(hashes)
        with self._lock:
            if not (tails := self._tails) or tails.is_proved:
                return True
            if not is_alike or id_with(self.manifest, [full._hashes]) != self.manifest.id:
                raise UnprovenError(self.manifest)
            self._hashes, self._tails = hashes, None
        is_wrong = tails.is_noted & (tails.noted != hashes.view(_SPLIT_HASH)["tail"])
        return not (tails.has_collision or is_wrong.any())

    def twins(self, block: int) -> list[int]:
        """Every place in the file of a distinct block's content."""
        places = [block]
        if self.distinct.item(block):
            while block := self._next_twin.item(block):
                places.append(block)
        return places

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

    def _identify(self, full: np.ndarray, position: int | None) -> np.ndarray:
        blocks = np.full(len(full), -1, np.int32)
        if not self.manifest.blocks:
            return blocks
        likely, split = self._lookup.candidates(full, position), full.view(_SPLIT_HASH)
        with self._lock:
            (right,) = (self._hashes[likely] == (split["short"] if self._tails else full)).nonzero()
            if self._tails and len(right):
                right = right[self._tails.admit_all(likely[right], split["tail"][right])]
        blocks[right] = likely[right]
        return blocks

    def _zeros_among(self, hashes: np.ndarray) -> np.ndarray:
        def hash_of_zeros(length: int) -> np.void:
            return np.void(block_hash(bytes(length))[: hashes.itemsize])

        zero = hashes == hash_of_zeros(self.manifest.block_size)
        if len(zero):
            zero[-1] = hashes[-1] == hash_of_zeros(self.length(len(zero) - 1))
        return zero

    def _is_alike(self, full: np.ndarray) -> bool:
        """Whether full hashes begin with the short ones, and show the same twins and zeros."""
        return (
            np.array_equal(full.view(_SPLIT_HASH)["short"], self._hashes)
            and np.array_equal(self._zeros_among(full), self.zero)
            and all((full[self.first_twin[part]] == full[part]).all() for part in slices(len(full)))
        )

    def _passed(self, tails: "_Tails") -> Iterator[bytes]:
        """The full hashes of what has passed, in order. Those of the other blocks are zeros."""
        for part in slices(self.manifest.blocks):
            firsts = self.first_twin[part]
            full = np.empty(len(firsts), _SPLIT_HASH)
            full["short"], full["tail"] = self._hashes[part], tails.noted[firsts]
            full[~tails.is_noted[firsts]] = np.zeros((), _SPLIT_HASH)
            yield full.tobytes()


class _Tails:
    """By first twin, the rest of the full hash of the content that has passed its short hash."""

    def __init__(self, blocks: int) -> None:
        self.noted = np.zeros(blocks, _SPLIT_HASH["tail"])
        self.is_noted = np.zeros(blocks, bool)
        self.has_collision = False
        """Different contents have passed for one block."""
        self.is_proved = False
        """Those noted are the manifest's, so no others are admitted."""

    def admit(self, block: int, tail: bytes) -> bool:
        if self.is_proved:
            return self.noted.item(block) == tail
        if self.is_noted.item(block):
            self.has_collision |= self.noted.item(block) != tail
        else:
            self.noted[block], self.is_noted[block] = tail, True
        return True

    def admit_all(self, blocks: np.ndarray, tails: np.ndarray) -> np.ndarray:
        if self.is_proved:
            return self.noted[blocks] == tails
        is_new = ~self.is_noted[blocks]
        self.noted[blocks[is_new]], self.is_noted[blocks] = tails[is_new], True
        self.has_collision |= bool((self.noted[blocks] != tails).any())
        return np.ones(len(blocks), bool)


def _link_twins(first_twin: np.ndarray, is_later: np.ndarray) -> np.ndarray:
    """For each block its next twin, or 0."""
    next_twin = np.zeros(len(first_twin), np.int32)
    links, firsts = next_twin.data, first_twin.data
    for from_end in positions_in(is_later[::-1]):
        first = firsts[block := len(firsts) - 1 - from_end]
        links[block], links[first] = links[first], block
    return next_twin
