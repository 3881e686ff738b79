"""`--rate`: each message waits out its own time on the link before it is sent."""

_CATCH_UP_SECONDS = 0.05
_LEAST_DATA_SHARE = 0.25  # Control cannot wait, and at the lowest rates would leave data nothing.


class Pacer:
    """Paying first keeps the total under the rate at every moment, however short the exchange."""

    def __init__(self, bytes_per_second: int) -> None:
        self.bytes_per_second = bytes_per_second
        self._paid_until = 0.0
        self._published_bytes = 0

    def delay(self, published_bytes: int, data_bytes: int, now: float) -> float:
        """Seconds to wait until a total of `published_bytes`, control included, is allowed.

        `data_bytes` are those among them that are waiting.
        """
        # A timer that fired late is made up for; time spent idle is not.
        start = max(self._paid_until, now - _CATCH_UP_SECONDS)
        owed_bytes, self._published_bytes = published_bytes - self._published_bytes, published_bytes
        owed_bytes = min(owed_bytes, data_bytes / _LEAST_DATA_SHARE)
        self._paid_until = start + owed_bytes / self.bytes_per_second
        return self._paid_until - now
