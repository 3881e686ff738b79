"""Handing out the manifest, published once for all the peers that want it at about one time."""

import math

from ...protocol.content.manifest import Manifest
from ...protocol.wire import topics
from ...protocol.wire.blobs import Blob
from ...protocol.wire.messages import Fetch, Outgoing, Piece

_GATHER_SECONDS = 2.0
_IN_FLIGHT_SECONDS = 0.25


class ManifestServer:
    def __init__(self, manifest: Manifest) -> None:
        self._blob = Blob(manifest.to_bytes())
        self.offer = self._blob.offer
        self._wanted: dict[int, Piece] = {}
        self._published_at: dict[int, float] = {}
        self._hold_until = math.inf

    def newcomer(self) -> None:
        """What is in flight was published too early for it."""
        self._published_at.clear()

    def request(self, fetch: Fetch, now: float) -> None:
        self._hold_until = min(self._hold_until, now + _GATHER_SECONDS)
        for piece in self._blob.answer(fetch):
            in_flight_seconds = math.inf if fetch.is_first else _IN_FLIGHT_SECONDS
            published_at = self._published_at.get(piece.index)
            if published_at is None or now > published_at + in_flight_seconds:
                self._wanted[piece.index] = piece

    def due(self, now: float, *, all_here: bool) -> list[Outgoing]:
        if not all_here and now < self._hold_until:
            return []
        pieces, self._wanted = self._wanted, {}
        self._published_at |= dict.fromkeys(pieces, now)
        return [(topics.MANIFEST, piece) for piece in pieces.values()]
