"""The coordinator's logic, free of I/O: hands each message to the part that it concerns.

Give it messages (`receive`) and the time (`tick`, after any message and whenever it asks), and
publish its `outbox`. It stores nothing: after a restart, the peers tell it all that it needs.
`passes` decides what the exchange does next, and `closing` ends it.

While a call is under way, another thread may use `idle_beacon`, `pieces`, `give_up` and `warning`.
"""

import logging
from functools import partial

import numpy as np
from msgspec.structs import replace

from ..protocol.base.limits import MAX_SET_LEVELS
from ..protocol.base.timing import Clock
from ..protocol.content.index import BlockIndex
from ..protocol.content.manifest import Manifest
from ..protocol.errors import MessageError
from ..protocol.wire import topics
from ..protocol.wire.messages import (
    Answer,
    Beacon,
    Fetch,
    Hello,
    Losses,
    Message,
    Outgoing,
    Piece,
    RollingRequest,
    Sample,
    Status,
    Welcome,
)
from ..protocol.wire.records import Grant, Label, Permit, Usage
from .closing import Closing
from .flow.beacons import Beacons
from .flow.dispatcher import Dispatcher
from .flow.multicast.channel import Channel
from .flow.window import Window
from .membership.blob_server import BlobServer
from .membership.member import Member
from .membership.quorum import Quorum
from .membership.rolling_hashes import RollingHashes
from .membership.roster import Roster
from .options import CoordinatorOptions
from .passes import Passes
from .scheduling.by_holdings import ScheduleByHoldings
from .scheduling.by_ranks import ScheduleByRanks
from .scheduling.by_relay import ScheduleByRelay
from .scheduling.schedule import Schedule
from .states import OVER, TICK_SECONDS, State, StateMachine

log = logging.getLogger(__name__)


class Coordinator:
    def __init__(
        self,
        manifest: Manifest,
        peers: int,
        options: CoordinatorOptions,
        usage: Usage,
        rng: np.random.Generator,
        *,
        ttl: int = 1,
        label: Label | None = None,
        sha256: bytes | None = None,
        levels: int = MAX_SET_LEVELS,
        distant: str | None = None,
    ) -> None:
        """`ttl` is for any multicast: 1 for a LAN, and 0 for one host. `levels` are those that a
        topic has left for naming a set of receivers.

        With a `sha256`, the manifest is a merge's guess, which may turn out to be wrong. With
        `distant`, that member is the source, and the others are one site far from it.
        """
        self._label = label
        self.options, self.usage = options, usage
        self.index = BlockIndex(manifest)
        self.outbox: list[Outgoing] = []
        self.clock = Clock()
        self.machine = StateMachine()
        self.warning = ""
        """For the owner to set: what every peer is to tell its user when the exchange closes."""
        policy = ScheduleByHoldings if options.schedule == "planned" else ScheduleByRanks
        policy = partial(ScheduleByRelay, source=distant) if distant else policy
        schedule = policy(self.index, options, rng)
        self.epoch = rng.bytes(8)
        self._blob_server = BlobServer(manifest, compress=not options.no_compress)
        self._rolling_hashes = RollingHashes(self.epoch, manifest, self._blob_server)
        offer, detail = self._blob_server.manifest_offer, schedule.detail
        welcome = Welcome(self.epoch, 0, 0, offer, detail, options.generation_size, 0)
        welcome.permit = Permit(0, ttl) if options.multicast or options.multicast_rate else None
        welcome.sha256, welcome.levels, welcome.has_singles = sha256, levels, bool(distant)
        self.roster = Roster(self.index, self._blob_server, welcome, self.outbox, peers)
        self._quorum = Quorum(self.roster, peers, options)
        self._channel = welcome.permit and Channel(self.roster, manifest, options, ttl, distant)
        self.window = Window(manifest.block_size, options, levels, self._channel)
        self._dispatcher = Dispatcher(self.roster, schedule, self.window, rng)
        self._beacons = Beacons(self.epoch, self.roster, self.window)
        self._closing = Closing(self.epoch, self.machine, self.roster, self.outbox)
        self._passes = Passes(
            self.machine,
            self.roster,
            self._quorum,
            self._dispatcher,
            self._closing,
            options,
            partial(ScheduleByHoldings, self.index, options, rng),
        )
        self._owners_reason: str | None = None

    @property
    def state(self) -> State:
        return self.machine.state

    @property
    def is_closed(self) -> bool:
        return self.state == State.CLOSED

    @property
    def max_message_bytes(self) -> int:
        return self.window.max_message_bytes

    @property
    def schedule(self) -> Schedule:
        return self._dispatcher.schedule

    @property
    def is_complete(self) -> bool:
        """Not while peers are still awaited, though all that have come may be."""
        return self.roster.is_complete and self._quorum.has_joined(self.clock.now)

    @property
    def note(self) -> str:
        return self.machine.note

    @property
    def reason(self) -> str:
        return self._closing.reason

    @property
    def is_guess_wrong(self) -> bool:
        return self._closing.is_guess_wrong

    @property
    def expected_peers(self) -> int:
        return self._quorum.peers

    @property
    def first_grant_at(self) -> float | None:
        return self._passes.first_grant_at

    def receive(self, message: Message, reading: float) -> None:
        self.clock.advance(reading)
        try:
            self._dispatch(message, self.clock.now)
        except MessageError as error:
            log.debug("dropped a %s: %s", type(message).__name__, error)
            self.usage.traffic.malformed += 1

    def tick(self, reading: float) -> float:
        """Do what is due, and return the seconds until more will be."""
        self.clock.advance(reading)
        self._close_if_asked()
        now, dispatcher = self.clock.now, self._dispatcher
        deadline = min(self.roster.tick(now), now + TICK_SECONDS)
        while self.roster.departed:
            dispatcher.drop(self.roster.departed.pop(), now)
        present = self.roster.present()
        all_here = self.state != State.GATHERING or self._quorum.has_joined(now)
        self.outbox += self._rolling_hashes.due(present, now, all_here=all_here)
        self.outbox += self._blob_server.due(present, now, all_here=all_here)
        grants = self._passes.advance(now)
        if self._channel and self.state not in OVER:
            self._channel.review(now)
        if self.state == State.COLLECTING:
            self._closing.collect(now)
        if self.state == State.CLOSING:
            self._closing.announce(self.warning, now)
        elif self.state != State.CLOSED:
            self._announce(grants, now)
        return 0.0 if self.state not in OVER and dispatcher.can_plan else deadline - now

    def stop(self) -> None:
        """Close if all are complete. Otherwise just end: the peers will wait for a restart."""
        self._close_if_asked()
        if self.state in OVER:
            return
        if self.state != State.GATHERING and self.is_complete:
            self._closing.begin("", self.clock.now)
        else:
            self._closing.abort("the coordinator was stopped", self.clock.now)

    def give_up(self, reason: str) -> None:
        """Close at the next tick, as the owner knows that waiting cannot help, and say why."""
        if self._owners_reason is None:
            self._owners_reason = reason

    def idle_beacon(self) -> Beacon:
        return replace(self._beacons.idle(self.note), label=self._label)

    def pieces(self, fetch: Fetch) -> list[Piece]:
        return self._blob_server.pieces(fetch)

    def _close_if_asked(self) -> None:
        if (reason := self._owners_reason) is not None and self.state not in OVER:
            if self.state == State.GATHERING:
                self.machine.enter(State.SETTLING, self.clock.now)
            self._closing.begin(reason, self.clock.now)

    def _dispatch(self, message: Message, now: float) -> None:
        match message:
            case Hello() if self.state in OVER:
                pass
            case Hello() if message.epoch != self.epoch:
                beacon = self._beacons.invitation(self.note, self._label, now)
                self.outbox.append((topics.inbox(message.run), beacon))
            case Hello():
                self.roster.greet(message, now)
            case Sample() if self._channel:
                self._channel.observe(message, now)
            case Losses() if self._channel and message.epoch == self.epoch:
                self._channel.note_losses(message)
            case Fetch():
                self._blob_server.request(message, now)
                self._beacons.note_listener(message.run)
            case RollingRequest() | Answer():
                self._rolling_hashes.hear(message, now)
            case Piece():
                self._rolling_hashes.hear(message, now)
                for member in self.roster.take(message, now):
                    assert member.status
                    self._dispatcher.hear(member, member.status, now)
            case Status() if message.epoch == self.epoch:
                if member := self.roster.hear(message, now):
                    self._dispatcher.hear(member, message, now)
                    self._beacons.note_listener(message.run)
                    self._repeat_grants(member, message.missing_grants)

    def _repeat_grants(self, member: Member, numbers: list[int]) -> None:
        if grants := [self.window.waves[n].grant for n in numbers if n in self.window.waves]:
            beacon = self._beacons.for_one(grants, self.note, self.clock.now)
            self.outbox.append((topics.inbox(member.hello.run), beacon))

    def _announce(self, grants: list[Grant], now: float) -> None:
        moved_at, has_news = self._dispatcher.moved_at, self._dispatcher.take_news()
        self.outbox += self._beacons.due(
            grants, self.note, now, moved_at=moved_at, has_news=has_news
        )
