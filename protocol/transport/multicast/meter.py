"""What a receiver can tell of the channel: who is heard, how much is lost, how long queues are."""

import math
from dataclasses import dataclass

from ...wire.messages import Sample
from .datagrams import TICKS_PER_SECOND, WIRE_BYTES, unwrap

_BASE_SECONDS = 30.0  # Clocks drift, so the least delay is remembered for only two such spans.
_QUICK_SAMPLES = 12
_SHORTEST_SAMPLE_SECONDS = 0.03
_USUAL_SAMPLE_SECONDS = 0.05
_LONGEST_SAMPLE_SECONDS = 0.25
_DATAGRAMS_PER_SAMPLE = 64


@dataclass
class _Sender:
    tenure: int
    counter: int
    heard_at: float
    least_lags: list[int]
    """Of its clock behind this one, in the span before and in this."""
    span_began_at: float


class Meter:
    def __init__(self, run: bytes) -> None:
        self.received = self.expected = 0
        self._run = run
        self._senders: dict[int, _Sender] = {}
        self._samples = 0
        self._sampled = (0, 0)
        self._received_bytes = self._own_bytes = 0
        self._began_at = self._latest_at = 0.0
        self._least_delay = math.inf

    def heard_since(self, moment: float) -> frozenset[int]:
        return frozenset(slot for slot, each in self._senders.items() if each.heard_at >= moment)

    def counter_of(self, slot: int) -> int:
        return self._senders[slot].counter

    def hear(
        self, slot: int, tenure: int, counter: int, tick: int, count: int, size: int, now: float
    ) -> None:
        """A batch of `count` data datagrams of `size` bytes in all; the rest is of its last."""
        sender = self._senders.get(slot)
        lag = int(now * TICKS_PER_SECOND) - tick
        if not sender or sender.tenure != tenure:
            sender = self._senders[slot] = _Sender(tenure, counter - count, now, [lag, lag], now)
        lag = unwrap(lag & 0xFFFF, sender.least_lags[1])
        if now - sender.span_began_at > _BASE_SECONDS:
            sender.least_lags, sender.span_began_at = [sender.least_lags[1], lag], now
        sender.least_lags[1] = min(sender.least_lags[1], lag)
        expected, sender.heard_at = max(counter - sender.counter, 0), now
        sender.counter += expected
        if count or expected:
            if self._least_delay == math.inf and now - self._latest_at > _LONGEST_SAMPLE_SECONDS:
                self._restart_sample(now)  # Time in which nothing was sent says nothing.
                self._sampled = (self.received + count, self.expected + expected)
            else:
                self._received_bytes += size + count * WIRE_BYTES
                self._least_delay = min(self._least_delay, lag - min(sender.least_lags))
            self.received += count
            self.expected += expected
            self._latest_at = now

    def sent(self, wire_bytes: int) -> None:
        self._own_bytes += wire_bytes

    def forget(self) -> None:
        self._senders.clear()

    def sample(self, *, is_pilot: bool) -> Sample | None:
        """Often at first, while the rate is being found, and then as the traffic allows."""
        seconds, expected = self._latest_at - self._began_at, self.expected - self._sampled[1]
        if self._samples < _QUICK_SAMPLES:
            is_due = seconds >= _SHORTEST_SAMPLE_SECONDS and expected >= 4
        else:
            is_full = seconds >= _USUAL_SAMPLE_SECONDS and expected >= _DATAGRAMS_PER_SAMPLE
            is_due = is_full or seconds >= _LONGEST_SAMPLE_SECONDS
        if not is_due or self._least_delay == math.inf:
            return None
        self._samples += is_pilot
        sample = Sample(
            self._run,
            int(seconds * 1e6),
            self.received - self._sampled[0],
            expected,
            self._received_bytes,
            self._own_bytes,
            int(self._least_delay * 1e6 / TICKS_PER_SECOND),
        )
        self._restart_sample(self._latest_at)
        return sample if is_pilot else None

    def _restart_sample(self, now: float) -> None:
        self._began_at, self._sampled = now, (self.received, self.expected)
        self._received_bytes = self._own_bytes = 0
        self._least_delay = math.inf
