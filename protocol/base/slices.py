"""Going through an array a slice at a time, where a copy or a list of all of it would be large."""

from collections.abc import Iterator

import numpy as np

_LENGTH = 4096


def slices(count: int) -> Iterator[slice]:
    return (slice(start, min(start + _LENGTH, count)) for start in range(0, count, _LENGTH))


def positions_in(mask: np.ndarray) -> Iterator[int]:
    """Those that are set, in order."""
    for part in slices(len(mask)):
        yield from (np.flatnonzero(mask[part]) + part.start).tolist()
