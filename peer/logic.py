"""A peer's logic, free of I/O: takes part in an exchange, and keeps its coordinator informed.

Give it messages (`receive`), finished jobs (`finish_job`) and the time (`tick`, after either of
those and whenever it asks). Take from it `outbox`, `jobs` and `next_upload()`, and subscribe to
what it lists.
"""

import logging
import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from ..protocol.base.limits import DEFAULT_MESSAGE_BYTES
from ..protocol.base.states import Machine
from ..protocol.base.timing import HEARTBEAT_SECONDS, Clock
from ..protocol.errors import IncompleteError, MessageError, SwapmeetError
from ..protocol.wire import topics
from ..protocol.wire.blobs import Blob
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
    Status,
    Welcome,
)
from ..protocol.wire.records import Cast, Detail, Reception, Stage, Usage, Via
from .consulting import Consultant
from .liaison import Liaison
from .options import PeerOptions
from .states import STEPS, State
from .trading.jobs import Consult, Job, Scan
from .trading.trader import Trader

log = logging.getLogger(__name__)


class Peer:
    def __init__(
        self,
        name: str,
        options: PeerOptions,
        usage: Usage,
        rng: np.random.Generator,
        rename: Callable[[str], str] | None = None,
        run: bytes | None = None,
    ) -> None:
        self.run, self.clock = run or rng.bytes(8), Clock()
        self.inbox = topics.inbox(self.run)
        self.outbox: list[Outgoing] = []
        self.jobs: list[Job] = []
        self.liaison = Liaison(name, self.run, options, self.clock, self._say, rename)
        self.trader: Trader | None = None
        self.ended = False
        self.failure: SwapmeetError | None = None
        """Why it ended without the file."""
        self.is_asked_back = False
        """It has ended, but a merge goes on with another manifest."""
        self.is_stalled = False
        """The open waves have stood still, so the coordinator may want to know why."""
        self.is_backlogged = False
        """For the owner to set: data may be on its way to or from this peer."""
        self._options, self._usage, self._rng = options, usage, rng
        self._machine = Machine(STEPS)
        self._consultant = Consultant(self.run, self.jobs)
        self._reception: Reception | None = None
        self._heard: frozenset[int] = frozenset()
        self._advert: Blob | None = None
        self._revision = self._serial = self._fillers = 0
        self._listening = self._urgent = False
        self._status_at = -math.inf
        self._last_told: tuple[object, ...] = ()

    @property
    def stage(self) -> Stage:
        return self._machine.state.stage

    @property
    def welcome(self) -> Welcome | None:
        return self.liaison.welcome

    @property
    def slot(self) -> int:
        return self.welcome.slot if self.welcome else 0

    @property
    def cast(self) -> Cast | None:
        return self.liaison.beacon.cast if self.liaison.beacon else None

    @property
    def max_message_bytes(self) -> int:
        beacon = self.liaison.beacon
        return beacon.max_message_bytes if beacon else DEFAULT_MESSAGE_BYTES

    def control_topics(self) -> frozenset[str]:
        wanted = {topics.EVERYONE, self.inbox}
        if self.welcome and self.welcome.seat:
            wanted.add(topics.repair(self.slot))
        if self._machine.state in (State.JOINING, State.FETCHING):
            wanted.add(topics.MANIFEST)
        return frozenset(wanted)

    def data_topics(self) -> frozenset[str]:
        is_benched = self.liaison.beacon and self.slot in self.liaison.beacon.benched
        if not self.welcome or not self.trader or self.stage > Stage.TRADING or is_benched:
            return frozenset()
        return topics.data_except(self.trader.only_by_multicast() | {self.slot})

    def hear_multicast(self, senders: frozenset[int], reception: Reception | None) -> None:
        self._heard, self._reception = senders, reception
        if self.trader:
            self.trader.heard = senders

    def greet(self, subnet: str) -> None:
        """The control link has come up: do not wait for a timer."""
        self.liaison.subnet, self._urgent = subnet, True
        self.liaison.hurry()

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
        if isinstance(job, Consult):
            self._consult(job)
        elif self.trader:
            self.trader.finish_job(job)
            if self.ended:
                self.trader.advance(listening=False)
        elif isinstance(job, Scan) and job.found:
            self.trader = Trader(job.found, self._options, self._machine, self.jobs, self._rng)
            self.trader.rejoin(self.slot)
            self.trader.heard = self._heard

    def upload_via(self) -> Via | None:
        """How the next message with packets is to go, if there is one."""
        return self.trader.sender.via if self.trader and self.welcome and not self.ended else None

    def next_upload(self) -> Packets:
        assert self.trader and self.welcome
        return self.trader.sender.next_upload(self.welcome.epoch, self.slot)

    def tick(self, reading: float, *, subscribed: bool) -> float:
        """Do what is due, and return the seconds until more will be.

        `subscribed` is whether the broker has confirmed the data subscriptions.
        """
        now = self.clock.advance(reading)
        if self.ended:
            return HEARTBEAT_SECONDS
        try:
            deadline = min(self.liaison.tick(), now + HEARTBEAT_SECONDS)
        except SwapmeetError as error:
            self.end(error)
            return HEARTBEAT_SECONDS
        if self.trader:
            self.trader.advance(listening=subscribed and bool(self.data_topics()))
        self._listening = subscribed and bool(self.data_topics())
        if welcome := self.welcome:
            self._refresh_advert(welcome)
            if self._has_news() or now >= self._status_at + HEARTBEAT_SECONDS:
                self._tell(welcome, leaving=False)
            deadline = min(deadline, self._status_at + HEARTBEAT_SECONDS)
        return deadline - now

    def end(self, failure: SwapmeetError) -> None:
        if not self.ended:
            self.ended, self.failure = True, failure

    def wind_up(self) -> None:
        """Stop trading. The jobs that follow put all that has arrived on disk."""
        self.ended = True
        if self.trader:
            self.trader.rejoin(0)

    def say_goodbye(self) -> None:
        if self.welcome:
            self._tell(self.welcome, leaving=True)

    def _say(self, message: Message) -> None:
        self.outbox.append((topics.COORDINATOR, message))

    def _dispatch(self, message: Message, via: Via) -> None:
        liaison, traffic = self.liaison, self._usage.traffic
        match message:
            case Packets() if message.epoch == liaison.epoch and self.trader:
                traffic.taken += len(message.payload)
                traffic.taken_by_multicast += len(message.payload) * (via == Via.MULTICAST)
                self.trader.take(message, via)
            case Beacon():
                liaison.hear(message)
                if message.epoch == liaison.epoch:
                    self._follow(message, is_latest=message is liaison.beacon)
            case Welcome() if message.epoch in (liaison.epoch, liaison.courted):
                self._join(message)
            case Piece() if manifest := liaison.take(message):
                self._machine.enter(State.SCANNING)
                self.jobs.append(Scan(manifest, self.welcome and self.welcome.sha256))
            case Fetch() if self._advert:
                self.outbox += [(topics.COORDINATOR, p) for p in self._advert.answer(message)]
            case Fetch():
                self._consult(message)
            case Ask() if message.epoch == liaison.courted and not self.welcome:
                liaison.keep_waiting()
                self._consult(message)
            case Refusal():
                liaison.take_refusal(message)
            case Close() if message.epoch == (liaison.epoch or liaison.courted):
                self.is_asked_back = message.again
                self.end(IncompleteError(message.reason or "the exchange closed too soon"))

    def _consult(self, event: Ask | Fetch | Consult) -> None:
        for message in self._consultant.take(event):
            self._say(message)

    def _join(self, welcome: Welcome) -> None:
        is_new_seat = welcome.epoch != self.liaison.epoch
        if not self.liaison.accept(welcome):
            self._urgent |= not self.liaison.download
            return
        self._advert = None
        if self._machine.state == State.JOINING:
            self._machine.enter(State.FETCHING)
        if is_new_seat and self.trader:
            self.trader.rejoin(welcome.slot)

    def _follow(self, beacon: Beacon, *, is_latest: bool) -> None:
        if is_latest:
            self.is_stalled = bool(beacon.open) and (beacon.nudge or self.is_stalled)
        self._fillers += bool(beacon.cast and beacon.cast.filler)
        if self.trader:
            self.trader.follow(beacon, is_latest=is_latest)
            self._urgent |= beacon.nudge

    def _refresh_advert(self, welcome: Welcome) -> None:
        trader = self.trader
        if not trader or self.stage == Stage.SCANNING:
            return
        trader.sender.spent = max(trader.sender.spent, welcome.spent)
        is_first = self._revision == 0
        if is_first and trader.receiver.is_decoding:
            return
        if trader.advert_is_stale() or not self._advert:
            self._advert = Blob(trader.advert(welcome))
            self._revision += 1

    def _has_news(self) -> bool:
        state: tuple[object, ...] = (self.stage, self._revision, self._listening)
        if self._reception:
            state += (self._heard, self._reception.is_sending, self._fillers)
        news = self._urgent
        if trader := self.trader:
            accused = len(trader.receiver.blame.accused)
            state += (trader.missing_grants(), accused, trader.is_mismatched)
            news |= trader.receiver.has_news
            trader.receiver.has_news = False
        news |= state != self._last_told
        self._last_told, self._urgent = state, False
        return news

    def _tell(self, welcome: Welcome, *, leaving: bool) -> None:
        self._serial += 1
        self._status_at = self.clock.now
        status = Status(
            welcome.epoch,
            self.run,
            self._serial,
            welcome.serial,
            self.stage,
            self._revision,
            self._advert.offer if self._advert else None,
            self._listening,
            leaving,
            self._usage,
            reception=self._reception and replace(self._reception, fillers=self._fillers),
        )
        if trader := self.trader:
            status.rank, status.spent = trader.stock.rank, trader.sender.spent
            status.horizon, status.rescans = trader.horizon, trader.rescans
            status.waves = trader.reports(ranks_only=welcome.detail != Detail.HOLDING)
            status.missing_grants = trader.missing_grants()
            status.accused = sorted(trader.receiver.blame.accused)
            status.surplus, status.kept_old = trader.has_surplus, trader.kept_old
            status.backlogged, status.mismatch = self.is_backlogged, trader.is_mismatched
            self._usage.traffic.padding = trader.sender.padding_bytes
        self._say(status)
