"""What a peer tells its coordinator: its statuses, when it sends them, and its answers."""

import math

from msgspec.structs import replace

from ..protocol.base.timing import HEARTBEAT_SECONDS
from ..protocol.wire.blobs import Blob
from ..protocol.wire.messages import Answer, Ask, Fetch, Message, Status, Welcome
from ..protocol.wire.records import Detail, Question, Reception, Stage, Traffic, Usage
from .transfer.adverts import Advertiser
from .transfer.jobs import Job, Query
from .transfer.waves import Transfer

_INLINE_ADVERT_BYTES = 4096
_GATHER_SECONDS = 0.05
_SHARED_GATHER_SECONDS = 0.25  # Of each second between heartbeats, where all share one channel.
_IDLE_USAGE_SECONDS = 5.0


class Reporter:
    """Its public attributes are for the peer's logic and its node to keep up to date."""

    def __init__(self, run: bytes, usage: Usage) -> None:
        self.timer = StatusTimer()
        self.advertiser = Advertiser()
        self.is_listening = self.is_fetching = False
        self.is_probing = False
        """It may yet come to hear more senders."""
        self.is_backlogged = False
        """Data may be on its way to or from this peer."""
        self.hears_senders = False
        """It is subscribed to the senders' own topics too, as a mixed fleet needs."""
        self.reception: Reception | None = None
        self.speed_tests = 0
        self._run, self._usage = run, usage
        self._serial = self._told_revision = self._pauses = 0
        self._was_sending = False

    def due(
        self, welcome: Welcome, stage: Stage, transfer: Transfer | None, now: float
    ) -> Status | None:
        if transfer and stage != Stage.SCANNING:
            transfer.sender.spent = max(transfer.sender.spent, welcome.spent)
            self.advertiser.refresh(welcome, transfer)
        else:
            self.advertiser.pause()
        self._note_news(stage, transfer, now)
        return self.status(welcome, stage, transfer, now) if now >= self.timer.deadline else None

    def status(
        self,
        welcome: Welcome,
        stage: Stage,
        transfer: Transfer | None,
        now: float,
        *,
        leaving: bool = False,
    ) -> Status:
        advert, revision = self.advertiser.advert, self.advertiser.revision
        self._serial += 1
        self.timer.told(now)
        has_usage = (
            leaving or not welcome.levels or self.timer.is_usage_due(self._usage.traffic, now)
        )
        status = Status(
            welcome.epoch,
            self._run,
            self._serial,
            welcome.serial,
            stage,
            revision,
            advert.offer if advert else None,
            self.is_listening,
            leaving,
            self._usage if has_usage else None,
            reception=self.reception and replace(self.reception, speed_tests=self.speed_tests),
            fetching=self.is_fetching,
            is_mixed=self.hears_senders,
        )
        is_new, self._told_revision = self._told_revision != revision, revision
        if is_new and welcome.levels and advert and advert.offer.size <= _INLINE_ADVERT_BYTES:
            status.content = advert.content
        if transfer:
            status.rank, status.spent = transfer.buffer.rank, transfer.sender.spent
            status.horizon, status.rescans = transfer.horizon, transfer.completion.rescans
            status.waves = transfer.reports(ranks_only=welcome.detail != Detail.HOLDING)
            status.missing_grants = transfer.missing_grants()
            status.accused = transfer.completion.accused
            status.surplus, status.kept_old = transfer.has_surplus, transfer.completion.kept_old
            status.backlogged = self.is_backlogged
            status.mismatch = transfer.completion.is_mismatched
            traffic, transfer.receiver.news = self._usage.traffic, 0
            traffic.padding = transfer.sender.padding_bytes
            traffic.saved = transfer.sender.saved_bytes
        return status

    def _note_news(self, stage: Stage, transfer: Transfer | None, now: float) -> None:
        alerts: list[object] = []
        if reception := self.reception:
            # The coordinator takes a sender to be at work from its grant on, until told otherwise.
            self._pauses += self._was_sending and not reception.is_sending
            self._was_sending = reception.is_sending
            told = self._pauses, self.speed_tests, reception.hears_coordinator
            alerts += told * any(told)
        is_more_coming = self.is_probing or (stage != Stage.COMPLETE and not self.is_listening)
        is_shared = self.reception is not None
        if transfer:
            accused = len(transfer.completion.accused)
            troubles = transfer.missing_grants(), accused, transfer.completion.is_mismatched
            alerts += troubles * any(troubles)
            # Half of the open waves are worth a status, since the senders need room for more.
            is_window_due = is_shared and 2 * transfer.receiver.news >= max(transfer.open_waves, 1)
            is_more_coming |= transfer.receiver.is_busy and not is_window_due
        self.timer.note_alerts(tuple(alerts))
        heard = self.reception and self.reception.hears
        progress = stage, self.advertiser.revision, self.is_listening, self.hears_senders, heard
        seconds = _SHARED_GATHER_SECONDS if is_shared else _GATHER_SECONDS
        due_at = now + seconds * self.timer.heartbeat_seconds * is_more_coming
        self.timer.note(progress, due_at, has_news=bool(transfer and transfer.receiver.news))


class StatusTimer:
    """When a status is due. News is told at once, unless more is about to follow."""

    def __init__(self) -> None:
        self.deadline, self.heartbeat_seconds = math.inf, 1
        self._progress: object = None
        self._alerts: object = ()
        self._has_news = False
        self._usage_at, self._moved_bytes = 0.0, 0

    def hurry(self) -> None:
        self.deadline = -math.inf

    def note_alerts(self, alerts: object) -> None:
        """A change in these never waits."""
        if alerts != self._alerts:
            self._alerts, self.deadline = alerts, -math.inf

    def note(self, progress: object, due_at: float, *, has_news: bool) -> None:
        self._has_news |= has_news or progress != self._progress
        self._progress = progress
        if self._has_news:
            self.deadline = min(self.deadline, due_at)

    def told(self, now: float) -> None:
        self.deadline, self._has_news = now + self.heartbeat_seconds, False

    def is_usage_due(self, traffic: Traffic, now: float) -> bool:
        """The last status has the exact figures. Earlier ones are in case of a crash."""
        moved_bytes = traffic.payload + traffic.taken
        pause = HEARTBEAT_SECONDS if moved_bytes != self._moved_bytes else _IDLE_USAGE_SECONDS
        if is_due := now >= self._usage_at + pause * self.heartbeat_seconds:
            self._usage_at, self._moved_bytes = now, moved_bytes
        return is_due


class Responder:
    """Answers the coordinator's questions, one at a time, as while a merge has no manifest yet."""

    def __init__(self, run: bytes, jobs: list[Job]) -> None:
        self._run, self._jobs = run, jobs
        self._job: Query | None = None
        self._answer: Blob | None = None

    def take(self, message: Ask | Fetch | Query) -> list[Message]:
        """Returns what to say."""
        match message:
            case Fetch():
                return list(self._answer.answer(message)) if self._answer else []
            case Ask(question=Question.NOTHING):
                return []
            case Ask() if not self._job or message != self._job.ask:
                self._job, self._answer = Query(message), None
                self._jobs.append(self._job)
            case Query() if message is self._job:
                self._answer = Blob(message.answer)
        if not self._job or not self._answer:
            return []
        return [Answer(self._run, self._job.ask.serial, self._answer.offer)]
