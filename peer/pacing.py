"""`--rate`: each message waits out its own time on the link before it is sent."""

_CATCH_UP_SECONDS = 0.05


class Pacer:
    """Paying first keeps the total under the rate at every moment, however short the exchange."""

    def __init__(self, bytes_per_second: int) -> None:
        self.bytes_per_second = bytes_per_second
        self._paid_until = 0.0
        self._published_bytes = 0

    def delay(self, published_bytes: int, now: float) -> float:
        """Seconds to wait until a total of `published_bytes`, control included, is allowed."""
        # A timer that fired late is made up for; time spent idle is not.
        start = max(self._paid_until, now - _CATCH_UP_SECONDS)
        owed_bytes, self._published_bytes = published_bytes - self._published_bytes, published_bytes
        self._paid_until = start + owed_bytes / self.bytes_per_second
        return self._paid_until - now
