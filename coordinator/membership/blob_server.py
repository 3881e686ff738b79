"""Handing out the manifest and the rolling hashes: once for all who want them at about one time,
and never again to a peer that has them on its way."""

import math
from collections import defaultdict

from ...protocol.base.timing import heartbeat_among
from ...protocol.content.briefs import to_brief
from ...protocol.content.compression import HAS_ZSTD
from ...protocol.content.manifest import Manifest, is_of_folder
from ...protocol.wire import topics
from ...protocol.wire.blobs import Blob
from ...protocol.wire.messages import Fetch, Outgoing, Piece
from ...protocol.wire.records import Ability, Offer, Stage
from .member import Member

_GATHER_SECONDS = 2.0
_LONGEST_HOLD_SECONDS = 5.0
_IN_FLIGHT_SECONDS = 0.25
_PROBING_SECONDS = 0.25
_ANONYMOUS = b""  # The first release does not say who fetches.

_Key = tuple[bytes, int]


class BlobServer:
    def __init__(self, manifest: Manifest, *, compress: bool) -> None:
        self._manifest = manifest
        self._can_shrink = compress and HAS_ZSTD and is_of_folder(manifest)
        self._blobs: dict[bytes, Blob] = {}
        self._briefs: dict[tuple[bool, bool], Offer] = {}
        self.manifest_offer = self.add(manifest.to_bytes())
        self._reading: dict[bytes, bytes] = {}
        """By run, the digest of what it was last offered."""
        self._rolling_readers: set[bytes] = set()
        self._sent_at: defaultdict[bytes, dict[_Key, float]] = defaultdict(dict)
        self._wanted: dict[_Key, tuple[Piece, set[bytes]]] = {}
        self._joined_at = self._wanted_at = self._probed_at = 0.0
        self._unheard = 0

    def add(self, content: bytes) -> Offer:
        blob = Blob(content)
        return self._blobs.setdefault(blob.offer.digest, blob).offer

    def brief_for(self, abilities: int) -> Offer | None:
        if not abilities & Ability.BRIEFS:
            return None
        shrink = self._can_shrink and bool(abilities & Ability.ZSTD)
        form = bool(abilities & Ability.SHORT_HASHES), shrink
        if form not in self._briefs:
            self._briefs[form] = self.add(to_brief(self._manifest, abridge=form[0], shrink=form[1]))
        return self._briefs[form]

    def note_join(self, member: Member, now: float) -> None:
        """What is in flight was published too early for it."""
        self._joined_at = now
        self._sent_at.pop(_ANONYMOUS, None)
        if brief := self.brief_for(member.hello.abilities):
            self._reading[member.hello.run] = brief.digest

    def note_rolling_offer(self, run: bytes, offer: Offer) -> None:
        self._reading[run] = offer.digest
        self._rolling_readers.add(run)

    def pieces(self, fetch: Fetch) -> list[Piece]:
        return blob.answer(fetch) if (blob := self._blobs.get(fetch.digest)) else []

    def request(self, fetch: Fetch, now: float) -> None:
        self._wanted_at = self._wanted_at if self._wanted else now
        in_flight_seconds = math.inf if fetch.is_first else _IN_FLIGHT_SECONDS
        for piece in self.pieces(fetch):
            sent_at = self._sent_at[fetch.run].get(key := (piece.digest, piece.index))
            if sent_at is None or now > sent_at + in_flight_seconds:
                self._wanted.setdefault(key, (piece, set()))[1].add(fetch.run)

    def due(self, members: list[Member], now: float, *, all_here: bool) -> list[Outgoing]:
        """A piece is multicast if several would hear it. For the others it goes on the shared
        topic, unless too many there would get it in vain. One that has failed to arrive does
        neither."""
        if not self._wanted or now < self._held_until(members, now, all_here=all_here):
            return []
        listeners = [member for member in members if self._is_listening(member)]
        hearing = {member.hello.run for member in members if member.multicast.hears_coordinator}
        outbox: list[Outgoing] = []
        for key, (piece, askers) in self._wanted.items():
            takers = askers | {
                run
                for run in (member.hello.run for member in listeners)
                if self._reading.get(run) == piece.digest and key not in self._sent_at[run]
            }
            served = {run for run in takers & hearing if key not in self._sent_at[run]}
            if len(served) > 1:
                outbox.append((topics.CONTROL_GROUP, piece))
                takers, askers = takers - served, askers - served
            else:
                served = set()
            uninterested = sum(member.hello.run not in takers for member in listeners)
            is_repeat = any(key in self._sent_at[run] for run in askers)
            is_shared = askers and len(takers) > 1 + 2 * uninterested and not is_repeat
            if _ANONYMOUS in askers or is_shared:
                outbox.append((topics.MANIFEST, piece))
            else:
                takers = askers
                outbox += [(topics.inbox(run), piece) for run in sorted(askers)]
            for run in takers | served:
                self._sent_at[run][key] = now
        self._wanted = {}
        return outbox

    def _held_until(self, members: list[Member], now: float, *, all_here: bool) -> float:
        """While peers are joining, and while some have yet to find that they hear multicast."""
        unheard = sum(member.may_hear_coordinator for member in members) * (len(members) > 1)
        if unheard != self._unheard:
            self._unheard, self._probed_at = unheard, now
        held_until = max(
            self._probed_at + _PROBING_SECONDS * heartbeat_among(len(members)) * bool(unheard),
            self._joined_at + _GATHER_SECONDS * (not all_here),
        )
        return min(held_until, self._wanted_at + _LONGEST_HOLD_SECONDS)

    def _is_listening(self, member: Member) -> bool:
        """A peer that has just been offered the rolling hashes may not have said so yet."""
        is_offered = member.hello.run in self._rolling_readers and member.stage == Stage.SCANNING
        return is_offered or not member.status or member.status.fetching
