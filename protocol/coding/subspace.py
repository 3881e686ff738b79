"""What a peer knows: whole blocks, and combinations of the others."""

from typing import Self

import numpy as np

from . import kernels
from .matrices import as_matrix, multiply, row_reduce

_REGISTER_BYTES = 32


class Subspace:
    """The span of the unit vectors marked in `units`, and of `rows`.

    The unit vectors cancel anything on their own columns, so only the other columns are stored: in
    reduced row echelon form, padded to whole vector registers, as bytes that copies can share.

    >>> holding = Subspace(np.array([True, False, False]))
    >>> holding.add(np.array([7, 2, 0], np.uint8)), holding.add(np.array([0, 9, 0], np.uint8))
    (True, False)
    >>> holding.rank, holding.solved().tolist()
    (2, [True, True, False])
    """

    __slots__ = ("_basis", "_columns", "_unit_count", "_width", "size", "units")

    def __init__(self, units: np.ndarray, rows: np.ndarray | None = None) -> None:
        self.units = np.array(units)
        if self.units.dtype != np.bool_ or self.units.ndim != 1:
            raise TypeError(
                "units must be a 1-dimensional array of bool, "
                f"not {self.units.shape} of {self.units.dtype}"
            )
        self.units.flags.writeable = False
        self.size = len(self.units)
        self._columns = ~self.units
        self._unit_count = int(np.count_nonzero(self.units))
        stored = self.size - self._unit_count
        self._width = max(stored + -stored % _REGISTER_BYTES, _REGISTER_BYTES)
        self._basis = b""
        if rows is not None:
            rows = as_matrix(rows, width=self.size)
            padded = np.zeros((len(rows), self._width), np.uint8)
            padded[:, :stored] = rows[:, self._columns]
            self._basis = row_reduce(padded)[0].tobytes()

    @property
    def rank(self) -> int:
        return self._unit_count + len(self._basis) // self._width

    @property
    def is_coded(self) -> bool:
        """Whether there is more to it than the units."""
        return bool(self._basis)

    def add(self, vector: np.ndarray, /) -> bool:
        """Take `vector` into the span, and say whether the rank rose."""
        before = self._basis
        self._basis = kernels.active.extend(before, self._width, self._columns, vector)
        return self._basis is not before

    def __contains__(self, vector: np.ndarray) -> bool:
        return kernels.active.extend(self._basis, self._width, self._columns, vector) is self._basis

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        for name in Subspace.__slots__:
            setattr(twin, name, getattr(self, name))
        return twin

    def rows(self) -> np.ndarray:
        """The reduced rows that complete the units to a basis. They are zero on unit columns."""
        stored = self._stored_rows()
        rows = np.zeros((len(stored), self.size), np.uint8)
        rows[:, self._columns] = stored
        return rows

    def solved(self) -> np.ndarray:
        """A mask of every unit vector in the span: the blocks that are held or can be decoded."""
        stored = self._stored_rows()
        solved = self.units.copy()
        solved[self._columns] = stored[np.count_nonzero(stored, axis=1) == 1].any(axis=0)
        return solved

    def draw(self, rng: "np.random.Generator") -> np.ndarray:
        """A uniformly random vector of the span."""
        vector = rng.integers(256, size=self.size, dtype=np.uint8)
        if not self._basis:
            return vector * self.units
        stored = self._stored_rows()
        weights = vector[self._columns][: len(stored)]
        vector[self._columns] = multiply(weights[None], stored)[0]
        return vector

    def _stored_rows(self) -> np.ndarray:
        padded = np.frombuffer(self._basis, np.uint8).reshape(-1, self._width)
        return padded[:, : self.size - self._unit_count]
