"""Telling a queue that overflows from the loss that the channel has at any rate."""

import math
from dataclasses import dataclass, replace

from ....protocol.wire.messages import Sample

_AFTERMATH_SECONDS = 0.25  # What a full queue drops shows only once later datagrams have come.
_JUDGED_DATAGRAMS = 100
_REMEMBERED_DATAGRAMS = 4000
DEEP_QUEUE_SECONDS = 0.01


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


class LossClassifier:
    def __init__(self) -> None:
        self.own = _Count()
        self.rate_given_up: float | None = None
        """Set when loss that the rate was cut for has proved to be the channel's own."""
        self._first, self._recent, self._congested = _Count(), _Count(), _Count()
        self._deviation = 0.0
        """How far loss usually strays from its mean, which is far where it comes in bursts."""
        self._lost = self._gaps = 0.0
        self._lossy_stretches: list[tuple[float, float]] = []
        """The rate and the loss of each lossy stretch in a row."""
        self._safe_rate = math.inf
        self._calm_seconds = math.inf

    @property
    def is_congested(self) -> bool:
        return self._calm_seconds < _AFTERMATH_SECONDS

    @property
    def is_in_doubt(self) -> bool:
        """Loss has risen, and it is not yet known why."""
        return bool(self._lossy_stretches)

    @property
    def _dispersion(self) -> float:
        """How many times more a count of losses varies than if each were lost by itself."""
        return max(2 * (self._lost + 1) / (self._gaps + 1) - 1, 1)

    def note_overshoot(self, safe_rate: float) -> None:
        """The rate has been too high, so what was learned of the loss is too."""
        self.own, self._lossy_stretches, self._safe_rate = self._first, [], safe_rate
        self._lost = self._gaps = self._deviation = self._calm_seconds = 0.0

    def is_overflowing(self, sample: Sample, rate: float) -> bool:
        lost = sample.expected - sample.received
        is_deep = sample.delay_microseconds > 1e6 * DEEP_QUEUE_SECONDS
        self._calm_seconds = 0.0 if is_deep else self._calm_seconds + sample.microseconds / 1e6
        if self.is_congested:
            self._recent = _Count()
            self._learn_from_congestion(lost, sample.expected)
            allowed = self.own.loss + 0.1 + 1 / math.sqrt(sample.expected or 1)
            return is_deep and lost > allowed * sample.expected
        if sample.gaps and rate <= self._safe_rate:
            self._lost, self._gaps = 0.98 * self._lost + lost, 0.98 * self._gaps + sample.gaps
        if self.own.expected < _JUDGED_DATAGRAMS / 2:
            self.own.add(lost, sample.expected)
            self._first = replace(self.own)
            return False
        self._recent.add(lost, sample.expected)
        if self._recent.expected < _JUDGED_DATAGRAMS:
            return False
        recent, self._recent = self._recent, _Count()
        return self._classify(recent, rate)

    def _learn_from_congestion(self, lost: int, expected: int) -> None:
        """A queue only adds to the loss. So an estimate above the sum is wrong, and would keep the
        rate high and the queue full."""
        self._congested.add(lost, expected)
        if self._congested.expected >= 2 * _JUDGED_DATAGRAMS:
            if self._congested.loss < self.own.loss:
                self.own.add(self._congested.lost, self._congested.expected)
            self._congested = _Count()

    def _classify(self, recent: _Count, rate: float) -> bool:
        own, excess = self.own, recent.loss - self.own.loss
        pooled = (own.lost + recent.lost) / (own.expected + recent.expected)
        share = min(max(pooled, 0.01), 0.5)
        variance = share * (1 - share) * (1 / recent.expected + 1 / own.expected)
        chance = math.sqrt(self._dispersion * variance)
        margin = 3 * max(chance, self._deviation)
        if excess <= margin + 0.03:
            if len(self._lossy_stretches) == 1:  # That was a burst.
                _, loss = self._lossy_stretches[0]
                self._deviation += (loss - own.loss - self._deviation) / 4
                own.add(loss * _JUDGED_DATAGRAMS, _JUDGED_DATAGRAMS)
            self._lossy_stretches = []
            self._deviation = self._deviation + (abs(excess) - self._deviation) / 16
            if excess < -margin:
                self.own = recent
            elif rate <= self._safe_rate or excess < 0:
                own.add(recent.lost, recent.expected)
            return False
        self._lossy_stretches.append((rate, recent.loss))
        first_rate, first_loss = self._lossy_stretches[0]
        slowed_before = (
            len(self._lossy_stretches) > 1 and self._lossy_stretches[-2][0] <= 0.6 * first_rate
        )
        if slowed_before and recent.loss >= first_loss / 2:
            self.own, self._lossy_stretches, self._safe_rate = recent, [], math.inf
            self.rate_given_up = first_rate
        elif len(self._lossy_stretches) > 1:
            self._safe_rate = 0.7 * first_rate
        return len(self._lossy_stretches) > 1
