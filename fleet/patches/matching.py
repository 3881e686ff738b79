"""Cutting new content into what the base has exactly, zeros, and the rest, called *literals*."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...protocol.base.limits import KIB, MIB
from ...protocol.content.hashing import is_blank
from .anchors import Anchors
from .content import Content, Step

PAGE_BYTES = 4 * KIB
_CHUNK_BYTES = MIB
_SHIFTS_TRIED = 2
_READ_GROWTH = 8


class Copy(NamedTuple):
    length: int
    offset: int | None
    """In the base. None stands for zeros."""


class Literal(NamedTuple):
    content: bytearray
    likely: np.ndarray
    """Offsets in the base near which similar bytes may be."""


def pieces_of(new: Content, base: Content, step: Step) -> Iterator[Copy | Literal]:
    """Each is a whole number of pages, but for the last."""
    anchors, shift = Anchors(base, step), 0
    for start in range(0, new.size, _CHUNK_BYTES):
        step()
        chunk, at = _Chunk(new.read(start, _CHUNK_BYTES), start, base, anchors), 0
        while page := chunk.content[at : at + PAGE_BYTES]:
            if is_blank(memoryview(page)):
                yield (copy := Copy(len(page), None))
            elif copy := chunk.copy_at(at, shift):
                assert copy.offset is not None
                shift = copy.offset - start - at
                yield copy
            else:
                yield Literal(page, np.append(chunk.hits_in(at)[1], start + at + shift))
            at += copy.length if copy else len(page)


class _Chunk:
    """A *shift* is how much further on the base has the same bytes."""

    def __init__(self, content: bytearray, start: int, base: Content, anchors: Anchors) -> None:
        self.content, self._start, self._base, self._anchors = content, start, base, anchors

    def copy_at(self, at: int, latest_shift: int) -> Copy | None:
        for shift in self._shifts(at, latest_shift):
            if length := self._common_bytes(at, offset := self._start + at + shift):
                return Copy(length, offset)
        return None

    def hits_in(self, at: int) -> tuple[np.ndarray, np.ndarray]:
        """As `Anchors.find`, for one page."""
        offsets, places = self._hits
        page = slice(*offsets.searchsorted([at, at + PAGE_BYTES]))
        return offsets[page], places[page]

    @cached_property
    def _hits(self) -> tuple[np.ndarray, np.ndarray]:
        return self._anchors.find(self.content)

    def _shifts(self, at: int, latest: int) -> Iterator[int]:
        yield latest
        offsets, places = self.hits_in(at)
        votes = Counter((places - offsets - self._start).tolist())
        yield from {shift for shift, _ in votes.most_common(_SHIFTS_TRIED)} - {latest}
        if latest:
            yield 0

    def _common_bytes(self, at: int, offset: int) -> int:
        """Reads ever more of the base, for as long as it agrees."""
        common, length = 0, PAGE_BYTES
        while ours := self.content[at + common : at + common + length]:
            if ours != (theirs := self._base.read(offset + common, len(ours))):
                pages = (slice(n, n + PAGE_BYTES) for n in range(0, len(ours), PAGE_BYTES))
                return common + next(page.start for page in pages if ours[page] != theirs[page])
            common, length = common + len(ours), length * _READ_GROWTH
        return common
