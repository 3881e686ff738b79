"""The states of a peer's file, and the steps between them. A peer may leave in any of them."""

from enum import Enum, auto
from functools import cached_property

from ..protocol.wire.records import Stage


class State(Enum):
    JOINING = auto()  # No coordinator has welcomed this peer yet.
    FETCHING = auto()  # The manifest is on its way.
    SCANNING = auto()
    TRADING = auto()
    FINISHING = auto()  # Every block is there; the whole is checked and put in place.
    COMPLETE = auto()

    @cached_property
    def stage(self) -> Stage:
        """What the coordinator is told."""
        return Stage.__members__.get(self.name, Stage.SCANNING)


# A step back to SCANNING means that verified data has changed on disk.
STEPS = {
    State.JOINING: {State.FETCHING},
    State.FETCHING: {State.SCANNING},
    State.SCANNING: {State.TRADING},
    State.TRADING: {State.FINISHING, State.SCANNING},
    State.FINISHING: {State.COMPLETE, State.SCANNING},
    State.COMPLETE: {State.SCANNING},
}
