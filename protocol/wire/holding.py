"""A holding as it is advertised: the blocks a peer knows, and its coded packets' coefficients."""

from dataclasses import dataclass, field
from typing import Self

import msgspec
import numpy as np

from ..coding import Subspace
from ..errors import MessageError
from .arrays import from_bitmap, from_gaps, to_bitmap, to_gaps, to_matrix
from .records import Advert, Rows


@dataclass(eq=False)
class Group:
    """Coefficient rows over a few of the file's blocks."""

    blocks: np.ndarray
    rows: np.ndarray

    def unknown(self, known: np.ndarray) -> "Group":
        """The same rows, over only the blocks that they involve and that are not known."""
        kept = self.rows.any(axis=0) & ~known[self.blocks]
        return Group(self.blocks[kept], self.rows[:, kept])

    def over(self, blocks: np.ndarray) -> np.ndarray | None:
        """The rows with one column for each of `blocks`, or None if they involve others."""
        columns = np.searchsorted(blocks, self.blocks).clip(max=len(blocks) - 1)
        if (blocks[columns] != self.blocks).any():
            return None
        rows = np.zeros((len(self.rows), len(blocks)), np.uint8)
        rows[:, columns] = self.rows
        return rows


@dataclass(eq=False)
class Holding:
    known: np.ndarray
    """A mask over the file. Blocks that are not distinct count as known."""
    groups: list[Group] = field(default_factory=list)
    """Each involves unknown blocks only, and at least one."""

    @classmethod
    def from_advert(cls, advert: Advert, block_count: int) -> Self:
        holding = cls(from_bitmap(advert.known, block_count))
        for rows in advert.coded:
            blocks = from_gaps(rows.blocks, block_count)
            holding.add(Group(blocks, to_matrix(rows.coefficients, len(blocks))))
        return holding

    def to_advert(self) -> Advert:
        coded = [Rows(to_gaps(group.blocks), group.rows.tobytes()) for group in self.groups]
        return Advert(to_bitmap(self.known), coded)

    def add(self, group: Group) -> None:
        group = group.unknown(self.known)
        if len(group.blocks):
            self.groups.append(group)

    def shares(self, stretches: int) -> np.ndarray:
        """How much is held of each equal stretch. Coded rank is spread over its blocks."""
        held, groups = self.known, self.groups[:]
        if not (stretches := min(stretches, len(held))):
            return np.zeros(0)
        if groups:
            held = held.astype(float)
            for group in groups:
                held[group.blocks] += len(group.rows) / len(group.blocks)
            held = held.clip(max=1)
        edges = np.arange(stretches + 1) * len(held) // stretches
        return np.add.reduceat(held, edges[:-1], dtype=float) / np.diff(edges)

    def span(self, blocks: np.ndarray) -> Subspace:
        """What is held of one generation. Rows that reach outside it are of no use there."""
        inside = [group.over(blocks) for group in self._starting_in(blocks)]
        rows = [rows for rows in inside if rows is not None]
        return Subspace(self.known[blocks], np.vstack(rows) if rows else None)

    def replace(self, blocks: np.ndarray, part: "Holding") -> None:
        """Take `part`, numbered within the generation, as all that is held of these blocks."""
        gone = {group for group in self._starting_in(blocks) if group.over(blocks) is not None}
        self.known[blocks] = part.known
        others, self.groups = [group for group in self.groups if group not in gone], []
        for group in others:
            if self.known[group.blocks].any():
                self.add(group)
            else:
                self.groups.append(group)
        for group in part.groups:
            self.add(Group(blocks[group.blocks], group.rows))

    def _starting_in(self, blocks: np.ndarray) -> list[Group]:
        wanted = set(blocks.tolist()) if self.groups else set()
        return [group for group in self.groups if group.blocks[0] in wanted]


def parse_advert(content: bytes) -> Advert:
    try:
        return msgspec.msgpack.decode(content, type=Advert)
    except (msgspec.DecodeError, RecursionError) as error:
        raise MessageError(str(error)) from None
