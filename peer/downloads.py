"""What a peer fetches from its coordinator, one thing at a time: the manifest; then the rolling
hashes, if they are worth it; and the manifest in full, if its short hashes prove too short."""

import math
from collections.abc import Callable
from functools import partial

from ..protocol.base.timing import HEARTBEAT_SECONDS
from ..protocol.content.briefs import from_brief
from ..protocol.content.manifest import Manifest
from ..protocol.wire.blobs import Download
from ..protocol.wire.messages import Message, Piece, RollingRequest, Welcome
from ..protocol.wire.records import Offer
from .transfer.jobs import Scan, Search, Verify

_FIRST_PIECE_SECONDS = 2.5  # The coordinator holds the manifest back while others are joining.


class Downloads:
    def __init__(self, run: bytes, say: Callable[[Message], None], *, is_pinned: bool) -> None:
        """A peer that `is_pinned` to a manifest takes no short hashes."""
        self.current: Download | None = None
        self.wants_rolling_hashes = self.wants_full_hashes = False
        self._run, self._say, self._is_pinned = run, say, is_pinned
        self._welcome: Welcome
        self._has_manifest = False
        self._requested_at = -math.inf

    def restart(self, welcome: Welcome, heartbeat_seconds: int) -> None:
        """With the first welcome of each coordinator."""
        self._welcome, offer = welcome, welcome.brief or welcome.manifest
        if self._has_manifest:
            self.current = None
        elif self.current and self.current.offer == offer:
            self.current.moved_at = None
        else:
            self.current = Download(offer, self._run, _FIRST_PIECE_SECONDS + heartbeat_seconds - 1)

    def forgo_manifest(self, manifest: Manifest) -> Scan | None:
        """The job that uses one that is at hand, if that is the exchange's."""
        if self._has_manifest or manifest.id != self._welcome.manifest.digest.hex():
            return None
        self._has_manifest, self.current = True, None
        return Scan(lambda: manifest, self._welcome.sha256)

    def fetch_rolling_hashes(self, offer: Offer) -> None:
        self.current = self.current or Download(offer, self._run)

    def forgo_rolling_hashes(self) -> None:
        self.wants_rolling_hashes, self.current = False, None

    def want_full_hashes(self, are_wanted: bool) -> bool:
        """Returns whether that is a change."""
        if is_change := are_wanted != self.wants_full_hashes:
            self.wants_full_hashes, self.current = are_wanted, None
        return is_change

    def hurry(self, now: float) -> None:
        """A piece may have been lost."""
        if self.current:
            self.current.deadline = min(self.current.deadline, now)

    def poll(self, now: float) -> float:
        """Ask for what is due. Returns when to be called again at the latest."""
        if self.wants_full_hashes and not self.current:
            self.current = Download(self._welcome.manifest, self._run)
        if self.current:
            if fetch := self.current.poll(now):
                self._say(fetch)
            return self.current.deadline
        if not self.wants_rolling_hashes:
            return math.inf
        if now >= self._requested_at + HEARTBEAT_SECONDS:
            self._requested_at = now
            self._say(RollingRequest(self._run))
        return self._requested_at + HEARTBEAT_SECONDS

    def take(self, piece: Piece, now: float) -> Scan | Search | Verify | None:
        """The job that uses the download, once this piece completes it."""
        if not self.current or not (content := self.current.add(piece, now)):
            return None
        offer, self.current = self.current.offer, None
        if self._has_manifest:
            job = Verify(content) if self.wants_full_hashes else Search(content)
            self.wants_rolling_hashes = self.wants_full_hashes = False
            return job
        self._has_manifest, whole = True, self._welcome.manifest.digest
        if offer.digest == whole:
            read = partial(Manifest.from_bytes, content)
        else:
            read = partial(from_brief, content, whole.hex(), may_be_abridged=not self._is_pinned)
        return Scan(read, self._welcome.sha256)
