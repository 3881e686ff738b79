"""Whether a member is there, and what it last said."""

from dataclasses import dataclass

from ...protocol.wire.messages import Status


@dataclass
class Presence:
    heard_at: float
    is_present: bool = True
    status: Status | None = None

    def hear(self, status: Status, now: float) -> None:
        self.status, self.heard_at = status, now
        self.is_present |= not status.leaving

    def lose(self) -> None:
        self.is_present = False
