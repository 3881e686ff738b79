"""Which datagrams did not arrive, for the coordinator to ask about.

A queue beyond the sender's host drops datagrams without a word to it. Only by comparing what
several receivers missed can the report tell those from the ones that a receiver lost by itself.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ...protocol.transport.multicast.datagrams import Burst
from ...protocol.wire.arrays import to_gaps
from ...protocol.wire.records import MAX_MISSED, MAX_SPANS, Span

_DATAGRAMS_PER_REPORT = 4096  # The report's own headers are then a thirty-thousandth of them.


@dataclass
class _OpenSpan:
    slot: int
    incarnation: int
    first: int
    end: int
    """The counter after the last that is known to have been sent."""
    missed: set[int] = field(default_factory=set)


class LossLog:
    def __init__(self) -> None:
        self._spans: deque[_OpenSpan] = deque(maxlen=MAX_SPANS)
        self._latest: dict[tuple[int, int], _OpenSpan] = {}
        """By slot and incarnation, those that may still grow."""
        self._overflowed_at = -math.inf

    @property
    def is_worth_a_report(self) -> bool:
        return sum(span.end - span.first for span in self._spans) >= _DATAGRAMS_PER_REPORT

    @property
    def is_full(self) -> bool:
        return sum(len(span.missed) for span in self._spans) >= MAX_MISSED

    def hear(self, burst: Burst, now: float) -> None:
        if now - (burst.age or 0) <= self._overflowed_at:
            return
        heard, end = burst.counters if burst.symbols else [], burst.counter + 1
        span = self._latest.get((burst.slot, burst.incarnation))
        if not span or len(span.missed) + end - span.end > MAX_MISSED:
            first = max(min(heard, default=end), end - MAX_MISSED)
            span = self._begin(burst.slot, burst.incarnation, first)
        span.missed.update(range(span.end, end))
        span.missed.difference_update(heard)
        span.end = max(span.end, end)

    def pause(self) -> None:
        """What is sent from now until a sender is next heard is not this peer's to judge."""
        self._latest.clear()

    def note_overflow(self, now: float) -> None:
        """What the socket dropped did cross the channel. The gap lies behind all that waits."""
        self._overflowed_at = now
        self.pause()

    def take(self) -> list[Span]:
        """All that has been noted since the last time."""
        taken = [_closed(span) for span in self._spans if span.end > span.first]
        self._spans.clear()
        for span in list(self._latest.values()):
            self._begin(span.slot, span.incarnation, span.end)
        return taken

    def _begin(self, slot: int, incarnation: int, first: int) -> _OpenSpan:
        span = self._latest[slot, incarnation] = _OpenSpan(slot, incarnation, first, first)
        self._spans.append(span)
        return span


def _closed(span: _OpenSpan) -> Span:
    missed = to_gaps(np.array(sorted(span.missed), np.int64) - span.first)
    return Span(span.slot, span.incarnation, span.first, span.end - span.first, missed)
