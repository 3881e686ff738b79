"""When a device reports to its hub, and which answers it believes. It is free of I/O."""

import math
from random import Random

from ..wire.messages import (
    IDLE_HEARTBEAT_SECONDS,
    LONGEST_ANSWER_SECONDS,
    Answer,
    Facts,
    Plan,
    Report,
)


class Contact:
    def __init__(self, rng: Random) -> None:
        self.run = rng.randbytes(8)
        self.plan: Plan | None = None
        self.is_clone = False
        self.due_at = 0.0
        self.unanswered_since: float | None = None
        self._rng, self._challenge = rng, b""
        self._serial = self._revision = 0
        self._latest_answer = (0, 0)
        self._told: Facts | None = None
        self._is_acknowledged = False
        """The hub has what was told."""
        self._retry_seconds = 0.0

    @property
    def answer_seconds(self) -> float:
        return self.plan.answer_seconds if self.plan else 1.0

    def report_within(self, seconds: float, now: float) -> None:
        self.due_at = min(self.due_at, now + self._rng.uniform(0, seconds))

    def hear(self, answer: Answer, now: float) -> None:
        """An answer counts only if it is to a later report than the last, or of a later plan."""
        is_ours = answer.run == self.run and answer.serial <= self._serial
        if not is_ours or (answer.serial, answer.revision) < self._latest_answer:
            return
        if answer.challenge != self._challenge and answer.serial == self._latest_answer[0]:
            return  # Two runs of the hub have answered one report.
        self._latest_answer, self.is_clone = (answer.serial, answer.revision), answer.is_clone
        self.unanswered_since, self._retry_seconds = None, 0.0
        if answer.challenge != self._challenge:
            self._challenge, self._revision, self._told = answer.challenge, 0, None
            return
        if answer.serial == self._serial and answer.revision:
            self._is_acknowledged = True
            plan = answer.plan or self.plan
            self.due_at = now + (plan.heartbeat_seconds if plan else IDLE_HEARTBEAT_SECONDS)
        if answer.plan:
            self.plan, self._revision, self.due_at = answer.plan, answer.revision, -math.inf

    def due(self, facts: Facts, now: float) -> Report | None:
        if facts == self._told and now < self.due_at:
            return None
        if self.unanswered_since is None:
            self.unanswered_since = now
        seconds = max(self._retry_seconds, self.answer_seconds)
        self.due_at = now + seconds * self._rng.uniform(1, 1.5)
        self._retry_seconds = min(1.5 * seconds, LONGEST_ANSWER_SECONDS)
        return self.report(facts)

    def report(self, facts: Facts, *, is_leaving: bool = False) -> Report:
        self._is_acknowledged &= facts == self._told
        self._serial, self._told = self._serial + 1, facts
        news = None if self._is_acknowledged else facts
        return Report(self.run, self._serial, self._challenge, self._revision, news, is_leaving)
