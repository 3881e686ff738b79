"""One sender's stream: messages in, datagrams out, with repairs first."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from ...base.limits import MIB
from ...coding import cauchy
from ...wire.arrays import has_bit
from ...wire.messages import Message, Packets, Repair
from ...wire.nonces import DatagramCounters
from ...wire.records import Traffic
from .datagrams import (
    HEADING,
    HEARTBEAT_BODY,
    OVERHEAD_BYTES,
    PIECE,
    DatagramSealer,
    unwrap,
)

_MAX_ORIGINALS = 190
_KEPT_BYTES = 16 * MIB  # More than the coordinator ever has in flight.
_KEPT_STRIPES = 512
_MAX_ROUNDS = 4  # However many ask, a stripe is never sent more than this many times over.


class _Waiting(NamedTuple):
    wave: int
    encoded: bytes
    payload_bytes: int
    is_copy: bool


@dataclass(eq=False)
class _Stripe:
    number: int
    wave: int
    originals: np.ndarray
    owed: int
    """How many more of its datagrams are to be sent."""
    payload_bytes: int = 0
    copied_bytes: int = 0
    counters: list[int] = field(default_factory=list)
    """Of the datagrams sent."""
    named: list[int] = field(default_factory=list)
    """Originals to send again, now that the parity is used up."""

    def next_index(self, position: int) -> int:
        is_named = position >= cauchy.MAX_SYMBOLS and self.named
        return self.named.pop() if is_named else position % cauchy.MAX_SYMBOLS


class OutgoingStream:
    def __init__(
        self,
        sealer: DatagramSealer,
        counters: DatagramCounters,
        traffic: Traffic,
        datagram_bytes: int,
        *,
        can_repair: bool = True,
    ) -> None:
        self.loss = 0.0
        """The share of datagrams to make up for before anyone asks."""
        self.peers, self.datagram_bytes = 1, datagram_bytes
        self._sealer, self._counters, self._traffic = sealer, counters, traffic
        self._waiting: deque[_Waiting] = deque()
        self._stripes: dict[int, _Stripe] = {}
        self._fresh: deque[_Stripe] = deque()
        self._repairs: deque[_Stripe] = deque()
        self._next_stripe = self._kept_bytes = 0
        self._most_stripes = _KEPT_STRIPES * can_repair

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._fresh or self._repairs)

    @property
    def has_room(self) -> bool:
        return sum(len(message.encoded) for message in self._waiting) < self._stripe_bytes()

    def add(self, message: Message, *, is_copy: bool = False) -> None:
        wave = payload_bytes = 0
        if isinstance(message, Packets):
            wave = message.wave if message.payload else max(message.finished, default=0)
            payload_bytes = len(message.payload)
        encoded = msgspec.msgpack.encode(message)
        self._waiting.append(_Waiting(wave, encoded, payload_bytes, is_copy))

    def withdraw(self, is_over: Callable[[int], bool]) -> None:
        self._waiting = deque(message for message in self._waiting if not is_over(message.wave))

    def forget_before(self, wave: int) -> None:
        """Nobody will ask for a stripe of only earlier waves."""
        while (oldest := next(iter(self._stripes.values()), None)) and oldest.wave < wave:
            if oldest.owed:
                return
            self._kept_bytes -= self._stripes.pop(oldest.number).originals.size

    def repair(self, request: Repair) -> None:
        """What was sent after the request's counter may yet arrive, and is not sent again."""
        for need in request.needs:
            stripe = self._stripes.get(unwrap(need.stripe, self._next_stripe))
            if not stripe or not stripe.counters:
                continue
            on_its_way = sum(counter > request.counter for counter in stripe.counters)
            wanted = round(max(need.count, 1) / (1 - self.loss)) - on_its_way
            fresh = max(cauchy.MAX_SYMBOLS - len(stripe.counters), 0)
            if wanted > fresh and need.lacking:
                lacking = [n for n in range(len(stripe.originals)) if has_bit(need.lacking, n)]
                unnamed = [index for index in lacking if index not in stripe.named]
                stripe.named += unnamed[: max(wanted - fresh - (len(lacking) - len(unnamed)), 0)]
                wanted = fresh + len(stripe.named)
            allowed = _MAX_ROUNDS * (len(stripe.originals) + 4) - len(stripe.counters)
            if (owed := min(wanted, allowed)) > stripe.owed:
                if not stripe.owed:
                    self._repairs.append(stripe)
                stripe.owed = owed

    def take(self, most: int, tick: int) -> list[bytes]:
        """The next datagrams, up to that many."""
        datagrams: list[bytes] = []
        while len(datagrams) < most and self.is_busy:
            if not self._repairs and not self._fresh:
                self._pack()
            queue = self._repairs or self._fresh
            datagrams += self._send(queue[0], min(queue[0].owed, most - len(datagrams)), tick)
            if not queue[0].owed:
                queue.popleft()
        return datagrams

    def heartbeat(self, tick: int) -> bytes:
        """Says that this sender is there, and which stripes a receiver should have by now."""
        begun = self._fresh[0].number if self._fresh else self._next_stripe
        oldest = next(iter(self._stripes), self._next_stripe)
        heading = HEADING.pack(begun & 0xFFFF, 0, 0, oldest & 0xFFFF, tick)
        body = HEARTBEAT_BODY.pack(self._counters.data)
        datagram = self._sealer.seal(self._counters.next_heartbeat(), heading + body)
        self._traffic.control += len(datagram)
        self._traffic.multicast += len(datagram)
        self._traffic.datagrams += 1
        self._traffic.heartbeats += 1
        return datagram

    @property
    def _symbol_bytes(self) -> int:
        return (self.datagram_bytes - OVERHEAD_BYTES) // 32 * 32

    def _stripe_bytes(self) -> int:
        """As much as leaves enough of the 256 symbols for parity."""
        originals = min(int(cauchy.MAX_SYMBOLS * (1 - self.loss)) - 32, _MAX_ORIGINALS)
        return max(originals, 64) * self._symbol_bytes - PIECE.size

    def _pack(self) -> None:
        """A batch is the messages that fit one stripe, or one message over several."""
        room, messages = self._stripe_bytes(), [self._waiting.popleft()]
        size = len(messages[0].encoded) + 5
        while self._waiting and (size := size + len(self._waiting[0].encoded)) <= room:
            messages.append(self._waiting.popleft())
        batch = msgspec.msgpack.encode([msgspec.Raw(message.encoded) for message in messages])
        step = math.ceil(len(batch) / math.ceil(len(batch) / room))
        for offset in range(0, len(batch), step):
            piece = memoryview(batch)[offset : offset + step]
            content = PIECE.pack(len(batch), offset, len(piece)) + piece
            self._add_stripe(content, max(message.wave for message in messages))
        last = self._fresh[-1]
        last.payload_bytes = sum(m.payload_bytes for m in messages if not m.is_copy)
        last.copied_bytes = sum(m.payload_bytes for m in messages if m.is_copy)

    def _add_stripe(self, content: bytes, wave: int) -> None:
        count, loss = math.ceil(len(content) / self._symbol_bytes), self.loss
        padded = content.ljust(count * math.ceil(len(content) / count), b"\0")
        originals = np.frombuffer(padded, np.uint8).reshape(count, -1)
        # The unluckiest of n loses about √(2 ln n) deviations more than the mean. Stop one short.
        caution = max(math.sqrt(2 * math.log(self.peers or 1)) - 1, 0)
        spare = round((count * loss + caution * math.sqrt(count * loss)) / (1 - loss))
        stripe = _Stripe(self._next_stripe, wave, originals, count + spare)
        self._stripes[stripe.number] = stripe
        self._fresh.append(stripe)
        self._next_stripe += 1
        self._kept_bytes += originals.size
        while self._kept_bytes > _KEPT_BYTES or len(self._stripes) > self._most_stripes:
            self._kept_bytes -= self._stripes.pop(next(iter(self._stripes))).originals.size

    def _send(self, stripe: _Stripe, count: int, tick: int) -> list[bytes]:
        originals, sent, traffic = stripe.originals, len(stripe.counters), self._traffic
        indices: Sequence[int] = range(sent, sent + count)
        if sent + count > cauchy.MAX_SYMBOLS:
            indices = [stripe.next_index(position) for position in indices]
        extra = [index for index in indices if index >= len(originals)]
        parities = cauchy.parity(originals, extra) if extra else ()
        fresh = {index: row.data for index, row in zip(extra, parities, strict=True)}
        joined, width, pack = originals.reshape(-1).data, originals.shape[1], HEADING.pack
        number, total, wave = stripe.number & 0xFFFF, len(originals), stripe.wave & 0xFFFF
        plaintexts = [
            pack(number, index, total, wave, tick)
            + (joined[index * width : (index + 1) * width] if index < total else fresh[index])
            for index in indices
        ]
        stripe.counters += (counters := self._counters.next_data(count))
        datagrams = self._sealer.seal_all(counters, plaintexts)
        stripe.owed -= count
        first_time, size = min(max(len(originals) - sent, 0), count), len(datagrams[0])
        traffic.multicast += count * size
        traffic.datagrams += count
        traffic.repair += (count - first_time) * size
        traffic.framing += first_time * size
        if first_time and sent + first_time == len(originals):
            traffic.framing -= stripe.payload_bytes + stripe.copied_bytes
            traffic.payload += stripe.payload_bytes
            traffic.copies += stripe.copied_bytes
        return datagrams
