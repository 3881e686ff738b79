"""A peer's logic, joined to its links and to whoever runs its jobs."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..protocol.base.timing import HEARTBEAT_SECONDS, SILENCE_SECONDS
from ..protocol.errors import IncompleteError, SwapmeetError, VersionError
from ..protocol.transport.interface import Alarm, Frame, Lane, Transport
from ..protocol.transport.node import Node
from ..protocol.wire.frames import Wire
from ..protocol.wire.messages import Message, Packets, Repair
from ..protocol.wire.records import Via
from .logic import Peer
from .membership import AbandonedError
from .multicast import MulticastEndpoint
from .options import PeerOptions
from .pacing import Pacer
from .transfer.jobs import Job, RecordSpent


class JobRunner(Protocol):
    def start(self, job: Job, done: Callable[[Job | None], None]) -> None:
        """`done` is handed the job, or None if it failed or was interrupted."""

    def interrupt(self) -> None:
        """Cut short any long job, now and from now on."""

    def measure(self) -> None:
        """Bring the figures of CPU time and memory up to date."""


class PeerNode(Node):
    def __init__(
        self,
        logic: Peer,
        options: PeerOptions,
        wire: Wire,
        transport: Transport,
        alarm: Alarm,
        jobs: JobRunner,
        rng: "np.random.Generator",
    ) -> None:
        super().__init__(wire, transport, alarm)
        self.logic = logic
        self.data = transport.open(Lane.DATA, self)
        self._options, self._jobs = options, jobs
        self._is_lost = (lambda: rng.random() < options.loss) if options.loss else None
        self._pacer = Pacer(options.rate) if options.rate else None
        self._multicast = MulticastEndpoint(
            logic, wire, transport, alarm, self._pacer, self.wake, self._is_lost
        )
        self._transport = transport
        self._held: list[Frame] = []
        """The next message, while it waits out its time under `--rate`."""
        self._held_until = 0.0
        self._running_jobs = 0
        self._was_up = self._was_ready = self._is_leaving = False
        self._data_up_at = 0.0
        self._subscribe(self.control, logic.subscriptions.control())

    def leave(self) -> None:
        """Put on disk what has arrived, tell the coordinator, and finish."""
        logic = self.logic
        if self._is_leaving:
            return
        self._is_leaving = True
        logic.wind_up()
        if not isinstance(logic.failure, IncompleteError | AbandonedError) or not logic.transfer:
            self._jobs.interrupt()
        if logic.transfer and self._options.capacity is not None:
            logic.jobs.append(RecordSpent(logic.transfer.sender.spent))
        self.wake()

    def drained(self) -> None:
        self._upload()

    def _step(self) -> float | None:
        logic, seconds = self.logic, HEARTBEAT_SECONDS
        if not self._is_leaving:
            seconds = self._tick()
        if logic.ended:
            self.leave()
        for job in logic.jobs:
            self._running_jobs += 1
            self._jobs.start(job, self._job_done)
        logic.jobs.clear()
        if is_over := self._is_leaving and not self._running_jobs:
            self._jobs.measure()
            self.wire.traffic.segments += self._transport.segments()
            logic.say_goodbye()
        self._post(logic.outbox)
        self._upload()
        return None if is_over else seconds

    def _tick(self) -> float:
        logic, reporter = self.logic, self.logic.reporter
        is_up = self.control.problem is None
        if is_up and not self._was_up:  # A beacon may come before the subscriptions are confirmed.
            logic.membership.subnet = self._transport.subnet()
        is_ready = is_up and bool(self.control.subscribed)
        if is_ready and not self._was_ready:
            logic.greet()
        self._was_up, self._was_ready = is_up, is_ready
        is_pacing = bool(self._held) and self._held_until > logic.clock.now + HEARTBEAT_SECONDS
        is_in_doubt = logic.is_stalled and bool(logic.transfer and logic.transfer.uses_broker)
        reporter.is_backlogged = self.data.probe(is_wanted=is_in_doubt) or is_pacing
        reporter.is_backlogged |= bool(
            self._multicast.outgoing and self._multicast.outgoing.is_busy
        )
        self._multicast.sync()
        # Multicast changes the filters while waves are open, and must not end those waves.
        subscribed = self.data.problem is None and bool(self.data.subscribed)
        if logic.subscriptions.is_mixed and not reporter.hears_senders and subscribed:
            reporter.hears_senders = self.data.subscribed == self._in_full(
                logic.subscriptions.data(logic.transfer)
            )
        reporter.hears_senders &= logic.subscriptions.is_mixed
        seconds = logic.tick(self._alarm.reading(), subscribed=subscribed)
        self.wire.max_message_bytes = logic.max_message_bytes
        self.control.expect(logic.membership.heartbeat_seconds)
        self._subscribe(self.control, logic.subscriptions.control())
        self._subscribe(self.data, logic.subscriptions.data(logic.transfer))
        self._watch_data_link()
        return seconds

    def _watch_data_link(self) -> None:
        """The logic notices only that the control link is down, by the coordinator's silence."""
        now, problem = self.logic.clock.now, self.data.problem
        if not problem or self.control.problem:
            self._data_up_at = now
        elif now - self._data_up_at > max(self._options.patience, SILENCE_SECONDS):
            self.logic.end(SwapmeetError(f"a peer needs a second connection, for data: {problem}"))

    def _upload(self) -> None:
        logic, outgoing = self.logic, self._multicast.outgoing
        while via := logic.upload_via():
            if via & Via.BROKER and (self._held or not self.data.is_idle):
                break
            if via & Via.MULTICAST and outgoing and not outgoing.has_room:
                break
            message = logic.next_upload()
            if via & Via.MULTICAST and outgoing:
                outgoing.add(message, is_copy=via == Via.BOTH)
                self._multicast.send_soon()
            if via & Via.BROKER:
                self._hold(self.wire.encode(logic.subscriptions.topic_of(message), message))
            if not (logic.transfer and logic.transfer.sender.is_stocked):
                self.wake()
        if self._held and self.data.is_idle and not logic.ended:
            if logic.clock.now < self._held_until:
                self._alarm.ring_within(self._held_until - logic.clock.now, self._on_alarm)
            else:
                frames, self._held = self._held, []
                self.data.send(frames)

    def _hold(self, frames: list[Frame]) -> None:
        self._held, self._held_until, now = frames, -math.inf, self.logic.clock.now
        if self._pacer:
            size = sum(len(frame) for _, frame in frames)
            self._held_until = now + self._pacer.delay(self.wire.traffic.published, size, now)

    def _job_done(self, job: Job | None) -> None:
        self._running_jobs -= 1
        self.wake()
        if job:
            self.logic.finish_job(job)

    def _receive(self, message: Message) -> None:
        if isinstance(message, Repair):
            welcome, outgoing = self.logic.welcome, self._multicast.outgoing
            if outgoing and welcome and message.epoch == welcome.epoch:
                outgoing.repair(message)
        elif not (isinstance(message, Packets) and self._is_lost and self._is_lost()):
            self.logic.receive(message)

    def _wrong_version(self, error: VersionError) -> None:
        if not self.logic.transfer:
            raise error
