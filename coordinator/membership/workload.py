"""What a member has sent, what it still owes, and how quickly it sends."""

from dataclasses import dataclass, field

from ...protocol.wire.messages import Status


@dataclass
class Workload:
    capacity: int | None
    """In packets, as are the counts below."""
    spent: int = 0
    owed: dict[int, int] = field(default_factory=dict)
    """By wave, the packets granted that are not yet known to be sent or dropped."""
    timed_packets: int = 0
    timed_seconds: float = 0.0
    """How long it has had those packets to send."""
    idle_since: float = 0.0

    @property
    def committed(self) -> int:
        return self.spent + sum(self.owed.values())

    @property
    def room(self) -> int | None:
        """How many more packets it can be granted."""
        return None if self.capacity is None else max(self.capacity - self.committed, 0)

    def grant(self, wave: int, packets: int) -> None:
        self.owed[wave] = packets

    def count(self, status: Status) -> None:
        self.spent = max(self.spent, status.spent)

    def settle(self, status: Status) -> None:
        unsent = {report.wave for report in status.waves if not report.sent}
        unsent.update(status.missing_grants)
        self.owed = {n: c for n, c in self.owed.items() if n > status.horizon or n in unsent}

    def seconds_busy(self, granted_at: float, now: float) -> float:
        """In all, if it has been at work on a grant until now."""
        return self.timed_seconds + (now - max(granted_at, self.idle_since))

    def time(self, packets: int, granted_at: float, now: float) -> None:
        self.timed_seconds, self.idle_since = self.seconds_busy(granted_at, now), now
        self.timed_packets += packets

    def forget_pace(self) -> None:
        self.timed_packets, self.timed_seconds, self.idle_since = 0, 0.0, 0.0
