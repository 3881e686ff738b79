"""Which of one sender's datagrams no receiver got, by what the receivers report."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, filterfalse

from ...protocol.errors import MessageError
from ...protocol.wire.records import Span


class Unheard:
    """Those that two receivers have missed and none has heard, in whatever order they say so.

    One receiver alone cannot tell a datagram that was dropped on the way from one that it lost.
    """

    def __init__(self) -> None:
        self._missed_once, self._missed_more = array("Q"), array("Q")
        """Counters, rising."""
        self._edges: list[int] = []
        """Where the stretches that spans have covered begin and end, in turn."""

    def __len__(self) -> int:
        return len(self._missed_more)

    def add(self, span: Span) -> None:
        first, end = span.first, span.first + span.count
        missed = [first + n + skipped for n, skipped in enumerate(accumulate(span.missed))]
        if missed and missed[-1] >= end:
            raise MessageError("a missed datagram lies outside its span")
        once, more = _within(self._missed_once, first, end), _within(self._missed_more, first, end)
        before = {*self._missed_once[once], *self._missed_more[more]}
        self._missed_once[once] = array("Q", filterfalse(self._is_covered, missed))
        self._missed_more[more] = array("Q", filter(before.__contains__, missed))
        self._cover(first, end)

    def _is_covered(self, counter: int) -> bool:
        return bisect_right(self._edges, counter) % 2 == 1

    def _cover(self, first: int, end: int) -> None:
        low, high = bisect_left(self._edges, first), bisect_right(self._edges, end)
        self._edges[low:high] = [first] * (low % 2 == 0) + [end] * (high % 2 == 0)


def _within(counters: Sequence[int], first: int, end: int) -> slice:
    return slice(bisect_left(counters, first), bisect_left(counters, end))
