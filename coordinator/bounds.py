"""What an exchange is compared with: the bound, uncoded broadcast and unicast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..protocol.coding import Subspace
from ..protocol.wire.holding import Holding
from .planning.whole_file import fewest_packets
from .scheduling.generations import as_direct_sum, union


class Bounds(NamedTuple):
    """In packets."""

    fewest: int
    uncoded: int
    unicast: int

    @classmethod
    def of(cls, origins: Sequence[Holding]) -> "Bounds":
        known, coded = as_direct_sum(origins)
        return cls(fewest_packets(known, coded), *without_coding(known, coded))


def without_coding(known: np.ndarray, coded: Sequence[Sequence[Subspace]]) -> tuple[int, int]:
    """The packets of uncoded broadcast, and of unicast."""
    held, common = known.any(axis=0), known.all(axis=0)
    uncoded, unicast = int((held & ~common).sum()), int((held & ~known).sum())
    for spans in coded:
        pool = union(spans)
        if shortfall := sum(pool.rank - span.rank for span in spans):
            unicast += shortfall
            uncoded += pool.rank - int(np.all([s.units for s in spans], axis=0).sum())
    return uncoded, unicast
