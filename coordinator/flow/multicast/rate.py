"""One rate for the multicast channel, steered by what the limiting receiver gets and by queues.

Loss alone cannot steer it, since a radio loses datagrams at any rate. So the rate follows what
gets through, and falls whenever the queue fails to empty, which leaves room for any other flow.
Loss counts only where it rises above the channel's own; if it then does not fall with the rate, it
is the channel's own from there on.
"""

import math

from ....protocol.base.limits import MIN_MULTICAST_RATE
from ....protocol.transport.multicast.datagrams import MAX_DATAGRAM_BYTES
from ....protocol.wire.messages import Sample
from .loss import DEEP_QUEUE_SECONDS, LossClassifier

_FIRST_RATE = 800_000
_FIRST_GAIN = 1.75
_GROWTH, _FEWEST_JUDGED = 1.2, 20
_FLAT_SAMPLES = 3  # Fewer may be bursts of loss.
_GAINS = (*[1.01] * 6, 1.02, 1.02, 1.03, 1.05, 1.07, 1.1, 1.15, 1.25)  # By clear steps in a row.
_STEP_SECONDS = 0.07
_EMPTY_QUEUE_SECONDS = 0.0007
# A burst is stamped before it is sealed, and bursts grow with the rate up to this one.
_SEALING_SECONDS, _FULL_BURST_RATE = 0.0012, 18e6
_DRAIN_SECONDS = 0.25
_HEADROOM = 0.97
_YIELD = 0.92  # For each sample in which the queue does not shrink: someone else is filling it.
_CLEAR_SHARE = 0.98  # Of the clear rate. Below it, a queue is not of our making.
_CONTENDED = 0.3  # The share of recent samples with such a queue that shows another flow.
_MAX_OWN_LOSS = 0.5
_HOPELESS_QUEUE_SECONDS = 0.3
_FILLING_PERCENT = 50  # Of a receiver's buffer.
_STALLED_SHARE, _MOST_STALLED_SAMPLES = 0.3, 2
_LEAST_SHARE = 0.4  # Of the capacity, against flows that heed only loss.


class RateControl:
    def __init__(self, ceiling: int | None) -> None:
        """Rates are bytes per second on the wire. With a `ceiling`, it starts there."""
        self.rate = float(ceiling or _FIRST_RATE)
        self.is_starting = ceiling is None
        self._ceiling = ceiling or math.inf
        self._capacity = self._best_capacity = 0.0
        self._clear_steps = self._queued_samples = self._stalled_samples = self._flat_samples = 0
        self._queue_seconds = self._contention = 0.0
        self._clear_rate = 0.0
        """The most that has lately arrived without a queue."""
        self._last_growth = 0.0, 0.0
        """While starting: what arrived and what was sent, when the former last rose."""
        self._losses = LossClassifier()

    @property
    def own_loss(self) -> float:
        return min(self._losses.own.loss, _MAX_OWN_LOSS)

    @property
    def sure_loss(self) -> float:
        """What the channel loses at the least, given how few datagrams may have been counted."""
        return max(self.own_loss - math.sqrt(self.own_loss / (self._losses.own.expected or 1)), 0)

    @property
    def is_congested(self) -> bool:
        return self._losses.is_congested or self._losses.is_in_doubt

    @property
    def proven_rate(self) -> float:
        """What the channel has lately carried, though the rate may be lower just now."""
        return max(self.rate, self._best_capacity)

    def change_limiting_receiver(self) -> None:
        self._losses = LossClassifier()

    def miss_samples(self) -> None:
        self._set(self.rate / 2)

    def shed_load(self) -> None:
        """Receivers' CPUs have not kept up, whatever the channel would carry."""
        self._set(0.7 * self.rate)
        self._capacity, self._best_capacity = self.rate, min(self._best_capacity, self.rate)
        self._clear_rate = min(self._clear_rate, self.rate)
        self.is_starting, self._clear_steps = False, 0

    def observe(self, sample: Sample) -> None:
        seconds, queue = sample.microseconds / 1e6, sample.delay_microseconds / 1e6
        carried = (sample.received_bytes + sample.own_bytes) / seconds
        if self._is_stall(sample, seconds, queue) or self._ends_start(sample, carried):
            return
        sealing_seconds = _SEALING_SECONDS * min(self.rate / _FULL_BURST_RATE, 1)
        is_queued = queue > _EMPTY_QUEUE_SECONDS + MAX_DATAGRAM_BYTES / self.rate + sealing_seconds
        is_overflowing = self._losses.is_overflowing(sample, self.rate)
        arrived = 1 - self.own_loss
        if sample.received and not (is_overflowing or self.is_congested or self.is_starting):
            arrived = min(sample.received / (sample.expected or 1), 1)
        passing = (sample.received_bytes / arrived + sample.own_bytes) / seconds
        rate, was_queued = self.rate, self._queued_samples > 0
        self._queued_samples = self._queued_samples + 1 if is_queued else 0
        if given_up := self._losses.rate_given_up:
            self._losses.rate_given_up = None
            self._set(0.7 * given_up)
        elif is_overflowing or (is_queued and (was_queued or queue > DEEP_QUEUE_SECONDS)):
            self._back_off(passing, queue, is_overflowing=is_overflowing)
        elif not is_queued and not self._losses.is_in_doubt and sample.fullness < _FILLING_PERCENT:
            self._speed_up(passing, seconds)
        if not is_queued and not self.is_starting:
            self._clear_rate = max(self._clear_rate, min(carried, rate))
        if self._is_contended(rate, queue, is_queued=is_queued):
            self._capacity, self._clear_steps = min(self._capacity, _YIELD**2 * rate), 0
            self._set(max(min(self.rate, self._capacity), _LEAST_SHARE * self._best_capacity))
        self._queue_seconds = queue

    def _is_stall(self, sample: Sample, seconds: float, queue: float) -> bool:
        """A radio that scans, or a busy host, stops for a moment. A slow channel stays slow."""
        passing = (sample.received_bytes / (1 - self.own_loss) + sample.own_bytes) / seconds
        is_stuck = queue > DEEP_QUEUE_SECONDS and passing < _STALLED_SHARE * self.rate
        self._stalled_samples = self._stalled_samples + 1 if is_stuck else 0
        return 0 < self._stalled_samples <= _MOST_STALLED_SAMPLES

    def _ends_start(self, sample: Sample, carried: float) -> bool:
        """A queue too short to show as delay shows in that sending more brings no more through."""
        if not self.is_starting or sample.received < _FEWEST_JUDGED:
            return False
        offered = carried * sample.expected / sample.received
        carried_before, offered_before = self._last_growth
        is_flat = carried <= _GROWTH * carried_before
        self._flat_samples = (self._flat_samples + 1) * is_flat
        if not is_flat:
            self._last_growth = carried, offered
        elif self._flat_samples >= _FLAT_SAMPLES and offered > _GROWTH**3 * offered_before:
            self.is_starting = False
            self._losses.note_overshoot(carried_before)
            self._capacity = self._best_capacity = _HEADROOM * offered_before
            self._set(self._capacity)
        return not self.is_starting

    def _is_contended(self, rate: float, queue: float, *, is_queued: bool) -> bool:
        """A flow that heeds delay, as BBR does, shows only as short queues that keep coming."""
        is_draining = self._queue_seconds > max(queue, DEEP_QUEUE_SECONDS)
        is_foreign = is_queued and not is_draining and rate < _CLEAR_SHARE * self._clear_rate
        self._contention += (is_foreign - self._contention) / 6
        return is_foreign and self._contention > _CONTENDED

    def _speed_up(self, passing: float, seconds: float) -> None:
        if self.is_starting:
            self._set(max(self.rate, _FIRST_GAIN * passing))
        elif passing > 0.75 * self.rate:  # Or the senders are what holds it back.
            gain = _GAINS[min(self._clear_steps, len(_GAINS) - 1)]
            self._set(max(gain * self.rate, 0.98 * self._capacity))
            self._clear_steps += max(round(seconds / _STEP_SECONDS), 1)

    def _back_off(self, passing: float, queue: float, *, is_overflowing: bool) -> None:
        if not is_overflowing and not self.is_starting:
            passing = max(passing, 0.6 * self.rate)  # One stalled host is no measure of a channel.
        is_stale = not self._capacity or self._clear_steps > 9 or is_overflowing
        self._capacity = passing if is_stale else (self._capacity + passing) / 2
        self.is_starting, self._clear_steps = False, 0
        if is_overflowing or queue > _HOPELESS_QUEUE_SECONDS:
            self._best_capacity = 0.7 * self._best_capacity
            self._clear_rate = 0.7 * self._clear_rate
        else:
            self._best_capacity = max(self._best_capacity, min(self._capacity, self.rate))
        factor = max(_HEADROOM - queue / _DRAIN_SECONDS, 0.7)
        factor = min(factor, 0.85) if is_overflowing else factor
        if self._queued_samples > 5 and queue > self._queue_seconds - _EMPTY_QUEUE_SECONDS:
            self._capacity = min(self._capacity, _YIELD * self.rate / factor)
        self._set(max(factor * self._capacity, _LEAST_SHARE * self._best_capacity))

    def _set(self, rate: float) -> None:
        self.rate = min(max(rate, MIN_MULTICAST_RATE), self._ceiling)
