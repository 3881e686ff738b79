"""A peer's logic, free of I/O: takes part in an exchange, and keeps its coordinator informed.

Give it messages (`receive`), finished jobs (`finish_job`) and the time (`tick`, after either of
those and whenever it asks). Take from it `outbox`, `jobs` and `next_upload()`, and subscribe to
what `subscriptions` lists.
"""

import logging
from collections.abc import Callable

import numpy as np

from ..protocol.base.limits import DEFAULT_MESSAGE_BYTES
from ..protocol.base.states import Machine
from ..protocol.base.timing import HEARTBEAT_SECONDS, Clock
from ..protocol.content.manifest import Manifest
from ..protocol.errors import IncompleteError, MessageError, SwapmeetError
from ..protocol.wire import topics
from ..protocol.wire.messages import (
    Ask,
    Beacon,
    Close,
    Fetch,
    Message,
    Outgoing,
    Packets,
    Piece,
    Refusal,
    RollingOffer,
    Welcome,
)
from ..protocol.wire.records import ChannelSettings, Question, Reception, Stage, Usage, Via
from .membership import Membership
from .options import PeerOptions
from .reporting import Reporter, Responder
from .states import STEPS, State
from .subscriptions import Subscriptions
from .transfer.jobs import Job, Query, Scan, ScanResult, Search, Verify
from .transfer.waves import Transfer

log = logging.getLogger(__name__)


class Peer:
    def __init__(
        self,
        name: str,
        options: PeerOptions,
        usage: Usage,
        rng: "np.random.Generator",
        rename: Callable[[str], str] | None = None,
        run: bytes | None = None,
    ) -> None:
        self.run, self.clock = run or rng.bytes(8), Clock()
        self.inbox = topics.inbox(self.run)
        self.outbox: list[Outgoing] = []
        self.jobs: list[Job] = []
        self.membership = Membership(name, self.run, options, self.clock, self._say, rename)
        self.manifest_at_hand: Manifest | None = None
        """For the owner to set, so that it need not be fetched."""
        self.transfer: Transfer | None = None
        self.ended = False
        self.failure: SwapmeetError | None = None
        """Why it ended without the file."""
        self.is_asked_back = False
        """It has ended, but a merge goes on with another manifest."""
        self.is_stalled = False
        """The open waves have stood still, so the coordinator may want to know why."""
        self.reporter = Reporter(self.run, usage)
        self._options, self._usage, self._rng = options, usage, rng
        self._machine = Machine(STEPS)
        self.subscriptions = Subscriptions(self.inbox, self.membership, self._machine)
        self._downloads = self.membership.downloads
        self._responder = Responder(self.run, self.jobs)
        self._heard: frozenset[int] = frozenset()
        self._scanned: ScanResult | None = None
        """While the rolling hashes are fetched."""

    @property
    def stage(self) -> Stage:
        return self._machine.state.stage

    @property
    def welcome(self) -> Welcome | None:
        return self.membership.welcome

    @property
    def slot(self) -> int:
        return self.welcome.slot if self.welcome else 0

    @property
    def channel(self) -> ChannelSettings | None:
        return self.membership.beacon.channel if self.membership.beacon else None

    @property
    def max_message_bytes(self) -> int:
        beacon = self.membership.beacon
        return beacon.max_message_bytes if beacon else DEFAULT_MESSAGE_BYTES

    def hear_multicast(self, senders: frozenset[int], reception: Reception | None) -> None:
        self._heard, self.reporter.reception = senders, reception
        self.reporter.is_probing = False
        if (channel := self.channel) and channel.is_probing and self.stage <= Stage.TRADING:
            speakers = (
                channel.peers if channel.speakers is None else len({*channel.speakers, self.slot})
            )
            self.reporter.is_probing = len(senders) + 1 < speakers
        if self.transfer:
            self.transfer.heard = senders

    def greet(self) -> None:
        """The control link has come up: do not wait for a timer."""
        if self.welcome:
            self.reporter.timer.hurry()
        self.membership.hurry()

    def receive(self, message: Message, via: Via = Via.BROKER) -> None:
        try:
            if not self.ended:
                self._dispatch(message, via)
        except MessageError as error:
            log.debug("dropped a %s: %s", type(message).__name__, error)
            self._usage.traffic.malformed += 1
        except SwapmeetError as error:
            self.end(error)

    def finish_job(self, job: Job) -> None:
        if isinstance(job, Query):
            self._answer(job)
        elif self.transfer:
            self.transfer.finish_job(job)
            if self.ended:
                self.transfer.advance(listening=False)
        elif isinstance(job, Scan | Search) and job.result:
            self._scanned = job.result
            self._downloads.wants_rolling_hashes = job.result.found.is_worth_searching
            if not (self._downloads.wants_rolling_hashes and self.welcome and self.welcome.levels):
                self._begin_transfer()

    def upload_via(self) -> Via | None:
        """How the next message with packets is to go, if there is one."""
        transfer = self.transfer
        return transfer.sender.via if transfer and self.welcome and not self.ended else None

    def next_upload(self) -> Packets:
        assert self.transfer and self.welcome
        return self.transfer.sender.next_upload(self.welcome.epoch, self.slot)

    def tick(self, reading: float, *, subscribed: bool) -> float:
        """Do what is due, and return the seconds until more will be.

        `subscribed` is whether the broker has confirmed the data subscriptions.
        """
        now = self.clock.advance(reading)
        if self.ended:
            return HEARTBEAT_SECONDS
        try:
            deadline = min(self.membership.tick(), now + HEARTBEAT_SECONDS)
        except SwapmeetError as error:
            self.end(error)
            return HEARTBEAT_SECONDS
        reporter, subscriptions, transfer = self.reporter, self.subscriptions, self.transfer
        reporter.is_fetching = subscriptions.is_fetching
        reporter.timer.heartbeat_seconds = self.membership.heartbeat_seconds
        if transfer:
            transfer.advance(listening=subscribed and subscriptions.wants_data(transfer))
            is_change = self._downloads.want_full_hashes(transfer.completion.wants_full_hashes)
            if is_change or transfer.has_work:
                deadline = now
        reporter.is_listening = subscribed and subscriptions.wants_data(transfer)
        subscriptions.may_stay |= reporter.is_listening
        if self.welcome:
            if status := reporter.due(self.welcome, self.stage, self.transfer, now):
                self._say(status)
            due_at = now if reporter.advertiser.has_work else reporter.timer.deadline
            deadline = min(deadline, due_at)
        return deadline - now

    def end(self, failure: SwapmeetError) -> None:
        if not self.ended:
            self.ended, self.failure = True, failure

    def wind_up(self) -> None:
        """Leave the waves. The jobs that follow put all that has arrived on disk."""
        self.ended = True
        if self.transfer:
            self.transfer.rejoin(None)

    def say_goodbye(self) -> None:
        if self.welcome:
            parts = self.welcome, self.stage, self.transfer, self.clock.now
            self._say(self.reporter.status(*parts, leaving=True))

    def _say(self, message: Message) -> None:
        self.outbox.append((topics.COORDINATOR, message))

    def _dispatch(self, message: Message, via: Via) -> None:
        membership, traffic = self.membership, self._usage.traffic
        advert = self.reporter.advertiser.advert
        match message:
            case Packets() if message.epoch == membership.epoch and self.transfer:
                membership.hear_bulk()
                traffic.taken += len(message.payload)
                traffic.taken_by_multicast += len(message.payload) * (via == Via.MULTICAST)
                self.subscriptions.may_stay &= self.subscriptions.wants_data(self.transfer)
                self.subscriptions.has_overheard |= via == Via.BROKER
                self.transfer.take(message, via)
            case Beacon():
                membership.hear(message)
                if message.epoch == membership.epoch:
                    self._follow(message, is_latest=message is membership.beacon)
            case Welcome() if message.epoch in (membership.epoch, membership.candidate):
                self._join(message)
            case Piece():
                self._take(message)
            case RollingOffer(offer=None) if self._downloads.wants_rolling_hashes:
                self._begin_transfer()
            case RollingOffer() if self._downloads.wants_rolling_hashes and message.offer:
                self._downloads.fetch_rolling_hashes(message.offer)
            case Fetch() if advert and message.digest == advert.offer.digest:
                self.outbox += [(topics.COORDINATOR, piece) for piece in advert.answer(message)]
            case Fetch():
                self._answer(message)
            case Ask(question=Question.ROLLING):
                if message.epoch == membership.epoch and self.stage > Stage.TRADING:
                    self._answer(message)
            case Ask() if message.epoch == membership.candidate and not self.welcome:
                membership.keep_waiting()
                self._answer(message)
            case Refusal():
                membership.take_refusal(message)
            case Close() if message.epoch == (membership.epoch or membership.candidate):
                self.is_asked_back = message.again
                if message.warning:
                    log.warning("%s", message.warning)
                self.end(IncompleteError(message.reason or "the exchange closed too soon"))

    def _take(self, piece: Piece) -> None:
        self.membership.hear_bulk()
        job = self._downloads.take(piece, self.clock.now)
        if isinstance(job, Verify) and self.transfer:
            self.transfer.completion.verify(job)
        elif job:
            self._machine.enter(State.SCANNING)
            self.jobs.append(job)

    def _begin_transfer(self) -> None:
        assert self._scanned
        self.transfer = Transfer(self._scanned, self._options, self._machine, self.jobs, self._rng)
        self.transfer.rejoin(self.welcome)
        self.transfer.heard = self._heard
        self._downloads.forgo_rolling_hashes()

    def _answer(self, event: Ask | Fetch | Query) -> None:
        for message in self._responder.take(event):
            self._say(message)

    def _join(self, welcome: Welcome) -> None:
        is_new_epoch = welcome.epoch != self.membership.epoch
        if not self.membership.accept(welcome):
            if not self._downloads.current and self.transfer:
                self.reporter.timer.hurry()
            return
        self.reporter.advertiser.forget()
        if self._machine.state == State.JOINING:
            self._machine.enter(State.FETCHING)
        if self.manifest_at_hand and (job := self._downloads.forgo_manifest(self.manifest_at_hand)):
            self._machine.enter(State.SCANNING)
            self.jobs.append(job)
        if is_new_epoch and self.transfer:
            self.transfer.rejoin(welcome)
        elif self._downloads.wants_rolling_hashes and not welcome.levels:
            self._begin_transfer()

    def _follow(self, beacon: Beacon, *, is_latest: bool) -> None:
        if is_latest:
            self.is_stalled = bool(beacon.open) and (beacon.nudge or self.is_stalled)
        self.reporter.speed_tests += bool(beacon.channel and beacon.channel.speed_test)
        if self.transfer:
            self.transfer.follow(beacon, is_latest=is_latest)
            if beacon.nudge:
                self.reporter.timer.hurry()
