"""A peer's part in the waves, from its first scan on: it follows the grants, and hands each message
and finished job to the sender or the receiver."""

import numpy as np

from ...protocol.base.limits import MIB
from ...protocol.base.states import Machine
from ...protocol.wire.messages import Beacon, Packets, Welcome
from ...protocol.wire.records import Via, WaveReport
from ..options import PeerOptions
from ..states import State
from .buffer import CodingBuffer
from .completion import Completion
from .jobs import Audit, Decode, Encode, Job, ScanResult
from .pollution import PollutionTracer
from .receiver import Receiver
from .sender import Sender

_MAX_EARLY_BYTES = 24 * MIB


class Transfer:
    def __init__(
        self,
        result: ScanResult,
        options: PeerOptions,
        machine: Machine[State],
        jobs: list[Job],
        rng: "np.random.Generator",
    ) -> None:
        found, buffer, self.first_advert = result
        self.index = found.index
        self.receiver = Receiver(self.index.manifest, buffer, jobs)
        self.sender = Sender(self.index.manifest, options, jobs, rng)
        self.sender.spent = found.spent
        self._machine = machine
        machine.enter(State.TRADING)
        self.completion = Completion(self.index, self.receiver, machine, jobs)
        self.has_surplus, self.first_rank = found.has_surplus, self.buffer.rank
        self.horizon = 0
        self.heard: frozenset[int] = frozenset()
        """The senders whose multicast arrives, for the owner to set."""
        self._slot = self._levels = 0
        self._early: list[tuple[Packets, Via]] = []
        """Packets that have overtaken their grants."""
        self._open: dict[int, list[int]] = {}
        self.receiver.decode_buffered(self.buffer.generations())

    @property
    def buffer(self) -> CodingBuffer:
        return self.receiver.buffer

    @property
    def has_work(self) -> bool:
        """Whether `advance` has left some for its next call."""
        return self.receiver.has_work and self._machine.state != State.SCANNING

    @property
    def open_waves(self) -> int:
        return len(self._open)

    @property
    def oldest_wave(self) -> int:
        """Of those that are not over."""
        return min(self._open, default=self.horizon + 1)

    @property
    def uses_broker(self) -> bool:
        """Whether packets are still to go to or from this peer that way."""
        is_awaiting = any(via & Via.BROKER for _, _, via in self.receiver.awaited())
        return is_awaiting or self.sender.uses_broker

    @property
    def needs_broker(self) -> bool:
        """Whether it awaits packets that it will not hear by multicast."""
        return any(self._way_of(n, slot) == Via.BROKER for n, slot, _ in self.receiver.awaited())

    def rejoin(self, welcome: Welcome | None) -> None:
        """Forget the waves of the coordinator before, but not what they brought."""
        self.receiver.close(lambda _: True)
        self.sender.withdraw(lambda _: True)
        self.receiver.tracer = PollutionTracer()
        self._slot = welcome.slot if welcome else 0
        self.horizon, self._open, self._early = 0, {}, []
        self._levels = welcome.levels if welcome else 0

    def follow(self, beacon: Beacon, *, is_latest: bool) -> None:
        if is_latest:
            self.horizon, self._open = beacon.horizon, beacon.open
            self.sender.max_message_bytes = beacon.max_message_bytes
            self.receiver.close(self.is_over)
        for grant in beacon.grants:
            if grant.wave in self._open and not self.receiver.has_grant(grant.wave):
                self.receiver.expect(grant, self._slot, self._levels)
                for share in grant.shares:
                    if share.slot == self._slot:
                        self.sender.accept(grant, share)
        self.sender.withdraw(lambda wave: self._slot in self._open.get(wave, [self._slot]))
        for wave, excused in self._open.items():
            for slot in excused:
                self.receiver.hear(slot, [wave])
        if beacon.nudge:
            self.sender.remind()
        early, self._early = self._early, []
        for message, via in early:
            self.take(message, via)

    def take(self, message: Packets, via: Via) -> None:
        """A sender has finished a wave only once it says so by the way that the wave comes."""
        if (slot := message.slot) == self._slot:  # It shares its bit with a receiver.
            return
        if message.payload and self.receiver.has_grant(message.wave):
            self.receiver.take(message)
        elif message.payload and not self.is_over(message.wave):
            has_room = sum(len(each.payload) for each, _ in self._early) < _MAX_EARLY_BYTES
            self._early += [(message, via)] * has_room
        if via == Via.BROKER:
            self.receiver.hear_topic(message, lambda wave: self._way_of(wave, slot) == via)
        else:
            self.receiver.hear(slot, [n for n in message.finished if self._way_of(n, slot) == via])

    def only_by_multicast(self) -> frozenset[int]:
        """The senders whose data the broker need not deliver."""
        if not self.heard:
            return self.heard
        return self.heard - {s for _, s, via in self.receiver.awaited() if not via & Via.MULTICAST}

    def awaits(self, slot: int, latest_wave: float) -> bool:
        if latest_wave > self.horizon or self.missing_grants():
            return True
        return any(n <= latest_wave and s == slot for n, s, _ in self.receiver.awaited())

    def finish_job(self, job: Job) -> None:
        match job:
            case Encode():
                self.sender.encoded(job)
            case Decode():
                is_current = self.receiver.decoded(job)
                job.damaged &= is_current  # Otherwise a scan has dealt with it since.
            case Audit():
                self.receiver.tracer.audited(job)
        self.completion.finish_job(job)

    def advance(self, *, listening: bool) -> None:
        if self._machine.state == State.SCANNING:
            return
        for number, slot, via in (
            list(self.receiver.awaited()) if self.receiver.has_multicast else ()
        ):
            if not via & self._way_of(number, slot):
                self.receiver.hear(slot, [number])  # Nothing of it will arrive here.
        self.receiver.decode_some()
        self.receiver.settle(listening=listening)
        self.sender.prepare(self.buffer)
        self.completion.advance()

    def reports(self, *, ranks_only: bool) -> list[WaveReport]:
        return [
            self.receiver.report(wave, sent=self.sender.has_sent(wave), ranks_only=ranks_only)
            for wave in self._open
            if self.receiver.has_grant(wave)
        ]

    def missing_grants(self) -> list[int]:
        return [wave for wave in self._open if not self.receiver.has_grant(wave)]

    def is_over(self, wave: int) -> bool:
        return wave <= self.horizon and wave not in self._open

    def _way_of(self, wave: int, slot: int) -> Via:
        is_multicast = (self.receiver.via(wave, slot) or Via.MULTICAST) & Via.MULTICAST
        return Via.MULTICAST if is_multicast and slot in self.heard else Via.BROKER
