"""A peer's part in the multicast channel, free of I/O: its own stream, and those that it hears.

It has an alarm of its own, since datagrams come and go far more often than the logic has news.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

from ..protocol.transport.interface import Alarm, Arrival, Transport
from ..protocol.transport.multicast.datagrams import (
    TICKS_PER_SECOND,
    WIRE_BYTES,
    Counters,
    DatagramSealer,
    Run,
    group_of,
    unwrap,
)
from ..protocol.transport.multicast.inflow import Inflow, Room
from ..protocol.transport.multicast.meter import Meter
from ..protocol.transport.multicast.outflow import Outflow
from ..protocol.wire import topics
from ..protocol.wire.arrays import slots_to_bitmap
from ..protocol.wire.frames import Wire
from ..protocol.wire.messages import Repair
from ..protocol.wire.records import Cast, Reception, Stage, Via
from ..protocol.wire.sealing import RejectedError
from .logic import Peer
from .pacing import Pacer

_BURST_SECONDS = 0.004  # Of the whole channel's time, however many share it.
_GOLDEN = (math.sqrt(5) - 1) / 2
_MAX_BURST = 48  # About half of what a stock receive buffer holds.
_MAX_CATCH_UP_SECONDS = 0.02
_FIRST_MARK_SECONDS = 0.02
_MARK_SECONDS = 0.25
_MARKS_PER_CROWD = 16  # With more peers than this, each marks less often.
_MISSED_MARKS = 8
_REPAIR_POLL_SECONDS = 0.02


class Caster:
    def __init__(
        self,
        logic: Peer,
        wire: Wire,
        transport: Transport,
        alarm: Alarm,
        pacer: Pacer | None,
        wake: Callable[[], None],
        is_lost: Callable[[], bool] | None,
    ) -> None:
        self.outflow: Outflow | None = None
        """Present while this peer can multicast."""
        self._logic, self._wire, self._alarm = logic, wire, alarm
        self._pacer, self._wake, self._is_lost = pacer, wake, is_lost
        self._link = transport.open_group(self._receive)
        self._group, self._counters = group_of(wire.ticket), Counters.fresh()
        self._seat: object = None
        self._sealer: DatagramSealer
        self._cast = Cast(0, 1, 0)
        self._meter, self._room = Meter(logic.run), Room()
        self._inflows: dict[int, tuple[int, Inflow]] = {}
        self._is_listening = False
        self._credit_bytes, self._burst_share = 0.0, 1.0
        self._pumped_at = self._marked_at = self._held_until = -1.0
        self._sent_at = -math.inf

    def sync(self) -> None:
        """Follow the logic, and tell it what is heard. For each of its ticks."""
        logic, welcome = self._logic, self._logic.welcome
        seat = welcome and welcome.seat and (welcome.epoch, welcome.slot, welcome.seat.tenure)
        if is_new_seat := seat != self._seat:
            self._seat, self.outflow = seat, None
            self._listen(is_wanted=False)
            if welcome and welcome.seat and seat:
                self._link.attach(self._group, welcome.seat.ttl)
                self._sealer, size = (
                    DatagramSealer(self._wire.ticket, *seat),
                    self._link.datagram_bytes,
                )
                self.outflow = Outflow(self._sealer, self._counters, self._wire.traffic, size)
        if self._link.problem or logic.ended or (self.outflow and self.outflow.is_spent):
            self.outflow = None
        is_barred = logic.cast and logic.slot in logic.cast.barred
        self._listen(
            is_wanted=bool(self.outflow) and logic.stage <= Stage.TRADING and not is_barred
        )
        if not self.outflow:
            logic.hear_multicast(frozenset(), None)
            return
        is_news = is_new_seat or (logic.cast or self._cast) != self._cast
        self._cast = logic.cast or self._cast
        self.outflow.loss, self.outflow.peers = self._cast.loss / 100, self._cast.peers
        if logic.trader:
            self.outflow.withdraw(logic.trader.is_over)
        heard = self._meter.heard_since(logic.clock.now - _MISSED_MARKS * self._mark_seconds())
        for slot in self._inflows.keys() - heard:
            self._inflows.pop(slot)[1].close()
        is_sending = self.outflow.is_busy or bool(logic.trader and logic.trader.sender.is_casting)
        counts = self._meter.received, self._meter.expected
        logic.hear_multicast(heard, Reception(slots_to_bitmap(heard), *counts, is_sending))
        if is_news:
            self.pump_soon()

    def pump_soon(self) -> None:
        self._alarm.ring_within(0.0, self._pump)

    def _receive(self, frames: Sequence[Arrival]) -> None:
        if not self.outflow or not self._is_listening:
            return
        now, traffic = self._logic.clock.advance(self._alarm.reading()), self._wire.traffic
        with_news: set[int] = set()
        is_lost = self._is_lost
        datagrams = [each for each in frames if not is_lost()] if is_lost else frames
        for run in self._sealer.open(datagrams, traffic):
            self._meter.hear(run, now)
            try:
                with_news |= {run.slot} if self._inflow_of(run).add(run) else set()
            except RejectedError as error:
                error.count_in(traffic)
        for slot in with_news:
            self._collect(slot, now)
        is_pilot = bool(self._logic.welcome) and self._cast.pilot == self._logic.slot
        if sample := self._meter.sample(is_pilot=is_pilot):
            self._logic.outbox.append((topics.COORDINATOR, sample))
            self._wake()

    def _listen(self, *, is_wanted: bool) -> None:
        if is_wanted != self._is_listening:
            self._is_listening = is_wanted
            self._link.want(frozenset([self._group] * is_wanted))
            self._meter.forget()
            while self._inflows:
                self._inflows.popitem()[1][1].close()

    def _inflow_of(self, run: Run) -> Inflow:
        tenure, inflow = self._inflows.get(run.slot, (None, None))
        if not inflow or tenure != run.tenure:
            if inflow:
                inflow.close()
            self._inflows[run.slot] = run.tenure, (inflow := Inflow(run.stripe, self._room))
            self._wake()
        return inflow

    def _collect(self, slot: int, now: float) -> None:
        """Hand on what has come whole from a sender, and ask it for what has not."""
        logic, inflow = self._logic, self._inflows[slot][1]
        is_wanted = partial(self._awaits, slot)
        try:
            while (messages := inflow.deliver(is_wanted)) is not None:
                for message in messages:
                    if message.slot == slot:
                        logic.receive(message, Via.MULTICAST)
                self._wake()
        except RejectedError as error:
            error.count_in(self._wire.traffic)
        if logic.welcome and (needs := inflow.needs(is_wanted, now)):
            request = Repair(logic.welcome.epoch, self._meter.counter_of(slot), needs)
            logic.outbox.append((topics.repair(slot), request))
            self._wake()
        if inflow.has_gaps:
            self._alarm.ring_within(_REPAIR_POLL_SECONDS, self._chase)

    def _awaits(self, slot: int, wave_bits: int | None) -> bool:
        """Whether that sender's data up to this wave, or of any wave, may still be of use."""
        if not (trader := self._logic.trader):
            return False
        return trader.awaits(
            slot, math.inf if wave_bits is None else unwrap(wave_bits, trader.horizon)
        )

    def _chase(self) -> None:
        now = self._logic.clock.advance(self._alarm.reading())
        for slot in self._inflows.keys() & self._meter.heard_since(-math.inf):
            self._collect(slot, now)

    def _pump(self) -> None:
        """Send what the rate allows by now, and any mark that is due."""
        if not (outflow := self.outflow) or self._logic.ended:
            return
        now = self._logic.clock.advance(self._alarm.reading())
        tick, rate = (
            int(now * TICKS_PER_SECOND) & 0xFFFF,
            max(self._cast.rate, 1) / self._cast.senders,
        )
        size = self._link.datagram_bytes + WIRE_BYTES
        burst_bytes = min(max(self._cast.rate * _BURST_SECONDS, size), _MAX_BURST * size)
        if self._pacer:
            burst_bytes = min(burst_bytes, max(self._pacer.bytes_per_second * _BURST_SECONDS, size))
        burst_bytes *= self._burst_share
        most_bytes = burst_bytes + rate * _MAX_CATCH_UP_SECONDS if outflow.is_busy else size
        self._credit_bytes = min(self._credit_bytes + rate * (now - self._pumped_at), most_bytes)
        self._pumped_at, datagrams = now, []
        is_free = self._link.is_idle and now >= self._held_until
        if is_free and outflow.is_busy and self._credit_bytes >= 0.9 * burst_bytes:
            had_room = outflow.has_room
            count = min(
                round((burst_bytes if self._pacer else self._credit_bytes) / size), _MAX_BURST
            )
            datagrams = outflow.take(count or 1, tick)
            wire_bytes = sum(map(len, datagrams)) + WIRE_BYTES * len(datagrams)
            self._credit_bytes -= wire_bytes
            self._meter.sent(wire_bytes)
            self._sent_at = now
            # Bursts of uneven length keep the senders from falling into step.
            self._burst_share = 0.5 + (self._burst_share + _GOLDEN * (1 + self._logic.slot)) % 1
            if not outflow.is_busy:
                self._marked_at = self._sent_at = now
                datagrams.append(outflow.mark(tick))
            if self._pacer:
                published_bytes = self._wire.traffic.published
                self._held_until = now + self._pacer.delay(published_bytes, wire_bytes, now)
            if not outflow.is_busy or outflow.has_room != had_room:
                self._wake()
        if now >= self._next_mark_at():
            self._marked_at = now
            datagrams.append(outflow.mark(tick))
        if datagrams:
            self._link.send([(self._group, datagram) for datagram in datagrams])
        seconds = self._next_mark_at() - now
        if outflow.is_busy:
            earning = (burst_bytes - self._credit_bytes) / rate if self._link.is_idle else 0.001
            seconds = min(seconds, max(earning, self._held_until - now, 0.0))
        self._alarm.ring_within(seconds, self._pump)

    def _mark_seconds(self) -> float:
        return _MARK_SECONDS * max(self._cast.peers / _MARKS_PER_CROWD, 1)

    def _next_mark_at(self) -> float:
        """Soon after data, in case the first mark was lost, and ever more rarely after that."""
        usual = self._mark_seconds()
        if self._cast.is_probing:
            usual /= 8
        if self._sent_at > self._marked_at:
            return self._sent_at + usual
        pause = max(2 * (self._marked_at - self._sent_at), _FIRST_MARK_SECONDS)
        return self._marked_at + min(pause, usual)
