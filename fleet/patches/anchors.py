"""Finding where a stretch of new content may have come from, in bounded memory.

An *anchor* is a place that the bytes there choose, so both versions choose the same ones however
far they have moved. The larger the base, the rarer they are.
"""

import numpy as np

from ...protocol.base.limits import MIB
from .content import Content, Step

_USUAL_ANCHORS = 1 << 21  # At most. Unusual content may have twice as many.
_LEAST_SPACING = 32
_HASHED_BYTES = 24
_MOST_PLACES = 8  # Bytes that the base has more often say nothing of where they came from.
_CHUNK_BYTES = MIB
_CHOOSER, _MIXER = np.uint32(0x9E3779B1), np.uint64(0x9E3779B97F4A7C15)


class Anchors:
    """Each of the base's is one number: the top bits of its hash, and then its offset."""

    def __init__(self, base: Content, step: Step) -> None:
        self._spacing = max(base.size // _USUAL_ANCHORS, _LEAST_SPACING)
        self._offset_mask = np.uint64((1 << base.size.bit_length()) - 1)
        starts = range(0, base.size, _CHUNK_BYTES)
        table, count = np.empty(len(starts) * self._most_in(_CHUNK_BYTES), np.uint64), 0
        for start in starts:
            step()
            offsets, hashes = self._of(base.read(start, _CHUNK_BYTES))
            table[count : (count := count + len(hashes))] = hashes | (offsets + start).view("u8")
        self._table = table[:count]
        self._table.sort()

    def find(self, chunk: bytearray) -> tuple[np.ndarray, np.ndarray]:
        """The rising offsets of those in the chunk that the base has, and where it has them."""
        offsets, hashes = self._of(chunk)
        order = np.argsort(hashes)  # In that order, the table is far quicker to search.
        first, end = np.empty_like(order), np.empty_like(order)
        first[order] = np.searchsorted(self._table, hashes[order])
        end[order] = np.searchsorted(self._table, hashes[order] | self._offset_mask, "right")
        is_found = (first < end) & (end - first <= _MOST_PLACES)
        return offsets[is_found], (self._table[first[is_found]] & self._offset_mask).view("i8")

    def _most_in(self, size: int) -> int:
        return 2 * size // self._spacing + 1

    def _of(self, chunk: bytearray) -> tuple[np.ndarray, np.ndarray]:
        count = max(len(chunk) - _HASHED_BYTES + 1, 0)
        words = np.ndarray(count, "<u4", chunk, strides=(1,)) * _CHOOSER
        words -= np.uint32(1)  # So that zeros are never chosen.
        offsets = np.flatnonzero(words < (1 << 32) // self._spacing).astype(np.int64)
        offsets = offsets[:: len(offsets) // self._most_in(len(chunk)) + 1]
        hashes = np.zeros(len(offsets), np.uint64)
        for start in range(0, _HASHED_BYTES, 8) if count else ():
            hashes ^= np.ndarray(count, "<u8", chunk, start, (1,))[offsets]
            hashes ^= hashes >> np.uint64(29)
            hashes *= _MIXER
        return offsets, hashes & ~self._offset_mask
