"""Finding a block by its hash, with five bytes for each block and no copy of the hashes."""

import numpy as np

from ..base.slices import slices

_ROW_BLOCKS = 8


class Lookup:
    """The first block with each hash, sorted by hash into rows. A search finds the row by its
    least key, and then tries all of it."""

    def __init__(self, hashes: np.ndarray) -> None:
        self.first_twin = np.empty(len(hashes), np.int32)
        self.keys_are_short = True
        """False if some hashes differ only after their first eight bytes."""
        firsts = self._sort(hashes)
        if not self._are_twins_equal(hashes):
            self.keys_are_short = False
            firsts = self._sort(hashes)
        self._keys = self._keys_of(hashes)
        padding = firsts[-1:].repeat(-len(firsts) % _ROW_BLOCKS)
        self._rows = np.append(firsts, padding).reshape(-1, _ROW_BLOCKS)
        self._least_keys = self._keys[self._rows[:, 0]]

    def candidates(self, hashes: np.ndarray, position: int | None) -> np.ndarray:
        """For each hash, the first block that has it, or else any block. There must be one.

        Those that are the hashes of the blocks from `position` on need no search.
        """
        keys = self._keys_of(hashes)
        if position is None or position + len(keys) > len(self._keys):
            return self._search(keys)
        place = slice(position, position + len(keys))
        blocks, is_elsewhere = self.first_twin[place].copy(), self._keys[place] != keys
        blocks[is_elsewhere] = self._search(keys[is_elsewhere])
        return blocks

    def _search(self, keys: np.ndarray) -> np.ndarray:
        order, blocks = keys.argsort(), np.zeros(len(keys), np.int32)
        keys = keys[order]  # In order, they find their rows in half the time.
        rows = self._rows.take(self._least_keys[1:].searchsorted(keys, "right"), axis=0)
        tried = rows.ravel().astype(np.intp)
        (hits,) = (self._keys[tried] == keys.repeat(_ROW_BLOCKS)).nonzero()
        blocks[order[hits // _ROW_BLOCKS]] = tried[hits]
        return blocks

    def _keys_of(self, hashes: np.ndarray) -> np.ndarray:
        """Numbers sort many times faster than bytes, and let other threads run meanwhile."""
        return hashes.view(np.uint64)[:: hashes.itemsize // 8] if self.keys_are_short else hashes

    def _sort(self, hashes: np.ndarray) -> np.ndarray:
        """Fills in `first_twin`, and returns the first block with each key, in order of key."""
        keys = self._keys_of(hashes)
        order, is_first = keys.argsort(stable=True).astype(np.int32), np.ones(len(keys), bool)
        for part in slices(len(keys) - 1):
            is_first[1:][part] = keys[order[1:][part]] != keys[order[part]]
        firsts, passed = order[is_first], 0
        for part in slices(len(keys)):
            counts = passed + np.cumsum(is_first[part])
            self.first_twin[order[part]], passed = firsts[counts - 1], counts[-1]
        return firsts

    def _are_twins_equal(self, hashes: np.ndarray) -> bool:
        for part in slices(len(hashes)):
            firsts = self.first_twin[part]
            is_later = firsts != np.arange(part.start, part.stop)
            if (hashes[part][is_later] != hashes[firsts[is_later]]).any():
                return False
        return True
