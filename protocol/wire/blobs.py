"""Manifests and adverts travel in pieces that the receiver asks for, a few at a time."""

import math
from io import BytesIO
from itertools import islice

from ..base.timing import RETRY_SECONDS
from ..content.hashing import block_hash
from ..errors import MessageError
from .messages import Fetch, Piece
from .records import Offer

PIECE_BYTES = 15_000
_PIECES_PER_FETCH = 16
_LONGEST_RETRY_SECONDS = 8.0


class Blob:
    """The sending end."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.offer = Offer(block_hash(content), len(content))

    def answer(self, fetch: Fetch) -> list[Piece]:
        wanted = fetch.pieces if fetch.digest == self.offer.digest else []
        return [
            Piece(fetch.digest, index, self.content[start : start + PIECE_BYTES])
            for index in wanted
            if (start := index * PIECE_BYTES) < self.offer.size
        ]


class Download:
    """The receiving end. It asks again only when pieces stop coming, and ever less often."""

    def __init__(
        self, offer: Offer, run: bytes = b"", retry_seconds: float = RETRY_SECONDS
    ) -> None:
        self.offer, self._run = offer, run
        self.deadline = -math.inf
        self.moved_at: float | None = None
        """When a piece last came, or else when the first was asked for."""
        self._count = -(-offer.size // PIECE_BYTES)
        self._joined, self._joined_count = BytesIO(), 0
        """The pieces up to the first gap. Joining all at the end would take twice the memory."""
        self._early: dict[int, bytes] = {}
        self._asked: set[int] = set()
        self._retry_seconds = retry_seconds

    def is_overdue(self, now: float) -> bool:
        """Whether the next `poll` would ask for the same again."""
        return bool(self._asked) and now >= self.deadline

    def poll(self, now: float) -> Fetch | None:
        if now < self.deadline:
            return None
        if self.moved_at is None:
            self.moved_at = now
        if not (is_first := not self._asked):
            self._retry_seconds = min(1.5 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
        missing = (n for n in range(self._joined_count, self._count) if n not in self._early)
        self._asked = set(islice(missing, _PIECES_PER_FETCH))
        self.deadline = now + self._retry_seconds
        return Fetch(self.offer.digest, sorted(self._asked), is_first, self._run)

    def add(self, piece: Piece, now: float) -> bytes | None:
        """The whole content, once this piece completes it."""
        if piece.digest != self.offer.digest or piece.index >= self._count:
            return None
        has_begun = self._joined_count or self._early
        if has_begun and self.moved_at is not None:  # A slow link is given its time.
            usual_seconds = min(2 * (now - self.moved_at), _LONGEST_RETRY_SECONDS)
            self._retry_seconds = max(self._retry_seconds, usual_seconds)
        self.moved_at = now
        self._join(piece)
        self._asked.discard(piece.index)
        self.deadline = now + self._retry_seconds if self._asked else now
        if self._joined_count < self._count:
            return None
        content, self._joined, self._joined_count = self._joined.getvalue(), BytesIO(), 0
        if block_hash(content) != self.offer.digest:
            raise MessageError("the pieces do not match their digest")
        return content

    def _join(self, piece: Piece) -> None:
        if piece.index >= self._joined_count:
            self._early[piece.index] = piece.content
        while self._joined_count in self._early:
            self._joined.write(self._early.pop(self._joined_count))
            self._joined_count += 1
