"""One rate for the multicast channel, steered by what a pilot receiver delivers and by queues.

Loss alone cannot steer it, since a radio loses datagrams at any rate. So the rate follows what
gets through, corrected to keep a short queue. Loss counts only where it rises above the channel's
own; if it then does not fall with the rate, it is the channel's own from there on.
"""

import math
from dataclasses import dataclass

from ...protocol.base.limits import MIN_MULTICAST_RATE
from ...protocol.wire.messages import Sample

_FIRST_RATE = 700_000
_QUEUE_SECONDS = 0.012  # The queue that is aimed at. Any TCP flow builds more, and so gains room.
_DRAIN_SECONDS = 0.3
_HOPELESS_QUEUE_SECONDS = 0.3
_LEAST_SHARE = 0.35  # Of the capacity, against flows that heed only loss.
_GAINS = (1.04, 1.06, 1.1, 1.15, 1.25, 1.4)
_JUDGED_DATAGRAMS = 100
_REMEMBERED_DATAGRAMS = 4000


@dataclass
class _Count:
    lost: float = 0.0
    expected: float = 0.0

    @property
    def loss(self) -> float:
        return max(self.lost, 0) / self.expected if self.expected else 0.0

    def add(self, lost: float, expected: float) -> None:
        kept = min(_REMEMBERED_DATAGRAMS / (self.expected + expected or 1), 1.0)
        self.lost, self.expected = kept * (self.lost + lost), kept * (self.expected + expected)


class RateControl:
    def __init__(self, ceiling: int | None) -> None:
        """Rates are bytes per second on the wire. With a `ceiling`, it starts there."""
        self.rate = float(ceiling or _FIRST_RATE)
        self.is_starting = ceiling is None
        self._ceiling = ceiling or math.inf
        self._capacity = self._best_capacity = 0.0
        self._clear_samples = 0
        self._own, self._recent = _Count(), _Count()
        self._lossy_at: tuple[float, float] | None = None
        """The rate and the loss at which the present spell of loss began."""
        self._safe_rate = math.inf

    @property
    def own_loss(self) -> float:
        return self._own.loss

    def change_pilot(self) -> None:
        self._own, self._recent, self._lossy_at = _Count(), _Count(), None

    def miss_samples(self) -> None:
        self._set(self.rate / 2)

    def observe(self, sample: Sample) -> None:
        seconds, queue = sample.microseconds / 1e6, sample.delay_microseconds / 1e6
        is_queued = queue > _QUEUE_SECONDS / 2
        is_overflowing = self._judge_loss(sample, is_queued=is_queued)
        arrived = sample.received / (sample.expected or 1)
        if is_overflowing or queue > 2 * _QUEUE_SECONDS or not arrived:
            arrived = 1 - min(self.own_loss, 0.9)
        passing = (sample.received_bytes / min(arrived, 1) + sample.own_bytes) / seconds
        if is_overflowing or is_queued:
            self._back_off(passing, queue, is_overflowing=is_overflowing)
        else:
            gain = 2.0 if self.is_starting else _GAINS[min(self._clear_samples, len(_GAINS) - 1)]
            self._clear_samples += 1
            self._set(max(self.rate, gain * passing))

    def _back_off(self, passing: float, queue: float, *, is_overflowing: bool) -> None:
        is_first = self.is_starting or self._clear_samples > 2 or not self._capacity
        self._capacity = passing if is_first else (self._capacity + passing) / 2
        self.is_starting, self._clear_samples = False, 0
        if is_overflowing or queue > _HOPELESS_QUEUE_SECONDS:
            self._best_capacity *= 0.7
        self._best_capacity = max(self._best_capacity, self._capacity)
        factor = min(max(1 + (_QUEUE_SECONDS - queue) / _DRAIN_SECONDS, 0.7), 1.02)
        factor = min(factor, 0.85) if is_overflowing else factor
        self._set(max(factor * self._capacity, _LEAST_SHARE * self._best_capacity))

    def _judge_loss(self, sample: Sample, *, is_queued: bool) -> bool:
        """Whether more is being lost than the channel loses by itself."""
        own, lost = self._own, sample.expected - sample.received
        if own.expected < _JUDGED_DATAGRAMS / 2:
            if not is_queued:
                own.add(lost, sample.expected)
            return is_queued and lost > sample.expected / 2
        self._recent.add(lost, sample.expected)
        if self._recent.expected < _JUDGED_DATAGRAMS:
            return False
        recent, self._recent = self._recent, _Count()
        share = min(max(own.loss, 0.01), 0.5)
        spread = math.sqrt(share * (1 - share) * (1 / recent.expected + 1 / own.expected))
        if recent.loss < own.loss - 3 * spread:
            self._own = recent
        elif recent.loss <= own.loss + 0.03 + 3 * spread:
            self._lossy_at = None
            if self.rate <= self._safe_rate or recent.loss < own.loss:
                own.add(recent.lost, recent.expected)
        elif not self._lossy_at:
            self._lossy_at, self._safe_rate = (self.rate, recent.loss), 0.7 * self.rate
            return True
        elif (
            is_queued or self.rate > 0.5 * self._lossy_at[0] or recent.loss < self._lossy_at[1] / 2
        ):
            return True
        else:
            self._own, self._safe_rate = recent, math.inf
            self._set(self._lossy_at[0] * 0.7)
            self._lossy_at = None
        return False

    def _set(self, rate: float) -> None:
        self.rate = min(max(rate, MIN_MULTICAST_RATE), self._ceiling)
