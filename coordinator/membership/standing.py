"""What has been decided about a member."""

from dataclasses import dataclass


@dataclass
class Standing:
    is_benched: bool = False
    """It is too slow a receiver, and will be served once the others are done."""
    is_slow: bool = False
    """It is too slow a sender, and the others take over what they can."""
    is_faulty: bool = False
    """It has sent wrong packets, and is a last resort."""

    is_dismissed: bool = False

    def dismiss(self) -> None:
        self.is_dismissed = True

    def bench(self) -> None:
        self.is_benched = True

    def recall(self) -> None:
        self.is_benched = False

    def find_slow(self) -> None:
        self.is_slow = True

    def forget_pace(self) -> None:
        self.is_slow = False

    def find_faulty(self) -> None:
        self.is_faulty = True
