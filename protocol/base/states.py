"""A state machine whose legal steps are one table."""

from collections.abc import Mapping, Set
from enum import Enum
from typing import Generic, TypeVar

S = TypeVar("S", bound=Enum)


class Machine(Generic[S]):
    """It starts in the table's first state."""

    def __init__(self, steps: Mapping[S, Set[S]]) -> None:
        self._steps = steps
        self.state = next(iter(steps))
        self.entered_at: dict[S, float] = {self.state: 0.0}
        self.left_at: dict[S, float] = {}

    def enter(self, state: S, now: float = 0.0) -> None:
        """Staying in a state is always legal, and changes nothing."""
        if state is not self.state:
            assert state in self._steps[self.state], f"no step from {self.state} to {state}"
            self.left_at[self.state] = self.entered_at[state] = now
            self.state = state
