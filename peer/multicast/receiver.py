"""Hands the logic what other peers multicast, and asks them to repair what is lost."""

import math
import random
from collections.abc import Callable, Sequence
from functools import partial

from ...protocol.base.limits import FULL_BUFFER_PERCENT
from ...protocol.transport.interface import Alarm, Arrival
from ...protocol.transport.multicast.datagrams import (
    MAX_DATAGRAM_BYTES,
    Burst,
    DatagramSealer,
    unwrap,
)
from ...protocol.transport.multicast.incoming import IncomingStream, MemoryBudget, decode_packets
from ...protocol.transport.multicast.meter import Meter
from ...protocol.wire import topics
from ...protocol.wire.messages import Losses, Packets, Repair, Sample
from ...protocol.wire.records import Traffic, Via
from ...protocol.wire.sealing import RejectedError
from ..logic import Peer
from .losses import LossLog

_GATHER_SECONDS = 0.02
_CROWD_GATHER_SECONDS = 0.12  # For each second between heartbeats.
_BACKOFF_SECONDS = 0.15  # Likewise.
_OVERFLOW_SECONDS = 0.3
_REPORTERS = 4


class DatagramReceiver:
    def __init__(
        self,
        logic: Peer,
        traffic: Traffic,
        meter: Meter,
        alarm: Alarm,
        wake: Callable[[], None],
        is_lost: Callable[[], bool] | None,
    ) -> None:
        self._logic, self._traffic, self._meter = logic, traffic, meter
        self._alarm, self._wake, self._is_lost = alarm, wake, is_lost
        self._sealer: DatagramSealer | None = None
        self._overflowed_at = -math.inf
        self._losses = LossLog()
        self._memory, self._random = MemoryBudget(), random.Random(logic.run)
        self._streams: dict[int, tuple[int, IncomingStream[Packets]]] = {}
        """By slot, each with its sender's incarnation."""

    def gather_seconds(self, good_batch: int) -> float:
        """How long datagrams may wait to be read. Each waking costs as much as hundreds of them,
        and one of a crowd is not waited for unless it steers the rate or lacks something."""
        membership, channel = self._logic.membership, self._logic.channel
        is_awaited = self._meter.is_limiting or any(s.has_gaps for _, s in self._streams.values())
        if is_awaited or not channel or not membership.is_in_crowd:
            return _GATHER_SECONDS
        batch_seconds = good_batch * MAX_DATAGRAM_BYTES / (channel.rate or 1)
        return min(_CROWD_GATHER_SECONDS * membership.heartbeat_seconds, batch_seconds)

    def use(self, sealer: DatagramSealer | None) -> None:
        """Without a sealer, nothing is received. A change forgets all senders."""
        if sealer is not self._sealer:
            self._sealer = sealer
            self._meter.forget()
            self._losses.pause()
            self.keep_only(frozenset())

    def forget_losses(self) -> None:
        self._losses = LossLog()

    def report_losses(self) -> None:
        """If asked to: now and then while it listens, and the rest once it has stopped."""
        logic, losses = self._logic, self._losses
        step = logic.channel.reporter_step if logic.channel else 0
        if not (step and logic.welcome and logic.slot % step == 0):
            if losses.is_full:
                losses.take()
        elif (not self._sealer or losses.is_worth_a_report) and (spans := losses.take()):
            logic.outbox.append((topics.COORDINATOR, Losses(logic.welcome.epoch, spans)))

    def keep_only(self, slots: frozenset[int]) -> None:
        for slot in self._streams.keys() - slots:
            self._streams.pop(slot)[1].close()

    def receive(self, arrivals: Sequence[Arrival], fullness: float) -> None:
        if not self._sealer:
            return
        logic, is_lost = self._logic, self._is_lost
        now = logic.clock.advance(self._alarm.reading())
        with_news: set[int] = set()
        datagrams = [each for each in arrivals if not is_lost()] if is_lost else arrivals
        if has_overflowed := 100 * fullness >= FULL_BUFFER_PERCENT:
            self._losses.note_overflow(now)
        for burst in self._sealer.open(datagrams, self._traffic):
            self._losses.hear(burst, now)
            self._meter.hear(burst, now, fullness)
            try:
                if self._stream_of(burst).add(burst):
                    with_news.add(burst.slot)
            except RejectedError as error:
                error.count_in(self._traffic)
        for slot in with_news:
            self._deliver(slot, now)
        if sample := self._meter.sample():
            logic.outbox.append((topics.COORDINATOR, sample))
            self._wake()
        elif has_overflowed and not self._meter.is_limiting:
            self._report_overflow(now)

    def _stream_of(self, burst: Burst) -> IncomingStream[Packets]:
        incarnation, stream = self._streams.get(burst.slot, (None, None))
        if not stream or incarnation != burst.incarnation:
            if stream:
                stream.close()
            stream = IncomingStream(burst.stripe, self._memory, decode_packets)
            self._streams[burst.slot] = burst.incarnation, stream
            self._wake()
        return stream

    def _deliver(self, slot: int, now: float) -> None:
        """Hand on what has come whole from a sender, and ask it for what has not."""
        logic, stream = self._logic, self._streams[slot][1]
        is_wanted = partial(self._awaits, slot)
        try:
            while (messages := stream.deliver(is_wanted)) is not None:
                for message in messages:
                    if message.slot == slot:
                        logic.receive(message, Via.MULTICAST)
                self._wake()
        except RejectedError as error:
            error.count_in(self._traffic)
        if logic.welcome and (needs := stream.needs(is_wanted, now, self._backoff)):
            request = Repair(logic.welcome.epoch, self._meter.counter_of(slot), needs)
            logic.outbox.append((topics.repair(slot), request))
            self._wake()
        if stream.has_gaps:
            self._alarm.ring_within(
                _GATHER_SECONDS * logic.membership.heartbeat_seconds, self._ask_again
            )

    def _backoff(self) -> float:
        """One repair serves a whole crowd. So, as in NORM (RFC 5740), each receiver waits for a
        random time before it asks, and few ask early."""
        membership = self._logic.membership
        longest = _BACKOFF_SECONDS * membership.heartbeat_seconds * membership.is_in_crowd
        return longest * self._random.random() ** (1 / 3)

    def _report_overflow(self, now: float) -> None:
        """A few of a crowd speak for all that have overflowed, so one slow device rarely does."""
        logic = self._logic
        peers = logic.channel.peers if logic.channel and logic.membership.is_in_crowd else math.inf
        if now - self._overflowed_at < _OVERFLOW_SECONDS:
            return
        self._overflowed_at = now
        if self._random.random() < _REPORTERS / (peers or 1):
            logic.outbox.append((topics.COORDINATOR, Sample(logic.run, 1, 0, 0, 0, 0, 0, 100)))
            self._wake()

    def _awaits(self, slot: int, wave_bits: int | None) -> bool:
        """Whether that sender's data up to this wave, or of any wave, may still be of use."""
        if not (transfer := self._logic.transfer):
            return False
        wave = math.inf if wave_bits is None else unwrap(wave_bits, transfer.horizon)
        return transfer.awaits(slot, wave)

    def _ask_again(self) -> None:
        now = self._logic.clock.advance(self._alarm.reading())
        for slot in self._streams.keys() & self._meter.heard_since(-math.inf):
            self._deliver(slot, now)
