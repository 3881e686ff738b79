"""What the peers know, as a direct sum of independent parts: raw blocks and coded generations."""

from collections.abc import Collection, Iterable, Sequence, Set
from typing import Protocol

NOBODY = -1


class Route(Protocol):
    """A basis of what one receiver lacks of one part, each vector assigned to a peer that holds it.

    Vectors that no peer has been asked for belong to NOBODY, who counts as holding them all.
    """

    @property
    def loads(self) -> dict[int, int]:
        """How many vectors each owner has."""
        ...

    def rivals(self, owners: Set[int], senders: Set[int], /) -> Iterable[int]:
        """Those of `senders` that could replace a vector of one of `owners`."""
        ...

    def move(self, sender: int, owner: int, count: int, /) -> int:
        """Replace up to `count` of the owner's vectors by the sender's, and say how many."""
        ...


class Part(Protocol):
    def rank(self, group: Collection[int], /) -> int: ...
    def route(self, receiver: int, /) -> Route: ...


class Holdings:
    """The paper's matrices A. Its N, `size`, is the rank of all of them together."""

    def __init__(self, count: int, parts: Sequence[Part]) -> None:
        self.peers = range(count)
        self.parts = parts
        self.size = self.rank(self.peers)
        self.ranks = [self.rank([peer]) for peer in self.peers]

    def rank(self, group: Collection[int]) -> int:
        return sum(part.rank(group) for part in self.parts)
