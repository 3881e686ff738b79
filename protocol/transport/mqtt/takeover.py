"""Noticing that something else connects under our client id.

A broker then closes the earlier connection, and in MQTT 3.1.1 gives no reason. So all that shows is
one connection after another that is accepted and soon closed. A broker that limits the size of
messages looks the same, but only right after a large one.
"""

import logging

from ...base.limits import MIN_MESSAGE_BYTES
from ...errors import SwapmeetError
from .route import Route

log = logging.getLogger(__name__)

_SOON_SECONDS = 10.0
# The two take turns, so by the time that one gives up, the other has warned too.
_WARN_AFTER, _GIVE_UP_AFTER = 2, 4


class Takeovers:
    def __init__(self, route: Route) -> None:
        self._route, self._count, self._largest_bytes = route, 0, 0

    def note(self, closed_after_seconds: float | None, largest_bytes: int) -> None:
        """Given None if the attempt failed, or if this side ended it. `largest_bytes` is of the
        messages that the broker may not have accepted."""
        self._largest_bytes = largest_bytes
        is_soon = closed_after_seconds is not None and closed_after_seconds < _SOON_SECONDS
        self._count = self._count + 1 if is_soon else 0
        nodes = len(self._route.nodes)  # When one dies, the others may close connections too.
        if self._count == _WARN_AFTER * nodes:
            log.warning("%s", self._explain())
        if self._count == _GIVE_UP_AFTER * nodes and self._route.client_id:
            raise SwapmeetError(self._explain())

    def _explain(self) -> str:
        fact = f"{self._route.broker} keeps closing the connection"
        if self._largest_bytes > MIN_MESSAGE_BYTES:
            fact += (
                f" after a message of {self._largest_bytes:,} bytes; if it limits their size "
                "(max_packet_size), give that limit to the sender or coordinator as --max-message"
            )
            if self._route.client_id:
                return f"{fact}; or else another process uses the id {self._route.client_id!r}"
            return fact
        if not (client_id := self._route.client_id):
            return f"{fact}; if it allows only one for each user or certificate, use --client-id"
        return (
            f"{fact}: another process seems to use the client id {client_id!r}, and each "
            "disconnects the other. Give each its own --client-id, or its own login if the broker "
            "takes the id from that; or else the broker's rules forbid a topic"
        )
