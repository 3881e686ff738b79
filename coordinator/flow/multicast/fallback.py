"""Falling back on the broker where it proves faster, as on Wi-Fi that multicasts at a basic rate.

Trying the broker with real packets would cost a copy for each peer. So a small message is timed
first, and only if that is promising is everyone moved over, and moved back unless it pays.
"""

import logging
import math
from statistics import median

from ....protocol.base.limits import KIB
from ...membership.member import Member

log = logging.getLogger(__name__)

_WORTH_A_TEST_SECONDS = 8.0
_FIRST_PAUSE_SECONDS = 30.0
_LONG_SECONDS = 20.0
# Of what is left, for all its copies; more if that will take long. A speed test shows nothing
# unless multicast would need longer for it than a round trip through the channel's queue.
_SPEED_TEST_SHARES = (0.003, 0.03)
_SPEED_TEST_BYTES = (8 * KIB, 256 * KIB)
_TRIAL_SECONDS = 3.0
_RETURN_SECONDS = 1.5
_MARGIN = 1.5


class BrokerFallback:
    def __init__(self, heartbeat_seconds: int) -> None:
        """A test costs a crowd more, and the broker has less chance, so it needs a longer wait."""
        self._stretch = heartbeat_seconds
        self.uses_broker = False
        self._speed_test, self._trial_ends_at = b"", -math.inf
        self._test_at, self._pause_seconds = 0.0, _FIRST_PAUSE_SECONDS
        self._timing: tuple[float, int, dict[Member, int]] | None = None
        """When a speed test went out, its size, and how many each listener had had before."""
        self._trial: tuple[float, dict[Member, int]] | None = None

    def is_trying(self, now: float) -> bool:
        """Little should be sent to the broker that may yet have to be moved back."""
        return now < self._trial_ends_at + _RETURN_SECONDS and (
            bool(self._trial) or not self.uses_broker
        )

    def take_speed_test(self) -> bytes:
        speed_test, self._speed_test = self._speed_test, b""
        return speed_test

    def review(self, listeners: list[Member], rate: float, left_bytes: int, now: float) -> None:
        left_seconds = left_bytes / rate / self._stretch
        if self._trial:
            self._judge_trial(rate, now)
        elif self._timing:
            self._judge_speed_test(rate, now)
        elif listeners and now >= self._test_at and left_seconds > _WORTH_A_TEST_SECONDS:
            least, most = _SPEED_TEST_BYTES
            share = _SPEED_TEST_SHARES[left_seconds > _LONG_SECONDS]
            size = min(max(int(share * left_bytes / len(listeners)), least), most)
            self._speed_test = bytes(size)
            self._timing = (now, size, {m: _speed_tests(m) for m in listeners})
            self._test_at, self._pause_seconds = now + self._pause_seconds, 2 * self._pause_seconds

    def _judge_speed_test(self, rate: float, now: float) -> None:
        assert self._timing
        began_at, size, before = self._timing
        if size < _MARGIN * rate * (now - began_at):
            self._timing = None
        elif 2 * sum(_speed_tests(m) > count for m, count in before.items()) > len(before):
            log.info("the broker seems faster than multicast here; trying it")
            self.uses_broker, self._timing, self._trial_ends_at = True, None, now + _TRIAL_SECONDS
            self._trial = now, {member: _delivered(member) for member in before}

    def _judge_trial(self, rate: float, now: float) -> None:
        assert self._trial
        began_at, before = self._trial
        if now - began_at >= _TRIAL_SECONDS:
            self._trial = None
            incomplete = [member for member in before if not member.is_whole and member.is_present]
            gains = [_delivered(member) - before[member] for member in incomplete]
            if gains and median(gains) < rate * (now - began_at):
                log.info("multicast was faster after all")
                self.uses_broker = False


def _speed_tests(member: Member) -> int:
    return member.multicast.reception.speed_tests if member.multicast.reception else 0


def _delivered(member: Member) -> int:
    return sum(usage.traffic.delivered for usage in member.history.runs.values())
