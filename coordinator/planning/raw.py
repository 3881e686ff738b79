"""The raw packet model, in which a set of blocks is the bits of an integer."""

from collections.abc import Collection, Set
from functools import reduce
from operator import or_

import numpy as np

from .holdings import NOBODY


class RawBlocks:
    """Uncoded holdings, from booleans by peer and block. Blocks that all peers have are dropped."""

    def __init__(self, known: np.ndarray) -> None:
        holders = known.sum(axis=0)
        wanted = np.flatnonzero((holders > 0) & (holders < len(known)))
        # A sender takes its lowest bits. If those are the rarest, it is seldom displaced later.
        rarest_first = wanted[np.argsort(holders[wanted], kind="stable")]
        self.held = [
            int.from_bytes(np.packbits(row[rarest_first], bitorder="little").tobytes(), "little")
            for row in known
        ]
        self.everything = (1 << len(wanted)) - 1

    def rank(self, group: Collection[int]) -> int:
        return reduce(or_, (self.held[peer] for peer in group), 0).bit_count()

    def route(self, receiver: int) -> "RawRoute":
        return RawRoute(self.held, self.everything ^ self.held[receiver])


class RawRoute:
    """Who sends which of the blocks that one receiver lacks."""

    def __init__(self, held: list[int], lacked: int) -> None:
        self.held = held
        self.assigned = {NOBODY: lacked}

    @property
    def loads(self) -> dict[int, int]:
        return {owner: blocks.bit_count() for owner, blocks in self.assigned.items()}

    def displaceable(self, sender: int, owners: Set[int]) -> list[int]:
        held, assigned = self.held[sender], self.assigned
        return [owner for owner in owners if held & assigned.get(owner, 0)]

    def move(self, sender: int, owner: int, count: int) -> int:
        blocks = self.assigned.get(owner, 0)
        if sender != NOBODY:
            blocks &= self.held[sender]
        available = blocks.bit_count()
        if not available:
            return 0
        if available > count:
            blocks = _lowest_bits(blocks, count)
        self.assigned[owner] ^= blocks
        self.assigned[sender] = self.assigned.get(sender, 0) | blocks
        return min(available, count)


def _lowest_bits(bits: int, count: int) -> int:
    """The lowest `count` of the bits that are set, by bisection."""
    window, end, width = bits, 0, bits.bit_length()
    while count:
        width = (width + 1) // 2
        low = window & ((1 << width) - 1)
        found = low.bit_count()
        if found > count:
            window = low
        else:
            window, end, count = window >> width, end + width, count - found
    return bits & ((1 << end) - 1)
