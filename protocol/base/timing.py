"""The protocol's timers, and the clock that they run on."""

HEARTBEAT_SECONDS = 1.0
RETRY_SECONDS = 0.5
SILENCE_SECONDS = 5.0
"""A party that has said nothing for this long is absent."""
PATIENCE_SECONDS = 30.0
"""How long to wait for an absent party, unless the user says otherwise."""
LONGEST_STEP_SECONDS = 2.0


class Clock:
    """The time for which this process has been awake to hear the others.

    Its owner reads it at least once a heartbeat. A longer step, or one backwards, means that the
    process was suspended or the system's clock jumped, and is not held against anyone.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self._reading: float | None = None

    def advance(self, reading: float) -> float:
        if self._reading is not None:
            self.now += min(max(reading - self._reading, 0.0), LONGEST_STEP_SECONDS)
        self._reading = reading
        return self.now
