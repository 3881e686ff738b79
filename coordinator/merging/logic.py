"""The coordinator of a merge between guesses, free of I/O.

Peers keep saying hello until they are welcomed, and each hello is answered with that peer's
present question. So no message needs a timer here.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from ...protocol.base.limits import MAX_PEERS
from ...protocol.base.text import printable
from ...protocol.base.timing import HEARTBEAT_SECONDS, SILENCE_SECONDS, Clock
from ...protocol.content.manifest import Manifest
from ...protocol.errors import IncompleteError, MessageError
from ...protocol.wire import topics
from ...protocol.wire.blobs import Download
from ...protocol.wire.messages import (
    Answer,
    Ask,
    Beacon,
    Close,
    Fetch,
    Hello,
    Message,
    Outgoing,
    Piece,
    Refusal,
)
from ...protocol.wire.records import Ability, Question
from ..options import CoordinatorOptions
from .assembly import Steps, assemble

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25


@dataclass
class _Participant:
    hello: Hello
    heard_at: float
    ask: Ask | None = None
    asked_at: float = -math.inf
    download: Download | None = None


class Merger:
    def __init__(
        self,
        sha256: bytes,
        peers: int,
        size: int | None,
        block_size: int | None,
        options: CoordinatorOptions,
        rng: np.random.Generator,
    ) -> None:
        self.options, self.clock = options, Clock()
        self.outbox: list[Outgoing] = []
        self.max_message_bytes = options.max_message
        self.is_complete = self.is_closed = False
        self.guess: Manifest | None = None
        self.note = self.reason = ""
        self._peers, self._size, self._block_size, self._rng = peers, size, block_size, rng
        self._sha256, self._epoch = sha256, rng.bytes(8)
        self._participants: dict[bytes, _Participant] = {}
        self._steps: Steps[None] | None = None
        self._asked: list[bytes] = []
        self._answers: dict[bytes, bytes] = {}
        self._serial = 0
        self._is_fresh = False
        """The peers are still coming back from a guess, and would miss a question."""
        self._beacon_at = -math.inf

    @property
    def names(self) -> list[str]:
        """Another thread may ask for these, as for `idle_beacon` and `pieces`."""
        return [printable(peer.hello.name) for peer in self._participants.copy().values()]

    def resume(self) -> None:
        """The guess was wrong."""
        self.guess, self.is_closed, self._epoch = None, False, self._rng.bytes(8)
        self._is_fresh = True
        for peer in self._participants.values():
            peer.heard_at = self.clock.now + SILENCE_SECONDS

    def stop(self) -> None:
        self.reason, self.is_closed = self.reason or "the coordinator was stopped", True

    def receive(self, message: Message, reading: float) -> None:
        self.clock.advance(reading)
        match message:
            case Hello():
                self._greet(message)
            case Answer() if peer := self._participants.get(message.run):
                if peer.ask and peer.ask.serial == message.serial and not peer.download:
                    peer.download = Download(message.offer)
            case Piece():
                for run, peer in self._participants.items():
                    self._take(run, peer, message)

    def tick(self, reading: float) -> float:
        self.clock.advance(reading)
        now = self.clock.now
        for run, peer in list(self._participants.items()):
            if now - peer.heard_at > (HEARTBEAT_SECONDS if self.reason else SILENCE_SECONDS):
                del self._participants[run]
            elif peer.download and (fetch := peer.download.poll(now)):
                self.outbox.append((topics.inbox(run), fetch))
        if self.reason:
            self.is_closed |= not self._participants
        elif not self.is_closed:
            self._proceed(now)
        if now - self._beacon_at >= HEARTBEAT_SECONDS and not self.is_closed:
            self._beacon_at = now
            self.outbox.append((topics.EVERYONE, self.idle_beacon()))
        return _TICK_SECONDS

    def idle_beacon(self) -> Beacon:
        return Beacon(self._epoch, 0, 0, {}, [], False, [], self.max_message_bytes, self.note)

    def pieces(self, fetch: Fetch) -> list[Piece]:
        """There is no manifest to hand out yet."""
        return []

    def _greet(self, hello: Hello) -> None:
        inbox, peer = topics.inbox(hello.run), self._participants.get(hello.run)
        if not hello.abilities & Ability.MERGE:
            log.warning("%s cannot join a merge; upgrade swapmeet there", printable(hello.name))
            self.outbox.append((inbox, Refusal.of_old_peer()))
        elif hello.epoch != self._epoch:
            self.outbox.append((inbox, self.idle_beacon()))
        elif peer or len(self._participants) < MAX_PEERS:
            if not peer:
                log.info("%s has joined", printable(hello.name))
            peer = self._participants.setdefault(hello.run, _Participant(hello, self.clock.now))
            peer.heard_at, idle = self.clock.now, Ask(self._epoch, 0, Question.NOTHING)
            reply = Close(self._epoch, self.reason) if self.reason else peer.ask or idle
            if (
                isinstance(reply, Ask)
                and reply.content
                and self.clock.now < peer.asked_at + SILENCE_SECONDS
            ):
                reply = idle  # So much may still be on its way.
            elif reply is peer.ask:
                peer.asked_at = self.clock.now
            self.outbox.append((inbox, reply))

    def _take(self, run: bytes, peer: _Participant, piece: Piece) -> None:
        try:
            if peer.download and (answer := peer.download.add(piece, self.clock.now)):
                self._answers[run], peer.ask, peer.download = answer, None, None
        except MessageError:
            peer.download = None

    def _proceed(self, now: float) -> None:
        if gone := [run for run in self._asked if run not in self._participants]:
            log.warning("%d of the peers went silent; starting again with the others", len(gone))
            self._steps, self._asked, self._peers = None, [], len(self._participants) or 1
        missing = self._peers - len(self._participants)
        is_due = self.options.wait is not None and now >= self.options.wait and self._participants
        if not self._steps and missing > 0 and not is_due:
            self.note = f"waiting for {missing} more of {self._peers} peers to join"
        elif not self._steps:
            self.note = "comparing the copies"
            peers = sorted(
                self._participants.values(), key=lambda g: g.hello.capacity_bytes is not None
            )
            names = {peer.hello.run: printable(peer.hello.name) for peer in peers}
            self._steps = assemble(names, self._size, self._block_size, self._sha256)
            self._asked = list(names)
            self._advance(self._steps, None)
        elif not any(peer.ask for peer in self._participants.values()):
            self._advance(self._steps, self._answers)

    def _advance(self, steps: Steps[None], answers: dict[bytes, bytes] | None) -> None:
        self._answers = {}
        for peer in self._participants.values():
            peer.ask = peer.download = None
        try:
            step = next(steps) if answers is None else steps.send(answers)
        except (IncompleteError, MessageError) as error:
            self.reason = str(error)
            return
        if isinstance(step, Manifest):
            self.guess, self.is_closed = step, True
            return
        self._serial += 1
        for run, ask in step.items():
            self._participants[run].ask = ask = replace(ask, epoch=self._epoch, serial=self._serial)
            self._participants[run].asked_at = -math.inf if self._is_fresh else self.clock.now
            self.outbox.append((topics.inbox(run), ask))
        self._is_fresh = False
