"""How well multicast reaches a member, and whether it is sent to the broker instead."""

from dataclasses import dataclass

from ...protocol.wire.arrays import has_bit
from ...protocol.wire.records import Permit, Reception

_JUDGED_DATAGRAMS = 200
_REMEMBERED_DATAGRAMS = 1500
_FIRST_EXCLUSION_SECONDS = 15.0


@dataclass
class Multicast:
    permit: Permit | None
    is_listener: bool = False
    """It is one of a crowd, and has not been made a speaker. So nobody can tell if it is heard."""
    is_unheard: bool = False
    """It has spoken, and no receiver hears it."""
    reception: Reception | None = None
    loss: float | None = None
    """The share of the latest datagrams that it lost, once there have been enough."""
    earlier_loss: float | None = None
    latest_loss: float | None = None
    loss_before_latest: float = 0.0
    """Be these two excused or not."""
    usual_loss: float = 0.0
    """A mean over several judgments, which one burst does not move far."""
    judged: tuple[int, int] = (0, 0)
    is_excused: bool = False
    """The datagrams that are to be judged next met congestion."""
    is_excluded: bool = False
    excluded_until: float = 0.0
    exclusion_seconds: float = _FIRST_EXCLUSION_SECONDS

    @property
    def is_listening(self) -> bool:
        return bool(self.reception and self.reception.hears) and not self.is_excluded

    @property
    def has_lost(self) -> bool:
        return bool(self.reception and self.reception.received < self.reception.expected)

    @property
    def hears_coordinator(self) -> bool:
        return bool(self.reception and self.reception.hears_coordinator) and not self.is_excluded

    def hears(self, slot: int) -> bool:
        return bool(self.reception and has_bit(self.reception.hears, slot)) and not self.is_excluded

    def hear(self, reception: Reception | None) -> None:
        self.reception = reception if self.permit else None
        if reception and (expected := reception.expected - self.judged[1]) >= _JUDGED_DATAGRAMS:
            self.loss_before_latest = self.latest_loss or 0.0
            self.latest_loss = loss = 1 - (reception.received - self.judged[0]) / expected
            if not self.is_excused:
                self.earlier_loss, self.loss = self.loss, loss
                self.usual_loss += (loss - self.usual_loss) * min(
                    expected / _REMEMBERED_DATAGRAMS, 1
                )
            self.is_excused = False
            self.judged = reception.received, reception.expected

    def make_speaker(self) -> None:
        self.is_listener = False

    def note_audience(self, *, is_heard: bool) -> None:
        self.is_unheard = not is_heard

    def excuse(self) -> None:
        self.is_excused, self.loss, self.earlier_loss = True, None, None

    def exclude(self, now: float) -> None:
        """For twice as long each time, after which it is tried again."""
        self.is_excluded, self.excluded_until = True, now + self.exclusion_seconds
        self.exclusion_seconds *= 2

    def readmit(self) -> None:
        self.is_excluded, self.loss, self.earlier_loss = False, None, None
        self.latest_loss = None
        if self.reception:
            self.judged = self.reception.received, self.reception.expected
