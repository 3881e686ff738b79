"""A peer's part in the multicast channel, free of I/O: its own stream, and those that it hears.

It has an alarm of its own, since datagrams come and go far more often than the logic has news.
"""

import math
from collections.abc import Callable
from functools import partial

from ..protocol.transport.interface import Alarm, Transport
from ..protocol.transport.multicast.datagrams import (
    HEADING,
    MARK,
    MARK_BODY,
    TICKS_PER_SECOND,
    WIRE_BYTES,
    Counters,
    DatagramSealer,
    group_of,
)
from ..protocol.transport.multicast.inflow import Inflow, Room
from ..protocol.transport.multicast.meter import Meter
from ..protocol.transport.multicast.outflow import Outflow
from ..protocol.wire import topics
from ..protocol.wire.frames import Wire
from ..protocol.wire.messages import Cast, Reception, Repair, Via, slots_to_bitmap
from ..protocol.wire.sealing import RejectedError
from .logic import Peer
from .pacing import Pacer

_BURST_SECONDS = 0.005
_MAX_BURST = 48  # About half of what a stock receive buffer holds.
_MAX_CATCH_UP_SECONDS = 0.012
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
        self._link = transport.open_group(self)
        self._group, self._counters = group_of(wire.ticket), Counters.fresh()
        self._seat: object = None
        self._sealer: DatagramSealer
        self._cast = Cast(0, 0)
        self._meter, self._room = Meter(logic.run), Room()
        self._inflows: dict[int, tuple[int, Inflow]] = {}
        self._is_listening = False
        self._credit_bytes = 0.0
        self._pumped_at = self._marked_at = self._held_until = -1.0
        self._sent_at = -math.inf

    def sync(self) -> None:
        """Follow the logic, and tell it what is heard. For each of its ticks."""
        logic, welcome = self._logic, self._logic.welcome
        seat = welcome and welcome.seat and (welcome.epoch, welcome.slot, welcome.seat.tenure)
        if seat != self._seat:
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
        self._listen(is_wanted=bool(self.outflow) and logic.may_take_multicast)
        if not self.outflow:
            logic.hear_multicast(frozenset(), None)
            return
        self._cast = logic.cast or self._cast
        self.outflow.loss = self._cast.loss / 100
        if logic.trader:
            self.outflow.withdraw(logic.trader.is_over)
        heard = self._meter.heard_since(logic.now - _MISSED_MARKS * self._mark_seconds())
        for slot in self._inflows.keys() - heard:
            self._inflows.pop(slot)[1].close()
        is_sending = self.outflow.is_busy or bool(logic.trader and logic.trader.sender.is_casting)
        counts = self._meter.received, self._meter.expected
        logic.hear_multicast(heard, Reception(slots_to_bitmap(heard), *counts, is_sending))
        self.pump_soon()

    def pump_soon(self) -> None:
        self._alarm.ring_within(0.0, self._pump)

    def received(self, topic: str, *frames: bytes) -> None:
        if not self.outflow or not self._is_listening:
            return
        now, traffic = self._logic.advance_clock(self._alarm.reading()), self._wire.traffic
        batches: dict[int, list[int]] = {}
        with_news: set[int] = set()
        is_lost = self._is_lost
        for datagram in [each for each in frames if not is_lost()] if is_lost else frames:
            try:
                if opened := self._sealer.open(datagram):
                    slot, tenure, counter, plaintext = opened
                    stripe, index, originals, wave, tick = HEADING.unpack_from(plaintext)
                    known = self._inflows.get(slot)
                    if not known or known[0] != tenure:
                        known = self._begin_inflow(slot, tenure, stripe)
                        batches.pop(slot, None)
                    batch = batches.get(slot) or batches.setdefault(slot, [tenure, 0, 0, 0, 0])
                    body = plaintext[HEADING.size :]
                    if originals and counter < MARK:
                        batch[3] += 1
                        batch[4] += len(datagram)
                        if known[1].add(stripe, index, originals, wave, body):
                            with_news.add(slot)
                    elif not originals and len(body) == MARK_BODY.size:
                        (counter,) = MARK_BODY.unpack(body)
                        known[1].mark(stripe, wave)
                        with_news.add(slot)
                    else:
                        del batches[slot]
                        raise RejectedError("malformed")
                    if counter >= batch[1]:
                        batch[1], batch[2] = counter, tick
            except RejectedError as error:
                error.count_in(traffic)
        for slot, (tenure, counter, tick, count, size) in batches.items():
            self._meter.hear(slot, tenure, counter, tick, count, size, now)
        for slot in with_news & batches.keys():
            self._collect(slot, now)
        is_pilot = bool(self._logic.welcome) and self._cast.pilot == self._logic.slot
        if sample := self._meter.sample(is_pilot=is_pilot):
            self._logic.outbox.append((topics.COORDINATOR, sample))
            self._wake()

    def changed(self) -> None:
        self._wake()

    def drained(self) -> None:
        self.pump_soon()

    def spent(self, sent_bytes: int, received_bytes: int) -> None:
        """Joining a group is not counted, as IP's own traffic never is."""

    def _listen(self, *, is_wanted: bool) -> None:
        if is_wanted != self._is_listening:
            self._is_listening = is_wanted
            self._link.want(frozenset([self._group] * is_wanted))
            self._meter.forget()
            while self._inflows:
                self._inflows.popitem()[1][1].close()

    def _begin_inflow(self, slot: int, tenure: int, stripe: int) -> tuple[int, Inflow]:
        if slot in self._inflows:
            self._inflows[slot][1].close()
        self._inflows[slot] = tenure, Inflow(stripe, self._room)
        self._wake()
        return self._inflows[slot]

    def _collect(self, slot: int, now: float) -> None:
        """Hand on what has come whole from a sender, and ask it for what has not."""
        logic, inflow = self._logic, self._inflows[slot][1]
        is_wanted = partial(logic.awaits, slot)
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

    def _chase(self) -> None:
        now = self._logic.advance_clock(self._alarm.reading())
        for slot in self._inflows.keys() & self._meter.heard_since(-math.inf):
            self._collect(slot, now)

    def _pump(self) -> None:
        """Send what the rate allows by now, and any mark that is due."""
        if not (outflow := self.outflow) or self._logic.ended:
            return
        now = self._logic.advance_clock(self._alarm.reading())
        tick, rate = int(now * TICKS_PER_SECOND) & 0xFFFF, max(self._cast.rate, 1)
        size = self._link.datagram_bytes + WIRE_BYTES
        burst_bytes = min(max(rate * _BURST_SECONDS, size), _MAX_BURST * size)
        most_bytes = max(rate * _MAX_CATCH_UP_SECONDS, burst_bytes) if outflow.is_busy else size
        self._credit_bytes = min(self._credit_bytes + rate * (now - self._pumped_at), most_bytes)
        self._pumped_at, datagrams = now, []
        is_free = self._link.is_idle and now >= self._held_until
        if is_free and outflow.is_busy and self._credit_bytes >= 0.9 * burst_bytes:
            had_room = outflow.has_room
            count = min(round(self._credit_bytes / size), _MAX_BURST)
            datagrams = outflow.take(count, tick)
            wire_bytes = sum(map(len, datagrams)) + WIRE_BYTES * len(datagrams)
            self._credit_bytes -= wire_bytes
            self._meter.sent(wire_bytes)
            self._sent_at = now
            if not outflow.is_busy:
                self._marked_at = self._sent_at = now
                datagrams.append(outflow.mark(tick))
            if self._pacer:
                self._held_until = now + self._pacer.delay(self._wire.traffic.published, now)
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
