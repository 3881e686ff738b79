"""The coding buffer: what a peer knows, as coefficients alone.

Packets are kept exactly as they came. No payload is touched until a whole result can be had at
once, which a `Recipe` describes. Sending and decoding are the same problem: write
the wanted rows as combinations of the blocks and packets in the buffer.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...protocol.coding import Subspace, multiply, row_reduce, solve
from ...protocol.wire.holding import Group, Holding


@dataclass(eq=False)
class Packet:
    blocks: np.ndarray
    coefficients: np.ndarray
    payload: np.ndarray | int
    """The bytes, or once they are on disk, their record's number."""
    sender: int | None = None
    """The slot that it came from, if it came during this run."""
    failures: int = 0
    """How many wrong results it has been part of."""


@dataclass
class Recipe:
    """The outputs are the blocks, followed by the packets, multiplied by each step in turn."""

    blocks: np.ndarray
    packets: list[Packet]
    steps: list[np.ndarray]
    uses: np.ndarray
    """A mask by output and packet."""


class _Generation:
    """Its blocks, and the packets that are held of it."""

    def __init__(self, blocks: np.ndarray) -> None:
        self.blocks = blocks
        self.number = self.layer = 0
        self.packets: list[Packet] = []
        self._reduced: Group | None = None

    def rows(self) -> np.ndarray:
        return np.array([packet.coefficients for packet in self.packets])

    def reduced(self, known: np.ndarray) -> Group:
        """What the packets add to the known blocks."""
        if self._reduced is None:
            group = Group(self.blocks, self.rows()).unknown(known)
            self._reduced = Group(group.blocks, row_reduce(group.rows)[0])
        return self._reduced

    def changed(self) -> None:
        self._reduced = None


class _GenerationsByBlock:
    """Finds those that involve given blocks, in a time that does not grow with the file."""

    def __init__(self, blocks: int) -> None:
        self._blocks, self._numbers = blocks, itertools.count(1)
        self._generations: dict[int, _Generation] = {}
        self._layers: list[np.ndarray] = []
        """Each has a generation's number, or 0, for every block. Overlaps need several."""

    def add(self, generation: _Generation) -> None:
        free = (n for n, layer in enumerate(self._layers) if not layer[generation.blocks].any())
        generation.number, generation.layer = next(self._numbers), next(free, len(self._layers))
        if generation.layer == len(self._layers):
            self._layers.append(np.zeros(self._blocks, np.uint32))
        self._layers[generation.layer][generation.blocks] = generation.number
        self._generations[generation.number] = generation

    def remove(self, generation: _Generation) -> None:
        self._layers[generation.layer][generation.blocks] = 0
        del self._generations[generation.number]

    def touching(self, blocks: np.ndarray) -> list[_Generation]:
        """From the oldest to the newest."""
        numbers = set[int]().union(*(layer[blocks].tolist() for layer in self._layers))
        return [self._generations[number] for number in sorted(numbers - {0})]


class CodingBuffer:
    def __init__(self, known: np.ndarray, packets: Iterable[Packet]) -> None:
        self.known = known
        self._generations: dict[bytes, _Generation] = {}
        self._by_block = _GenerationsByBlock(len(known))
        for packet in packets:
            self.add(packet)
        self._drop_exhausted(list(self._generations.values()))

    @property
    def rank(self) -> int:
        coded = sum(
            len(generation.reduced(self.known).rows) for generation in self._generations.values()
        )
        return min(int(np.count_nonzero(self.known)) + coded, len(self.known))

    def generations(self) -> list[np.ndarray]:
        """The block lists of the packets."""
        return [generation.blocks for generation in self._generations.values()]

    def add(self, packet: Packet) -> None:
        if not (generation := self._generations.get(key := packet.blocks.tobytes())):
            generation = self._generations[key] = _Generation(packet.blocks)
            self._by_block.add(generation)
        packet.blocks = generation.blocks
        generation.packets.append(packet)
        generation.changed()

    def discard(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            generation = self._generations.get(packet.blocks.tobytes())
            if generation and packet in generation.packets:
                generation.packets.remove(packet)
                self._drop_exhausted([generation])

    def learn(self, blocks: np.ndarray) -> None:
        self.known[blocks] = True
        self._drop_exhausted(self._by_block.touching(blocks))

    def holding(self) -> Holding:
        return Holding(
            self.known,
            [generation.reduced(self.known) for generation in self._generations.values()],
        )

    def packets(self, blocks: np.ndarray) -> list[Packet]:
        return [packet for generation in self._inside(blocks) for packet in generation.packets]

    def span(self, blocks: np.ndarray) -> Subspace:
        groups = [generation.reduced(self.known) for generation in self._by_block.touching(blocks)]
        return Holding(self.known, groups).span(blocks)

    def recipe(self, blocks: np.ndarray, rows: np.ndarray) -> Recipe | None:
        """How to make these combinations of `blocks`, or None if the buffer does not span them."""
        generations = self._inside(blocks) if rows[:, ~self.known[blocks]].any() else []
        columns = np.array(
            sorted(set(blocks.tolist()).union(*(p.blocks.tolist() for p in generations)))
        )
        packets, held = _coefficients_over(columns, generations)
        wanted = np.zeros((len(rows), len(columns)), np.uint8)
        wanted[:, np.searchsorted(columns, blocks)] = rows
        unknown = ~self.known[columns]
        of_packets = solve(held[:, unknown], wanted[:, unknown])
        if of_packets is None:
            return None
        used = np.flatnonzero(of_packets.any(axis=0))
        of_packets, held = of_packets[:, used], held[used]
        if len(rows) == len(used) and not wanted[:, ~unknown].any():
            # Taking the known blocks out first keeps sparse packets sparse.
            of_blocks, rest = held * ~unknown, [np.eye(len(used), dtype=np.uint8), of_packets]
        else:
            of_blocks, rest = wanted ^ multiply(of_packets, held), [of_packets]
        needed = of_blocks.any(axis=0)
        steps = [np.hstack([of_blocks[:, needed], rest[0]]), *rest[1:]]
        return Recipe(columns[needed], [packets[n] for n in used], steps, of_packets != 0)

    def _inside(self, blocks: np.ndarray) -> list[_Generation]:
        generations = self._by_block.touching(blocks)
        return [
            generation
            for generation in generations
            if generation.reduced(self.known).over(blocks) is not None
        ]

    def _drop_exhausted(self, generations: list[_Generation]) -> None:
        for generation in generations:
            generation.changed()
            if not generation.packets or not len(generation.reduced(self.known).rows):
                del self._generations[generation.blocks.tobytes()]
                self._by_block.remove(generation)


def _coefficients_over(
    columns: np.ndarray, generations: list[_Generation]
) -> tuple[list[Packet], np.ndarray]:
    """Uncoded packets come first, so that a wrong one spoils as little as possible."""
    packets = [packet for generation in generations for packet in generation.packets]
    held, start = np.zeros((len(packets), len(columns)), np.uint8), 0
    for generation in generations:
        own = slice(start, start := start + len(generation.packets))
        held[own, columns.searchsorted(generation.blocks)] = generation.rows()
    order = ((held != 0).sum(axis=1) > 1).argsort(kind="stable")
    return [packets[n] for n in order.tolist()], held[order]
