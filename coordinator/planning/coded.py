"""The linear packet model, in which a holding is the span of some rows."""

from collections.abc import Collection, Sequence, Set

import numpy as np

from .field import Field
from .holdings import NOBODY


class CodedGeneration:
    """Coded holdings, from one matrix of coefficients for each peer."""

    def __init__(self, field: Field, matrices: Sequence[np.ndarray]) -> None:
        self.field = field
        self.bases = [field.row_reduce(matrix)[0] for matrix in matrices]
        self._ranks: dict[frozenset[int], int] = {}
        self._routes: dict[int, CodedRoute] = {}

    def basis(self, group: Collection[int]) -> np.ndarray:
        """What the group knows, in reduced echelon form."""
        basis = self.bases[0][:0]
        for peer in group:
            if not len(basis):
                basis = self.bases[peer]
            elif len(basis) < basis.shape[1]:
                basis, _ = self.field.row_reduce(np.vstack([basis, self.bases[peer]]))
        return basis

    def rank(self, group: Collection[int]) -> int:
        group = frozenset(group)
        if group not in self._ranks:
            self._ranks[group] = len(self.basis(group))
        return self._ranks[group]

    def route(self, receiver: int) -> "CodedRoute":
        """The receiver's route as the last flow left it: repair is cheaper than a fresh start."""
        if receiver not in self._routes:
            self._routes[receiver] = CodedRoute(self.field, self.bases, receiver)
        return self._routes[receiver]


class CodedRoute:
    """Who sends which dimensions of what one receiver lacks.

    The basis itself is never needed, only its dual: `vector @ dual` gives a vector's coordinates
    in it, ignoring what the receiver knows. A vector can replace those where they are not zero.
    """

    def __init__(self, field: Field, bases: Sequence[np.ndarray], receiver: int) -> None:
        self.field = field
        self.bases = bases
        self.dual = null_space(field, bases[receiver])
        self.owners = np.full(self.dual.shape[1], NOBODY)
        self.loads = {NOBODY: len(self.owners)}
        self._owners_met: dict[int, set[int]] = {}

    def rivals(self, owners: Set[int], senders: Set[int]) -> list[int]:
        if not any(self.loads.get(owner) for owner in owners):
            return []
        return [sender for sender in senders if self._displaceable(sender) & owners]

    def move(self, sender: int, owner: int, count: int) -> int:
        count = min(count, self.loads.get(owner, 0))
        if not count or owner not in self._owners_met.get(sender, [owner]):
            return 0
        if sender == NOBODY:
            return self._assign(sender, owner, np.flatnonzero(self.owners == owner)[:count])
        # The sender's next few rows nearly always serve, and cost far less to try than all.
        rows, used = self.bases[sender], self.loads.get(sender, 0)
        moved = self.exchange(rows[used : used + count], sender, owner, count)
        if moved < count and owner in self._displaceable(sender):
            moved += self.exchange(rows, sender, owner, count - moved)
        return moved

    def exchange(self, rows: np.ndarray, sender: int, owner: int, count: int) -> int:
        """Put combinations of `rows` in place of up to `count` of the owner's vectors."""
        if not len(rows):
            return 0
        field = self.field
        owners_first = np.argsort(self.owners != owner, kind="stable")
        reduced, pivots = field.row_reduce(field.multiply(rows, self.dual)[:, owners_first])
        count = min(count, int(np.searchsorted(pivots, self.loads[owner])))
        if not count:
            return 0
        replaced = owners_first[pivots[:count]]
        entering = np.empty_like(reduced[:count])
        entering[:, owners_first] = reduced[:count]
        entering[:, replaced] = 0
        self.dual = field.subtract(self.dual, field.multiply(self.dual[:, replaced], entering))
        return self._assign(sender, owner, replaced)

    def _displaceable(self, sender: int) -> set[int]:
        """The owners of the vectors that one of the sender's could replace."""
        if sender not in self._owners_met:
            met = self.field.multiply(self.bases[sender], self.dual).any(axis=0)
            self._owners_met[sender] = set(self.owners[met].tolist())
        return self._owners_met[sender]

    def _assign(self, sender: int, owner: int, vectors: np.ndarray) -> int:
        self.owners[vectors] = sender
        self.loads[owner] -= len(vectors)
        self.loads[sender] = self.loads.get(sender, 0) + len(vectors)
        self._owners_met.clear()
        return len(vectors)


def null_space(field: Field, basis: np.ndarray) -> np.ndarray:
    """Columns that span all that is orthogonal to a basis in reduced echelon form."""
    pivots = (basis != 0).argmax(axis=1)
    free = np.setdiff1d(np.arange(basis.shape[1]), pivots)
    columns = np.zeros((basis.shape[1], len(free)), field.dtype)
    columns[free, np.arange(len(free))] = 1
    columns[pivots] = field.subtract(columns[pivots], basis[:, free])
    return columns


def unit_rows(field: Field, known: np.ndarray) -> np.ndarray:
    """The blocks marked in `known`, as coefficient rows."""
    return (np.flatnonzero(known)[:, None] == np.arange(len(known))).astype(field.dtype)
