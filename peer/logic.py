"""A peer's logic, free of I/O: joins a coordinator, keeps it informed, and knows when to stop.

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
from ..protocol.base.timing import HEARTBEAT_SECONDS, RETRY_SECONDS, SILENCE_SECONDS, Clock
from ..protocol.content.manifest import Manifest
from ..protocol.errors import IncompleteError, InputError, MessageError, SwapmeetError
from ..protocol.transport.multicast.datagrams import unwrap
from ..protocol.wire import topics
from ..protocol.wire.blobs import Blob, Download
from ..protocol.wire.messages import (
    Ability,
    Ask,
    Beacon,
    Cast,
    Close,
    Detail,
    Fetch,
    Hello,
    Message,
    Outgoing,
    Packets,
    Piece,
    Reception,
    Refusal,
    Stage,
    Status,
    Usage,
    Via,
    Welcome,
)
from .consulting import Consultant
from .options import PeerOptions
from .states import STEPS, State
from .trading.jobs import Consult, Job, Scan
from .trading.trader import Trader

log = logging.getLogger(__name__)

_SLOWEST_ANSWER_SECONDS = SILENCE_SECONDS + 3  # A restarted peer waits for its old self to expire.


class AbandonedError(SwapmeetError):
    """No coordinator has been heard for as long as the user would wait."""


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
        """`rename` gives another name for one that is taken, unless the user chose it."""
        self.name = name
        self.is_stalled = False
        """The open waves have stood still, so the coordinator may want to know why."""
        self.is_backlogged = False
        """For the owner to set: data may be on its way to or from this peer."""
        self.outbox: list[Outgoing] = []
        self.jobs: list[Job] = []
        self.trader: Trader | None = None
        self.ended = False
        self.failure: SwapmeetError | None = None
        """Why it ended without the file."""
        self.note = "waiting for the coordinator"
        self.max_message_bytes = DEFAULT_MESSAGE_BYTES
        self._options, self._usage, self._rng = options, usage, rng
        self._rename, self._former_names = rename, list[str]()
        self.run = run or rng.bytes(8)
        self.is_asked_back = False
        """It has ended, but a merge goes on with another manifest."""
        self._consultant = Consultant(self.run, self.jobs)
        self.subnet = ""
        self.reception: Reception | None = None
        self._heard: frozenset[int] = frozenset()
        self._fillers = 0
        self._expected = options.expect and options.expect.lower()
        """The id of the only manifest that this peer will work on."""
        self._clock = Clock()
        self._welcome: Welcome | None = None
        self._sha256: bytes | None = None
        self._beacon: Beacon | None = None
        self._courted = b""
        """The epoch of a coordinator that has yet to welcome this peer."""
        self._courted_at = self._welcomed_at = 0.0
        self._resumed = False
        self._heard_at = self._any_heard_at = 0.0
        self._hello_at = self._status_at = -math.inf
        self._download: Download | None = None
        self._machine = Machine(STEPS)
        self._advert: Blob | None = None
        self._revision = self._serial = 0
        self._listening = self._urgent = False
        self._last_told: tuple[object, ...] = ()

    @property
    def stage(self) -> Stage:
        return self._machine.state.stage

    @property
    def now(self) -> float:
        """As of the latest tick."""
        return self._clock.now

    @property
    def welcome(self) -> Welcome | None:
        return self._welcome

    @property
    def slot(self) -> int:
        return self._welcome.slot if self._welcome else 0

    @property
    def cast(self) -> Cast | None:
        return self._beacon.cast if self._beacon else None

    @property
    def may_take_multicast(self) -> bool:
        return self.stage <= Stage.TRADING and not (self.cast and self.slot in self.cast.barred)

    @property
    def inbox(self) -> str:
        return topics.inbox(self.run)

    def control_topics(self) -> frozenset[str]:
        always = frozenset([topics.EVERYONE, self.inbox])
        if self._welcome and self._welcome.seat:
            always |= {topics.repair(self.slot)}
        has_manifest = self._machine.state not in (State.JOINING, State.FETCHING)
        return always if has_manifest else always | {topics.MANIFEST}

    def data_topics(self) -> frozenset[str]:
        if not self._welcome or not self.trader or self.stage > Stage.TRADING:
            return frozenset()
        if self._beacon and self._welcome.slot in self._beacon.benched:
            return frozenset()
        return topics.data_except(self.trader.only_by_multicast() | {self.slot})

    def advance_clock(self, reading: float) -> float:
        self._clock.advance(reading)
        return self._clock.now

    def hear_multicast(self, senders: frozenset[int], reception: Reception | None) -> None:
        self._heard, self.reception = senders, reception
        if self.trader:
            self.trader.heard = senders

    def awaits(self, slot: int, wave_bits: int | None) -> bool:
        """Whether that sender's data up to this wave, or of any wave, may still be of use."""
        if not self.trader or not self._listening:
            return False
        wave = math.inf if wave_bits is None else unwrap(wave_bits, self.trader.horizon)
        return self.trader.awaits(slot, wave)

    def greet(self) -> None:
        """The control link has come up: do not wait for a timer."""
        self._hello_at, self._urgent = -math.inf, True

    def receive(self, message: Message, via: Via = Via.BROKER) -> None:
        try:
            self._dispatch(message, via)
        except MessageError as error:
            log.debug("dropped a %s: %s", type(message).__name__, error)
            self._usage.traffic.malformed += 1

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
        return self.trader.sender.via if self.trader and self._welcome and not self.ended else None

    def next_upload(self) -> Packets:
        assert self.trader and self._welcome
        return self.trader.sender.next_upload(self._welcome.epoch, self.slot)

    def tick(self, reading: float, *, subscribed: bool) -> float:
        """Do what is due, and return the seconds until more will be.

        `subscribed` is whether the broker has confirmed the data subscriptions.
        """
        self._clock.advance(reading)
        now = self._clock.now
        self._check_patience(now)
        if self.ended:
            return HEARTBEAT_SECONDS
        if now - self._any_heard_at > SILENCE_SECONDS:
            self.note = f"waiting for the coordinator, for up to {self._options.patience:g} s"
        if self.trader:
            self.trader.advance(listening=subscribed and bool(self.data_topics()))
        self._listening = subscribed and bool(self.data_topics())
        deadlines = [now + HEARTBEAT_SECONDS]
        if self._courted or not self._welcome:
            deadlines.append(self._say_hello(now))
        if self._download:
            deadlines.append(self._fetch(self._download, now))
        if self._welcome:
            self._refresh_advert(self._welcome)
            if self._has_news() or now >= self._status_at + HEARTBEAT_SECONDS:
                self._tell(self._welcome, leaving=False)
            deadlines.append(self._status_at + HEARTBEAT_SECONDS)
        return min(deadlines) - now

    def wind_up(self) -> None:
        """Stop trading. The jobs that follow put all that has arrived on disk."""
        self.ended = True
        if self.trader:
            self.trader.rejoin(0)

    def say_goodbye(self) -> None:
        if self._welcome:
            self._tell(self._welcome, leaving=True)

    def _dispatch(self, message: Message, via: Via) -> None:
        epoch = self._welcome.epoch if self._welcome else None
        match message:
            case _ if self.ended:
                pass
            case Packets() if message.epoch == epoch and self.trader:
                self._usage.traffic.taken += len(message.payload)
                if via == Via.MULTICAST:
                    self._usage.traffic.taken_by_multicast += len(message.payload)
                self.trader.take(message, via)
            case Beacon():
                self._any_heard_at = self._clock.now
                if message.epoch == epoch:
                    self._follow(message)
                else:
                    self._court(message.epoch)
                    self.note = self.note if self._welcome else message.note or self.note
            case Welcome() if message.epoch in (epoch, self._courted):
                self._join(message)
            case Piece() if self._download:
                self._any_heard_at = self._clock.now  # On a slow link, beacons wait behind pieces.
                if content := self._download.add(message, self._clock.now):
                    self._download = None
                    self._machine.enter(State.SCANNING)
                    self.jobs.append(Scan(Manifest.from_bytes(content), self._sha256))
            case Fetch() if self._advert:
                self.outbox += [(topics.COORDINATOR, p) for p in self._advert.answer(message)]
            case Fetch():
                self._consult(message)
            case Ask() if message.epoch == self._courted and not self._welcome:
                self._courted_at = self._any_heard_at = self._clock.now
                self._consult(message)
            case Refusal():
                self._take_refusal(message)
            case Close() if message.epoch == (epoch or self._courted):
                self.is_asked_back = message.again
                self.end(IncompleteError(message.reason or "the exchange closed too soon"))

    def _consult(self, event: Ask | Fetch | Consult) -> None:
        self.outbox += [(topics.COORDINATOR, each) for each in self._consultant.take(event)]

    def _check_patience(self, now: float) -> None:
        patience = self._options.patience
        longest = max(patience, _SLOWEST_ANSWER_SECONDS)
        moved_at = self._download.moved_at if self._download else None
        if now - self._any_heard_at > patience:
            self.end(AbandonedError(f"heard no coordinator for {patience:g} s"))
        elif self._courted and self._any_heard_at - self._courted_at > longest:
            cause = f"the coordinator is heard, but has not answered for {longest:g} s"
            self.end(SwapmeetError(f"{cause}; if the broker drops messages, {topics.ALLOW_ALL}"))
        elif moved_at is not None and self._heard_at - moved_at > longest:
            self.end(
                SwapmeetError(
                    f"the manifest does not get through the broker: {topics.ALLOW_ALL}, "
                    "and the coordinator needs its message limit as --max-message"
                )
            )

    def _take_refusal(self, refusal: Refusal) -> None:
        if self._rename and refusal == Refusal.of_name(self.name):
            taken, self.name = self.name, self._rename(self.name)
            log.info("another peer is named %s, so this one is %s", taken, self.name)
            if self._welcome:
                self._courted, self._welcome = self._courted or self._welcome.epoch, None
            self._courted_at, self._hello_at = self._clock.now, -math.inf
            self._former_names.append(taken)
        elif refusal not in map(Refusal.of_name, self._former_names):
            self.end(InputError(f"the coordinator refused this peer: {refusal.reason}"))

    def _court(self, epoch: bytes) -> None:
        """Another coordinator is followed only once the present one has gone quiet."""
        is_free = not self._welcome or self._clock.now - self._heard_at > 2 * HEARTBEAT_SECONDS
        if is_free and epoch != self._courted:
            self._courted, self._courted_at, self._hello_at = epoch, self._clock.now, -math.inf

    def _fetch(self, download: Download, now: float) -> float:
        """Before asking again, say hello: the welcome comes behind any piece still on its way."""
        if download.is_overdue(now) and self._welcomed_at < download.deadline:
            return self._say_hello(now)
        if fetch := download.poll(now):
            self.outbox.append((topics.COORDINATOR, fetch))
        return download.deadline

    def _say_hello(self, now: float) -> float:
        if now >= self._hello_at + RETRY_SECONDS:
            terms = self._options.weight, self._options.exponent, self._options.capacity
            epoch = self._courted or (self._welcome.epoch if self._welcome else b"")
            hello = Hello(epoch, self.run, self.name, *terms, self._resumed)
            hello.abilities = (~Ability(Ability.MULTICAST * self._options.no_multicast)).value
            hello.subnet, hello.would_leave = self.subnet, self._options.leave_when_done
            self.outbox.append((topics.COORDINATOR, hello))
            self._hello_at = now
        return self._hello_at + RETRY_SECONDS

    def _join(self, welcome: Welcome) -> None:
        self._welcomed_at = self._clock.now
        before, offered = self._welcome, welcome.manifest.digest.hex()
        if before and before.epoch == welcome.epoch and before.serial >= welcome.serial:
            self._urgent |= not self._download
            return
        if offered != (self._expected or offered):
            self._turn_down(welcome)
            return
        self._welcome, self._courted, self._advert = welcome, b"", None
        self._heard_at, self._expected, self._sha256 = self._clock.now, offered, welcome.sha256
        if before and before.epoch == welcome.epoch:
            return
        if before:
            log.info("joined a restarted coordinator")
        self._beacon = None
        if self._download:
            self._download.moved_at = None
        elif self._machine.state == State.JOINING:
            self._machine.enter(State.FETCHING)
            self._download = Download(welcome.manifest)
        if self.trader:
            self.trader.rejoin(welcome.slot)

    def _turn_down(self, welcome: Welcome) -> None:
        """Leave as one who holds nothing, for what this peer holds is other content."""
        offer = f"the coordinator offers manifest {welcome.manifest.digest.hex()}"
        self.end(InputError(f"{offer}, not {self._expected}"))
        self._welcome, self._serial = None, self._serial + 1
        parting = (self._serial, welcome.serial, Stage.SCANNING, 0, None, False, True, Usage())
        self.outbox.append((topics.COORDINATOR, Status(welcome.epoch, self.run, *parting)))

    def _follow(self, beacon: Beacon) -> None:
        self._heard_at, self._courted = self._clock.now, b""
        is_latest = not self._beacon or beacon.serial > self._beacon.serial
        if is_latest:
            self._beacon, self.note = beacon, beacon.note
            self.is_stalled = bool(beacon.open) and (beacon.nudge or self.is_stalled)
            self.max_message_bytes = beacon.max_message_bytes
            self._resumed |= beacon.horizon > 0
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
        if self.reception:
            state += (self._heard, self.reception.is_sending, self._fillers)
        news = self._urgent
        if trader := self.trader:
            state += (
                trader.missing_grants(),
                len(trader.receiver.blame.accused),
                trader.is_mismatched,
            )
            news |= trader.receiver.has_news
            trader.receiver.has_news = False
        news |= state != self._last_told
        self._last_told, self._urgent = state, False
        return news

    def _tell(self, welcome: Welcome, *, leaving: bool) -> None:
        self._serial += 1
        self._status_at = self._clock.now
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
        )
        if self.reception:
            status.reception = replace(self.reception, fillers=self._fillers)
        if trader := self.trader:
            status.rank, status.spent = trader.stock.rank, trader.sender.spent
            status.horizon, status.rescans = trader.horizon, trader.rescans
            status.waves = trader.reports(ranks_only=welcome.detail != Detail.HOLDING)
            status.missing_grants = trader.missing_grants()
            status.accused = sorted(trader.receiver.blame.accused)
            status.surplus, status.kept_old = trader.has_surplus, trader.kept_old
            status.backlogged, status.mismatch = self.is_backlogged, trader.is_mismatched
            self._usage.traffic.padding = trader.sender.padding_bytes
        self.outbox.append((topics.COORDINATOR, status))

    def end(self, failure: SwapmeetError) -> None:
        if not self.ended:
            self.ended, self.failure = True, failure
